"""The quasi-likelihood's factors, as tensors. The manual's model page has their equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.gravity.blocks import ratio
from pymc_iot.gravity.effects import effects_for
from pymc_iot.model.attributes import AXES, own_log_density
from pymc_iot.model.lazy import pt
from pymc_iot.model.likelihood import Inputs
from pymc_iot.model.quasi.statistics import Statistics
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

EFFECTS = ("origin_effect", "destination_effect")
NET_COST, LEVEL, STEPS = "the net cost", "the level", "steps of "
LOG_SIZE = "the log of the table's sum, without the level"
MEAN_TABLE, LOG_MEAN_TABLE = "the mean table", "the log of the mean table"
"""Names of inputs, beside the parameters' and `EFFECTS`. In the mean table, effects that were
integrated out are at their means."""
OWN, SPREADS = "own part of ", "spreads of "
"""Further inputs, for effects that are pooled about the places' attributes."""
MOST_ORTHOGONALISED = 500_000
"""With more cells than this, NUTS takes hours, and Laplace's method never meets the margins."""

type Sums = Callable[[int, np.ndarray], Variable]
"""From an axis and a mask of cells, to each place's fitted total, with shape (strata, places)."""


def _separated_zeros(statistics: Statistics, inputs: Inputs) -> Variable | float:
    """Their chance under a geometric distribution, which bounds a coefficient on one side."""
    logp = 0.0
    for point, _, log_means, slopes in statistics.separations:
        move = statistics.cost.coordinates.symbolic(inputs) - data(point)
        log_counts = data(log_means - np.log(statistics.table.resolution))
        logp -= pt.softplus(log_counts - pt.dot(move, data(slopes))).sum()
    return logp


def cost_factor(statistics: Statistics, inputs: Inputs) -> Variable | float:
    return _about_estimate(statistics, inputs) + _separated_zeros(statistics, inputs)


def _about_estimate(statistics: Statistics, inputs: Inputs) -> Variable | float:
    """``-(theta - estimate)' V^-1 (theta - estimate) / 2``, with the jackknife's V."""
    fit, cost, whitening = statistics.fit, statistics.cost, statistics.whitening
    if not whitening.size:
        return 0.0
    if cost.is_linear:
        gaps = pt.dot(data(whitening), cost.coordinates.symbolic(inputs) - data(fit.estimate))
        return -(gaps**2).sum() / 2
    # A curved cost is judged by its projection on the tangent at the estimate.
    weights, slopes = fit.mean * statistics.seen, cost.slopes(fit.point)
    effects = effects_for(weights, statistics.table.constrained)
    own = (slopes - effects.fitted(slopes * weights)).reshape(cost.size, -1)
    weighted = own * weights.ravel()
    projection = whitening @ np.linalg.pinv(weighted @ own.T, 1e-12, hermitian=True) @ weighted
    net = inputs[NET_COST]
    net = pt.broadcast_to(net, statistics.table.seen.shape) if slopes.shape[1] > 1 else net
    projection = projection.reshape(len(projection), -1, slopes[0].size).sum(axis=1)
    centre = projection @ cost(fit.point).ravel() + whitening @ (fit.estimate - fit.point)
    return -((pt.dot(data(projection), net.ravel()) - data(centre)) ** 2).sum() / 2


def _by_stratum(values: Variable, axes: int) -> Variable:
    """With the strata on one first axis, before so many others."""
    values = values if values.ndim > axes else values[None]
    return values if values.ndim == axes + 1 else values.reshape((-1, *tuple(values.shape)[-axes:]))


def _log_prior_of_effects(effects: Variable, steps: Variable | None, spread: float) -> Variable:
    """The default prior, less its constant. `steps` are the spreads of a random walk."""
    if steps is None:
        return -((effects / data(spread)) ** 2).sum() / 2
    return -((pt.concatenate([effects[:1], effects[1:] - effects[:-1]]) / steps) ** 2).sum() / 2


