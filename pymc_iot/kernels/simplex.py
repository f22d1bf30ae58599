"""Exact transport by the network simplex method on a dense table.

Nodes 0..n-1 are rows and n..n+m-1 are columns. A basis is a spanning tree, and each node holds the
flow on the arc to its parent. Empty arcs always lead from a row up to a column (a strongly
feasible tree, Cunningham 1976), which rules out cycling. Small tables first try the faster pivots
of `tableau`, which have no such guarantee.
"""

import numpy as np

from pymc_iot.kernels.common import (
    Floats,
    Integers,
    embed,
    is_full,
    is_valid,
    kernel,
    occupied,
    submatrix,
)
from pymc_iot.kernels.tableau import OPTIMALITY_TOLERANCE, optimise_tableau
from pymc_iot.kernels.ties import untied

PARENT, DEPTH, FIRST_CHILD, NEXT, PREVIOUS, ORDER = range(6)
NONE = -1
PRICED_CELLS = 24


@kernel
def _attach(tree: Integers, node: int, parent: int) -> None:
    sibling = tree[parent, FIRST_CHILD]
    tree[node, PARENT] = parent
    tree[node, NEXT] = sibling
    tree[node, PREVIOUS] = NONE
    if sibling != NONE:
        tree[sibling, PREVIOUS] = node
    tree[parent, FIRST_CHILD] = node


@kernel
def _detach(tree: Integers, node: int) -> None:
    before, after = tree[node, PREVIOUS], tree[node, NEXT]
    if before == NONE:
        tree[tree[node, PARENT], FIRST_CHILD] = after
    else:
        tree[before, NEXT] = after
    if after != NONE:
        tree[after, PREVIOUS] = before


@kernel
def _refresh(tree: Integers, potential: Floats, cost: Floats, top: int) -> None:
    """Recompute depths and potentials from `top` downwards."""
    n = cost.shape[0]
    tree[0, ORDER] = top
    done, queued = 0, 1
    while done < queued:
        node = tree[done, ORDER]
        done += 1
        parent = tree[node, PARENT]
        if parent != NONE:
            tree[node, DEPTH] = tree[parent, DEPTH] + 1
            potential[node] = cost[min(node, parent), max(node, parent) - n] - potential[parent]
        child = tree[node, FIRST_CHILD]
        while child != NONE:
            tree[queued, ORDER] = child
            queued += 1
            child = tree[child, NEXT]


@kernel
def _start(tree: Integers, flow: Floats, p: Floats, q: Floats, cost: Floats) -> None:
    """Let each row in turn fill its cheapest open columns; the last row is the root."""
    n, m = cost.shape
    # The flow into a column is its unmet demand, until the column joins the tree.
    demand, balance = flow[n:], p.sum() / q.sum()
    for j in range(m):
        demand[j] = balance * q[j]
    # A column that is dear for every row must still be filled, so judge it against its least.
    offset = np.full(m, -np.inf)
    for i in range(n):
        for j in range(m):
            offset[j] = max(offset[j], -cost[i, j])
    still_open = m
    for i in range(n - 1):
        supply = p[i]
        while True:
            cheapest, lowest = 0, np.inf
            for j in range(m):
                if cost[i, j] + offset[j] < lowest:
                    cheapest, lowest = j, cost[i, j] + offset[j]
            if demand[cheapest] > supply or still_open == 1:
                _attach(tree, i, n + cheapest)
                flow[i] = supply
                demand[cheapest] = max(demand[cheapest] - supply, 0.0)
                break
            _attach(tree, n + cheapest, i)
            supply -= demand[cheapest]
            offset[cheapest] = np.inf
            still_open -= 1
    for j in range(m):
        if offset[j] < np.inf:
            _attach(tree, n + j, n - 1)


@kernel
def _pivot(tree: Integers, flow: Floats, n: int, row: int, column: int) -> int:
    """Bring an arc into the tree, and return the top of the subtree that moved."""
    row_side, column_side = NONE, NONE
    row_room, column_room = np.inf, np.inf
    left, right = row, column
    while left != right:
        if tree[left, DEPTH] > tree[right, DEPTH]:
            if left < n and flow[left] < row_room:
                row_side, row_room = left, flow[left]
            left = tree[left, PARENT]
        else:
            if right >= n and flow[right] <= column_room:
                column_side, column_room = right, flow[right]
            right = tree[right, PARENT]
    apex = left
    moved = min(row_room, column_room)
    for node, change in ((row, -moved), (column, moved)):
        while node != apex:
            flow[node] += change if node < n else -change
            node = tree[node, PARENT]

    # The last blocking arc round the cycle leaves, and the path up to it is reversed.
    if column_room <= row_room:
        top, parent, leaving = column, row, column_side
    else:
        top, parent, leaving = row, column, row_side
    node = top
    while parent != leaving:
        old_parent = tree[node, PARENT]
        _detach(tree, node)
        _attach(tree, node, parent)
        flow[node], moved = moved, flow[node]
        parent, node = node, old_parent
    return top


@kernel
def _optimise(tree: Integers, flow: Floats, potential: Floats, cost: Floats, plan: Floats) -> bool:
    n, m = cost.shape
    column_potential = potential[n:]
    block = max(1, PRICED_CELLS // m)
    i = 0
    for _ in range(1000 * (n + m) + n * m):
        row, column, steepest = NONE, NONE, -OPTIMALITY_TOLERANCE
        for scanned in range(1, n + 1):
            bound = steepest + potential[i]
            for j in range(m):
                reduced = cost[i, j] - column_potential[j]
                if reduced < bound:
                    row, column, bound = i, j, reduced
            if row == i:
                steepest = bound - potential[i]
            i = i + 1 if i + 1 < n else 0
            if row != NONE and scanned >= block:
                break
        if row == NONE:
            for node in range(n + m):
                parent = tree[node, PARENT]
                if parent != NONE:
                    plan[min(node, parent), max(node, parent) - n] = flow[node]
            return True
        _refresh(tree, potential, cost, _pivot(tree, flow, n, row, n + column))
    return False


@kernel
def _solve(p: Floats, q: Floats, cost: Floats) -> tuple[Floats, bool]:
    """The plan with p's total, and whether it is optimal. No bin is empty."""
    n, m = cost.shape
    tree, work, plan = np.full((n + m, 6), NONE, np.int64), np.zeros((2, n + m)), np.zeros((n, m))
    flow, potential = work[0], work[1]
    _start(tree, flow, p, q, cost)
    _refresh(tree, potential, cost, n - 1)
    return plan, (
        optimise_tableau(tree[:, ORDER], tree[:, PARENT], flow, potential, cost, plan)
        or _optimise(tree, flow, potential, cost, plan)
    )


@kernel
def exact_plan(p: Floats, q: Floats, cost: Floats) -> tuple[Floats, bool]:
    """The optimal plan under the tie rule, and whether the solve failed."""
    if not is_valid(p, q, cost):
        return np.full(cost.shape, np.nan), True
    if is_full(p) and is_full(q):
        plan, solved = _solve(p, q, untied(cost))
    else:
        rows, columns = occupied(p)[0], occupied(q)[0]
        part, solved = _solve(p[rows], q[columns], submatrix(untied(cost), rows, columns))
        plan = embed(part, rows, columns, cost.shape)
    return plan if solved else np.full(cost.shape, np.nan), not solved
