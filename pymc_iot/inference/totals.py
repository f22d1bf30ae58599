"""Draw each place's totals under a gravity model, and scale the regression's table to them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_iot.backend.batches import CACHED_VALUES
from pymc_iot.gravity.blocks import Rows, by_blocks, ratio
from pymc_iot.gravity.effects import zero_sum
from pymc_iot.inference.gravity_posterior import Gravity

SWEEPS, FEWEST_SWEEPS = 12, 2
WATCHED = 20
"""So many of a part's draws are checked to see whether its sweeps have settled."""
MOST_WORK = 2e10
"""Sweeps times draws times cells."""
FEW_VALUES, MOST_OWN_CELLS = 15_000_000, 1_500_000
"""Each draw is scaled with its own cost up to so many draws times cells or, if that matters, on a
table of up to so many cells."""
NEGLIGIBLE, SETTLED = 0.1, 0.01
"""In standard deviations of a total: an error that is let be, and a change that ends the sweeps."""
MOST_TOGETHER, PART_VALUES = 125, 100_000
"""The draws in a part, and the size of its arrays. They stay in the processor's cache."""
GRID = np.sinh(np.linspace(-3.5, 3.5, 281))


class Factors(NamedTuple):
    """On the regression's rows and columns, with shape (strata, draws, places)."""

    rows: np.ndarray
    columns: np.ndarray
    row_sums: np.ndarray
    """Of the table that was scaled, with the factors on its columns alone."""


def slices(count: int, length: int) -> list[slice]:
    return [slice(k, min(k + length, count)) for k in range(0, count, length)]


class _Targets:
    """Draws of each place's total over the regression's or, with no `rng`, its mode.

    The density is a gamma likelihood times the effect's prior, which is all that an empty row has.
    """

    def __init__(
        self, gravity: Gravity, parts: list[slice], rng: np.random.Generator | None
    ) -> None:
        precision, prior = gravity.precisions, gravity.spread**-2
        mode = np.zeros(precision.shape)
        for _ in range(100):
            effects = zero_sum(gravity.effects + mode, gravity.mean.shape[1])
            curvature = precision * np.exp(mode) + prior
            mode += ((-precision * np.expm1(mode) - prior * effects) / curvature).clip(-1, 1)
        self._mode, self._curvature = np.exp(mode)[:, None], curvature[:, None]
        self._rngs: dict[int, np.random.Generator] = {}
        if rng is None:
            return
        self._rngs = {at.start: rng.spawn(1)[0] for at in parts}
        # A total is a gamma variable unless its prior matters. Those few are drawn from a grid.
        self._loose = np.nonzero(curvature <= 30 * prior)
        self._loose_draws = np.empty((len(self._loose[0]), parts[-1].stop))
        for drawn, at in zip(self._loose_draws, zip(*self._loose, strict=True), strict=True):
            steps = GRID / np.sqrt(curvature[at])
            logp = precision[at] * (steps - np.exp(mode[at]) * np.expm1(steps.clip(max=50)))
            density = np.exp(logp - prior * steps * (effects[at] + steps / 2))
            below = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(GRID)))
            drawn[:] = np.exp(
                mode[at] + np.interp(rng.random(drawn.size) * below[-1], below, steps)
            )

    def __call__(self, at: slice) -> np.ndarray:
        """For one of the parts, with shape (strata, draws, places)."""
        if not self._rngs:
            return self._mode
        shape = len(self._mode), at.stop - at.start, self._mode.shape[-1]
        drawn = self._rngs[at.start].standard_gamma(self._curvature, shape)
        drawn *= self._mode / self._curvature
        drawn[self._loose[0], :, self._loose[1]] = self._loose_draws[:, at]
        return drawn


def _needs_own_costs(gravity: Gravity, moves: np.ndarray) -> bool:
    """Whether to scale a table for each draw, which is slower than one table for them all."""
    if gravity.is_second_order:
        return False
    if gravity.mean.size * len(moves) <= FEW_VALUES:
        return True
    tight = np.quantile(gravity.precisions, 0.9) ** -0.5
    return gravity.mean.size <= MOST_OWN_CELLS and gravity.margin_error(moves) > NEGLIGIBLE * tight


