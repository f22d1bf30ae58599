"""Keep the margins from pulling a cost's parameters away from the regression's estimate.

The totals say nothing about the cost. But the effects that give those totals move with it, into
places where their prior is higher or they have more room, and over hundreds of effects that adds
up to a standard error or more. A term that is linear in the parameters cancels the pull.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from pymc_iot.model.quasi.effects import ratio
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.model.quasi.summary import Summary

MOST_FOR_NUTS = 500_000
"""With more cells than this, NUTS takes hours, and Laplace's method has no need of the tilt."""
STEP = 1e-6


def centred(effects: np.ndarray, origins: int) -> np.ndarray:
    sides = np.split(effects, [origins], axis=-1)
    return np.concatenate([x - x.mean(axis=-1, keepdims=True) for x in sides], axis=-1)


def _of_totals(cells: np.ndarray) -> np.ndarray:
    """How the log of each row's and each column's sum follows each effect."""
    rows, columns = cells.sum(axis=1), cells.sum(axis=0)
    normal = np.block([[np.diag(rows), cells], [cells.T, np.diag(columns)]])
    return ratio(normal, np.append(rows, columns)[:, None])


def _of_measures(cells: np.ndarray, balanced: np.ndarray) -> np.ndarray:
    """The same, where a place's moves out over its moves in may stand in for its column."""
    slopes = _of_totals(cells)
    if balanced.any():
        out, back = np.split(_of_totals(cells - np.diag(np.diag(cells))), 2)
        slopes[len(cells) :][balanced] = (out - back)[balanced]
    return slopes


def _pull(summary: Summary, spread: float) -> np.ndarray:
    """The slope of the log of what integrating over the effects leaves."""
    fit, origins = summary.fit, summary.mean.shape[1]
    rows, columns, balances = (x.reshape(len(summary.mean), -1) for x in summary.precisions)
    pull = np.zeros(summary.cost.size)
    for k, cells in enumerate(fit.weights):
        balanced = balances[k] > 0
        precision = np.append(rows[k], columns[k] + balances[k] if balanced.any() else columns[k])
        slopes = _of_measures(cells, balanced)
        weighted = precision[:, None] * slopes
        curvature = slopes.T @ weighted
        curvature += np.eye(len(slopes)) * (spread**-2 + 1e-13 * curvature.max())
        sway = linalg.cho_solve(linalg.cho_factor(curvature), weighted.T).T
        for j, change in enumerate(fit.slopes[:, k]):
            step = STEP / (np.abs(change).max() or 1)
            moved = _of_measures(cells * (1 - step * change), balanced)
            pull[j] -= np.vdot(sway, moved - slopes) / step
        held = precision / (precision + spread**-2)
        effects = centred(fit.effects[k], origins) * held
        pull -= centred(fit.effect_slopes[:, k], origins) @ effects / spread**2
    return pull


def tilt(summary: Summary, spread: float) -> Variable | float:
    """`spread` is that of the effects' prior."""
    cost, table = summary.cost, summary.table
    if not (cost.is_linear and cost.size) or table.drift or table.allowed.size > MOST_FOR_NUTS:
        return 0.0
    return (
        data(_pull(summary, spread)) * (data(summary.fit.point) - cost.coordinates.symbolic())
    ).sum()
