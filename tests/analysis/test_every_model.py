"""Every analysis, on every kind of model."""

import networkx as nx
import numpy as np
import pytest

import pymc_iot as iot

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")

YEARS, REPORTS = {"year": [2010, 2011]}, {"report": ["sender", "receiver"]}
RING = nx.Graph(["AB", "BC", "CD", "DE", "EA", "AF", "FB"])
GRAPH, LOG = iot.GraphCost(RING), iot.GraphCost(RING, symmetric=True, decay="log")
PAPER = {"solver": iot.Exact(), "noise": iot.Gaussian(0.01)}
CENSORED = iot.LogNormal(zeros="censored")
CASES = {
    "toeplitz, exact": (iot.ToeplitzCost(), {}, False, PAPER),
    "general, observed": (iot.GeneralCost(), {}, False, {"margins": "observed"}),
    "general, pooled, gaps": (iot.GeneralCost(), YEARS, True, {"strata": "pooled"}),
    "graph, Gaussian, gaps, strata": (GRAPH, YEARS, True, {"noise": iot.Gaussian()}),
    "graph, reports, pooled": (GRAPH, REPORTS | YEARS, True, {"strata": "pooled"}),
    "graph, reports, uniform": (GRAPH, REPORTS | YEARS, False, {"margins": "uniform"}),
    "graph, stayers": (GRAPH, {}, False, {"diagonal": "include", "noise": iot.Poisson()}),
    "graph, rectangular": (GRAPH, {"origins": "ABCD", "destinations": "BCEF"}, False, {}),
    "graph, log, censored": (LOG, {}, True, {"noise": CENSORED}),
    "graph, fixed": (GRAPH, {}, False, {"priors": {"f": 1.0}, "solver": iot.Sinkhorn(0.05)}),
    "linear, exact": ("linear", {}, False, PAPER),
    "linear, pooled": ("linear", YEARS, True, {"strata": "pooled", "noise": iot.LogNormal()}),
    "linear, by year, reports": ("by year", REPORTS | YEARS, False, {}),
    "linear, rectangular": ("linear", {"origins": "ABCD", "destinations": "VWXYB"}, False, {}),
}
QUICK = {"toeplitz, exact", "graph, rectangular", "linear, pooled"}


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES],
)
def case(request, unsampled, counts):
    cost, layout, gaps, options = CASES[request.param]
    flows = counts(**layout)
    if isinstance(cost, str):
        like = flows.isel(dict.fromkeys(flows.dims[: -2 - (cost == "by year")], 0), drop=True)
        rng = np.random.default_rng(0)
        cost = iot.LinearCost({x: like.copy(data=rng.uniform(size=like.shape)) for x in "xy"})
    if gaps:
        flows[..., 0, 2] = np.nan
    if options.get("noise") is CENSORED:
        flows[3, 1] = 0
    return unsampled(iot.build_model(flows, cost, **options)), flows, cost


def test_draws_from_the_prior_have_learned_nothing(case):
    frame = iot.identifiability(case[0])
    assert frame.index.is_unique
    assert np.isfinite(frame[["mean", "lower", "upper", "contraction"]]).all(axis=None)
    assert (frame["verdict"] == "mostly prior-driven").all()
    rank, equations, unknowns = (frame.attrs[x] for x in ("rank", "equations", "unknowns"))
    assert rank is None or 0 < rank <= min(equations, unknowns)


def test_checks_cover_the_observed_cells(case):
    idata, flows, _ = case
    residuals = iot.residuals(idata)
    moves = (flows["origin"] != flows["destination"]) & flows.notnull()
    for array in residuals.values():
        assert array.dims == flows.dims
        assert np.isfinite(array).where(moves, True).all()
        assert array.isnull().where(flows.isnull(), True).all()
    assert iot.predictive_checks(idata)["p_value"].between(0, 1).all()
    assert np.isfinite(iot.prior_sensitivity(idata)[["prior", "likelihood"]]).all(axis=None)
    assert np.isfinite(iot.loo(idata).elpd_i).all()


def test_solving_again_without_a_change_gives_the_fitted_flows(case):
    baseline, again = iot.predict(case[0]), iot.predict(case[0], scale=1)
    assert baseline.dims == ("chain", "draw", *(d for d in case[1].dims if d != "report"))
    np.testing.assert_allclose(again, baseline, rtol=1e-6, atol=1e-6)


def test_a_change_of_cost_moves_flows_and_holds_the_margins(case):
    idata, _, cost = case
    what_if = {"scale_pairs": {("A", "B"): 3}}
    if isinstance(cost, iot.GraphCost):
        what_if = {"close": [("B", "C")], "scale_borders": {("A", "E"): 2}}
    if isinstance(cost, iot.LinearCost):
        what_if = {"covariates": {"x": {("A", "B"): 5}}}
    baseline, changed = iot.predict(idata), iot.predict(idata, **what_if)
    assert (np.abs(changed - baseline) > 1).any()
    for dim in ("origin", "destination"):
        np.testing.assert_allclose(
            changed.sum(dim), baseline.sum(dim), rtol=1e-7, atol=1e-9 * float(baseline.max())
        )
