"""Shortest paths between all pairs of nodes."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Variable
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pymc_iot.backend.kernel_op import KernelOp
from pymc_iot.errors import InputError
from pymc_iot.kernels.common import Floats, Integers
from pymc_iot.kernels.paths import NO_EDGE, check_edges, path_lengths, path_pullback


class ShortestPaths(KernelOp):
    # The nodes come as a vector, so that the output's shape follows from the inputs' shapes.
    gufunc_signature = "(k),(k,two),(n)->(n,n),(n,n)"
    inputs: ClassVar = {"weights": "float64", "edges": "int64", "nodes": "int64"}
    output_dtypes = ("float64", "int64")
    kernel = path_lengths
    kinked = True
    """The gradient jumps where routes change, and a posterior can have a mode for each route."""

    def reference(
        self, weights: Floats, edges: Integers, nodes: Integers
    ) -> tuple[Floats, Integers]:
        n = nodes.size
        if not check_edges(weights, edges, n):
            return np.full((n, n), np.nan), np.full((n, n), NO_EDGE)
        # SciPy adds parallel edges up, so keep the lightest. It keeps explicit zeros as edges.
        order = np.argsort(weights, kind="stable")
        order = order[np.isfinite(weights[order])]
        kept = order[np.unique(edges[order] @ [n, 1], return_index=True)[1]]
        sources, targets = edges[kept].T.astype(np.int32)
        graph = csr_array((weights[kept], (sources, targets)), shape=(n, n))
        length, before = dijkstra(graph, return_predecessors=True)
        number = np.full((n, n), NO_EDGE)
        number[sources, targets] = kept
        return length, np.where(before < 0, NO_EDGE, number[before.clip(0), np.arange(n)])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        gradient = PathPullback()(inputs[1], outputs[1], cotangents[0].astype("float64"))
        return [gradient, disconnected_type(), disconnected_type()]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False], [False, False], [False, False]]


class PathPullback(KernelOp):
    gufunc_signature = "(k,two),(n,n),(n,n)->(k)"
    inputs: ClassVar = {"edges": "int64", "last_edge": "int64", "cotangent": "float64"}
    output_dtypes = ("float64",)
    kernel = path_pullback


def shortest_paths(weights: Any, edges: Any, n_nodes: Any = None) -> Variable:
    """The length of the shortest path from each node to each other, on a directed graph.

    The gradient of a length is 1 for each edge on its path, and 0 for the rest.

    Parameters
    ----------
    weights : tensor_like, shape (..., k)
        Non-negative edge weights. Zero is a free edge, and infinity a closed one.
    edges : tensor_like of int, shape (k, 2)
        The source and target of each edge, numbered from 0. List both ways of a two-way edge.
    n_nodes : int, optional
        By default, one more than the largest number in `edges`.

    Returns
    -------
    TensorVariable, shape (..., n_nodes, n_nodes)
        Lengths, infinite where there is no path. All are NaN if a weight is negative or NaN.

    Examples
    --------
    >>> iot.ops.shortest_paths([1, 2, 4], [(0, 1), (1, 2), (2, 0)]).eval()
    array([[0., 1., 3.],
           [6., 0., 2.],
           [4., 5., 0.]])
    """
    edges = pt.as_tensor_variable(edges if isinstance(edges, Variable) else np.array(list(edges)))
    if not np.issubdtype(edges.dtype, np.integer):
        raise InputError("edges must hold whole node numbers, one (source, target) row for each.")
    nodes = pt.arange(edges.max() + 1 if n_nodes is None else n_nodes)
    return ShortestPaths().batched(weights, edges, nodes)[0]
