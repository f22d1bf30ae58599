"""The model is the paper's, and bad input is refused with the names."""

import itertools
import logging

import networkx as nx
import numpy as np
import ot
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable
from scipy import special, stats

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate

PLACES = ["CZ", "DE", "DK", "LU", "NL", "PL"]
OFF_DIAGONAL = ~np.eye(6, dtype=bool)


@pytest.fixture
def flows(six_flows):
    return six_flows.sel(report="receiver", drop=True)


def at(model, outputs, **values):
    """Evaluate at these values, with the other variables drawn from the prior."""
    given = {model[name]: np.asarray(x, float) for name, x in values.items()}
    return evaluate(outputs, given, np.random.default_rng(0))


def log_likelihood(model):
    return pm.logp(model["flow"], model.rvs_to_values[model["flow"]], warn_rvs=False)


def raw_cost(kind, model, f, graph):
    if kind == "toeplitz":
        by_offset = dict(zip(model.coords["offset"], f, strict=True))
        return np.array([[by_offset.get(j - i, 0) for j in range(6)] for i in range(6)])
    labels = model.coords["pair" if kind == "general" else "edge"]
    weighted = nx.DiGraph()
    weighted.add_weighted_edges_from((*x.split("->"), w) for x, w in zip(labels, f, strict=True))
    if kind == "general":
        return nx.to_numpy_array(weighted, PLACES)
    assert set(weighted.edges) == set(graph.to_directed().edges)
    return nx.floyd_warshall_numpy(weighted, PLACES)


@pytest.mark.parametrize(("kind", "size"), [("toeplitz", 10), ("general", 30), ("graph", 12)])
def test_the_papers_likelihood(flows, six_borders, kind, size):
    costs = {"toeplitz": iot.ToeplitzCost(), "general": iot.GeneralCost()}
    cost = costs.get(kind) or iot.GraphCost(six_borders)
    model = iot.build_model(flows, cost, iot.Sinkhorn(0.04), iot.Gaussian(0.05))
    assert type(model) is pm.Model
    assert [x.name for x in model.free_RVs] == ["u", "v", "f"]
    rng = np.random.default_rng(1)
    u, v, f = rng.random(6), rng.random(6), rng.random(size)
    weights = raw_cost(kind, model, f, six_borders)
    matrix = np.where(OFF_DIAGONAL, weights / weights.sum(), 10)
    plan = ot.sinkhorn(u / u.sum(), v / v.sum(), matrix, 0.04, stopThr=1e-14)
    shares = (flows / flows.sum()).fillna(0).values
    logp, misfit = at(model, [log_likelihood(model), model["misfit"]], u=u, v=v, f=f)
    np.testing.assert_allclose(logp, stats.norm.logpdf(shares, plan, 0.05), atol=1e-7)
    assert misfit == pytest.approx(((shares - plan) ** 2).sum() / (2 * 0.05**2))


@pytest.mark.parametrize("noise", [iot.Poisson(), iot.NegativeBinomial(3), iot.LogNormal(0.7)])
def test_free_margins_give_the_sinkhorn_plan_of_their_own_margins(flows, six_borders, noise):
    flows = flows.copy()
    flows.loc["DK", "LU"] = np.nan
    model = iot.build_model(flows, iot.GraphCost(six_borders), noise=noise)
    assert len(model.coords["cell"]) == 29
    assert "DK->LU" not in model.coords["cell"]
    rng = np.random.default_rng(2)
    outputs = [log_likelihood(model), *(model[name] for name in ("p", "q", "f", "total"))]
    effects = {f"{side}_effect": rng.normal(size=6) / 2 for side in ("origin", "destination")}
    logp, p, q, f, total = at(model, outputs, epsilon=0.03, **effects)
    weights = raw_cost("graph", model, f, six_borders)
    matrix = np.where(OFF_DIAGONAL, weights / weights.sum(), 10)
    mean = total * ot.sinkhorn(p, q, matrix, 0.03, stopThr=1e-15, numItermax=100_000)
    expected = {
        iot.Poisson: stats.poisson(mean).logpmf,
        iot.NegativeBinomial: stats.nbinom(3, 3 / (3 + mean)).logpmf,
        iot.LogNormal: stats.lognorm(0.7, scale=mean * np.exp(-(0.7**2) / 2)).logpdf,
    }[type(noise)](flows.fillna(1).values)
    np.testing.assert_allclose(logp, expected[flows.notnull()], rtol=1e-7)