def _times(factors: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """Column sums after scaling the rows, of one table for all draws or of one for each."""
    return factors @ tables if tables.ndim == 3 else (factors[..., None, :] @ tables)[..., 0, :]


def _moved(weights: np.ndarray, slopes: Any, moves: np.ndarray) -> np.ndarray:
    """The table at each draw's own cost: (strata, draws, origins, destinations)."""
    tables = np.einsum("dk,ksij->sdij", -moves, slopes)
    np.exp(tables.clip(-50, 50, out=tables), out=tables)
    tables *= weights[:, None]
    return tables


def _towards(target: np.ndarray, fitted: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The factors that take the fitted sums to `target` times the regression's."""
    if fitted.min() > 0:  # A masked division is several times slower.
        return target * (sums / fitted)
    return target * np.divide(sums, fitted, out=np.ones_like(fitted), where=fitted > 0)


class Totals:
    """The totals for each row of `moves` in the cost's coordinates, and the factors that give them.

    Poisson totals change in each sweep, which makes the sweeps a Gibbs sampler. A
    quasi-likelihood's are independent, so they are drawn once. With no `rng`, they are the modes.

    Attributes
    ----------
    unit : ndarray
        Of the tables here, by stratum. It keeps them in the range of single precision.
    weights : ndarray
        The regression's means in the cells that were seen.
    parts : list of slice
        The draws to scale together. They can be taken in any order, or at once.
    """

    def __init__(
        self, gravity: Gravity, moves: np.ndarray, rng: np.random.Generator | None
    ) -> None:
        self.gravity, self.moves, mean, count = gravity, moves, gravity.mean, len(moves)
        self.dtype = np.float32 if gravity.is_second_order and rng else np.float64
        flows = gravity.table.counted.reshape(mean.shape)
        self.unit = flows.sum(axis=(1, 2), keepdims=True) / mean.shape[1]
        self.weights = self.means_in(gravity.table.seen)
        self._sums = [self.weights.sum(x, float).astype(self.dtype)[:, None] for x in (2, 1)]
        self._own_costs, self._growth = _needs_own_costs(gravity, moves), np.ones(())
        self._sweeps, length = SWEEPS, 1 + CACHED_VALUES // mean.size
        if not self._own_costs:
            self._growth = np.exp(gravity.usual_growth(moves))[:, None]
            self._sweeps = int(np.clip(MOST_WORK / mean.size / count, FEWEST_SWEEPS, SWEEPS))
            # Each part reads the whole table, so a large table's parts are as long as they may be.
            length = count if gravity.is_second_order else 1 + PART_VALUES // gravity.effects.size
        self.parts = slices(count, min(length, MOST_TOGETHER))
        self._targets = _Targets(gravity, self.parts, rng)
        self._may_settle = rng is not None and gravity.balances is None
        self._shared: np.ndarray | None = None
        if gravity.cells is not None and rng:  # The draws swap their totals, in place of new ones.
            self._shared = np.hstack([self._drawn(at) for at in self.parts])
            self._orders = rng.permuted(np.tile(np.arange(count), (self._sweeps, 2, 1)), axis=-1)
        if gravity.balances is not None:
            out, back = (x - np.diagonal(self.weights, 0, -2, -1)[:, None] for x in self._sums)
            noise = rng.standard_normal((len(mean), count, mean.shape[1])) if rng else 0.0
            spread = ratio(1, np.sqrt(gravity.balances))[:, None]
            self._balances = ratio(out, back, 1) * np.exp(noise * spread)

    def means_in(self, mask: np.ndarray) -> np.ndarray:
        least = float(np.finfo(self.dtype).tiny) * 1e12  # Subnormal numbers are very slow.
        mask = mask.reshape(self.gravity.mean.shape)

        def cells(at: Rows) -> np.ndarray:
            return np.maximum(self.gravity.mean[at] / self.unit, least) * mask[at]

        return by_blocks(cells, mask.shape, np.empty(mask.shape, self.dtype))

    def _drawn(self, at: slice) -> np.ndarray:
        return (self._targets(at) / self._growth).astype(self.dtype, copy=False)

    def _by_sweep(self, at: slice) -> Iterator[Sequence[np.ndarray]]:
        """The rows' and the columns' totals over the regression's, for each sweep."""
        sent, received = self._sums
        if self._shared is not None:
            sides = np.split(self._shared, [sent.shape[-1]], axis=-1)
            for orders in self._orders[..., at]:
                yield [x[:, order] for x, order in zip(sides, orders, strict=True)]
            return
        by_row, by_column = np.split(self._drawn(at), [sent.shape[-1]], axis=-1)
        if self.gravity.cells is None and self.gravity.balances is None:
            by_column = by_column * ((by_row @ sent.mT) / (by_column @ received.mT))
        yield from [(by_row, by_column)] * self._sweeps

    def factors(self, at: slice) -> Factors:
        """Of these draws, by sweeps of iterative proportional fitting."""
        gravity, tables, (sent, received) = self.gravity, self.weights, self._sums
        if self._own_costs:
            tables = _moved(tables, gravity.slopes, self.moves[at])
        stay = np.diagonal(tables, 0, -2, -1).reshape(len(tables), -1, min(tables.shape[-2:]))
        tightness = np.sqrt(gravity.precisions[:, None, : sent.shape[-1]])
        for sweep, (by_row, by_column) in enumerate(self._by_sweep(at)):
            if not sweep:
                rows, columns, out = by_row, np.ones_like(by_column), sent
            back = _times(rows, tables)
            found = _towards(by_column, back, received)
            if gravity.balances is not None:
                now = ratio(rows * (out - stay * columns), columns * (back - stay * rows), 1)
                balanced = columns * np.sqrt(ratio(now, self._balances[:, at], 1).clip(1e-2, 1e2))
                found = np.where(gravity.balances[:, None] > 0, balanced, found).astype(self.dtype)
            out = _times(columns := found, tables.mT)
            rows, before = _towards(by_row, out, sent), rows
            if self._may_settle:
                change = ratio(rows[:, :WATCHED], before[:, :WATCHED], 1) - 1
                if abs(change * tightness).max() < SETTLED:
                    break
        return Factors(rows, columns, out)
