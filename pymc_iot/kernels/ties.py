"""The rule that picks one plan when several are optimal.

Costs are put on a scale of 0 to 1, and a fixed pattern of size 1e-7 is added. Among tied optima
the winner is then the one that is cheapest under the pattern, whichever solver finds it. The
pattern can also outweigh small differences of cost, so the winner is checked on the costs as given.
"""

import numpy as np

from pymc_iot.kernels.common import Floats, kernel

TIE_SIZE = 1e-7
EPSILON = 2.0**-52
ROUNDING = 8 * EPSILON
"""A cycle is a tie if its costs cancel to within this share of their size."""
NEGLIGIBLE = 1e-13
"""So is one that is known, without summing it, to cost less than this share of one cell's."""
SHRINK = 2.0**-32
"""Sums of costs times this cannot overflow, and it rounds nothing."""


@kernel
def pattern_at(position: int) -> float:
    # The SplitMix64 finaliser. A pattern that is linear in the position would cancel on cycles.
    bits = np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int32(bits >> np.uint64(33))) / 2.0**31


@kernel
def tie_pattern(size: int) -> Floats:
    """What is added to each of `size` scaled costs, in row-major order."""
    pattern = np.empty(size)
    for position in range(size):
        pattern[position] = TIE_SIZE * pattern_at(position)
    return pattern


@kernel
def plan_scale(flows: Floats, costs: Floats) -> float:
    """The most that a cycle's size counts for, so that penalties which nobody pays blur nothing."""
    total, paid = flows.sum(), 0.0
    for k in range(flows.size):
        paid += abs(costs[k]) * (flows[k] / total) if flows[k] > 1e-14 * total else 0.0
    return 1000 * paid


@kernel
def untied(cost: Floats) -> tuple[Floats, float]:
    """A finite transport cost, scaled and perturbed so that it has one optimal plan.

    Also returns a ceiling that the costs can be held to without changing which plans are best.
    """
    flat = cost.ravel()
    lowest = highest = flat[0]
    for value in flat:
        lowest = value if value < lowest else lowest
        highest = value if value > highest else highest
    second = lowest
    for value in flat:
        below = value if value < highest else lowest
        second = below if below > second else second
    # A penalty above any cycle of the other costs acts the same however large it is. Capping it
    # there keeps the pattern small against the costs that matter. Halving avoids overflow.
    span = highest / 2 - lowest / 2
    if second > lowest:
        span = min(span, (min(cost.shape) + 1) * (second / 2 - lowest / 2))
    scaled = tie_pattern(flat.size)
    if span > 0:
        for position in range(flat.size):
            scaled[position] += min(flat[position] / 2 - lowest / 2, span) / span
    capped = span < highest / 2 - lowest / 2
    return scaled.reshape(cost.shape), 2 * (lowest / 2 + span) if capped else highest
