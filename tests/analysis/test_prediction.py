import networkx as nx
import numpy as np
import ot
import pytest
import xarray as xr
from scipy import stats

import pymc_iot as iot
from pymc_iot.kernels.sinkhorn import entropic_plan

quiet = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")


def route_lengths(f, places, closed=(), factors=None):
    graph = nx.DiGraph()
    for edge, weight in f.to_series().items():
        a, b = edge.split("->")
        if {a, b} not in [set(border) for border in closed]:
            graph.add_edge(a, b, weight=weight * (factors or {}).get(frozenset((a, b)), 1))
    return nx.floyd_warshall_numpy(graph, list(places))


def rescaled(kernel, outflows, inflows):
    """POT's scaling of a kernel to these margins, with stayers left out."""
    cost = np.where(np.eye(len(kernel)), 1e4, -np.log(np.maximum(kernel, 1e-300)))
    total = outflows.sum()
    return total * ot.sinkhorn(
        outflows / total, inflows / total, cost, 1.0, numItermax=100_000, stopThr=1e-12
    )


def after_extra_cost(flows, extra):
    return rescaled(flows * np.exp(-extra), flows.sum(axis=1), flows.sum(axis=0))


@quiet
@pytest.mark.parametrize("decay", ["linear", "log"])
def test_graph_what_ifs_agree_with_networkx_and_pot(unsampled, counts, ring, decay):
    flows = counts(report=["sender", "receiver"])
    idata = unsampled(iot.build_model(flows, iot.GraphCost(ring, decay=decay)), draws=20)
    changed = iot.predict(
        idata, close=[("C", "B")], scale_borders={("A", "E"): 1.5}, scale_pairs={("F", "D"): 0.5}
    )
    baseline = iot.predict(idata)
    for k in range(3):
        draw = idata["posterior"].to_dataset().isel(chain=1, draw=k)
        old = route_lengths(draw["f"], "ABCDEF")
        new = route_lengths(draw["f"], "ABCDEF", ["BC"], {frozenset("AE"): 1.5})
        new[5, 3] *= 0.5
        extra = (new - old) / old.sum()
        if decay == "log":
            extra = np.log((new + np.eye(6)) / (old + np.eye(6)))
        expected = after_extra_cost(baseline.values[1, k], extra / float(draw["epsilon"]))
        np.testing.assert_allclose(changed[1, k], expected, rtol=1e-6, atol=1e-6)


@quiet
def test_an_exact_what_if_has_the_least_cost(paper_fit):
    changed = iot.predict(paper_fit, close=[("DE", "PL")], max_draws=8)
    for k in changed["draw"].values:
        draw = paper_fit["posterior"].to_dataset().sel(chain=0, draw=k)
        places = draw["origin"].values
        cost = route_lengths(draw["f"], places, [("DE", "PL")])
        cost = cost / route_lengths(draw["f"], places).sum() + 10 * np.eye(6)
        flows = changed.sel(chain=0, draw=k).values
        least = ot.emd2(draw["p"].values, draw["q"].values, cost)
        assert (flows * cost).sum() / flows.sum() == pytest.approx(least, rel=1e-5)


def test_linear_what_ifs_agree_with_pot_and_bring_no_warning(linear_fit, linear_cost):
    distance = linear_cost.covariates["distance"]
    reordered = (distance / 2).iloc[::-1, ::-1]
    covariates = {"distance": reordered, "language": {("A", "B"): 3}}
    changed = iot.predict(linear_fit, covariates=covariates, scale=1.1, max_draws=4)
    assert changed.attrs["cautions"] == []
    language = linear_cost.covariates["language"].to_numpy(float)
    old = np.array([distance, language])
    new = np.array([distance / 2, language])
    new[1, 0, 1] = 3
    extra = np.tensordot(linear_fit["posterior"]["beta"].values[2, 0], 1.1 * new - old, 1)
    expected = after_extra_cost(iot.predict(linear_fit, max_draws=4).values[2, 0], extra)
    np.testing.assert_allclose(changed[2, 0], expected, rtol=1e-6, atol=1e-6)


