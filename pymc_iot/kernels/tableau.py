"""The simplex method for small transport problems, with the tableau held in bit masks.

Each arc of the basis has a slot, which is one bit. A cell's column of the tableau is the cycle that
it would close: the slots on it, and those among them whose flow would fall. A pivot is then one
vectorised pass over the cells, where walking a tree would mispredict a branch at every node.

Floats are compared by their bits, with an index in the lowest ones, as integer extremes vectorise.
"""

from typing import Any

import numpy as np
from numba import carray

from pymc_iot.backend.linking import scratch
from pymc_iot.kernels.common import EMPTY_SHARE, TOTAL_TOLERANCE, Floats, kernel
from pymc_iot.kernels.ties import OPTIMALITY_TOLERANCE, cost_range, tie_pattern

MOST_CELLS, MOST_SLOTS = 256, 32
BYTES = 8 * MOST_CELLS
SIGN_BIT, CLOSED = -(2**63), 2**62
PATTERN = tie_pattern(MOST_CELLS)
RESOLUTION = 1e-6
"""A plan that pays a cost this small against the range of costs is left to exact arithmetic."""


@kernel
def small_plan(p: Floats, q: Floats, cost: Floats, plan: Floats) -> bool:
    """Fill in a zero `plan`, or give up on a problem that is large, invalid or delicate."""
    n, m = cost.shape
    cells, slots = n * m, n + m
    if not (0 < cells <= MOST_CELLS and slots <= MOST_SLOTS and n == p.size and m == q.size):
        return False
    raw = cost.ravel()
    supply, demand, least, faults = 0.0, 0.0, np.inf, 0
    for i in range(n):
        supply, least = supply + p[i], min(least, p[i])
    for j in range(m):
        demand, least = demand + q[j], min(least, q[j])
    for k in range(cells):
        faults += not abs(raw[k]) < np.inf
    balanced = abs(supply - demand) <= TOTAL_TOLERANCE * supply < np.inf
    if faults or not (balanced and least > EMPTY_SHARE * supply):
        return False
    lowest, span, ceiling = cost_range(raw, min(n, m))
    if not 1e-300 < span < 1e300:
        return False

    # Reduced costs without the tie pattern and with it. Padding fills the last vector.
    plain = carray(scratch(BYTES), MOST_CELLS, np.float64)
    reduced = carray(scratch(BYTES), MOST_CELLS, np.float64)
    cycle = carray(scratch(BYTES), MOST_CELLS, np.int32)
    falling = carray(scratch(BYTES), MOST_CELLS, np.int32)
    keys = carray(scratch(BYTES), MOST_CELLS, np.int64)
    carried = carray(scratch(BYTES), MOST_SLOTS, np.float64)
    potential = carray(scratch(BYTES), (2, MOST_SLOTS), np.float64)
    nodes = carray(scratch(BYTES), (5, MOST_SLOTS), np.int64)
    order, parent, cell_of, to_root, closed = nodes[0], nodes[1], nodes[2], nodes[3], nodes[4]
    padded, factor = (cells + 7) & -8, 1 / span
    for k in range(cells):
        plain[k] = min(raw[k] / 2 - lowest / 2, span) * factor
        reduced[k] = plain[k] + PATTERN[k]
    for k in range(cells, padded):
        plain[k], reduced[k], cycle[k], falling[k] = 0.0, 0.0, 0, 0

    # The first tree is that of `simplex`. Indices are unsigned, or Numba checks their sign.
    for j in range(m):
        offset = 2.0
        for i in range(n):
            offset = min(offset, reduced[np.uint64(i * m + j)])
        for i in range(n):
            cell = np.uint64(i * m + j)
            keys[cell] = np.float64(reduced[cell] - offset).view(np.int64) & -MOST_SLOTS | j
        closed[j], carried[np.uint64(n + j)] = 0, q[j] * (supply / demand)
    best: Any
    i, left, still_open, joined = 0, p[0], m, 0
    while i < n - 1:
        best = CLOSED
        for j in range(m):
            best = min(best, keys[np.uint64(i * m + j)] | closed[j])
        cheapest = best & (MOST_SLOTS - 1)
        row, column = np.uint64(i), np.uint64(n + cheapest)
        wanted = carried[column]
        spent = wanted > left or still_open == 1
        node = row if spent else column
        order[joined], parent[node], cell_of[node] = node, row + column - node, i * m + cheapest
        carried[row], carried[column] = left, max(wanted - left, 0.0) if spent else wanted
        closed[cheapest] = 0 if spent else CLOSED
        i, still_open, joined = i + spent, still_open - (not spent), joined + 1
        left = p[np.uint64(i)] if spent else left - wanted
    root = n - 1
    for j in range(m):
        if not closed[j]:
            order[joined], parent[n + j], cell_of[n + j] = n + j, root, root * m + j
            joined += 1

    to_root[root], carried[root], potential[0, root], potential[1, root] = 0, 0.0, 0.0, 0.0
    for k in range(joined - 1, -1, -1):
        node = np.uint64(order[k])
        above, cell = np.uint64(parent[node]), np.uint64(cell_of[node])
        to_root[node] = to_root[above] | 1 << order[k]
        potential[0, node] = plain[cell] - potential[0, above]
        potential[1, node] = reduced[cell] - potential[1, above]
    row_slots = (1 << n) - 1
    for i in range(n):
        for j in range(m):
            cell, column = np.uint64(i * m + j), np.uint64(n + j)
            cycle[cell] = to_root[i] ^ to_root[column]
            falling[cell] = cycle[cell] & ~(to_root[i] ^ row_slots)
            plain[cell] -= potential[0, i] + potential[0, column]
            reduced[cell] -= potential[1, i] + potential[1, column]

    for _ in range(4 * slots):
        best = 0
        for k in range(padded):
            best = max(best, (np.float64(reduced[k]).view(np.int64) ^ SIGN_BIT) & -MOST_CELLS | k)
        entering = best & (MOST_CELLS - 1)
        gain, saving = reduced[entering], plain[entering]
        if gain >= -OPTIMALITY_TOLERANCE:
            break
        around, down = cycle[entering], falling[entering]
        best = 2**63 - 1
        for slot in range(slots):
            room = np.float64(carried[slot]).view(np.int64)
            best = min(best, room if down >> slot & 1 else 2**63 - 1)
        moved, up, leaving = np.int64(best).view(np.float64), np.int32(around ^ down), 0
        for slot in range(slots):
            flow, falls = carried[slot], down >> slot & 1
            leaving = max(leaving, slot if falls and flow == moved else 0)
            carried[slot] = flow + (moved if up >> slot & 1 else -moved if falls else 0.0)
        carried[leaving], cell_of[leaving] = moved, entering

        bit = np.int32(1 << leaving)
        around, down = np.int32(around ^ bit), np.int32(down ^ bit)
        for k in range(padded):
            uses, lowers = np.int32(cycle[k] & bit) != 0, np.int32(falling[k] & bit) != 0
            changed = np.int32(cycle[k] ^ (around if uses else np.int32(0)))
            falling[k] = (falling[k] | (up if lowers else down if uses else np.int32(0))) & changed
            cycle[k] = changed
            sign = np.float64(np.int32(2 * lowers - uses))
            reduced[k] -= sign * gain
            plain[k] -= sign * saving
    else:
        return False  # The pivots may be cycling.

    for k in range(padded):
        faults += plain[k] < -2e-14
    paid = 0
    for slot in range(slots):
        if slot != root and carried[slot] > 0:
            size = abs(min(raw[cell_of[slot]], ceiling))
            paid += size > 0
            faults += 0 < size < RESOLUTION * span
    if faults or (not paid and lowest < 0):
        return False
    flat = plan.ravel()
    for slot in range(slots):
        if slot != root:
            flat[cell_of[slot]] = carried[slot]
    return True
