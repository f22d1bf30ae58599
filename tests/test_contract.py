"""Which costs, solvers and noises go together, and that all that follows sampling works for each.

Draws come from the prior, so that nothing is compiled.
"""

import html
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")

PLACES = list("ABCDEFGH")
RING = nx.Graph(["AB", "BC", "CD", "DE", "EF", "FG", "GH", "HA", "HB"])
YEARS, REPORTS = {"year": [2010, 2011, 2012]}, {"report": ["sender", "receiver"]}
SITES = pd.DataFrame(np.random.default_rng(0).random((8, 2)), PLACES, ["x", "y"])


def table(seed, origin=PLACES, destination=PLACES, **leading):
    coords = leading | {"origin": list(origin), "destination": list(destination)}
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(np.random.default_rng(seed).integers(20, 200, shape) * 1.0, coords)


TERMS = {
    "toeplitz": iot.ToeplitzCost(),
    "general": iot.GeneralCost(),
    "graph": iot.GraphCost(RING),
    "log graph": iot.GraphCost(RING, symmetric=True, decay="log"),
    "linear": iot.LinearCost({"x": table(1) / 200, "y": table(2) / 200}),
    "linear by year": iot.LinearCost({"x": table(1, **YEARS) / 200}),
    "distance": iot.DistanceCost(SITES),
    "pairs": iot.PairEffects(),
}
NOISES = {
    "default": None,
    "Gaussian": iot.Gaussian(),
    "Poisson": iot.Poisson(),
    "negative binomial": iot.NegativeBinomial(),
    "log-normal": iot.LogNormal(zeros="censored"),
    "quasi-Poisson": iot.QuasiPoisson(),
}


ROUTED = (10 * table(3) * np.exp(-0.7 * nx.floyd_warshall_numpy(RING, PLACES))).round()


def cost_of(name):
    return sum(TERMS[term] for term in name.split(" + "))


# Under Sinkhorn, every cost works with every noise but quasi-Poisson, for which this says more.
TOO_MANY = "too few pairs for a cost with"
QUASI_POISSON = {
    "toeplitz": "works",
    "general": TOO_MANY,
    "graph": "works",
    "log graph": "works",
    "linear": "works",
    "distance": "works",
    "pairs": "works",
    "toeplitz + graph": TOO_MANY,
    "toeplitz + linear": "works",
    "toeplitz + distance": "works",
    "toeplitz + pairs": "works",
    "general + toeplitz": TOO_MANY,
    "general + graph": TOO_MANY,
    "general + linear": TOO_MANY,
    "general + distance": TOO_MANY,
    "general + pairs": TOO_MANY,
    "graph + linear": "works",
    "graph + distance": "works",
    "graph + pairs": "works",
    "linear + distance": "works",
    "linear + pairs": "works",
    "distance + pairs": "works",
}


def outcome(cost, solver, noise):
    """The words of the refusal, or that it works."""
    if solver == "exact":
        return "works" if noise in ("default", "Gaussian") else "exact plan is zero in most cells"
    return QUASI_POISSON[cost] if noise == "quasi-Poisson" else "works"


def slow_unless(quick, names):
    return [pytest.param(x, marks=[pytest.mark.slow] * (not quick(x))) for x in names]


@pytest.mark.parametrize("solver", ["Sinkhorn", "exact"])
@pytest.mark.parametrize("cost", slow_unless(lambda name: "+" not in name, QUASI_POISSON))
def test_each_combination_works_or_is_refused_as_stated(cost, solver, prior_point):
    for name, noise in NOISES.items():
        choices = ROUTED, cost_of(cost), iot.Exact() if solver == "exact" else None, noise
        if (expected := outcome(cost, solver, name)) != "works":
            with pytest.raises(iot.InputError, match=expected):
                iot.build_model(*choices)
            continue
        model = iot.build_model(*choices)
        point = prior_point(model, np.random.default_rng(0))
        (logp,) = evaluate([model.logp()], {x: point[x.name] for x in model.value_vars})
        assert np.isfinite(logp), name


def test_pair_effects_twice_are_refused():
    with pytest.raises(iot.InputError, match="PairEffects twice"):
        iot.build_model(table(3), cost_of("pairs + pairs"))