def test_without_a_graph_a_closure_empties_the_pair(linear_fit):
    changed = iot.predict(linear_fit, close=[("A", "B")], max_draws=4).values[0, 0]
    extra = np.zeros((12, 12))
    extra[0, 1] = extra[1, 0] = 1000
    expected = after_extra_cost(iot.predict(linear_fit, max_draws=4).values[0, 0], extra)
    assert changed[0, 1] == changed[1, 0] == 0
    np.testing.assert_allclose(changed, expected, rtol=1e-6, atol=1e-6)


def test_a_closure_that_leaves_too_little_room_is_refused(unsampled, counts):
    flows = counts("ABC")
    flows.loc["A", "B"] = 1e5
    idata = unsampled(iot.build_model(flows, iot.GeneralCost(), margins="observed"), draws=4)
    with pytest.raises(iot.InputError, match="cannot carry the flows of A"):
        iot.predict(idata, close=[("A", "B")])


def test_new_outflows_keep_the_other_outflows_and_the_shares_of_inflows(linear_fit):
    baseline = iot.predict(linear_fit, max_draws=4).values[0, 0]
    changed = iot.predict(linear_fit, outflows={"C": 50_000, "D": 0}, max_draws=4).values[0, 0]
    outflows = baseline.sum(axis=1)
    outflows[2:4] = 50_000, 1e-20
    inflows = baseline.sum(axis=0) * outflows.sum() / baseline.sum()
    np.testing.assert_allclose(changed, rescaled(baseline, outflows, inflows), 1e-6, 1e-6)


@quiet
def test_margins_by_stratum_are_matched_by_label(unsampled, counts):
    flows = counts("ABCD", year=[2010, 2011])
    idata = unsampled(iot.build_model(flows, iot.GeneralCost(), margins="observed"), draws=4)
    inflows = xr.DataArray([[1], [2], [3], [4]], {"destination": list("DCBA"), "year": [2011]})
    changed = iot.predict(idata, inflows=inflows, outflows={(2011, "A"): 2.5})
    later = changed.sel(year=2011).isel(chain=0, draw=0)
    np.testing.assert_allclose(later.sum("origin"), [4, 3, 2, 1])
    assert later.sel(origin="A").sum() == pytest.approx(2.5)
    np.testing.assert_allclose(changed.sel(year=2010), iot.predict(idata).sel(year=2010), atol=1e-6)
    with pytest.raises(iot.InputError, match="by year and origin"):
        iot.predict(idata, outflows={"A": 5})


def test_the_summary_is_that_of_the_draws(linear_fit):
    options = {"scale": 1.5, "max_draws": 200}
    flows = iot.predict(linear_fit, **options)
    change = (flows - iot.predict(linear_fit, max_draws=200)).sel(origin="A", destination="C")
    frame = iot.predict(linear_fit, summary=True, **options)
    assert len(frame) == 12 * 11
    np.testing.assert_allclose(
        frame.loc[("A", "C"), ["change", "change_lower", "change_upper"]],
        [change.mean(), *change.quantile([0.05, 0.95])],
    )
    np.testing.assert_allclose(frame["baseline"] + frame["change"], frame["flow"])
    assert frame.attrs == flows.attrs


def test_an_answer_that_rests_on_the_prior_says_so(demo_fit, general_fit):
    with pytest.warns(iot.FitWarning, match="rests on the prior"):
        result = iot.predict(demo_fit, close=[("DE", "PL")], max_draws=20)
    assert "rests on the prior" in result.attrs["cautions"][0]
    with pytest.warns(iot.FitWarning, match="rests on the prior"):
        iot.predict(general_fit(0.04), scale_pairs={("0", "1"): 2}, max_draws=20)


def test_a_change_that_the_margins_absorb_says_so(ring_draws):
    with pytest.warns(iot.FitWarning, match="changes no flow"):
        frame = iot.predict(ring_draws, scale_borders={("A", "F"): 2}, summary=True)
    np.testing.assert_allclose(frame["change"], 0, atol=1e-5)