def test_a_censored_zero_is_a_flow_below_the_smallest():
    table = np.array([[0.0, 2.5], [7.0, 0.5]])
    noise = iot.LogNormal(0.8, zeros="censored")
    model = iot.build_model(table, iot.GeneralCost(), noise=noise, diagonal="include")
    values = {"f": np.ones(4), "origin_effect": [0, 0], "destination_effect": [0, 0], "total": 8}
    law = stats.lognorm(0.8, scale=2 * np.exp(-0.32))
    (logp,) = at(model, [log_likelihood(model)], **values)
    np.testing.assert_allclose(logp.ravel(), [law.logcdf(0.5), *law.logpdf([2.5, 7, 0.5])])


@pytest.mark.parametrize("noise", [iot.Gaussian(0.04), iot.Poisson(), iot.NegativeBinomial()])
def test_a_failed_solve_has_zero_probability(flows, noise):
    model = iot.build_model(flows, iot.ToeplitzCost(), noise=noise, margins="uniform")
    assert at(model, [log_likelihood(model).sum()], f=np.zeros(10))[0] == -np.inf


def test_sampling_coordinates_leave_the_priors_as_documented(six_flows, six_borders):
    one = iot.build_model(six_flows[0], iot.GraphCost(six_borders))
    two = iot.build_model(six_flows, iot.GraphCost(six_borders))
    rng = np.random.default_rng(3)
    spread = (two["pair_spread"] ** 2 + two["mutual_spread"] ** 2) ** 0.5
    outputs = [one["total"], two["pair_effect"][7] / spread, one["f"][0]]
    draws = np.array([evaluate([*outputs, one["edge_spread"]], rng=rng) for _ in range(400)])
    standard = {
        "total": np.log(draws[:, 0] / float(six_flows[0].sum())) / 1.5,
        "pair_effect": draws[:, 1],
        "f": np.log(draws[:, 2]) / draws[:, 3] / np.sqrt(11 / 12),
    }
    for name, values in standard.items():
        assert stats.kstest(values, "norm").pvalue > 1e-3, name


@pytest.mark.parametrize("n", [3, 20, 200])
@pytest.mark.parametrize("kind", ["toeplitz", "general", "graph", "log", "linear"])
def test_default_priors_predict_plausible_tables_at_any_size(n, kind):
    rng = np.random.default_rng(n)
    graph = nx.cycle_graph(n) if n < 5 else nx.connected_watts_strogatz_graph(n, 4, 0.1, seed=1)
    cost = {
        "toeplitz": iot.ToeplitzCost(),
        "general": iot.GeneralCost(),
        "graph": iot.GraphCost(graph),
        "log": iot.GraphCost(graph, decay="log"),
        "linear": iot.LinearCost({"metres": rng.uniform(0, 1e7, (n, n))}),
    }[kind]
    model = iot.build_model(np.full((n, n), 1000), cost)
    tables = np.array([evaluate([model["flow"]], rng=rng)[0] for _ in range(25)], float)
    assert 100 < np.median(tables.mean(axis=1)) < 10_000
    # Real tables span from one to six orders of magnitude.
    spans = np.log10((tables.max(axis=1) + 1) / (np.quantile(tables, 0.1, axis=1) + 1))
    assert 1 < np.median(spans) < 7
    assert np.median((tables > 0).mean(axis=1)) > 0.3


