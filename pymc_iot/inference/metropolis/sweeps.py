"""The compiled loop of block random-walk Metropolis. It is compiled once, for every model."""

from typing import NamedTuple

import numba
import numpy as np

from pymc_iot.backend.linking import ENTRY, call_native, integers
from pymc_iot.kernels.common import Floats, Integers, in_order

PRIOR, LIKELIHOOD, FAILURES = range(3)
SWAP_TARGET = 0.3


class Layout(NamedTuple):
    """The model and the schedule, which all chains share."""

    tables: Integers
    """Addresses of each block's own function, and last the joint one."""
    starts: Integers
    """Where each block begins in the position; the last entry is its size."""
    cache_starts: Integers
    lower: Floats
    upper: Floats
    tuned: Integers
    tune: int
    thin: int
    warmup_thin: int


class Chain(NamedTuple):
    """All that changes. Leading axes run over temperatures, the coldest first."""

    position: Floats
    cache: Floats
    """What each block's own function gave, such as the cost matrix."""
    density: Floats
    log_scale: Floats
    log_gap: Floats
    """The log of the log of the ratio of neighbouring temperatures."""
    tally: Floats
    """Since the last kept draw: each block's acceptances, failed solves, swaps, and sweeps."""
    best: Floats
    """The best position so far, and last its log-density."""
    clock: Integers
    """Sweeps done, and rows of the trace filled."""
    trace: Floats
    """For each kept draw: the position, the log-density, the tally as rates, and the scales."""


@in_order
def learning_rate(sweep: int) -> float:
    return (1 + sweep / 10) ** -0.6


@in_order
def target_acceptance(size: int) -> float:
    """Near the best rate for a random walk: 0.44 in one dimension, falling to 0.234."""
    return 0.234 + 0.206 / size


@numba.njit(inline="always")
def _call(table: int, source: int, target: int) -> int:
    return call_native(integers(table)[ENTRY], table, source, target)


@in_order
def _swap_neighbours(
    rng: np.random.Generator, chain: Chain, coldness: Floats, sweep: int, rate: float
) -> None:
    """Offer swaps between even or odd pairs of temperatures in turn, and tune their spacing."""
    for k in range(sweep % 2, coldness.size - 1, 2):
        gain = chain.density[k + 1, LIKELIHOOD] - chain.density[k, LIKELIHOOD]
        chance = min(1.0, np.exp((coldness[k] - coldness[k + 1]) * gain))
        if rng.random() < chance:
            chain.tally[-2] += 2 / (coldness.size - 1)
            for state in (chain.position, chain.cache, chain.density):
                for i in range(state.shape[1]):
                    state[k, i], state[k + 1, i] = state[k + 1, i], state[k, i]
        chain.log_gap[k] = min(chain.log_gap[k] + rate * (chance - SWAP_TARGET), 1.5)


@in_order
def _keep(chain: Chain) -> None:
    row, size = chain.trace[chain.clock[1]], chain.position.shape[1]
    blocks = chain.log_scale.shape[1]
    for i in range(size):
        row[i] = chain.position[0, i]
    row[size] = chain.density[0, PRIOR] + chain.density[0, LIKELIHOOD]
    for block in range(blocks):
        row[size + 1 + block] = chain.tally[block] / chain.tally[-1]
        row[size + 3 + blocks + block] = np.exp(chain.log_scale[0, block])
    row[size + 1 + blocks] = chain.tally[-3]
    row[size + 2 + blocks] = chain.tally[-2] / chain.tally[-1]
    chain.tally.fill(0.0)
    chain.clock[1] += 1


@in_order
def run_sweeps(
    rng: np.random.Generator, layout: Layout, chain: Chain, until: int, proposal: Floats
) -> int:
    """Advance to sweep `until`. Returns -1, or the block whose `proposal` made the model raise."""
    tables, starts, cache_starts, lower, upper, tuned, tune, thin, warmup_thin = layout
    position, cache, density, log_scale, log_gap, tally, best, clock, _ = chain
    rungs, blocks = log_scale.shape
    kept, found, coldness = np.empty(cache.shape[1]), np.empty(3), np.ones(rungs)
    scale = np.empty((rungs, blocks))
    for rung, block in np.ndindex(rungs, blocks):
        scale[rung, block] = np.exp(log_scale[rung, block])
    for sweep in range(clock[0], until):
        rate = learning_rate(sweep) if sweep < tune else 0.0
        for rung in range(rungs):
            if rung:
                coldness[rung] = coldness[rung - 1] * np.exp(-np.exp(log_gap[rung - 1]))
            cache_address = np.int64(cache.ctypes.data) + 8 * rung * cache.shape[1]
            for block in range(blocks):
                accepted = True
                for i in range(starts[block], starts[block + 1]):
                    proposal[i] = position[rung, i] + scale[rung, block] * rng.standard_normal()
                    if not lower[i] < proposal[i] < upper[i]:
                        accepted = False
                        break
                if accepted:
                    first, last = cache_starts[block], cache_starts[block + 1]
                    for i in range(first, last):
                        kept[i] = cache[rung, i]
                    own = np.int64(proposal.ctypes.data) + 8 * starts[block]
                    if _call(tables[block], own, cache_address + 8 * first) or _call(
                        tables[blocks], cache_address, np.int64(found.ctypes.data)
                    ):
                        return block
                    tally[-3] += found[FAILURES]
                    gain = found[PRIOR] - density[rung, PRIOR]
                    gain += coldness[rung] * (found[LIKELIHOOD] - density[rung, LIKELIHOOD])
                    accepted = found[FAILURES] == 0 and -rng.standard_exponential() < gain < np.inf
                    if accepted:
                        density[rung, PRIOR], density[rung, LIKELIHOOD] = found[0], found[1]
                        for i in range(starts[block], starts[block + 1]):
                            position[rung, i] = proposal[i]
                        if found[PRIOR] + found[LIKELIHOOD] > best[-1]:
                            best[-1] = found[PRIOR] + found[LIKELIHOOD]
                            for i in range(position.shape[1]):
                                best[i] = position[rung, i]
                    else:
                        for i in range(first, last):
                            cache[rung, i] = kept[i]
                if rung == 0:
                    tally[block] += accepted
                if rate and tuned[block]:
                    target = target_acceptance(starts[block + 1] - starts[block])
                    log_scale[rung, block] += rate * (accepted - target)
                    scale[rung, block] = np.exp(log_scale[rung, block])
        if rungs > 1:
            _swap_neighbours(rng, chain, coldness, sweep, rate)
        tally[-1] += 1
        clock[0] = sweep + 1
        if (sweep + 1 - tune) % (warmup_thin if sweep < tune else thin) == 0:
            _keep(chain)
    return -1
