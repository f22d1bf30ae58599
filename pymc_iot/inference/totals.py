"""Draw a gravity model's effects, by drawing each place's totals and scaling the table to them."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pymc_iot.backend.batches import CACHED_VALUES
from pymc_iot.gravity.blocks import Rows, by_blocks, ratio
from pymc_iot.gravity.effects import zero_sum
from pymc_iot.inference.gravity_posterior import Gravity

SWEEPS, FEWEST_SWEEPS = 12, 2
MOST_WORK = 2e10
"""Sweeps times draws times cells."""
MOST_KEPT = 5_000_000
"""Up to about this many draws times cells, each draw is scaled with its own cost."""
SCALED_TOGETHER = 250
"""So few draws stay in the processor's cache through all their sweeps."""
GRID = np.sinh(np.linspace(-3.5, 3.5, 281))


def _log_factors(gravity: Gravity, count: int, rng: np.random.Generator | None) -> np.ndarray:
    """Each place's log total less the regression's: (strata, draws, places), or else its mode.

    The density is a gamma likelihood times the effect's prior, which is all that an empty row has.
    """
    precision, prior = gravity.precisions, gravity.spread**-2
    mode = np.zeros(precision.shape)
    for _ in range(100):
        effects = zero_sum(gravity.effects + mode, gravity.mean.shape[1])
        curvature = precision * np.exp(mode) + prior
        mode += ((-precision * np.expm1(mode) - prior * effects) / curvature).clip(-1, 1)
    if rng is None:
        return mode[:, None]
    found = np.empty((*mode.shape, count), np.float32 if gravity.is_second_order else float)
    # Where the prior is next to nothing beside the likelihood, the total is a gamma variable.
    for at in zip(*np.nonzero(plain := curvature > 30 * prior), strict=True):
        found[at] = mode[at] + np.log(rng.standard_gamma(curvature[at], count) / curvature[at])
    for at in zip(*np.nonzero(~plain), strict=True):
        steps = GRID / np.sqrt(curvature[at])
        logp = precision[at] * (steps - np.exp(mode[at]) * np.expm1(steps.clip(max=50)))
        density = np.exp(logp - prior * steps * (effects[at] + steps / 2))
        below = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(GRID)))
        found[at] = mode[at] + np.interp(rng.random(count) * below[-1], below, steps)
    return np.ascontiguousarray(found.mT)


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
    """Factors on the regression's rows and columns, for each row of `moves` in the coordinates.

    Poisson totals are drawn afresh in each sweep, which makes the sweeps a Gibbs sampler. A
    quasi-likelihood's are independent, so they are drawn once. With no `rng`, they are the modes.
    """

    def __init__(
        self, gravity: Gravity, moves: np.ndarray, rng: np.random.Generator | None, threads: int = 1
    ) -> None:
        self.gravity, self.moves, mean = gravity, moves, gravity.mean
        self.dtype = np.float32 if gravity.is_second_order and rng else np.float64
        self.unit = (
            gravity.table.counted.reshape(mean.shape).sum(axis=(1, 2), keepdims=True)
            / mean.shape[1]
        )
        weights = self._cells(self._seen)
        sent, received = (weights.sum(x, float).astype(self.dtype)[:, None] for x in (2, 1))
        targets = np.exp(_log_factors(gravity, len(moves), rng), dtype=self.dtype)
        is_exact = not gravity.is_second_order and mean.size * len(moves) <= 3 * MOST_KEPT
        if not is_exact:
            targets *= np.exp(-gravity.usual_growth(moves))[:, None]
        by_row, by_column = np.split(targets, [mean.shape[1]], axis=-1)
        is_counts, balances = gravity.cells is not None, gravity.balances
        if balances is not None:
            stay = np.diagonal(weights, axis1=-2, axis2=-1)[:, None]
            usual = ratio(sent - stay, received - stay, 1)
            noise = rng.standard_normal(by_row.shape) if rng else 0.0
            wanted = usual * np.exp(noise * ratio(1, np.sqrt(balances))[:, None])
        elif not is_counts:
            by_column = by_column * ((by_row @ sent.mT) / (by_column @ received.mT))
        sweeps = int(np.clip(MOST_WORK / mean.size / len(moves), FEWEST_SWEEPS, SWEEPS))

        def scaled(at: slice) -> tuple[np.ndarray, ...]:
            """These draws' factors on the rows and on the columns, and their rows' sums."""
            tables = _moved(weights, gravity.slopes, moves[at]) if is_exact else weights
            stay = np.diagonal(tables, 0, -2, -1).reshape(len(mean), -1, min(mean.shape[1:]))
            targets = by_row[:, at], by_column[:, at]
            rows, columns, out = targets[0], np.ones_like(targets[1]), sent
            for _ in range(sweeps):
                if is_counts and rng:
                    first, second = (x[:, rng.permutation(len(moves))] for x in targets)
                    targets = first, second
                back = _times(rows, tables)
                found = _towards(targets[1], back, received)
                if balances is not None:
                    now = ratio(rows * (out - stay * columns), columns * (back - stay * rows), 1)
                    balanced = columns * np.sqrt(ratio(now, wanted[:, at], 1).clip(1e-2, 1e2))
                    found = np.where(balances[:, None] > 0, balanced, found).astype(self.dtype)
                out = _times(columns := found, tables.mT)
                rows = _towards(targets[0], out, sent)
            return rows, columns, out

        length = SCALED_TOGETHER
        if is_counts or gravity.is_second_order:  # Counts swap their targets among all the draws.
            length = len(moves)
        elif is_exact:
            length = min(length, 1 + CACHED_VALUES // mean.size)
        with ThreadPoolExecutor(threads) as pool:
            parts = pool.map(scaled, (slice(k, k + length) for k in range(0, len(moves), length)))
            self.rows, self.columns, self._out = map(np.hstack, zip(*parts, strict=True))
        self._weights = weights if gravity.is_second_order and not gravity.table.has_gaps else None

    @property
    def _seen(self) -> np.ndarray:
        return self.gravity.table.seen.reshape(self.gravity.mean.shape)

    def _cells(self, mask: np.ndarray) -> np.ndarray:
        least = float(np.finfo(self.dtype).tiny) * 1e12  # Subnormal numbers are very slow.

        def cells(at: Rows) -> np.ndarray:
            return np.maximum(self.gravity.mean[at] / self.unit, least) * mask[at]

        return by_blocks(cells, mask.shape, np.empty(mask.shape, self.dtype))

    def _by_draw(self, values: np.ndarray) -> np.ndarray:
        strata = self.gravity.table.seen.shape[:-2]
        return values.swapaxes(0, 1).reshape(len(self.moves), *strata, *values.shape[2:])

    def effects(self) -> dict[str, np.ndarray]:
        """The model's variables, with a leading axis of draws."""
        gravity = self.gravity
        effects = np.einsum("dk,ksn->sdn", self.moves, gravity.effect_slopes)
        effects += gravity.effects[:, None]
        a, b = np.split(effects, [self.rows.shape[-1]], axis=-1)
        level = np.zeros(a.shape[:-1])
        for side, factors in ((a, self.rows), (b, self.columns)):
            side += np.log(factors)
            level += (centre := side.mean(axis=-1))
            side -= centre[..., None]
        found = {"origin_effect": a, "destination_effect": b, "intercept": level}
        return {name: self._by_draw(x) for name, x in found.items()}

    def margins(self) -> dict[str, np.ndarray]:
        """The shares and the total, to second order in the cost, with no exponentials."""
        cells, out = self._weights, self._out
        if cells is None:
            cells = self._cells(self.gravity.table.present.reshape(self.gravity.mean.shape))
            out = self.columns @ cells.mT
        growth = np.exp(self.gravity.growth(self.moves), dtype=self.dtype)
        p = (self.rows * out * growth[..., : out.shape[-1]]).astype(float)
        q = (self.columns * (self.rows @ cells) * growth[..., out.shape[-1] :]).astype(float)
        total = p.sum(axis=-1) * self.unit[..., 0]
        for shares in (p, q):
            shares /= shares.sum(axis=-1, keepdims=True)
        return {"p": self._by_draw(p), "q": self._by_draw(q), "total": self._by_draw(total)}
