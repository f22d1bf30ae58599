"""Simplex pivots for small transport problems, with the tableau held in bit masks.

Each arc of the basis has a slot, which is one bit. A cell's column of the tableau is the cycle that
it would close: the slots on it, and those among them whose flow would fall. A pivot is then one
vectorised pass over the cells, where walking a tree would mispredict a branch at every node.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pymc_iot.kernels.common import Floats, Integers, kernel
from pymc_iot.kernels.ties import ROUNDING, SHRINK, TIE_SIZE, plan_scale

MOST_CELLS = 256
MOST_SLOTS = 63
SIGN_BIT = -(2**63)
# Costs lie in [0, 1], so this is far above rounding error and far below the tie pattern.
OPTIMALITY_TOLERANCE = 1e-13


@kernel
def fits_tableau(n: int, m: int) -> bool:
    return n * m <= MOST_CELLS and n + m <= MOST_SLOTS


@kernel
def optimise_tableau(
    order: Integers,
    parent: Integers,
    flow: Floats,
    potential: Floats,
    cost: Floats,
    given: Floats,
    ceiling: float,
    plan: Floats,
) -> bool:
    """Pivot from a tree whose nodes are in `order` from the root down, and fill in a zero `plan`.

    Gives up, changing nothing, if the pivots may be cycling or the plan is not best for the
    `given` costs, of which `cost` is the untied form.
    """
    n, m = cost.shape
    cells, slots = n * m, n + m
    work = np.empty((6, max(cells, slots)), np.int64)
    to_root, cell_of, cycle, falling, reduced_bits = work[0], work[1], work[2], work[3], work[4]
    reduced, carried = reduced_bits.view(np.float64), work[5].view(np.float64)
    root = order[0]
    to_root[root], cell_of[root], carried[root] = 0, 0, 0.0
    for k in range(1, slots):
        node = order[k]
        to_root[node] = to_root[parent[node]] | 1 << node
        cell_of[node] = min(node, parent[node]) * m + max(node, parent[node]) - n
        carried[node] = flow[node]
    row_slots = (1 << n) - 1
    for i in range(n):
        for j in range(m):
            # Unsigned, so that Numba does not check for negative indices.
            cell, column = np.uint64(i * m + j), np.uint64(n + j)
            cycle[cell] = to_root[i] ^ to_root[column]
            falling[cell] = cycle[cell] & ~(to_root[i] ^ row_slots)
            reduced[cell] = cost[i, j] - potential[i] - potential[column]

    for _ in range(4 * slots):
        # An integer maximum vectorises. It finds the most negative float, with its cell in the
        # lowest bits.
        best = 0
        for k in range(cells):
            best = max(best, (reduced_bits[k] ^ SIGN_BIT) & -MOST_CELLS | k)
        entering = best % MOST_CELLS
        gain, around, down = reduced[entering], cycle[entering], falling[entering]
        if gain >= -OPTIMALITY_TOLERANCE:
            flat, raw, basic = plan.ravel(), given.ravel(), to_root.view(np.float64)
            for slot in range(slots):
                basic[slot] = min(raw[cell_of[slot]], ceiling) * SHRINK
                reduced[cell_of[slot]] += slot != root
            scale = plan_scale(carried[:slots], basic)
            for k in range(cells):
                if reduced[k] < TIE_SIZE * slots:
                    gain = min(raw[k], ceiling) * SHRINK
                    size, rest = abs(gain), cycle[k]
                    while rest:
                        slot = trailing_zeros(rest)
                        gain += -basic[slot] if falling[k] >> slot & 1 else basic[slot]
                        size += abs(basic[slot])
                        rest &= rest - 1
                    if gain < ROUNDING * (size if size > scale else -size):
                        return False
            for slot in range(slots):
                if slot != root:
                    flat[cell_of[slot]] = carried[slot]
            return True

        up, moved, leaving = around ^ down, np.inf, 0
        for slot in range(slots):
            room = carried[slot] if down >> slot & 1 else np.inf
            leaving = slot if room < moved else leaving
            moved = min(room, moved)
        for slot in range(slots):
            carried[slot] += moved if up >> slot & 1 else -moved if down >> slot & 1 else 0.0
        carried[leaving], cell_of[leaving] = moved, entering

        bit = 1 << leaving
        around, down = around ^ bit, down ^ bit
        for k in range(cells):
            uses, lowers = cycle[k] & bit != 0, falling[k] & bit != 0
            changed = cycle[k] ^ (around if uses else 0)
            falling[k] = (falling[k] | (up if lowers else down if uses else 0)) & changed
            cycle[k] = changed
            reduced[k] -= gain if lowers else -gain if uses else 0.0
    return False
