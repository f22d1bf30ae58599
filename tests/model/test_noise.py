"""A noise's faster forms say what its distribution says."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.model.noise.adaptive import Adaptive
from pymc_iot.model.table import Table
from pymc_iot.model.transport import WithLog

FLOWS = np.array([[0, 0, 1, 2], [7, 0, 64, 65], [3, 300, 0, 9], [12_345, 4, 40, 0]], float)
MEANS = (FLOWS + 0.5) * np.exp(np.linspace(-1, 1, 16).reshape(4, 4))


def density(method, noise, table, **values):
    mean = WithLog(pt.constant(MEANS), pt.constant(np.log(MEANS)))
    values = {name: pt.constant(np.float64(x)) for name, x in values.items()}
    return evaluate([method(noise, table, pt.constant(FLOWS), mean, **values)])[0]


@pytest.mark.parametrize(
    ("noise", "values"), [(iot.Poisson(), {}), (iot.NegativeBinomial(), {"alpha": 2.5})]
)
def test_a_fused_density_is_that_of_the_distribution(noise, values):
    fused, plain = (
        density(kind.log_density, noise, Table(FLOWS), **values)
        for kind in (type(noise), iot.Noise)
    )
    np.testing.assert_allclose(fused, plain, rtol=1e-9)


def test_the_default_noise_draws_from_the_density_that_it_scores():
    noise, table, values = Adaptive(), Table(FLOWS), {"alpha": 2.5, "noise_slope": 0.3}
    alpha = 2.5 * ((MEANS + 1) / (np.median(FLOWS[FLOWS > 0]) + 1)) ** 0.3
    law = stats.nbinom(alpha, alpha / (alpha + MEANS))
    logp = density(Adaptive.log_density, noise, table, **values)
    np.testing.assert_allclose(logp, law.logpmf(FLOWS), rtol=1e-9)

    rng, means = np.random.default_rng(0), pt.constant(np.tile(MEANS, (300, 1, 1)))
    (draws,) = evaluate([noise.distribution(table, means, **values)], rng=rng)
    uniform = law.cdf(draws) - rng.random(draws.shape) * law.pmf(draws)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
