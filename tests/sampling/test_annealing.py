"""A rugged posterior's chains: how they start, and when one is run again."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_iot as iot
from pymc_iot.inference.nuts import sampler
from pymc_iot.inference.nuts.annealing import TRIES, WEIGHTS, cool
from pymc_iot.inference.nuts.strays import relative_mass, strays
from pymc_iot.inference.run import Schedule

FAR = np.array([30.0, 0, 0])


def test_each_chain_keeps_the_best_of_its_own_tries():
    weight, ends = np.ones(()), {}

    def move(x, seed):
        """A try keeps its chain's number, and the height that it drew at the first stage."""
        chain, height = x if x[1] else (x[0], 100 * x[0] + np.random.default_rng(seed).random())
        if weight == WEIGHTS[-1]:
            ends.setdefault(chain, []).append(height)
        return np.array([chain, height]), height

    points = [np.array([chain, 0.0]) for chain in range(6)]
    found = cool(points, weight, move, np.random.default_rng(0), Schedule(1, 1, 1, 1, 1, False))
    assert [len(set(x)) for x in ends.values()] == [TRIES] * 6
    np.testing.assert_array_equal(found, [(chain, max(x)) for chain, x in ends.items()])
    assert weight == 1


def two_modes(mass, spread):
    """A log-density, and draws of a standard normal mode and of one with this relative mass."""
    main, other = stats.multivariate_normal(0 * FAR), stats.multivariate_normal(FAR, spread**2)
    rng = np.random.default_rng(0)

    def logp(x):
        return np.logaddexp(main.logpdf(x), np.log(mass) + other.logpdf(x))

    return logp, main.rvs((3, 800), rng), other.rvs(800, rng)


@pytest.mark.parametrize(("mass", "spread"), [(0.003, 1.0), (0.01, 0.6), (0.5, 1.5)])
def test_a_modes_mass_is_found_whatever_its_width(mass, spread):
    logp, main, other = two_modes(mass, spread)
    # The two overlap by over half, so the log has an error under sqrt(2 / 800) = 0.05.
    assert np.log(relative_mass(other, main[0], logp) / mass) == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize(
    ("mass", "spread", "caught"),
    [(0.003, 1.0, [2]), (0.1, 1.0, []), (0.3, 3.0, []), (0.003, 1e-3, [])],
    ids=["negligible", "minor", "low but wide", "too unlike to weigh"],
)
def test_only_a_chain_in_a_negligible_mode_is_a_stray(mass, spread, caught):
    logp, chains, other = two_modes(mass, spread)
    assert strays(chains, logp(chains), logp) == {}
    chains[2, 500:] = other[500:]
    assert list(strays(chains, np.array([[1.0], [0], [0]]), logp)) == caught


@pytest.mark.parametrize(("mass", "again"), [(0.002, 1), (0.3, 0)])
def test_a_stray_chain_is_drawn_again_and_said_to_be(mass, again, monkeypatch, caplog):
    monkeypatch.setattr(sampler, "LARGE", 0)
    monkeypatch.setattr(sampler, "is_rugged", lambda _: True)
    monkeypatch.setattr(sampler, "cool", lambda *_: [np.array([x]) for x in (0.1, -0.1, 60.1)])
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("modes", pm.math.logaddexp(-(x**2) / 2, np.log(mass) - (x - 60) ** 2 / 2))
    with caplog.at_level(logging.INFO):
        idata = iot.sample(model, 500, 500, 3, random_seed=1, progressbar=False, extras=False)
    assert idata.attrs["chains_run_again"] == caplog.text.count("Running it again") == again
    assert idata.posterior["x"].shape == (3, 500)
    assert (idata.posterior["x"].mean("draw") > 30).sum() == 1 - again


@pytest.mark.parametrize(
    ("given", "accept", "thin"),
    [
        ({}, 0.65, 4),
        ({"target_accept": 0.95}, 0.95, 1),
        ({"thin": 2}, 0.65, 2),
        ({"tune": 200}, 0.9, 1),
    ],
)
def test_long_steps_come_with_thinning_and_give_the_posterior(given, accept, thin, monkeypatch):
    monkeypatch.setattr(sampler, "LARGE", 0)
    monkeypatch.setattr(sampler, "is_rugged", lambda _: True)
    monkeypatch.setattr(sampler, "cool", lambda points, *_: points)
    with pm.Model() as model:
        pm.Potential("kinks", -abs(pm.Flat("x", shape=10)).sum())
    idata = iot.sample(
        model, 500, chains=2, random_seed=1, progressbar=False, extras=False, **given
    )
    assert (idata.attrs["target_accept"], idata.attrs["thin"]) == (accept, thin)
    sizes = abs(idata.posterior["x"]).mean("x_dim_0")
    assert sizes.shape == (2, 500)
    assert abs(sizes.mean() - 1) < 4 * az.mcse(sizes.values)


def test_a_model_with_no_likelihood_is_not_annealed(monkeypatch):
    monkeypatch.setattr(sampler, "LARGE", 0)
    with pm.Model() as model:
        lengths = iot.ops.shortest_paths(pm.LogNormal("f", shape=2), [(0, 1), (1, 0)])
        pm.Normal("x", lengths[0, 1])
    idata = iot.sample(model, 20, 500, 1, random_seed=1, progressbar=False, extras=False)
    assert not idata.attrs["annealed"] and idata.posterior["x"].size == 20
