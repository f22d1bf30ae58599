import logging
import os
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_iot as iot
from benchmarks import intervals
from pymc_iot.inference import gravity_mode, gravity_posterior
from pymc_iot.inference.gravity_posterior import takes_hours
from pymc_iot.model.quasi import factors
from pymc_iot.results.convergence import convergence

DRAWS = ("chain", "draw")
QUIET = {"random_seed": 0, "progressbar": False, "extras": False}
FOLDER = Path(os.environ.get("PYMC_IOT_PUBLIC_TABLES", "../shared/data"))
public = pytest.mark.skipif(not FOLDER.is_dir(), reason="The public tables are not here.")


def assert_agree(first, second, names, shift=0.3, spread=1.3):
    for name in names:
        x, y = first.posterior[name], second.posterior[name]
        assert (abs(x.mean(DRAWS) - y.mean(DRAWS)) < shift * y.std(DRAWS)).all(), name
        assert (abs(np.log(x.std(DRAWS) / y.std(DRAWS))) < np.log(spread)).all(), name


def test_a_normal_posterior_is_exact():
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", 0, 2), 1, observed=[1.0, 2.0, 4.0])
        idata = iot.sample(method="laplace", **QUIET)
    assert (
        stats.kstest(idata.posterior["mu"].values.ravel(), stats.norm(7 / 3.25, 3.25**-0.5).cdf)[1]
        > 0.01
    )
    assert not convergence(idata).problems


def test_a_posterior_that_is_not_normal_is_not_trusted():
    with pm.Model():
        pm.Cauchy("x", 0, 1, shape=5)
        idata = iot.sample(method="laplace", **QUIET)
    assert [x.kind for x in convergence(idata).problems] == ["not normal"]


@pytest.mark.parametrize("noise", [iot.Poisson(), pytest.param(None, marks=pytest.mark.slow)])
def test_it_agrees_with_nuts(noise, zones):
    flows, points = zones(20)
    model = iot.build_model(flows, iot.DistanceCost(points), noise=noise)
    quick = iot.sample(model, 2500, method="laplace", **QUIET)
    slow = iot.sample(model, 8000, 400, 2, method="nuts", **QUIET)
    assert quick.attrs["margins_eliminated"]
    assert set(quick.posterior) == set(slow.posterior)
    assert_agree(quick, slow, ["beta"], 0.2, 1.15)
    # Totals are drawn as if independent, which overstates the doubt of loosely held neighbours.
    assert_agree(quick, slow, ["p", "q", "total"], spread=1.2 if noise else 1.5)


@pytest.mark.slow
def test_a_model_that_was_added_to_takes_the_general_path(zones):
    flows, points = zones(8)
    with iot.build_model(flows, iot.DistanceCost(points), noise=iot.Poisson()) as model:
        pm.Potential("pull", -1e8 * ((model["beta"] - 2) ** 2).sum())
        idata = iot.sample(draws=100, method="laplace", **QUIET)
    assert float(idata.posterior["beta"].mean()) == pytest.approx(2, abs=0.001)


def test_auto_says_when_it_approximates(large, monkeypatch, caplog):
    assert not takes_hours(large[2])
    monkeypatch.setattr(factors, "MOST_ORTHOGONALISED", 1000)
    with caplog.at_level(logging.INFO, "pymc_iot"):
        assert iot.sample(large[2], 25, **QUIET).attrs["method"] == "laplace"
    assert "NUTS would take hours" in caplog.text


def test_a_prior_far_from_the_data_keeps_the_totals(large):
    cost = iot.DistanceCost(large[1], prior=pm.Normal.dist(1, 0.001))
    model = iot.build_model(large[0].fillna(0), cost, noise=iot.QuasiPoisson())
    idata = iot.sample(model, 25, method="laplace", **QUIET)
    alone = large[3].posterior["beta"]  # Under a wide prior.
    expected = np.average([1, alone.mean()], weights=[1e6, 1 / alone.var()])
    assert float(idata.posterior["beta"].mean()) == pytest.approx(expected, abs=0.002)
    sent = large[0].where(~np.eye(520, dtype=bool)).sum("destination")
    assert np.median(abs(iot.predict(idata).sum("destination").mean(DRAWS) / sent - 1)) < 0.03


