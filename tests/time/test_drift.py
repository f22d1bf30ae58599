"""Costs that drift, and forecasts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.cli.main import main
from pymc_iot.model import strata
from pymc_iot.model.table import Table

YEARS = np.array([2010, 2011, 2012, 2015, 2016, 2017, 2018])
DECAY = 1.0 + 0.08 * (YEARS - 2010)
PLACES = list("ABCDEFGHIJKL")
MOVES = ~np.eye(12, dtype=bool)


@pytest.fixture(scope="module")
def panel():
    """Distance deters more each year, and a language always helps as much."""
    rng = np.random.default_rng(0)
    sites, language = rng.random((12, 2)), np.arange(12) % 3
    facts = {"distance": np.log(cdist(sites, sites) + 0.05)}
    facts["language"] = np.equal.outer(language, language) * 1.0
    steps = np.sqrt(np.diff(YEARS, prepend=2009))[:, None, None]
    sizes = rng.normal(size=12) + (0.04 * steps * rng.normal(size=(7, 2, 12))).cumsum(axis=0)
    pairs = 0.3 * rng.normal(size=(12, 12)) + (0.04 * steps * rng.normal(size=(7, 12, 12))).cumsum(
        0
    )
    cost = DECAY[:, None, None] * (facts["distance"] + 0.8) - facts["language"] / 2 + pairs
    flows = rng.poisson(500 * np.exp(sizes[:, 0, :, None] + sizes[:, 1, None] - cost))
    coords = {"year": YEARS, "origin": PLACES, "destination": PLACES}
    cost = iot.LinearCost({name: pd.DataFrame(x, PLACES, PLACES) for name, x in facts.items()})
    return xr.DataArray(np.where(MOVES, flows, np.nan), coords), cost


@pytest.fixture(scope="module")
def idata(panel):
    """Fitted without the last year, with nothing seen in 2016, and from shuffled years."""
    flows, cost = panel
    known = flows.where(flows["year"] != 2016).isel(year=[3, 0, 5, 1, 4, 2])
    model = iot.build_model(known, cost + iot.PairEffects(), drift="year")
    return iot.sample(model, 2000, 500, 2, random_seed=1, progressbar=False)


@pytest.mark.parametrize(
    ("labels", "gaps"),
    [
        ([2000, 2005, 2010, 2020], [1, 1, 2]),
        (["0-4", "5-9", "10-14", "25+"], [1, 1, 3]),
        (["2020-01-01", "2020-01-08", "2020-01-22"], [1, 2]),
        (["young", "middle", "old"], [1, 1]),
    ],
)
def test_the_spacing_is_read_from_the_labels(labels, gaps):
    flows = xr.DataArray(np.ones((3, 3)), dims=("origin", "destination")).expand_dims(t=labels)
    np.testing.assert_allclose(strata.spacing(Table(flows, drift="t")), gaps)


def test_the_margins_priors_are_the_normals_that_they_say(panel):
    model = iot.build_model(*panel, drift="year")
    spells = np.random.default_rng(0).normal(-3, 1, 6)
    given = {model["origin_step"]: np.array(0.05)}
    (found,) = evaluate([pm.logp(model["origin_turbulence"], spells, warn_rvs=False).sum()], given)
    covariance = 0.5**2 * 0.8 ** abs(np.subtract(*np.indices((6, 6))))
    law = stats.multivariate_normal(np.full(6, np.log(0.05)), covariance)
    assert found == pytest.approx(law.logpdf(spells))


@pytest.mark.slow
def test_the_change_in_a_cost_is_recovered(idata):
    beta = idata.posterior["beta"]
    assert beta.dims == ("chain", "draw", "year", "covariate")
    assert list(beta["year"]) == list(YEARS[:-1])
    change = (beta - beta.isel(year=0)).isel(year=slice(1, None))
    truth = np.column_stack([DECAY[1:-1] - 1, np.zeros(5)])
    mean, spread = change.mean(("chain", "draw")), change.std(("chain", "draw"))
    assert (abs(mean - truth) < 3.5 * spread).all()
    assert (mean > 3 * spread).sel(covariate="distance", year=2017)


@pytest.mark.slow
def test_a_missing_year_is_filled_in_from_its_neighbours(panel, idata):
    filled, truth = iot.harmonise(idata).sel(year=2016), panel[0].sel(year=2016)
    assert ((filled["lower"] <= truth) & (truth <= filled["upper"])).values[MOVES].mean() > 0.8
    error, repeated = (abs(x - truth).mean() for x in (filled["median"], panel[0].sel(year=2015)))
    assert error < repeated


@pytest.mark.slow
def test_a_forecast_is_labelled_covers_and_widens(panel, idata):
    draws = iot.forecast(idata, 3)
    assert draws.dims == ("chain", "draw", "year", "origin", "destination")
    assert list(draws["year"]) == [2018, 2019, 2020]
    assert (draws.values[..., MOVES] % 1 == 0).all()
    low, high = np.quantile(draws.values[..., MOVES], [0.05, 0.95], axis=(0, 1))
    truth = panel[0].values[-1, MOVES]
    assert np.mean((low[0] <= truth) & (truth <= high[0])) > 0.8
    assert (np.diff(np.log((high + 1) / (low + 1)).mean(axis=1)) > 0).all()


@pytest.mark.slow
def test_given_totals_are_met_and_help(panel, idata):
    truth = panel[0][-1]
    totals = {"outflows": truth.sum("destination"), "inflows": truth.sum("origin")}
    draws = iot.forecast(idata, **{name: x.to_series()[::-1] for name, x in totals.items()})
    assert abs(draws.sum("destination") / totals["outflows"] - 1).max() < 1e-5
    assert abs(draws.sum("origin") / totals["inflows"] - 1).max() < 1e-5
    given, alone = (abs(x - truth).mean() for x in (draws, iot.forecast(idata)))
    assert given < alone


@pytest.mark.slow
def test_a_new_covariate_moves_the_forecast(panel, idata):
    language = panel[1].covariates["language"].copy()
    language.loc["A", "B"] = 1
    old, new = (iot.forecast(idata, covariates=x) for x in (None, {"language": language}))
    gain = (new.mean(("chain", "draw")) / old.mean(("chain", "draw"))).squeeze()
    assert gain.sel(origin="A", destination="B") == gain.max() > 1.2


@pytest.mark.slow
# Two chains are near the limits of convergence, and the side they fall on depends on rounding.
@pytest.mark.filterwarnings("ignore:The chains have not converged|There are too few independent")
def test_a_saved_fit_is_forecast_and_reported_by_the_commands(idata, tmp_path):
    iot.save(idata, path := tmp_path / "posterior.nc")
    assert main(["forecast", str(path), "-o", str(tmp_path / "next.csv")]) == 0
    written = pd.read_csv(tmp_path / "next.csv")
    expected = iot.forecast(idata).median(("chain", "draw")).values[0, MOVES]
    np.testing.assert_allclose(written["median"], expected, rtol=1e-5)
    iot.report(idata, page := tmp_path / "report.html")
    text = page.read_text(encoding="utf-8")
    assert "1 of 2 costs clearly changed: the effect of “distance”" in text
    assert "In 2018:" in text


def test_bad_drifts_are_refused(panel, linear_fit):
    with pytest.raises(iot.InputError, match="drift must name a stratum"):
        iot.build_model(*panel, drift="age")
    with pytest.raises(iot.InputError, match="at least two"):
        iot.build_model(panel[0][:1], panel[1], drift="year")
    with pytest.raises(iot.InputError, match="needs a model that drifts"):
        iot.forecast(linear_fit)


def test_given_totals_leave_the_empty_cells_empty(panel, unsampled):
    small = (panel[0] / 400).round()
    fit = unsampled(iot.build_model(small, panel[1], noise=iot.Poisson(), drift="year"), 20)
    outflows = pd.Series(6.0, PLACES)
    flows = iot.forecast(fit, outflows=outflows, inflows=outflows)
    np.testing.assert_allclose(flows.sum("destination"), 6, rtol=1e-4)
    # Six moves at random leave most of eleven cells empty.
    assert (flows.values[..., MOVES] == 0).mean() > 0.4


@pytest.mark.parametrize(
    "options",
    [{"drift": "year"}, {"strata": "pooled"}, {"drift": "year", "strata": "pooled"}],
    ids=["drift", "pooled", "both"],
)
def test_a_varying_general_cost_keeps_the_papers_weights(counts, unsampled, options):
    flows = counts("ABCDE", year=[1, 2, 3], sex=["f", "m"])
    idata = unsampled(iot.build_model(flows, iot.GeneralCost(), **options), 20)
    draws, moves = idata["posterior"], ~np.eye(5, dtype=bool)
    f = draws["f_stratum" if "strata" in options else "f"]
    assert f.min() > 0 and f.max() < 1
    costs = iot.cost_matrix(idata)
    shares = (f / f.sum("pair")).broadcast_like(costs[..., 0, 0]).transpose(*costs.dims[:-2], ...)
    np.testing.assert_allclose(costs.values[..., moves], shares)
    if "strata" not in options:
        net = draws["net"] - draws["net"].mean("pair")
        found = f / f.sum("pair") / draws["epsilon"]
        np.testing.assert_allclose(found - found.mean("pair"), net, atol=1e-9)
    if "drift" in options:
        assert np.isfinite(iot.forecast(idata).values[..., moves]).all()
