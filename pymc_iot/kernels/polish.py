"""Pivots on the costs as given, for the differences that scaling and the tie pattern hide.

Beside a cost of 1e9, the pattern outweighs every ordinary cost. So each cell that is in doubt is
judged by the exact sum of the costs round its cycle, and the pattern only settles true ties.
"""

import numpy as np

from pymc_iot.kernels.common import Floats, Integers, in_order
from pymc_iot.kernels.ties import EPSILON, NEGLIGIBLE, ROUNDING, pattern_at, plan_scale
from pymc_iot.kernels.tree import DEPTH, NONE, PARENT, pivot, refresh


@in_order
def _add_exactly(parts: Floats, count: int, value: float) -> int:
    """Add to a sum that is held as `count` parts, the largest last (Shewchuk 1997)."""
    kept = 0
    for k in range(count):
        total = value + parts[k]
        absorbed = total - value
        lost = (value - (total - absorbed)) + (parts[k] - absorbed)
        if lost:
            parts[kept] = lost
            kept += 1
        value = total
    parts[kept] = value
    return kept + 1


@in_order
def _round_cycle(
    tree: Integers, cost: Floats, place: Integers, row: int, column: int, parts: Floats
) -> tuple[float, float, float]:
    """What a unit sent round a cell's cycle costs, the size of those costs, and the pattern's."""
    n = cost.shape[0]
    parts[0], count = cost[row, column - n], 1
    size, pattern = abs(parts[0]), pattern_at(place[row] + place[column])
    while row != column:
        if tree[row, DEPTH] > tree[column, DEPTH]:
            node, sign = row, -1.0 if row < n else 1.0
            row = tree[node, PARENT]
        else:
            node, sign = column, 1.0 if column < n else -1.0
            column = tree[node, PARENT]
        parent = tree[node, PARENT]
        value = cost[min(node, parent), max(node, parent) - n]
        count = _add_exactly(parts, count, sign * value)
        size += abs(value)
        pattern += sign * pattern_at(place[node] + place[parent])
    total = 0.0
    for k in range(count):
        total += parts[k]
    return total, size, pattern


@in_order
def polish(tree: Integers, flow: Floats, potential: Floats, cost: Floats, place: Integers) -> bool:
    """Make optimal a tree that is so for the scaled costs, and return whether that succeeded.

    A cell's position in the tie pattern is the sum of its two nodes' entries in `place`.
    """
    n, m = cost.shape
    parts, basic = np.empty(n + m + 2), np.zeros(n + m)
    refresh(tree, potential, cost, n - 1)
    i = 0
    for step in range(1000 * (n + m) + n * m):
        largest, deepest = 0.0, 0
        for node in range(n + m):
            largest, deepest = max(largest, abs(potential[node])), max(deepest, tree[node, DEPTH])
            parent = tree[node, PARENT]
            if parent != NONE:
                basic[node] = cost[min(node, parent), max(node, parent) - n]
        error, scale = EPSILON * largest * (deepest + 2), plan_scale(flow, basic)
        # Ties are settled at the start. Pivots on them could cycle, so in the end they stop.
        settling = 0 < step < 100 * (n + m)
        row, column, steepest = NONE, NONE, np.inf
        for _ in range(n):
            for j in range(m):
                reduced = cost[i, j] - potential[i] - potential[n + j]
                leeway = NEGLIGIBLE * min(abs(cost[i, j]), scale)
                if reduced >= min(steepest, error + (leeway if settling else -leeway)):
                    continue
                if reduced > -error - ROUNDING * scale:
                    gain, size, pattern = _round_cycle(tree, cost, place, i, n + j, parts)
                    tie = ROUNDING * min(size, scale)
                    if gain > tie or (gain >= -tie and not (settling and pattern < -1e-9)):
                        continue
                row, column, steepest = i, j, reduced
            i = i + 1 if i + 1 < n else 0
            if row != NONE:
                break
        if row == NONE:
            return True
        refresh(tree, potential, cost, pivot(tree, flow, n, row, n + column))
    return False
