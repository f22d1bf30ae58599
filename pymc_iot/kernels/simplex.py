"""Exact transport by the network simplex method on a dense table.

Small tables first try the faster pivots of `tableau`, which may give up.
"""

import numpy as np

from pymc_iot.kernels.common import (
    Floats,
    Integers,
    is_valid,
    kernel,
    occupied,
    submatrix,
)
from pymc_iot.kernels.polish import polish
from pymc_iot.kernels.tableau import small_plan
from pymc_iot.kernels.ties import OPTIMALITY_TOLERANCE, SHRINK, untied
from pymc_iot.kernels.tree import NONE, PARENT, attach, pivot, refresh

PRICED_CELLS = 24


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
                attach(tree, i, n + cheapest)
                flow[i] = supply
                demand[cheapest] = max(demand[cheapest] - supply, 0.0)
                break
            attach(tree, n + cheapest, i)
            supply -= demand[cheapest]
            offset[cheapest] = np.inf
            still_open -= 1
    for j in range(m):
        if offset[j] < np.inf:
            attach(tree, n + j, n - 1)


@kernel
def _optimise(tree: Integers, flow: Floats, potential: Floats, cost: Floats) -> bool:
    n, m = cost.shape
    column_potential = potential[n:]
    block = max(1, PRICED_CELLS // m)
    i = 0
    for _ in range(1000 * (n + m) + n * m):
        row, column, steepest = NONE, NONE, -OPTIMALITY_TOLERANCE
        for scanned in range(1, n + 1):
            bound, gains = steepest + potential[i], 0
            for j in range(m):  # This vectorises, and spares most rows the search.
                gains += cost[i, j] - column_potential[j] < bound
            for j in range(m if gains else 0):
                reduced = cost[i, j] - column_potential[j]
                if reduced < bound:
                    row, column, bound = i, j, reduced
            if row == i:
                steepest = bound - potential[i]
            i = i + 1 if i + 1 < n else 0
            if row != NONE and scanned >= block:
                break
        if row == NONE:
            return True
        refresh(tree, potential, cost, pivot(tree, flow, n, row, n + column))
    return False


@kernel
def _by_tree(p: Floats, q: Floats, cost: Floats, plan: Floats) -> bool:
    scaled, ceiling = untied(cost)
    rows, columns = occupied(p)[0], occupied(q)[0]
    n, m = rows.size, columns.size
    tree, work = np.full((n + m, 6), NONE, np.int64), np.zeros((3, n + m))
    flow, potential, mass, place = work[0], work[1], work[2], np.empty(n + m, np.int64)
    for i in range(n):
        mass[i], place[i] = p[rows[i]], rows[i] * q.size
    for j in range(m):
        mass[n + j], place[n + j] = q[columns[j]], columns[j]
    part = scaled if n * m == scaled.size else submatrix(scaled, rows, columns)
    _start(tree, flow, mass[:n], mass[n:], part)
    refresh(tree, potential, part, n - 1)
    if not _optimise(tree, flow, potential, part):
        return False
    for i in range(n):
        for j in range(m):
            part[i, j] = min(cost[rows[i], columns[j]], ceiling) * SHRINK
    if not polish(tree, flow, potential, part, place):
        return False
    flat = plan.ravel()
    for node in range(n + m):
        if tree[node, PARENT] != NONE:
            flat[place[node] + place[tree[node, PARENT]]] = flow[node]
    return True


@kernel
def exact_plan(p: Floats, q: Floats, cost: Floats) -> tuple[Floats, bool]:
    """The optimal plan under the tie rule, and whether the solve failed."""
    plan = np.zeros(cost.shape)
    if small_plan(p, q, cost, plan) or (is_valid(p, q, cost) and _by_tree(p, q, cost, plan)):
        return plan, False
    plan.fill(np.nan)
    return plan, True