EXACT, GAPS = {"solver": iot.Exact(), "noise": iot.Gaussian(0.01)}, {"gaps": True}
POOLED, NARROW = {"strata": "pooled"}, {"origin": "ABCDGH", "destination": "BCEFG"}
# Each cost, solver, noise, kind of margins and layout of the table is here at least once.
CASES = {
    "toeplitz, exact": ({}, EXACT),
    "toeplitz, uniform": ({}, {"noise": NOISES["log-normal"], "margins": "uniform"}),
    "general, observed": ({}, {"margins": "observed"}),
    "general, pooled": (YEARS | GAPS, POOLED),
    "graph, Gaussian": (YEARS | GAPS, {"noise": NOISES["Gaussian"]}),
    "graph, reports, pooled": (REPORTS | YEARS | GAPS, POOLED),
    "graph, reports, uniform": (REPORTS, {"margins": "uniform"}),
    "graph, stayers": ({}, {"diagonal": "include", "noise": NOISES["Poisson"]}),
    "graph, rectangular": (NARROW, {}),
    "graph, fixed": ({}, {"priors": {"f": 1.0, "total": 5000.0}, "solver": iot.Sinkhorn(0.05)}),
    "log graph, censored": (GAPS | {"zero": True}, {"noise": NOISES["log-normal"]}),
    "linear, exact": (YEARS, EXACT),
    "linear, pooled": (YEARS | GAPS, POOLED | {"noise": NOISES["negative binomial"]}),
    "linear, rectangular": (NARROW, {}),
    "linear by year, reports": (REPORTS | YEARS, {}),
    "distance, quasi-Poisson": ({}, {"noise": NOISES["quasi-Poisson"]}),
    "pairs, sampled": (YEARS, {"noise": NOISES["negative binomial"]}),
    "graph + linear, default": ({}, {}),
    "graph + linear, exact": ({}, EXACT),
    "toeplitz + graph, default": ({}, {}),
    "linear + distance, pooled": (YEARS, POOLED),
    "linear by year + pairs, drift": (YEARS | GAPS, {"drift": "year"}),
}
QUICK = {"toeplitz, exact", "graph + linear, default", "distance, quasi-Poisson"}


@pytest.fixture(scope="module", params=slow_unless(QUICK.__contains__, CASES))
def case(request, unsampled, tmp_path_factory):
    """A result that has been saved and loaded again, with its flows and its cost's name."""
    layout, options = CASES[request.param]
    flows = table(3, **{x: y for x, y in layout.items() if x not in ("gaps", "zero")})
    if "gaps" in layout:
        flows[..., 0, 2] = np.nan
    if "zero" in layout:
        flows[3, 1] = 0
    cost, folder = request.param.split(",")[0], tmp_path_factory.mktemp("case")
    idata = unsampled(iot.build_model(flows, cost_of(cost), **options))
    iot.save(idata, folder / "posterior.nc")
    return iot.load(folder), flows, cost


def test_draws_from_the_prior_have_learned_nothing(case):
    frame = iot.identifiability(case[0])
    assert frame.index.is_unique
    assert np.isfinite(frame[["mean", "lower", "upper", "contraction"]]).all(axis=None)
    # Effects that are integrated out are drawn given the table, whatever the other draws.
    rows = frame if "pair_key" not in case[0].posterior else frame.query("kind == 'beta'")
    # A ratio of variances from so few draws has an error of about 0.2 in its log, so of thousands
    # of rows the odd one is halved.
    assert (rows["verdict"] != "learned").all()
    assert (rows["verdict"] != "mostly prior-driven").sum() <= len(rows) / 50
    rank, equations, unknowns = (frame.attrs[x] for x in ("rank", "equations", "unknowns"))
    assert rank is None or 0 < rank <= min(equations, unknowns)


def test_checks_cover_the_observed_cells(case):
    idata, flows, _ = case
    moves = (flows["origin"] != flows["destination"]) & flows.notnull()
    for array in iot.residuals(idata).values():
        assert array.dims == flows.dims
        assert np.isfinite(array).where(moves, True).all()
        assert array.isnull().where(flows.isnull(), True).all()
    assert np.isfinite(iot.prior_sensitivity(idata)[["prior", "likelihood"]]).all(axis=None)
    assert np.isfinite(iot.loo(idata).elpd_i).all()


def test_solving_again_without_a_change_gives_the_fitted_flows(case):
    baseline, again = iot.predict(case[0]), iot.predict(case[0], scale=1)
    assert baseline.dims == ("chain", "draw", *(d for d in case[1].dims if d != "report"))
    np.testing.assert_allclose(again, baseline, rtol=1e-6, atol=1e-6)


def test_a_change_of_each_term_moves_flows_and_holds_the_margins(case):
    idata, _, cost = case
    what_ifs = {
        "graph": {"close": [("B", "C")], "scale_borders": {("A", "H"): 2}},
        "linear": {"covariates": {"x": {("A", "B"): 5}}},
        "distance": {"covariates": {"log_distance": {("A", "B"): 2}}},
    }
    chosen = [x for term, x in what_ifs.items() if term in cost]
    baseline = iot.predict(idata)
    for what_if in chosen or [{"scale_pairs": {("A", "B"): 3}}]:
        changed = iot.predict(idata, **what_if)
        assert (np.abs(changed - baseline) > 1).any()
        for dim in ("origin", "destination"):
            np.testing.assert_allclose(
                changed.sum(dim), baseline.sum(dim), rtol=1e-7, atol=1e-9 * float(baseline.max())
            )


def test_the_report_names_each_term_and_has_no_hole(case, tmp_path, monkeypatch):
    idata, _, cost = case
    if f"{cost}, default" not in QUICK:
        # Plots take most of the time, and most of that is rendering, which no model changes.
        monkeypatch.setattr("pymc_iot.reporting.blocks.draw", lambda *_: ("svg+xml", b""))
    page = iot.report(idata, tmp_path / "report.html", SITES).read_text("utf-8")
    text = html.unescape(re.sub(r"<(style|script).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL))
    assert not re.search(r"\b(nan|inf|None|edge_effect|beta_scaled)\b", text)
    assert all(type(term).__name__ in text for term in cost_of(cost).summands())
    assert len(iot.summary(idata))
