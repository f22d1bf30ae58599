"""Origin, destination and pair effects, fitted without ever forming their design matrix.

Tables here have the shape (strata, origins, destinations). Effects, and sums, have origins and
then destinations along their last axis.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from pymc_iot.kernels.blocks import (
    LARGE,
    WHOLE,
    Rows,
    by_blocks,
    each_block,
    joined_margins,
    margins_of,
    row_blocks,
)

type Pooling = Callable[[np.ndarray], np.ndarray]
"""Sums the cells that share a pair effect, over the axis of strata."""

TOLERANCE = 1e-9
MOST_STEPS = 2000
MOST_SCALINGS, STALL = 100, 8
FIRST_PATIENCE, PATIENCE = 5, 12
"""A large solve that takes more steps than these gets its first preconditioner, or a new one."""


def ratio(top: np.ndarray | float, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, float(otherwise)), where=bottom > 0)


def scaling(means: np.ndarray, sums: np.ndarray, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Sinkhorn's factors for rows and for columns, which bring the means' sums towards these."""
    outflows, inflows = sums[:, : means.shape[1], None], sums[:, None, means.shape[1] :]
    rows, columns = np.ones(outflows.shape), np.ones(inflows.shape)

    def sweep(at: Rows) -> np.ndarray:
        rows[at] = ratio(outflows[at], means[at] @ columns.mT, 1.0)
        return rows[at].mT @ means[at]

    for _ in range(sweeps):
        columns = ratio(inflows, np.sum(each_block(sweep, row_blocks(means.shape)), axis=0), 1.0)
    return rows, columns


