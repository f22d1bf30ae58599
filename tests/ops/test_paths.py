import networkx as nx
import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.gradient import verify_grad

import pymc_iot as iot
from pymc_iot.kernels.paths import path_lengths, path_pullback

nodes = st.integers(0, 6)
weights = st.sampled_from([0.0, 1e-300, 1e-12, 1.0, np.inf]) | st.floats(0, 10)


@pytest.fixture(scope="module")
def lengths(compiled):
    weights, edges = pt.dvector(), pt.lmatrix()
    return compiled([weights, edges], iot.ops.shortest_paths(weights, edges, 7))


@given(arcs=st.lists(st.tuples(nodes, nodes, weights), min_size=1, max_size=30))
def test_lengths_match_networkx(lengths, arcs):
    graph = nx.empty_graph(7, nx.MultiDiGraph)
    graph.add_weighted_edges_from(arcs)
    expected = np.full((7, 7), np.inf)
    for source, row in nx.all_pairs_dijkstra_path_length(graph):
        expected[source, list(row)] = list(row.values())
    found = lengths([arc[2] for arc in arcs], [arc[:2] for arc in arcs])
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@given(arcs=st.lists(st.tuples(nodes, nodes, st.integers(0, 2)), min_size=1, max_size=30))
def test_ties_and_free_cycles_still_leave_one_route_for_each_pair(arcs):
    weights, edges = np.array([arc[2] for arc in arcs], float), np.array([x[:2] for x in arcs])
    length, last_edge = path_lengths(weights, edges, np.arange(7))
    (uses,) = path_pullback(edges, last_edge, np.ones((7, 7)))
    assert uses @ weights == length[np.isfinite(length)].sum()


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_unusable_weights_give_nan(lengths, bad):
    assert np.isnan(lengths([1, bad], [(0, 1), (1, 0)])).all()


def test_an_edge_outside_the_graph_is_refused(lengths):
    with pytest.raises(ValueError, match="node numbers"):
        lengths([1.0], [(0, 7)])


def test_gradient(mode):
    edges = list(nx.petersen_graph().to_directed().edges)
    rng = np.random.default_rng(0)
    point = [rng.uniform(0.1, 1, len(edges))]
    verify_grad(lambda w: iot.ops.shortest_paths(w, edges), point, rng=rng, mode=mode)