def test_every_combination_works_or_is_refused(flows, six_borders):
    distance = pd.DataFrame(np.random.default_rng(0).random((6, 6)), PLACES, PLACES)
    costs = [iot.ToeplitzCost(), iot.GraphCost(six_borders, True, "log")]
    costs += [iot.GeneralCost(), iot.LinearCost({"distance": distance})]
    noises = [iot.Gaussian(), iot.Poisson(), iot.NegativeBinomial(), iot.LogNormal()]
    for cost, solver, noise, margins in itertools.product(
        costs, [iot.Exact(), iot.Sinkhorn()], noises, ["uniform", "observed", "free"]
    ):
        if isinstance(solver, iot.Exact) and (noise != iot.Gaussian() or margins == "free"):
            with pytest.raises(iot.InputError, match="Sinkhorn"):
                iot.build_model(flows, cost, solver, noise, margins)
            continue
        model = iot.build_model(flows, cost, solver, noise, margins)
        logp, p, q = at(model, [log_likelihood(model).sum(), model["p"], model["q"]])
        assert np.isfinite(logp)
        assert (p.sum(), q.sum()) == pytest.approx((1, 1))


def test_tables_are_matched_by_label(flows, six_borders):
    shuffled = flows.to_pandas().iloc[:, ::-1]
    models = [iot.build_model(x, iot.GraphCost(six_borders)) for x in (flows, shuffled, flows.T)]
    first, *others = (at(model, [log_likelihood(model)])[0] for model in models)
    np.testing.assert_array_equal(others, [first, first])


def test_rectangular_tables_empty_rows_and_stayers(flows, six_borders):
    part = flows.sel(origin=["DE", "PL", "LU"]).copy()
    part.loc["LU"] = 0
    model = iot.build_model(part, iot.GraphCost(six_borders), margins="observed")
    assert len(model.coords["cell"]) == 15
    logp, p = at(model, [log_likelihood(model), model["p"]])
    assert p[2] == 0
    np.testing.assert_allclose(logp[-5:], 0, atol=1e-12)

    model = iot.build_model(flows.fillna(1e6), iot.GraphCost(six_borders), diagonal="include")
    assert model.named_vars_to_dims["flow"] == ("origin", "destination")
    assert "stay" in model.named_vars


def test_strata_have_their_own_margins_and_may_have_their_own_cost(flows):
    years = xr.concat([flows, 2 * flows], pd.Index([2000, 2010], name="year"))
    shared, pooled = (
        iot.build_model(years, iot.GeneralCost(), strata=x) for x in ("shared", "pooled")
    )
    assert shared.named_vars_to_dims["p"] == ("year", "origin")
    assert shared.named_vars_to_dims["f"] == ("pair",)
    assert pooled.named_vars_to_dims["f_stratum"] == ("year", "pair")
    assert pooled.coords["cell"][30] == "2010|CZ->DE"


def test_each_reporter_scales_its_own_side(six_flows, six_borders):
    truth = iot.simulate(iot.GraphCost(six_borders), six_flows, noise=iot.Poisson(), random_seed=4)
    mean = xr.concat(
        [
            truth["expected"] * truth["coverage"].sel(report=report).rename(place=side)
            for report, side in (("receiver", "destination"), ("sender", "origin"))
        ],
        "report",
    )
    assert abs((truth["flow"] - mean) / np.sqrt(mean + 1)).max() < 5
    reported = six_flows.sel(report="receiver").sum("origin").values
    anchor = np.log(truth["coverage"].sel(report="receiver"))
    assert np.average(anchor, weights=reported) == pytest.approx(0, abs=1e-12)


def test_the_data_do_not_look_changeable_to_pymc(six_flows, six_borders):
    """Posterior predictive sampling warns of any shared variable that a result does not record."""
    model = iot.build_model(six_flows, iot.GraphCost(six_borders))
    shared = {x for x in ancestors(model.basic_RVs) if isinstance(x, TensorSharedVariable)}
    assert shared <= {*model.data_vars, *model.dim_lengths.values()}