def test_the_structured_mode_is_the_models_own(zones, monkeypatch):
    flows, points = zones(20)
    model = iot.build_model(flows, iot.DistanceCost(points), noise=iot.Poisson())
    general = iot.find_map(model, starts=1)
    monkeypatch.setattr(gravity_mode, "MOST_CLIMBED", 0)
    quick = iot.find_map(model)
    assert set(quick) == set(general)
    assert quick.attrs["lp"] == pytest.approx(general.attrs["lp"], abs=0.05)
    for name in ("beta", "p", "q", "total"):
        np.testing.assert_allclose(quick[name], general[name], rtol=5e-3)


@public
@pytest.mark.slow
def test_it_agrees_with_nuts_on_world_migration():
    path = FOLDER / "world_migration.csv.gz"
    cost = iot.LinearCost(iot.read_covariates(path, ["log_distance", "border", "language"]))
    model = iot.build_model(iot.read_flows(path, value="flow"), cost)
    slow = iot.sample(model, 500, 300, 2, method="nuts", **QUIET)
    assert_agree(iot.sample(model, 250, method="laplace", **QUIET), slow, ["beta", "alpha"])


@public
@pytest.mark.slow
def test_us_commuting():
    flows = iot.read_flows(FOLDER / "us_commuting_flows.csv.gz", absent="zero")
    cost = iot.DistanceCost(iot.read_coordinates(FOLDER / "us_commuting_places.csv"))
    model = iot.build_model(flows, cost, noise=iot.QuasiPoisson())
    idata = iot.sample(model, method="laplace", **QUIET)
    assert float(idata.posterior["beta"].mean()) == pytest.approx(3.1891, abs=0.002)
    assert not convergence(idata).problems


@pytest.mark.slow
def test_nuts_is_spared_the_margins_beyond_500_places_and_keeps_its_variables():
    rng = np.random.default_rng(0)
    x, sizes = rng.normal(size=(505, 505)), rng.normal(size=505)
    flows = rng.poisson(np.exp(2 + sizes[:, None] + sizes - x / 2) * rng.gamma(3, 1 / 3, x.shape))
    np.fill_diagonal(flows, 0)
    model = iot.build_model(flows, iot.LinearCost({"x": x}))
    idata = iot.sample(model, 200, 200, 2, **QUIET)
    assert idata.attrs["method"] == "nuts" and idata.attrs["margins_eliminated"]
    assert set(idata.posterior) == {x.name for x in model.free_RVs + model.deterministics}
    beta, p = idata.posterior["beta"], idata.posterior["p"]
    assert abs(beta.mean() - 0.5) < 4 * beta.std() < 0.03
    # The shares are centred on the table's own, up to the Monte Carlo error of 400 draws.
    gaps = (p.mean(DRAWS) - flows.sum(axis=1) / flows.sum()) / p.std(DRAWS)
    assert gaps.std() < 2 / 400**0.5


@pytest.mark.slow
def test_nuts_with_the_margins_eliminated_agrees_with_nuts_on_everything(monkeypatch):
    flows, facts, _ = intervals.simulated("policy", 8, 0)
    flows, policy = (
        xr.DataArray(x[:4], dims=("t", "origin", "destination")) for x in (flows, facts[1])
    )
    model = iot.build_model(flows, iot.LinearCost({"policy": policy}) + iot.PairEffects())
    whole = iot.sample(model, 600, 400, 2, **QUIET)
    monkeypatch.setattr(gravity_posterior, "FEWEST_ELIMINATED", 1)
    monkeypatch.setattr(gravity_posterior, "FEWEST_PLACES", 1)
    quick = iot.sample(model, 600, 400, 2, **QUIET)
    assert quick.attrs["margins_eliminated"] and "margins_eliminated" not in whole.attrs
    assert quick.attrs["method"] == "nuts" and set(quick.posterior) == set(whole.posterior)
    assert_agree(quick, whole, ["beta", "alpha", "pair_scale", "p", "q", "total"])


def test_a_large_table_lists_its_coefficients_first_and_keeps_a_second_likelihoods_data(large):
    with large[2].copy() as model:
        pm.Normal("study", model["beta"][0], 0.1, observed=[2.4])
    idata = iot.sample(model, 25, method="laplace", **QUIET)
    names = list(idata.posterior)
    assert idata.attrs["large_table"] and names.index("beta") < names.index("origin_effect")
    assert set(idata["observed_data"]) == {"flow", "study"}
