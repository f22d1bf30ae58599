"""Filled tables keep to what is known, with any cost and any kind of table."""

import html

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.evaluation import evaluate, is_known
from pymc_iot.model.noise.program import NoiseProgram
from pymc_iot.model.partial_likelihood import SUM_SHAPE
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")

SHORT = {"draws": 200, "tune": 300, "chains": 1, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize(("mean", "low", "high"), [(4, 1, 9), (60, 0, 9), (0.5, 6, 20)])
def test_draws_within_a_range_follow_the_truncated_noise(region, mean, low, high):
    program, rng = (
        NoiseProgram(iot.NegativeBinomial(), Table(region.flows)),
        np.random.default_rng(0),
    )
    means, values = np.full((40, 12, 12), float(mean)), {"alpha": np.full(40, 5.0)}
    draws = program.draw(means, values, rng)
    program.truncate(draws, means, values, np.array(low), np.array(high), rng)
    draws, counts = draws[:, program.used].ravel(), np.arange(low, high + 1)
    chances = stats.nbinom.pmf(counts, 5, 5 / (5 + mean))
    law = stats.rv_discrete(values=(counts, chances / chances.sum()))
    assert low <= draws.min() and draws.max() <= high
    assert abs(draws.mean() - law.mean()) < 4 * law.std() / np.sqrt(draws.size)


def test_draws_of_some_cells_have_those_cells_means_and_each_draws_noise(region):
    program, rng = (
        NoiseProgram(iot.NegativeBinomial(), Table(region.flows)),
        np.random.default_rng(0),
    )
    means, cells = rng.uniform(5, 500, (12, 12)), program.used & (rng.random((12, 12)) < 0.2)
    alphas = np.tile([2.0, 50.0], 1000)
    draws = program.draw_cells(np.tile(means, (2000, 1, 1)), {"alpha": alphas}, rng, cells)
    for alpha in (2.0, 50.0):
        law, own = stats.nbinom(alpha, alpha / (alpha + means[cells])), draws[alphas == alpha]
        ranks = law.cdf(own) - rng.random(own.shape) * law.pmf(own)
        assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3


def cases(region):
    years = xr.DataArray([1.0, 2, 3], {"year": [2001, 2002, 2003]})
    reports = xr.DataArray([1.0, 2], {"report": ["sender", "receiver"]})
    flows, panel, cost = region.flows, years * region.flows, region.cost
    graph, pairs = iot.GraphCost(nx.cycle_graph(region.groups.index)), cost + iot.PairEffects()
    middle, small = panel.where(panel["year"] != 2002), flows.where(flows >= 10)
    singles = tuple(region.totals(flows).values())
    return {
        "a graph": (flows, small, {"cost": graph, "bounds": (0, 9)}),
        "solved margins": (flows, small, {"cost": cost, "margins": "uniform"}),
        "a blank table": (flows, flows * np.nan, {"cost": pairs}),
        "amounts": (flows * np.pi, small * np.pi, {"cost": cost, "bounds": (0, 30)}),
        "a year between others": (panel, middle, {"cost": pairs}),
        "a drift": (panel, middle, {"cost": pairs, "drift": "year"}),
        "pooled strata": (panel, panel * np.nan, {"cost": cost, "strata": "pooled"}),
        "singles": (
            flows,
            flows.where(flows != flows.max()),
            {"cost": cost, "unmatched": singles, "diagonal": "exclude"},
        ),
        "reports": (flows, reports * small, {"cost": cost}),
        "attributes": (
            flows,
            flows * np.nan,
            {"cost": cost, "pull": flows.sum("origin").to_series()},
        ),
    }


@pytest.mark.parametrize(
    "kind",
    [
        *("a graph", "solved margins", "a blank table", "amounts", "a year between others"),
        *("a drift", "pooled strata", "singles", "reports", "attributes"),
    ],
)
def test_even_the_priors_tables_keep_to_what_is_known(region, unsampled, kind, tmp_path):
    truth, shown, options = cases(region)[kind]
    totals, coarse = region.totals(truth), region.coarse(truth)
    model = iot.build_model(shown, blocks=(region.groups, coarse), **totals, **options)
    iot.save(unsampled(model, 20), tmp_path / "posterior.nc")
    filled = iot.harmonise(iot.load(tmp_path))
    for name, sums in region.totals(filled["mean"]).items():
        np.testing.assert_allclose(sums, totals[name], rtol=1e-6)
    np.testing.assert_allclose(region.coarse(filled["mean"]), coarse, rtol=1e-6, atol=1e-5)
    if "bounds" in options:
        hidden = filled[["mean", "lower", "upper"]].where(shown.isnull()).to_dataarray()
        assert hidden.min() >= 0 and hidden.max() <= options["bounds"][1] + 1e-9


@pytest.fixture(scope="module")
def from_blocks(region):
    blocks = region.groups, region.coarse(region.flows)
    model = iot.build_model(
        region.flows * np.nan, region.cost, blocks=blocks, **region.totals(region.flows)
    )
    return iot.sample(model, **SHORT | {"chains": 2})


@pytest.mark.slow
def test_blocks_and_totals_recover_the_cost_and_cover_the_cells(region, from_blocks):
    row = iot.identifiability(from_blocks).loc["beta[distance]"]
    assert row["verdict"] == "learned" and row["lower"] < 1.5 < row["upper"]
    filled = from_blocks["harmonised"]
    covered = (filled["lower"] <= region.flows) & (region.flows <= filled["upper"])
    assert covered.sum() > stats.binom.ppf(0.001, 132, 0.9)


def page_of(idata, folder):
    return html.unescape(iot.report(idata, folder / "report.html", what_if={}).read_text("utf-8"))


@pytest.mark.slow
def test_a_blank_table_is_checked_by_its_blocks(from_blocks, tmp_path):
    page = page_of(from_blocks, tmp_path)
    assert "keeping to 40 known sums" in page and "Block w → x" in page
    assert "Known blocks lie in the ranges" in page and "Recorded flows lie" not in page


@pytest.mark.slow
def test_totals_alone_do_not_determine_a_cost(region, tmp_path):
    model = iot.build_model(region.flows * np.nan, region.cost, **region.totals(region.flows))
    verdicts = iot.identifiability(idata := iot.sample(model, **SHORT))
    assert not verdicts.loc["beta[distance]", "determinable"]
    assert verdicts.loc["p[A]", "determinable"]
    assert "Totals alone do not determine a cost" in page_of(idata, tmp_path)


@pytest.mark.slow
def test_bounds_recover_the_cost_and_say_what_the_hidden_sum_rests_on(region, tmp_path):
    model = iot.build_model(region.flows.where(region.flows >= 10), region.cost, bounds=(0, 9))
    beta = (idata := iot.sample(model, **SHORT)).posterior["beta"]
    assert abs(beta.mean() - 1.5) < 3 * beta.std() < 0.4
    page = page_of(idata, tmp_path)
    assert "shape of the noise" in page and "The number of suppressed flows" in page


@pytest.mark.slow
def test_hidden_pairs_get_the_totals_but_not_the_bounds(region):
    options = {"folds": 3, "workers": 1, "bounds": (0, 9), **SHORT, "draws": 100, "tune": 150}
    shown = region.flows.where(region.flows >= 10)
    scores = iot.cross_validate(shown, region.cost, **options, **region.totals(region.flows))
    scores = scores.loc["all"]
    assert scores.loc["pymc_iot", "coverage"] > 0.7  # Bounds would put every hidden flow under 10.
    errors = scores["absolute_error"]
    assert (errors[["pymc_iot", "PPML"]] < errors["naive"] / 2).all()


def test_a_years_totals_have_a_fixed_shape_that_is_saved(region, unsampled):
    """With a shape that followed the mean, a few huge cells could excuse any miss."""
    truth, shown, options = cases(region)["a drift"]
    model = iot.build_model(shown, **region.totals(truth.sel(year=[2002])), **options)
    shape = carried_by(model["flow_sums"])[1][SUM_SHAPE]
    assert is_known(shape)
    shapes, saved = evaluate([shape])[0], Fit(unsampled(model, 20)).model["flow_sums"]
    np.testing.assert_array_equal(evaluate([carried_by(saved)[1][SUM_SHAPE]])[0], shapes)
