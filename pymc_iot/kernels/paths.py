"""All-pairs shortest paths on a directed graph, and the gradient along them."""

import numpy as np

from pymc_iot.backend.vectors import LANES, relax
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
    """The length and the last edge of each shortest path, by Bellman and Ford's method.

    An edge is tried for all sources at once, in vectors. Dijkstra's method would mispredict a
    branch at every step.
    """
    n, usable = nodes.size, check_edges(weights, edges, nodes.size)
    width = (n + LANES - 1) // LANES * LANES
    length, last_edge = np.empty((n, n)), np.empty((n, n), np.int64)
    arriving = np.empty((n, 2 * width))
    first_out, order, waiting = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    for node in range(n):  # Loops compile faster than np.full.
        first_out[node], waiting[node] = NO_EDGE, 0
        for source in range(width):
            arriving[node, source], arriving[node, width + source] = np.inf, 0.0
    next_out = np.empty(weights.size, np.int64)
    for edge in range(weights.size - 1, -1, -1):
        next_out[edge] = first_out[edges[edge, 0]]
        first_out[edges[edge, 0]] = edge

    # Sweeping to and fro in breadth-first order settles a map in a few passes.
    found = 0
    for k in range(n):
        if found == k:
            for node in range(n):
                if not waiting[node]:
                    order[k], waiting[node], found = node, 1, k + 1
                    break
        arriving[k, k], edge = 0.0, first_out[order[k]]
        while edge != NO_EDGE:
            target = edges[edge, 1]
            if not waiting[target]:
                order[found], waiting[target], found = target, 1, found + 1
            edge = next_out[edge]

    forward, unsettled, base = True, usable, np.int64(arriving.ctypes.data)
    # A stamp counts the tries in its high bits, and holds the edge plus one in the low ones.
    tries, unit = 0, 1
    while unit <= weights.size:
        unit *= 2
    while unsettled:
        forward, unsettled = not forward, False
        for k in range(n):
            node = order[k if forward else n - 1 - k]
            if not waiting[node]:
                continue
            edge, waiting[node] = first_out[node], 0
            while edge != NO_EDGE:
                target, tries = edges[edge, 1], tries + unit
                start, end = base + 16 * width * node, base + 16 * width * target
                gained = relax(start, end, width // LANES, weights[edge], tries + edge + 1)
                waiting[target] |= gained
                unsettled |= gained != 0
                edge = next_out[edge]

    for source in range(n):
        for node in range(n):
            length[source, node] = arriving[node, source] if usable else np.nan
            last_edge[source, node] = (np.int64(arriving[node, width + source]) & unit - 1) - 1
    return length, last_edge


@kernel
def path_pullback(edges: Integers, last_edge: Integers, cotangent: Floats) -> tuple[Floats]:
    """For each edge, the sum of the cotangents of the paths that use it.

    Each source's paths form a tree. A node is ready once its children have passed their sums to it.
    """
    n, size = last_edge.shape[0], len(edges)
    # Nodes and edges count from 1, with 0 for none, and indices are unsigned: no loop has a branch.
    sums, tails, gradient = np.empty(size + 1), np.empty(size + 1, np.int64), np.empty(size)
    carried, children = np.empty((n, n + 1)), np.empty((n, n + 1), np.int64)
    ready, found = np.empty((n, n + 1), np.int64), np.empty(n, np.int64)
    for edge in range(size + 1):  # Loops compile faster than np.zeros.
        sums[edge], tails[edge] = 0.0, edges[edge - 1, 0] + 1 if edge else 0
    for source in range(n):
        for node in range(n + 1):
            children[source, node], carried[source, node] = 0, cotangent[source, node - 1]
    # The trees take turns, so that one step need not wait for the last.
    for node in range(n):
        for source in range(n):
            children[source, np.uint64(tails[np.uint64(last_edge[source, node] + 1)])] += 1
    for source in range(n):
        leaves = 0
        for node in range(1, n + 1):
            ready[source, np.uint64(leaves)] = node
            leaves += children[source, node] == 0
        found[source] = leaves
    for turn in range(n):
        for source in range(n):
            tip = ready[source, turn]
            last = np.uint64(last_edge[source, np.uint64(tip - 1)] + 1)
            parent, own = np.uint64(tails[last]), carried[source, np.uint64(tip)]
            sums[last] += own
            carried[source, parent] += own
            children[source, parent] -= 1
            ready[source, np.uint64(found[source])] = parent
            found[source] += (children[source, parent] == 0) & (last > 0)
    for edge in range(size):
        gradient[edge] = sums[edge + 1]
    return (gradient,)
