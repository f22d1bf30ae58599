"""Costs add."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.analysis.quantities import quantities


@pytest.mark.slow
def test_a_graph_and_a_covariate_are_both_recovered():
    rng, graph = np.random.default_rng(0), nx.convert_node_labels_to_integers(nx.grid_graph([3, 4]))
    weights = {edge: rng.lognormal(np.log(0.6), 0.5) for edge in graph.edges}
    nx.set_edge_attributes(graph, weights, "weight")
    routes, spoken = nx.floyd_warshall_numpy(graph), rng.integers(3, size=12)
    language = pd.DataFrame(np.equal.outer(spoken, spoken) * 1.0)
    mean = np.exp(np.add.outer(*rng.normal(4, 0.5, (2, 12))) - routes + 0.8 * language)
    flows = pd.DataFrame(rng.poisson(mean * rng.gamma(100, 1 / 100, mean.shape)))

    cost = iot.GraphCost(graph, symmetric=True) + iot.LinearCost({"language": language})
    model = iot.build_model(flows, cost)
    idata = iot.sample(model, 400, 400, 2, random_seed=1, progressbar=False)
    beta = idata.posterior["beta"]
    assert abs(beta.mean() + 0.8) < 3.5 * beta.std() < 0.2

    trips, verdicts = quantities(idata)["round_trip"], iot.identifiability(idata)["verdict"]
    ends = np.array([x.split("<->") for x in trips["border"].values], int)
    true, found = 2 * routes[*ends.T], trips.mean(("chain", "draw")).values
    assert (abs(found - true) < 3.5 * trips.std(("chain", "draw"))).all()
    learned = np.array([verdicts[f"round_trip[{x}]"] == "learned" for x in trips["border"].values])
    assert learned.mean() > 0.5 and verdicts["beta[language]"] == "learned"
    assert np.corrcoef(found[learned], true[learned])[0, 1] > 0.9


def test_a_sum_is_its_terms_in_log_flow(counts, unsampled):
    ring, x = nx.cycle_graph("ABCDEF"), counts() / 200
    idata = unsampled(iot.build_model(counts(), iot.GraphCost(ring) + iot.LinearCost({"x": x})))
    draw, moves = idata["posterior"].to_dataset().isel(chain=0, draw=0), ~np.eye(6, dtype=bool)
    weighted = nx.DiGraph()
    weighted.add_weighted_edges_from((*k.split("->"), w) for k, w in draw["f"].to_series().items())
    routes = nx.floyd_warshall_numpy(weighted, "ABCDEF")[moves]
    terms = [draw["f_scale"].item() * routes / routes.mean(), draw["beta"].item() * x.values[moves]]
    for term, expected in zip((0, 1, None), (*terms, sum(terms)), strict=True):
        np.testing.assert_allclose(iot.cost_matrix(idata, term=term).values[0, 0][moves], expected)