def _scaled_sums(
    table: Table, axis: int, values: Variable, rows: Variable, columns: Variable
) -> Variable:
    """The sums along an axis of ``rows[i] * values[i, j] * columns[j]``, in each stratum."""
    if axis == -2:
        values, rows, columns = values.mT, columns, rows
    if table.suits_products:
        return rows * pt.matvec(values, columns)
    return rows * (values * columns[:, None, :]).sum(axis=-1)


def _sums_of_known_cost(statistics: Statistics, inputs: Inputs) -> Sums:
    """Fitted totals if the cost has nothing to learn, which take no exponential of a table."""
    kernel = np.exp(
        statistics.log_kernel, where=statistics.seen, out=np.zeros(statistics.seen.shape)
    )
    sizes = [pt.exp(_by_stratum(inputs[name], 1)) for name in EFFECTS]
    level = pt.exp(inputs[LEVEL].ravel())[:, None]
    return lambda axis, cells: (
        level * _scaled_sums(statistics.table, axis, data(kernel * cells), *sizes)
    )


def _along(move: Variable, slopes: np.ndarray) -> Variable:
    shape = data(slopes.shape[1:], "int64")
    return pt.dot(move, data(slopes.reshape(len(slopes), -1))).reshape(shape, ndim=slopes.ndim - 1)


def _orthogonalised(
    statistics: Statistics, inputs: Inputs, spread: float, sums: Sums | None
) -> tuple[Sums, Any]:
    """Fitted totals, and a change to the effects' prior, that do not pull on a linear cost.

    The totals say nothing about the cost. But the effects that give those totals move with it, to
    where their prior is higher or lower and their likelihood wider or narrower. Over hundreds of
    effects that pull is a standard error or more. So both are taken at the effects that the
    regression's own cost would need, as in Cox and Reid (1987), "Parameter orthogonality and
    approximate conditional inference".
    """
    table = statistics.table
    move = statistics.cost.coordinates.symbolic(inputs) - data(statistics.fit.point)
    by_side = np.split(statistics.orthogonalised.effect_slopes, [len(table.origins)], -1)
    log_prior = 0.0
    for name, own in zip(EFFECTS, by_side, strict=True):
        effects, steps = inputs[name], inputs.get(STEPS + name)
        if table.attributes and OWN + name in inputs:
            # What the attributes explain of the shift is left to move their coefficients.
            rest = table.attributes.unexplained(own, table, name.removesuffix("_effect"))
            moved = inputs[OWN + name] - _along(move, rest).reshape(effects.shape)
            log_prior += own_log_density(moved, inputs[SPREADS + name])
            log_prior -= own_log_density(inputs[OWN + name], inputs[SPREADS + name])
        else:
            centred = own - own.mean(axis=-1, keepdims=True)
            shift = _along(move, centred.reshape(len(own), *table.seen.shape[:-2], -1))
            log_prior += _log_prior_of_effects(effects - shift, steps, spread)
            log_prior -= _log_prior_of_effects(effects, steps, spread)
    return sums or _orthogonalised_sums(statistics, inputs, move, by_side), log_prior


def _orthogonalised_sums(
    statistics: Statistics, inputs: Inputs, move: Variable, by_side: list[np.ndarray]
) -> Sums:
    """`by_side` has how the effects follow the cost's `move`, to leave the totals as they are."""
    from pymc_iot.ops.shares import normalise

    table, weights = statistics.table, statistics.mean * statistics.seen
    log_kernel, _, slopes = statistics.orthogonalised
    kernel = np.exp(log_kernel, where=statistics.seen, out=np.zeros(weights.shape))
    shifts = [_along(move, x) for x in by_side]
    sizes = [pt.exp(_by_stratum(inputs[x], 1) - y) for x, y in zip(EFFECTS, shifts, strict=True)]
    follow, level = [pt.exp(x) for x in shifts], pt.exp(inputs[LEVEL].ravel())[:, None]
    change = _along(move, -slopes * statistics.seen.any(axis=0))
    change = pt.specify_broadcastable(change, 0) if slopes.shape[1] == 1 else change
    if table.suits_products:  # This exponential is several times the faster.
        change, log_scale = normalise(change)
        level *= pt.exp(log_scale)[:, None]
    else:
        change = pt.exp(change)

    def sums(axis: int, cells: np.ndarray) -> Variable:
        # The second factor is what the first leaves out: the cost moves a place's flows unevenly.
        shares = ratio(weights * cells, (weights * cells).sum(axis, keepdims=True))
        return (
            level
            * _scaled_sums(table, axis, data(kernel * cells), *sizes)
            * _scaled_sums(table, axis, data(shares) * change, *follow)
        )

    return sums


