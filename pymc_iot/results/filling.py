"""Draws of a table's blank cells that keep to their ranges and add up to the known sums."""

from collections.abc import Mapping

import numpy as np

from pymc_iot.gravity.blocks import ratio
from pymc_iot.model.partial import with_sums
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit, joined

MOST_COMPLETED = 1000
MOST_WORK = 5_000_000
"""Draws times cells in sums. Each draw takes a solve."""


def affordable_draws(table: Table) -> int | None:
    """How many tables can be brought to the known sums in some seconds, if there are any."""
    cells = table.partial.in_sums.sum() if table.partial else 0
    return int(np.clip(MOST_WORK // cells, 200, MOST_COMPLETED)) if cells else None


def _within_ranges(
    fit: Fit, mean: np.ndarray, values: Mapping[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    partial, draws = fit.table.partial, fit.noise.draw(mean, values, rng)
    if partial is not None and partial.has_range.any():
        fit.noise.truncate(draws, mean, values, partial.lower, partial.upper, rng)
    return draws


def filled(fit: Fit, rng: np.random.Generator) -> np.ndarray:
    """A table for each draw: the true flows if there are reports, and else what would be recorded.

    Only the blank cells are then of use. A draw of the noise is moved to the sums with each cell's
    change in proportion to its variance, which for normal errors is the exact conditional draw.
    """
    table = fit.table
    if table.sources:
        draws = joined((x for (x,) in fit.batches("expected")), fit.count)
        draws = draws.clip(*table.partial.true_range(table)) if table.partial else draws
    else:
        unit = fit.spec.noise.unit(table)
        draws = joined(
            (_within_ranges(fit, *x, rng) * unit for x in fit.noise_batches()), fit.count
        )
    if table.partial is None or not table.partial.names:
        return draws
    usual = draws.mean(axis=0) + 1e-3 * table.resolution
    weights = ratio(draws.var(axis=0), usual) + table.resolution
    return with_sums(table, draws, usual, weights)