def test_a_failed_solve_is_never_returned(ring_draws):
    with pytest.raises(iot.InputError, match="No plan was found"):
        iot.predict(ring_draws, scale=1e300, max_draws=2)


EVEN = dict.fromkeys("ABCDEF", 10)


@pytest.mark.parametrize(
    ("what_if", "message"),
    [
        ({"close": [("A", "F")]}, "cuts off F,"),
        ({"close": [("B", "C"), ("D", "E")]}, "cuts off C, D,"),
        ({"close": [("B", "D")]}, "share no border. B borders A, C"),
        ({"close": ("A", "B")}, "needs pairs"),
        ({"close": [("A", "Z")]}, "no place Z"),
        ({"scale": 0}, "positive number"),
        ({"scale": {("A", "B"): 2}}, "positive number"),
        ({"scale_borders": {("A", "B"): np.nan}}, "positive number"),
        ({"scale_borders": {("A", "B"): 2, ("B", "A"): 2}}, "twice"),
        ({"scale_pairs": {("A", "A"): 2}}, "no flow from A to A"),
        ({"scale_pairs": [("A", "B")]}, "must be a mapping"),
        ({"covariates": {"distance": {}}}, "Only a linear cost"),
        ({"outflows": {"Z": 1}}, "no origin Z"),
        ({"outflows": {"A": -1}}, "not negative"),
        ({"outflows": [1, 2, 3, 4, 5, 6]}, "by place"),
        ({"outflows": dict.fromkeys(EVEN, 0)}, "no flow at all"),
        ({"outflows": EVEN, "inflows": EVEN | {"A": 11}}, "one total"),
        ({"outflows": EVEN | {"B": 60}, "inflows": EVEN | {"B": 60}}, "B would send more"),
        ({"max_draws": 0}, "at least 1"),
    ],
)
def test_a_bad_what_if_is_refused(ring_draws, what_if, message):
    with pytest.raises(iot.InputError, match=message):
        iot.predict(ring_draws, **what_if)


def test_closing_every_pair_of_a_place_is_refused(linear_fit):
    with pytest.raises(iot.InputError, match="cuts off A,"):
        iot.predict(linear_fit, close=[("A", other) for other in "BCDEFGHIJKL"])


@quiet
@pytest.mark.slow
def test_intervals_cover_the_true_flows_after_a_closure():
    """Truths come from the prior, so 90% intervals hold them 90% of the time."""
    places, tables = "ABCDEF", 20
    cost = iot.GraphCost(nx.Graph(["AB", "BC", "DE", "EF", "AD", "BE", "CF"]))
    covered = []
    for seed in range(tables):
        truth = iot.simulate(cost, list(places), noise=iot.NegativeBinomial(), random_seed=seed)
        old, new = (route_lengths(truth["f"], places, closed) for closed in ([], ["BE"]))
        before = truth["expected"].values
        # Some of these plans are too sharp for POT's iteration to converge.
        changed = truth["cost"].values + (new - old) / old.sum() + 1e3 * np.eye(6)
        after, failed = entropic_plan(
            before.sum(1), before.sum(0), changed, float(truth["epsilon"])
        )
        assert not failed
        model = iot.build_model(truth["flow"], cost)
        options = {"draws": 300, "tune": 300, "chains": 2, "cores": 1, "progressbar": False}
        idata = iot.sample(model, random_seed=seed, extras=False, **options)
        frame = iot.predict(idata, close=[("B", "E")], summary=True)
        moves = ~np.eye(6, dtype=bool)
        covered.append(
            [
                ((frame[f"{name}_lower"] - 1e-6 <= x) & (x <= frame[f"{name}_upper"] + 1e-6)).mean()
                for name, x in (("flow", after[moves]), ("change", (after - before)[moves]))
            ]
        )
    # Cells of one table are not independent, so the error comes from the spread between tables.
    assert (np.abs(np.mean(covered, axis=0) - 0.9) < 3 * stats.sem(covered)).all()
