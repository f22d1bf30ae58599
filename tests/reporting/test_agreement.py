"""The verdict, the sentences, the tables and the plots say the same as the draws."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.reporting import (
    concerns,
    cost_findings,
    drift_findings,
    findings,
    flow_findings,
    forecasts,
    goodness,
    source_findings,
    totals,
)
from pymc_iot.reporting.explorer.bundle import table_scripts
from pymc_iot.reporting.methods import methods
from pymc_iot.reporting.page import _template, headline
from pymc_iot.reporting.study import Study
from pymc_iot.reporting.trust import assess

DRAWS = ("chain", "draw")


def box(study):
    page = _template().render(
        title="", subtitle="", trust=assess(study), sections=[], scripts=table_scripts()
    )
    return html.unescape(re.search(r'<section id="trust".*?</section>', page, re.DOTALL)[0])


def test_the_box_names_each_check_that_the_table_marks_as_off(linear_fit):
    study = Study(linear_fit)
    study.checks.loc[["share of zeros", "largest flow"], "verdict"] = (
        "higher than the model expects"
    )
    excused = ["lower than the model expects", 1.0]
    study.checks.loc["scatter about the fit", ["verdict", "p_value"]] = excused
    rows = list(goodness.goodness_of_fit(study))[-1].rows
    off = [f"{row[0]} is {row[-1]}." for row in rows if not row[-1].startswith("consistent")]
    assert len(off) == 2 and off == [x.finding for x in concerns.resemblance(study)]
    assert any("lower is usual" in row[-1] for row in rows)


def test_a_total_that_is_a_tenth_too_large_is_not_for_use(linear_fit):
    study = Study(linear_fit)
    assert concerns.total(study) == []
    study = Study(linear_fit)
    study.residuals["fitted"] = 1.1 * study.residuals["observed"]
    trust = assess(study)
    assert "(110%)" in box(study) and trust.answer != "Yes."
    assert any("totals" in x for x in trust.avoid) and not any("totals" in x for x in trust.use)


def test_every_caution_reaches_the_box(demo_fit):
    study = Study(demo_fit)
    cautions = study.identifiability.attrs["cautions"]
    cautions.append("A caution that is <new>.")
    shown = box(study).replace(" ↔ ", "<->")
    assert len(cautions) > 4 and all(x in shown for x in cautions)
    assert "A caution that is <new>." in headline(study)


@pytest.mark.parametrize(("coverage", "error", "count"), [(0.9, 1, 0), (0.6, 1, 1), (0.9, 9, 1)])
def test_poor_predictions_of_hidden_pairs_are_a_concern(linear_fit, coverage, error, count):
    index = pd.MultiIndex.from_product([["all"], ["pymc_iot", "naive"]], names=["cells", "model"])
    scores = {"hidden": 132, "coverage": coverage, "absolute_error": [error, 5], "fold_spread": 1}
    idata = linear_fit.copy()
    idata["cross_validation"] = pd.DataFrame(scores, index).to_xarray()
    assert len(concerns.hidden_pairs(Study(idata))) == count


@pytest.fixture(scope="module")
def policy(counts):
    """A treaty that doubles the flows of many pairs, and a pact that one pair has."""
    rng, flows = np.random.default_rng(0), counts("ABCDEFGHIJ", year=[2020, 2021, 2022])
    treaty, pact = 0 * flows, 0 * flows
    treaty[1:] = rng.random((10, 10)) < 0.4
    pact[2, 0, 1] = 1
    mean = 500 * 2**treaty * 5**pact * rng.lognormal(0, 0.8, (10, 10))
    flows = flows.copy(data=rng.poisson(mean * rng.gamma(100, 0.01, flows.shape)) * 1.0)
    cost = iot.LinearCost({"treaty": treaty, "pact": pact}) + iot.PairEffects()
    with pytest.warns(iot.FitWarning, match="one or two pairs"):
        model = iot.build_model(flows, cost)
    return Study(iot.sample(model, 250, method="laplace", random_seed=1, progressbar=False))


def test_a_policy_is_judged_within_pairs_and_in_plain_words(policy):
    treaty, pact, *others = findings.sentences(policy)
    assert "Each pair is compared with itself" in treaty
    assert "cannot size its effect" in pact and not re.search(r"\d", pact)
    assert not re.search(r"reciprocity|pair_scale|net_cost|beta", " ".join([treaty, *others]))
    assert "rests on one or two pairs" in box(policy) and "pair_scale includes" in box(policy)
    assert [row[-1] for row in list(cost_findings.effects(policy))[2].rows] == [
        "learned",
        "not determined",
    ]


def test_the_easiest_move_comes_with_its_recorded_flow(policy):
    found = re.search(
        r"be (\w) → (\w) \((\d+)\), with ([\d,]+)", cost_findings.pair_sentence(policy)
    )
    origin, destination, year, flow = found.groups()
    assert policy.table.flows.loc[int(year), origin, destination] == float(flow.replace(",", ""))
    costs = policy.estimates("net_cost")["mean"]
    assert costs.loc[int(year), origin, destination] == costs.min()


def test_the_methods_are_those_of_the_fit(policy, demo_fit, paper_fit):
    _, paragraph, works = methods(policy)
    for phrase in ("“treaty” and “pact”", "jackknife covariance, clustered by pair", "1,000 draws"):
        assert phrase in paragraph.text
    assert "Normal(0, 2) for each standardised" in paragraph.text and "Beta(2, 2)" in paragraph.text
    assert [x.split(",")[0] for x in works.lines] == ["Abril-Pla", "Santos Silva", "Stuart"]
    text = list(methods(study := Study(demo_fit)))[1].text
    assert f"R-hat was {iot.summary(study)['r_hat'].max():.3f}" in text and "Poisson" not in text
    text = list(methods(Study(paper_fit)))[1].text
    assert "exact optimal transport" in text and "Metropolis" in text and "Uniform(0, 1)" in text


def test_shares_that_were_not_learned_are_marked(linear_fit):
    study = Study(linear_fit)
    study.identifiability.loc["q[C]", "verdict"] = "not determined"
    _, text, table = flow_findings.shares(study)
    assert "For 1 of the 12 places" in text.text
    assert {row[0]: row[-1] for row in table.rows if row[-1] != "learned"} == {
        "C": "not determined"
    }


def test_a_cost_that_moves_and_returns_has_not_clearly_changed(counts, unsampled):
    flows = counts(year=[2020, 2021, 2022])
    facts = {"a": counts(), "b": counts() ** 2}
    idata = unsampled(iot.build_model(flows, iot.LinearCost(facts), drift="year"), 40)
    beta = idata["posterior"]["beta"]
    beta.values[:] = np.random.default_rng(0).normal([[0, 0], [5, 0], [0, 1]], 0.1, beta.shape)
    rows = list(drift_findings.paths(Study(idata)))[-1].rows
    assert [(row[0], row[-1]) for row in rows] == [
        ("the effect of “b”", "clearly changed"),
        ("the effect of “a”", "no clear change"),
    ]
    assert float(rows[0][1][0]) == pytest.approx(
        (beta[..., 2, 1] - beta[..., 0, 1]).values.mean(), abs=0.01
    )


def test_a_path_is_drawn_at_its_quantiles(panel_fit, ax):
    study, beta = Study(panel_fit), panel_fit["posterior"]["beta"].squeeze("covariate")
    drift_findings._plot_path("", drift_findings.changes(study).paths[0], study, ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), beta.median(DRAWS))
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.unique(beta.quantile([0.05, 0.95], DRAWS)))


def test_a_forecast_is_drawn_on_from_the_last_record(panel_fit, ax):
    found = forecasts.outlook(study := Study(panel_fit))
    pair = found.rows[0][0].split(" → ")
    past, median = forecasts._plot_forecast(*found.plotted[0], "", study, ax).lines
    recorded = study.table.flows.loc[:, *pair].values
    np.testing.assert_allclose(past.get_ydata(), recorded)
    wanted = iot.forecast(panel_fit, 3).loc[:, :, :, *pair].median(DRAWS)
    np.testing.assert_allclose(median.get_ydata(), [recorded[-1], *wanted])


def test_totals_are_drawn_at_the_sums_of_the_draws(linear_fit, linear_truth, ax):
    marks = totals._plot(Study(linear_fit), ax, "destination", "inflow").lines[-1]
    np.testing.assert_allclose(marks.get_xdata(), linear_truth["flow"].sum("origin"))
    fitted = iot.predict(linear_fit, max_draws=1000).mean(DRAWS).sum("origin")
    np.testing.assert_allclose(marks.get_ydata(), fitted, rtol=1e-5)


def test_coverage_is_drawn_at_its_intervals(demo_fit, ax):
    source_findings._plot_coverage(Study(demo_fit), ax)
    places = [x.get_text() for x in ax.get_yticklabels()]
    draws = 100 * demo_fit["posterior"]["coverage"].sel(report="receiver", place=places)
    drawn = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(drawn, draws.quantile([0.05, 0.95], DRAWS).T)
