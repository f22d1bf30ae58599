"""Prior draws, against PyMC's own and against known moments."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import ks_2samp

from pymc_iot.backend.forward import draw_forward

COUNT = 1500
RING = np.eye(4, k=1) + np.eye(4, k=-1)
START = {"init_dist": pm.Normal.dist(), "shape": 4}


def _one_at_a_time(scale, rng=None, size=None):
    return np.full(size or (), rng.normal(0, float(scale)))


PRIORS = {
    "broadcast": lambda s: pm.Normal.dist(np.arange(3), s),
    "mixture": lambda s: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(-3, s), pm.Normal.dist(3)]),
    "autoregression": lambda s: pm.AR.dist([0.5], s, **START),
    "random walk": lambda s: pm.GaussianRandomWalk.dist(sigma=s, **START),
    "neighbours": lambda s: pm.CAR.dist(np.zeros(4), RING, 0.8, s),
    "zero sum": lambda s: pm.ZeroSumNormal.dist(s, shape=4),
    "truncated": lambda s: pm.Truncated.dist(pm.Logistic.dist(0, s), 0.5, 2),
    "rejection": lambda s: pm.Truncated.dist(pm.StudentT.dist(3, sigma=s), 0, shape=2),
    "correlated": lambda s: pm.MvNormal.dist(np.zeros(4), s * (2 * np.eye(4) + RING)),
    "shares": lambda s: pm.Dirichlet.dist(s * np.ones(3), shape=(2, 3)),
    "function": lambda s: pm.CustomDist.dist(s, random=_one_at_a_time),
    "graph": lambda s: pm.CustomDist.dist(
        s, dist=lambda s, size: pm.Normal.dist(s, size=size) ** 3
    ),
}


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("name", PRIORS)
def test_draws_are_seeded_and_distributed_as_pymc_draws_them(name):
    scale = pm.LogNormal.dist(0, 0.5)
    x = PRIORS[name](scale)
    ours, again = (draw_forward([scale, x], COUNT, np.random.default_rng(1)) for _ in range(2))
    theirs = pm.draw([scale, x], COUNT, random_seed=2, mode="FAST_COMPILE")
    np.testing.assert_array_equal(ours[1], again[1])
    assert ours[1].shape == theirs[1].shape
    # Dividing by the scale tests the joint distribution.
    for power in (0, 1):
        a, b = (x.reshape(COUNT, -1) / s[:, None] ** power for s, x in (ours, theirs))
        assert ks_2samp(a, b).pvalue.min() > 1e-4


def test_given_values_hold_for_every_draw():
    centre, scale = pm.Flat.dist(), pm.HalfNormal.dist()
    x = pm.Normal.dist(centre, scale)
    drawn = draw_forward(
        [centre, x, (x - centre) / scale], COUNT, np.random.default_rng(0), {centre: 5}
    )
    assert (drawn[0] == 5).all()
    assert abs(drawn[1].mean() - 5) < 4 / np.sqrt(COUNT)
    assert abs(drawn[2].std() - 1) < 4 / np.sqrt(2 * COUNT)


def test_an_improper_prior_is_refused():
    with pytest.raises(NotImplementedError):
        draw_forward([pm.Normal.dist(pm.Flat.dist())], 5, np.random.default_rng(0))
