"""All-pairs shortest paths on a directed graph, and the gradient along them."""

import numpy as np

from pymc_iot.kernels.common import Floats, Integers, kernel

NO_EDGE = -1


@kernel
def check_edges(weights: Floats, edges: Integers, n: int) -> bool:
    """Raise if the edge list is malformed; return whether the weights are usable."""
    if edges.shape[0] != weights.size or edges.shape[1] != 2:
        raise ValueError("edges must hold one (source, target) row for each weight.")
    usable = True
    for edge in range(weights.size):
        if not (0 <= edges[edge, 0] < n and 0 <= edges[edge, 1] < n):
            raise ValueError("edges must hold node numbers from 0 to n_nodes - 1.")
        usable &= weights[edge] >= 0
    return usable


@kernel
def path_lengths(weights: Floats, edges: Integers, nodes: Integers) -> tuple[Floats, Integers]:
    """The length and the last edge of each shortest path, by Dijkstra's method."""
    n = nodes.size
    usable = check_edges(weights, edges, n)
    length, last_edge = np.empty((n, n)), np.empty((n, n), np.int64)
    first_out = np.empty(n, np.int64)
    for source in range(n):  # Loops compile faster than np.full.
        first_out[source] = NO_EDGE
        for target in range(n):
            length[source, target] = np.inf if usable else np.nan
            last_edge[source, target] = NO_EDGE
    if not usable:
        return length, last_edge

    next_out = np.empty(weights.size, np.int64)
    for edge in range(weights.size - 1, -1, -1):
        next_out[edge] = first_out[edges[edge, 0]]
        first_out[edges[edge, 0]] = edge

    # The frontier of a border graph is so small that scanning it beats keeping a heap.
    frontier = np.empty(n, np.int64)
    for source in range(n):
        length[source, source] = 0.0
        frontier[0] = source
        waiting = 1
        while waiting:
            nearest, reached = 0, np.inf
            for slot in range(waiting):
                candidate = length[source, frontier[slot]]
                if candidate < reached:
                    nearest, reached = slot, candidate
            edge = first_out[frontier[nearest]]
            waiting -= 1
            frontier[nearest] = frontier[waiting]
            while edge != NO_EDGE:
                target, through = edges[edge, 1], reached + weights[edge]
                if through < length[source, target]:
                    if last_edge[source, target] == NO_EDGE:
                        frontier[waiting] = target
                        waiting += 1
                    length[source, target] = through
                    last_edge[source, target] = edge
                edge = next_out[edge]
    return length, last_edge


@kernel
def path_pullback(edges: Integers, last_edge: Integers, cotangent: Floats) -> tuple[Floats]:
    """For each edge, the sum of the cotangents of the paths that use it."""
    n = last_edge.shape[0]
    gradient, carried, children = np.empty(len(edges)), np.empty(n), np.empty(n, np.int64)
    for edge in range(len(edges)):
        gradient[edge] = 0.0
    for source in range(n):
        for node in range(n):
            children[node] = 0
        for node in range(n):
            carried[node] = cotangent[source, node]
            if last_edge[source, node] != NO_EDGE:
                children[edges[last_edge[source, node], 0]] += 1
        for node in range(n):
            # Pass each finished branch of the tree down towards the source.
            while children[node] == 0 and last_edge[source, node] != NO_EDGE:
                edge = last_edge[source, node]
                parent = edges[edge, 0]
                gradient[edge] += carried[node]
                carried[parent] += carried[node]
                children[node] = -1
                children[parent] -= 1
                node = parent
    return (gradient,)
