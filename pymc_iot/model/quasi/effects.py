"""Origin, destination and pair effects, fitted without ever forming their design matrix.

Arrays here have the shape (strata, origins, destinations).
"""

from collections.abc import Callable

import numpy as np

type Pooling = Callable[[np.ndarray], np.ndarray]
"""Sums the cells that share a pair effect, over the axis of strata."""

TOLERANCE = 1e-9
MOST_STEPS = 2000


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, float(otherwise)), where=bottom > 0)


def balancing(means: np.ndarray, flows: np.ndarray, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors for rows and for columns that bring the means' sums towards the flows'."""
    outflows, inflows = flows.sum(axis=2, keepdims=True), flows.sum(axis=1, keepdims=True)
    columns = np.ones(inflows.shape)
    for _ in range(sweeps):
        rows = ratio(outflows, means @ columns.mT, 1.0)
        columns = ratio(inflows, rows.mT @ means, 1.0)
    return rows, columns


class Effects:
    """Weighted least squares on the effects, by conjugate gradients."""

    def __init__(self, weights: np.ndarray, pooling: Pooling | None = None) -> None:
        self.weights, self.pooling, self.origins = weights, pooling, weights.shape[1]
        self.sums = self.diagonal = self._sums(weights)
        if pooling is not None:
            self.pooled = pooling(weights)
            left = self.sums - self._sums(weights * ratio(weights, self.pooled))
            self.diagonal = np.maximum(left, 1e-6 * self.sums)

    @staticmethod
    def _sums(cells: np.ndarray) -> np.ndarray:
        return np.concatenate([cells.sum(axis=-1), cells.sum(axis=-2)], axis=-1)

    def _cells(self, effects: np.ndarray) -> np.ndarray:
        return effects[..., : self.origins, None] + effects[..., None, self.origins :]

    def _pair_means(self, weighted: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.pooling is None else ratio(self.pooling(weighted), self.pooled)

    def _normal(self, effects: np.ndarray) -> np.ndarray:
        if self.pooling is not None:
            cells = self._cells(effects)
            return self._sums(self.weights * (cells - self._pair_means(self.weights * cells)))
        rows, columns = np.split(effects.swapaxes(0, 1), [self.origins], axis=-1)
        crossed = np.concatenate([columns @ self.weights.mT, rows @ self.weights], axis=-1)
        return self.sums * effects + crossed.swapaxes(0, 1)

    def fitted(self, weighted: np.ndarray) -> np.ndarray:
        """The effects that best fit each of a stack of tables, given those times the weights."""

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (a * b).sum(axis=(1, 2), keepdims=True)

        scale = self._sums(np.abs(weighted))
        enough = TOLERANCE**2 * dot(scale, ratio(scale, self.diagonal))
        left = self._sums(weighted - self.weights * self._pair_means(weighted))
        effects, direction, size = np.zeros(left.shape), np.zeros(()), np.full((), np.inf)
        for _ in range(MOST_STEPS):
            scaled = ratio(left, self.diagonal)
            size, earlier = dot(left, scaled), size
            if not (going := size > enough).any():
                break
            direction = scaled + ratio(size, earlier) * direction
            moved = self._normal(direction)
            length = ratio(size * going, dot(direction, moved))
            effects, left = effects + length * direction, left - length * moved
        cells = self._cells(effects)
        return (
            cells
            if self.pooling is None
            else cells + self._pair_means(weighted - self.weights * cells)
        )