def balancing(means: np.ndarray, flows: np.ndarray, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """`scaling`, towards the flows' sums."""
    return scaling(means, margins_of(flows.__getitem__, [WHOLE]), sweeps)


def in_cells(effects: np.ndarray, origins: int, at: Rows = WHOLE) -> np.ndarray:
    return effects[..., :origins, None][at] + effects[..., None, origins:]


def crossed(weights: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """For a stack of effects, each place's weighted sum of those at the other end."""
    # A large table takes a few effects faster one at a time.
    singly = weights[0].size > LARGE and len(effects) < 6
    stack = np.ascontiguousarray(effects[:, :, None] if singly else effects.swapaxes(0, 1))
    rows, columns = np.split(stack, [weights.shape[1]], axis=-1)

    def both(at: Rows) -> tuple[np.ndarray, np.ndarray]:
        return columns @ weights[at].mT, rows[..., at[1]] @ weights[at]

    found = joined_margins(each_block(both, row_blocks(weights.shape)))
    return found[:, :, 0] if singly else found.swapaxes(0, 1)


class Schur:
    """Solves the effects' normal equations roughly, by a Cholesky factor in single precision.

    Where flows are local, whole regions are only loosely tied, and plain iterations take hundreds
    of steps. The factor still serves when the weights have changed a little.
    """

    def __init__(self, weights: np.ndarray, sums: np.ndarray, factors: np.ndarray | float) -> None:
        rows, columns = np.split(ratio(factors, np.sqrt(sums)), [weights.shape[1]], axis=-1)

        def scaled(at: Rows) -> np.ndarray:
            # Subnormal products are slow.
            return np.maximum(weights[at] * rows[..., None][at] * columns[:, None], 1e-12)

        self.cross = by_blocks(scaled, weights.shape, np.empty(weights.shape, np.float32))
        self.factors = []
        for cross in self.cross:
            left = linalg.blas.ssyrk(-1.0, cross.T)
            left[np.diag_indices_from(left)] += 1 + 1e-4
            self.factors.append(linalg.cholesky(left, overwrite_a=True, check_finite=False))

    def __call__(self, left: np.ndarray, sums: np.ndarray) -> np.ndarray:
        scales = ratio(1, np.sqrt(sums))
        found = left * scales
        for index in np.ndindex(found.shape[:2]):
            cross, factor = self.cross[index[1]], self.factors[index[1]]
            if size := np.abs(found[index]).max():
                a, b = np.split((found[index] / size).astype(np.float32), [len(cross)])
                b = linalg.blas.strsv(factor, linalg.blas.strsv(factor, b - a @ cross, trans=1))
                found[index] = size * np.concatenate([a - cross @ b, b])
        return found * scales


class Effects:
    """Weighted least squares on the effects, by conjugate gradients.

    `sums` are the weights' own, if known, and `schur` comes from an earlier solve like this one.
    With `factors`, the weights are taken with their rows and columns multiplied by those.
    """

    def __init__(
        self,
        weights: np.ndarray,
        pooling: Pooling | None = None,
        sums: np.ndarray | None = None,
        schur: Schur | None = None,
        factors: np.ndarray | float = 1.0,
    ) -> None:
        self.weights, self.pooling, self.origins = weights, pooling, weights.shape[1]
        self.sums = self.diagonal = self._sums(weights) if sums is None else sums
        self.schur, self.factors = schur, factors
        if pooling is not None:
            self.pooled = pooling(weights)
            left = self.sums - self._sums(weights * ratio(weights, self.pooled))
            self.diagonal = np.maximum(left, 1e-6 * self.sums)

    @staticmethod
    def _sums(cells: np.ndarray) -> np.ndarray:
        return np.concatenate([cells.sum(axis=-1), cells.sum(axis=-2)], axis=-1)

    def _pair_means(self, weighted: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.pooling is None else ratio(self.pooling(weighted), self.pooled)

    def normal(self, effects: np.ndarray) -> np.ndarray:
        """The weighted sums of each of a stack of effects."""
        if self.pooling is None:
            return self.sums * effects + self.factors * crossed(
                self.weights, self.factors * effects
            )
        cells = in_cells(effects, self.origins)
        return self._sums(self.weights * (cells - self._pair_means(self.weights * cells)))

    def from_sums(
        self, left: np.ndarray, negligible: np.ndarray, most_steps: int = MOST_STEPS
    ) -> np.ndarray:
        """The reverse of `normal`, to within errors in the sums of about `negligible`."""

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (a * b).sum(axis=(1, 2), keepdims=True)

        may_factor = self.pooling is None and self.weights[0].size > LARGE
        enough = dot(negligible, ratio(negligible, self.diagonal))
        effects, direction, size = np.zeros(left.shape), np.zeros(()), np.full((), np.inf)
        patience = PATIENCE if self.schur else FIRST_PATIENCE
        for step in range(most_steps):
            scaled = ratio(left, self.diagonal)
            if not (going := dot(left, scaled) > enough).any():
                break
            if may_factor and step == patience:
                self.schur = None  # The old one goes before the new one is made.
                self.schur, size = Schur(self.weights, self.sums, self.factors), np.full((), np.inf)
            scaled = scaled if self.schur is None else self.schur(left * going, self.sums)
            size, earlier = dot(left, scaled), size
            direction = scaled + ratio(size, earlier) * direction
            moved = self.normal(direction)
            length = ratio(size * going, dot(direction, moved))
            effects, left = effects + length * direction, left - length * moved
        return effects

    def solve(self, weighted: np.ndarray) -> np.ndarray:
        """The effects that best fit each of a stack of tables, given those times the weights."""
        left = self._sums(weighted - self.weights * self._pair_means(weighted))
        return self.from_sums(left, TOLERANCE * self._sums(np.abs(weighted)))

    def fitted(self, weighted: np.ndarray) -> np.ndarray:
        """What `solve` finds, in each cell, with any pair effects."""
        cells = in_cells(self.solve(weighted), self.origins)
        return cells + self._pair_means(weighted - self.weights * cells)


class Scaler:
    """Scales tables to given sums by Newton's method. Each solve speeds the next one like it."""

    def __init__(self) -> None:
        self.schur: Schur | None = None

    @np.errstate(all="ignore")
    def __call__(self, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
        """The logs of the factors that `cells` still lacks, or None if there are none."""
        rows, columns = scaling(cells, wanted, 2)
        factors = np.hstack([rows[..., 0], columns[:, 0]])
        sums = factors * crossed(cells, factors[None])[0]
        errors: list[float] = []
        for _ in range(MOST_SCALINGS):
            errors.append(np.abs(left := wanted - sums).sum())
            # Where no table has these sums, the error stops falling.
            if not errors[-1] < (0.99 * errors[-STALL] if len(errors) >= STALL else np.inf):
                return None
            if (np.abs(left) <= 1e-7 * wanted + 1e-13 * wanted.max()).all():
                return np.log(factors)
            solver, self.schur = Effects(cells, None, sums, self.schur, factors), None
            step = solver.from_sums(left[None], 1e-2 * left[None], 3 * PATIENCE)[0]
            total, self.schur = sums.sum(), solver.schur
            for length in min(1, 5 / np.abs(step).max(initial=1)) / 2 ** np.arange(20):
                moved = factors * np.exp(length * step)
                sums = moved * crossed(cells, moved[None])[0]
                grown = (sums.sum() - total) / 2
                if length * np.abs(step).max() < 0.1 or grown < length * np.vdot(wanted, step):
                    break
            factors = moved
            if np.abs(step).max() > 1:  # Newton's method lowers a sum by only a factor of e.
                for side in np.s_[: cells.shape[1]], np.s_[cells.shape[1] :]:
                    factors[:, side] *= ratio(wanted, sums, 1)[:, side]
                    sums = factors * crossed(cells, factors[None])[0]
        return None
