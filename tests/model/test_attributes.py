"""push, pull and constrained."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from statsmodels.api import families

import pymc_iot as iot
from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.reporting import place_findings
from pymc_iot.reporting.study import Study

DRAWS = ("chain", "draw")
QUICK = {"method": "laplace", "chains": 1, "random_seed": 1, "progressbar": False, "extras": False}


def country(count=14, years=(), seed=0):
    """Wages push by -0.5 and pull by 1, and each place has lasting effects with a spread of 0.4."""
    rng, places = np.random.default_rng(seed), [f"P{k}" for k in range(count)]
    sites, wage = rng.random((count, 2)), rng.normal(3, 0.7, count)
    distance = pd.DataFrame(np.log(cdist(sites, sites) + 0.1), places, places)
    a, b = np.outer([-0.5, 1], wage) + rng.normal(0, 0.4, (2, count))
    means = 50 * np.exp(a[:, None] + b - distance.values) * rng.gamma(20, 0.05, distance.shape)
    coords = ({"year": list(years)} if years else {}) | {"origin": places, "destination": places}
    flows = xr.DataArray(rng.poisson(means, list(map(len, coords.values()))) * 1.0, coords)
    return flows, iot.LinearCost({"distance": distance}), pd.DataFrame({"wage": wage}, places)


@pytest.mark.parametrize(
    ("constrained", "terms"),
    [
        ("origin", "C(origin) + pull"),
        ("destination", "C(destination) + push"),
        ("neither", "push + pull"),
    ],
)
def test_constrained_estimates_are_those_of_the_poisson_regression(constrained, terms):
    flows, cost, wages = country()
    rows = flows.rename("flow").to_dataframe().reset_index().query("origin != destination")
    rows["beta"] = (
        -cost.covariates["distance"].stack()[zip(rows.origin, rows.destination, strict=True)].values
    )
    rows["push"], rows["pull"] = (wages["wage"][rows[x]].values for x in ("origin", "destination"))
    wanted = smf.glm(f"flow ~ beta + {terms}", rows, family=families.Poisson()).fit().params
    given = {x: wages for x in ("push", "pull") if x in terms}
    model = iot.build_model(flows, cost, constrained=constrained, **given)
    statistics = carried_by(model["flow"])[0].statistics({})
    found = statistics.cost.coordinates.values(statistics.fit.estimate)
    assert found.keys() == {"beta", *given}
    for name, value in found.items():
        assert value.item() == pytest.approx(wanted[name], abs=1e-4)
    assert "by place" in model.coords["settings"][0]


def test_a_fixed_coefficient_is_an_offset_and_the_totals_are_kept():
    flows, cost, wages = country()
    model = iot.build_model(
        flows, cost, pull=wages, constrained="origin", priors={"pull": {"wage": 1}}
    )
    idata = iot.sample(model, **QUICK)
    fitted = iot.predict(idata).isel(chain=0).values
    moves = flows.where(flows["origin"] != flows["destination"]).sum("destination")
    np.testing.assert_allclose(np.median(fitted.sum(-1), 0), moves, rtol=0.02)
    gaps = np.log(fitted[:, 0, 1] / fitted[:, 0, 2])
    distance = cost.covariates["distance"].values[0]
    wanted = -idata.posterior["beta"].values.ravel() * (distance[1] - distance[2])
    np.testing.assert_allclose(gaps, wanted + wages["wage"].iloc[1] - wages["wage"].iloc[2])


@pytest.mark.parametrize("years", [(), (1, 2, 3)])
def test_the_effects_prior_is_normal_about_the_attributes(years):
    flows, cost, wages = country(6, years)
    fixed = {"pull": 0.7, "destination_spread": 0.4}
    fixed |= {"destination_passing_spread": 0.2} if years else {}
    model = iot.build_model(flows, cost, noise=iot.Poisson(), pull=wages, priors=fixed)
    basis, count = linalg.null_space(np.ones((1, 6))), max(len(years), 1)
    own = np.random.default_rng(0).normal(size=(count, 5))
    effects = own @ basis.T + 0.7 * (wages["wage"] - wages["wage"].mean()).values
    (found,) = evaluate([pm.logp(model["destination_effect"], effects if years else effects[0])])
    covariance = 0.4**2 + 0.2**2 * np.eye(count) * bool(years)
    assert found.sum() == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(own.T).sum()
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")
def test_intervals_rest_on_places_and_leave_the_cost_alone(tmp_path):
    flows, cost, wages = country(12)
    run = QUICK | {"method": "nuts", "draws": 500, "tune": 300}
    plain = iot.sample(iot.build_model(flows, cost), **run).posterior["beta"]
    spreads = []
    for table in (flows, country(12, range(3))[0]):
        idata = iot.sample(iot.build_model(table, cost, push=wages, pull=wages), **run)
        spreads.append(float(idata.posterior["pull"].std()))
        assert abs(idata.posterior["pull"].mean() - 1) < 3 * spreads[-1]
        if table is flows:
            assert abs(idata.posterior["beta"].mean() - plain.mean()) < 0.2 * plain.std()
    # Least squares on 12 places, whose spread is known to about a fifth.
    assert spreads == pytest.approx([0.4 / wages["wage"].std() / np.sqrt(11)] * 2, rel=0.5)
    assert spreads[1] == pytest.approx(spreads[0], rel=0.2)
    iot.save(idata, tmp_path / "posterior.nc")
    assert iot.identifiability(iot.load(tmp_path)).loc["pull[wage]", "verdict"] == "learned"


@pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")
def test_the_table_and_the_report_give_pull_with_its_own_sign():
    flows, cost, wages = country()
    idata = iot.sample(iot.build_model(flows, cost, pull=wages, constrained="origin"), **QUICK)
    pull = float(idata.posterior["pull"].mean())
    for sign in ("cost", "regression"):
        table = iot.coefficients(idata, sign=sign)
        assert table.loc[("pull: wage", "estimate")].item() == pytest.approx(pull)
    (sentence,) = place_findings.sentences(Study(idata))
    low, high = np.exp(idata.posterior["pull"].quantile([0.05, 0.95]).values)
    assert f"attracts {np.exp(pull):.1f} times the flow ({low:.1f} to {high:.1f})" in sentence


def test_faulty_attributes_are_named():
    flows, cost, wages = country(6, (1, 2))
    by_year = pd.concat({1: wages, 2: wages + 1}, names=["year", "place"])
    assert iot.build_model(flows, cost, noise=iot.Poisson(), push=by_year)[
        "push_attributes"
    ].eval().shape == (1, 2, 6)
    for options, words in [
        ({"push": wages[:-1]}, "no finite wage for 1, P5"),
        ({"push": by_year[:-1]}, "no finite wage for 2, P5"),
        ({"push": pd.concat([wages, wages])}, "P0 twice"),
        ({"pull": wages.assign(twice=2 * wages["wage"] + 1)}, "wage.* twice in pull"),
        ({"pull": wages.assign(one=1.0)}, "^one in pull: the same"),
        ({"pull": wages.assign(coast="yes")}, "coast holds text"),
        ({"pull": [1, 2]}, "must be a DataFrame"),
        ({"push": wages, "constrained": "origin"}, "could explain nothing"),
        ({"constrained": "production"}, "must be 'origin'"),
        ({"push": wages, "drift": "year"}, "no drift"),
        ({"push": wages, "margins": "uniform"}, "free margins"),
    ]:
        with pytest.raises(iot.InputError, match=words):
            iot.build_model(flows, cost, **options)
