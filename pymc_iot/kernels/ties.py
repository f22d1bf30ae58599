"""The rule that picks one plan when several are optimal.

Costs are put on a scale of 0 to 1, and a fixed pattern of size 1e-7 is added. Among tied optima
the winner is then the one that is cheapest under the pattern, whichever solver finds it. The
pattern can also outweigh small differences of cost, so the winner is checked on the costs as given.
"""

from typing import Any

import numpy as np

from pymc_iot.kernels.common import Floats, kernel

TIE_SIZE = 1e-7
# Scaled costs lie in [0, 1], so this is far above rounding error and far below the pattern.
OPTIMALITY_TOLERANCE = 1e-13
EPSILON = 2.0**-52
ROUNDING = 8 * EPSILON
"""A cycle is a tie if its costs cancel to within this share of their size."""
NEGLIGIBLE = 1e-13
"""So is one that is known, without summing it, to cost less than this share of one cell's."""
SHRINK = 2.0**-32
"""Sums of costs times this cannot overflow, and it rounds nothing."""


@kernel
def pattern_at(position: Any) -> Any:
    # The SplitMix64 finaliser. A pattern that is linear in the position would cancel on cycles.
    bits = np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int32(bits >> np.uint64(33)) / 2.0**31


def tie_pattern(size: int) -> Floats:
    """What is added to each of `size` scaled costs, in row-major order. It needs no compiling."""
    return TIE_SIZE * pattern_at.py_func(np.arange(size))


@kernel
def plan_scale(flows: Floats, costs: Floats) -> float:
    """The most that a cycle's size counts for, so that penalties which nobody pays blur nothing."""
    total, paid = flows.sum(), 0.0
    for k in range(flows.size):
        paid += abs(costs[k]) * (flows[k] / total) if flows[k] > 1e-14 * total else 0.0
    return 1000 * paid


@kernel
def _rank(bits: int) -> int:
    """Turns a float's bits into an integer of the same order, and back."""
    return bits ^ (bits >> 63 & 2**63 - 1)


@kernel
def cost_range(flat: Floats, shorter_side: int) -> tuple[float, float, float]:
    """The lowest of some finite costs, half of their range, and the ceiling that this is up to.

    A penalty above any cycle of the other costs acts the same however large it is. Capping it
    there keeps the pattern small against the costs that matter. Halving avoids overflow.
    """
    low, high = 2**63 - 1, -(2**63)
    for k in range(flat.size):
        rank = _rank(np.float64(flat[k]).view(np.int64))
        low, high = min(low, rank), max(high, rank)
    next_high = low
    for k in range(flat.size):
        rank = _rank(np.float64(flat[k]).view(np.int64))
        next_high = max(next_high, rank if rank < high else low)
    lowest = np.int64(_rank(low)).view(np.float64)
    highest = np.int64(_rank(high)).view(np.float64)
    enough = (shorter_side + 1) * (np.int64(_rank(next_high)).view(np.float64) / 2 - lowest / 2)
    if 0 < enough < highest / 2 - lowest / 2:
        return lowest, enough, 2 * (lowest / 2 + enough)
    return lowest, highest / 2 - lowest / 2, highest


@kernel
def untied(cost: Floats) -> tuple[Floats, float]:
    """A finite cost, scaled and perturbed so that it has one optimal plan, and its ceiling."""
    scaled = np.empty(cost.shape)
    source, target = cost.ravel(), scaled.ravel()
    lowest, span, ceiling = cost_range(source, min(cost.shape[0], cost.shape[1]))
    for k in range(source.size):
        share = min(source[k] / 2 - lowest / 2, span) / span if span > 0 else 0.0
        target[k] = share + TIE_SIZE * pattern_at(k)
    return scaled, ceiling
