"""Keep the margins from pulling on a cost's parameters, or slowing their chains.

The totals say nothing about the cost. But the effects that give those totals move with it, along a
curve, and to where their prior is higher or lower. Over hundreds of effects the pull is a standard
error or more. So the margins are judged at the effects that the regression's own cost would need,
to first order, which makes the posterior of the cost a factor by itself.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.quasi.effects import Effects, in_cells, ratio
from pymc_iot.model.quasi.pair_model import lasting_weights
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.model.quasi.summary import Summary

EFFECTS = ("origin_effect", "destination_effect")
MOST_FOR_NUTS = 500_000
"""With more cells than this, NUTS takes hours, and Laplace's method has no need of the shear."""
MOST_VARIANCE = 0.1
"""Where the cost's doubt gives the log of a place's flows more, first order will not do."""


def centred(effects: np.ndarray, origins: int) -> np.ndarray:
    sides = np.split(effects, [origins], axis=-1)
    return np.concatenate([x - x.mean(axis=-1, keepdims=True) for x in sides], axis=-1)


def _times(move: Variable, slopes: np.ndarray, like: Variable) -> Variable:
    return pt.dot(move, data(slopes.reshape(len(slopes), -1))).reshape(like.shape)


def sheared(summary: Summary, settled: Variable) -> tuple[Variable, Variable | float]:
    """The means to judge the totals by, and the change in the log of the effects' prior."""
    cost, table, origins = summary.cost, summary.table, len(summary.table.origins)
    if not (cost.is_linear and cost.size) or table.allowed.size > MOST_FOR_NUTS:
        return settled, 0.0
    weights, slopes = summary.mean * summary.seen, cost.slopes(summary.fit.point)
    if summary.moments is not None:
        lasting = (slopes * lasting_weights(table)).sum(axis=1, keepdims=True)
        slopes = slopes - summary.moments.pinned * lasting
    effects = Effects(weights).solve(slopes * weights)
    left = (slopes - in_cells(effects, origins)) * summary.seen
    centre, root = summary.posterior()
    variance = (np.tensordot(root.T, left, 1) ** 2).sum(axis=0)
    by_place = [ratio((weights * variance).sum(k), weights.sum(k)) for k in (1, 2)]
    if np.quantile(np.hstack(by_place), 0.9) > MOST_VARIANCE:
        return settled, 0.0

    move, prior = cost.coordinates.symbolic() - data(centre), 0.0
    for name, own in zip(EFFECTS, np.split(centred(effects, origins), [origins], -1), strict=True):
        effect = pm.modelcontext(None)[name]
        for sign, value in ((1, effect - _times(move, own, effect)), (-1, effect)):
            prior += sign * pm.logp(effect, value, warn_rvs=False).sum()
    # Half the variance makes the totals right on average.
    shift = _times(move, left, settled) + data(variance.clip(max=1).reshape(table.seen.shape) / 2)
    return settled * pt.exp(shift), prior