def test_the_default_noise_suits_the_data_and_is_logged(flows, caplog):
    caplog.set_level(logging.INFO, "pymc_iot")
    for table, variables, said in [
        (flows, {"alpha", "noise_slope"}, "Using the likelihood of each cell"),
        (flows / 7, {"sigma", "noise_slope"}, "Using the likelihood of each cell"),
        (flows / flows.sum(), {"sigma", "misfit"}, "Using Gaussian noise"),
    ]:
        caplog.clear()
        assert variables <= iot.build_model(table, iot.GeneralCost()).named_vars.keys()
        assert said in caplog.text


class Halved:
    def create_variable(self, name):
        return pm.Uniform(name, 0, 0.5, dims="offset")


@pytest.mark.parametrize(
    "prior",
    [pm.Uniform.dist(0, 0.5), Halved(), lambda name, dims: pm.Uniform(name, 0, 0.5, dims=dims)],
)
def test_a_prior_can_be_replaced(flows, prior):
    model = iot.build_model(flows, iot.ToeplitzCost(prior), priors={"alpha": 4})
    (logp,) = evaluate([pm.logp(model["f"], np.full(10, 0.2))])
    np.testing.assert_allclose(logp, np.full(10, np.log(2)))
    assert model["alpha"] not in model.free_RVs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"priors": {"alpah": 3}}, "no prior named alpah.*alpha"),
        ({"priors": {"f": pm.Normal.dist(np.zeros(3))}}, r"shape \(10,\)"),
        ({"noise": iot.Poisson}, "such as Gaussian()"),
        ({"margins": "fixed"}, "uniform, observed, free"),
        ({"strata": "pooled"}, "needs strata"),
        ({"anchor": "sender"}, "not one of the reports"),
        ({"flows": [[0, -1], [2, 0]]}, "0->1 is -1"),
        ({"flows": [[5, 0], [0, 5]]}, "No flow between two places"),
        ({"flows": [[0, 1.5], [2, 0]], "noise": iot.NegativeBinomial()}, "0->1 is 1.5"),
        ({"flows": [[0, 0], [2, 0]], "noise": iot.LogNormal()}, "0->1 is 0.*censored"),
        ({"flows": [[1, np.nan, 1], [2, 3, 4]], "margins": "observed"}, "complete table"),
        ({"flows": xr.DataArray(np.ones((2, 2)))}, "Rename two of them"),
        ({"cost": iot.GraphCost(nx.path_graph(["XX", *PLACES[1:]]))}, "lacks CZ.*lacks XX"),
        ({"cost": iot.GraphCost(nx.path_graph(PLACES, nx.DiGraph))}, "no path for DE->CZ"),
    ],
)
def test_bad_input_is_named(flows, change, message):
    with pytest.raises(iot.InputError, match=message):
        iot.build_model(**{"flows": flows, "cost": iot.ToeplitzCost()} | change)


def test_doubtful_input_brings_a_warning(flows):
    for arguments, message in [
        ({"flows": flows / 7, "noise": iot.Poisson()}, "depend on the unit"),
        ({"flows": flows, "noise": iot.Gaussian(5)}, "say almost nothing"),
        ({"flows": flows.where(flows.origin != "LU")}, "No flow from LU"),
    ]:
        with pytest.warns(iot.FitWarning, match=message):
            iot.build_model(cost=iot.GeneralCost(), **arguments)


def test_simulation_follows_the_papers_recipe():
    truth = iot.simulate(iot.GeneralCost(), 5, random_seed=5)
    np.testing.assert_allclose(
        truth["plan"], ot.emd(*(truth[x].values for x in ("p", "q", "cost"))), atol=1e-12
    )
    np.testing.assert_allclose(truth["p"], special.softmax(np.log(truth["u"].values)))
    assert truth["flow"].min() == 0
    assert truth["flow"].sum() == pytest.approx(1)
    assert truth.identical(iot.simulate(iot.GeneralCost(), 5, random_seed=5))