def _unseen_places(statistics: Statistics, inputs: Inputs, spread: float) -> Variable | float:
    """The prior of sizes is wide, so a place with no data is held to be like the others."""
    table, logp = statistics.table, 0.0
    for name, axis in zip(EFFECTS, (-1, -2), strict=True):
        if table.attributes and table.attributes.effect_kind(name.partition("_")[0]) != "free":
            continue
        unseen, sums = ~table.informed.any(axis), table.counted.sum(axis)
        unseen = unseen & unseen.all(axis=0) if table.drift else unseen
        if unseen.any():
            precision = max(np.log(sums[sums > 0]).var(), 1) ** -1 - spread**-2
            precision /= len(unseen) if table.drift else 1
            logp -= (data(precision * unseen) * inputs[name] ** 2).sum() / 2
    return logp


def margins_factor(
    statistics: Statistics, inputs: Inputs, spread: float, known: Sums | None
) -> Variable:
    """A gamma likelihood for each place's totals. `spread` is that of the effects' prior.

    `known` has the orthogonalised totals, if they were found along with the effects.
    """
    table, cost, precisions = statistics.table, statistics.cost, statistics.total_precisions
    can_follow = cost.is_linear and table.allowed.size <= MOST_ORTHOGONALISED
    if can_follow and cost.size and not table.constrained:
        sums, logp = _orthogonalised(statistics, inputs, spread, known)
    elif can_follow and table.suits_products and not table.constrained:
        sums, logp = _sums_of_known_cost(statistics, inputs), 0.0
    else:
        logp = 0.0

        def sums(axis: int, cells: np.ndarray) -> Variable:
            return (_by_stratum(inputs[MEAN_TABLE], 2) * data(cells)).sum(axis)

    def over_regression(axis: Any, cells: np.ndarray) -> Variable:
        own = statistics.mean.sum(axis, where=cells)
        return (sums(axis, cells) + data(own == 0)) / data(own + (own == 0))

    def gamma(share: Variable, precision: np.ndarray) -> Variable:
        return (data(precision) * (pt.log(share) - share + 1)).sum()

    if table.constrained:
        share = over_regression(AXES.get(table.constrained, (-2, -1)), statistics.seen)
        return gamma(share, precisions.outflows) + _unseen_places(statistics, inputs, spread)
    # The rows count the grand total, so the columns count only as shares of it.
    inflows = statistics.mean.sum(-2, where=statistics.seen)
    weights = ratio(inflows, inflows.sum(axis=-1, keepdims=True), 1 / inflows.shape[-1])
    rows, columns = (over_regression(axis, statistics.seen) for axis in (-1, -2))
    columns = columns / (columns * data(weights)).sum(axis=-1, keepdims=True)
    logp += gamma(rows, precisions.outflows) + gamma(columns, precisions.inflows)
    if precisions.balances.any():
        out, back = (over_regression(axis, statistics.seen & ~table.stayers) for axis in (-1, -2))
        logp -= (data(precisions.balances) * pt.log(out / back) ** 2).sum() / 2
    return logp + _unseen_places(statistics, inputs, spread)


def log_density(
    statistics: Statistics, inputs: Inputs, spread: float, known: Sums | None = None
) -> Variable:
    """The three factors, with a half added for each of the first two's degrees of freedom.

    That constant makes their sum zero on average, so that it moves no score such as LOO.
    """
    totals = sum(int((x >= 1).sum()) for x in statistics.total_precisions)
    shared = 0 if statistics.table.constrained else len(statistics.mean)
    freedom = len(statistics.whitening) + totals - shared
    factors = cost_factor(statistics, inputs) + margins_factor(statistics, inputs, spread, known)
    return factors + statistics.peak.log_likelihood(inputs) + data(freedom / 2)
