"""Two-way fixed effects: weighted least squares on a_i + b_j, without a design matrix.

Tables have the shape (strata, origins, destinations). Effects, and sums, have origins and then
destinations along their last axis.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from pymc_iot.gravity.blocks import (
    LARGE,
    WHOLE,
    Rows,
    by_blocks,
    each_block,
    joined_margins,
    margins,
    margins_of,
    ratio,
    row_blocks,
)

type Pooling = Callable[[np.ndarray], np.ndarray]
"""Sums the cells that share a pair effect, over the axis of strata."""

TOLERANCE = 1e-9
MOST_STEPS = 2000
FIRST_PATIENCE, PATIENCE = 5, 12
"""A large solve that takes more steps than these gets its first preconditioner, or a new one."""


def in_cells(effects: np.ndarray, origins: int, at: Rows = WHOLE) -> np.ndarray:
    """a_i + b_j, in some rows."""
    return effects[..., :origins, None][at] + effects[..., None, origins:]


def zero_sum(effects: np.ndarray, origins: int) -> np.ndarray:
    """Each side's effects less their mean."""
    sides = np.split(effects, [origins], axis=-1)
    return np.concatenate([x - x.mean(axis=-1, keepdims=True) for x in sides], axis=-1)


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


def normal_matrix(weights: np.ndarray) -> np.ndarray:
    """The matrix of the effects' normal equations, [[diag(W 1), W], [W', diag(W' 1)]]."""
    sums, origins = margins(weights * 1.0), weights.shape[-2]
    matrix = sums[..., None] * np.eye(sums.shape[-1])
    matrix[..., :origins, origins:], matrix[..., origins:, :origins] = weights, weights.mT
    return matrix


class Schur:
    """A preconditioner: a Cholesky factor of the Schur complement, in single precision.

    Where flows are local, whole regions are only loosely tied, and plain iterations take hundreds
    of steps. The factor still serves when the weights have changed a little. It acts on the normal
    equations scaled to a unit diagonal.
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

    def __call__(self, sums: np.ndarray) -> np.ndarray:
        found = np.zeros(sums.shape)
        for index in np.ndindex(found.shape[:2]):
            cross, factor = self.cross[index[1]], self.factors[index[1]]
            if size := np.abs(sums[index]).max():
                a, b = np.split((sums[index] / size).astype(np.float32), [len(cross)])
                b = linalg.blas.strsv(factor, linalg.blas.strsv(factor, b - a @ cross, trans=1))
                found[index] = size * np.concatenate([a - cross @ b, b])
        return found


class TwoWayEffects:
    """Minimises ``sum w_ij (x_ij - a_i - b_j)**2`` in each stratum, by conjugate gradients.

    Parameters
    ----------
    weights : ndarray, shape (strata, origins, destinations)
    pooling : callable, optional
        Adds an effect for each pair, which strata share.
    sums : ndarray, optional
        The diagonal of the normal equations, if it is known or is more than the weights' sums.
    schur : Schur, optional
        From an earlier solve like this one.
    factors : ndarray, optional
        The weights are taken with their rows and columns multiplied by these.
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
        self.sums = self.diagonal = margins(weights) if sums is None else sums
        self.schur, self.factors = schur, factors
        if pooling is not None:
            self.pooled = pooling(weights)
            left = self.sums - margins(weights * ratio(weights, self.pooled))
            self.diagonal = np.maximum(left, 1e-6 * self.sums)

    def _pair_means(self, weighted: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.pooling is None else ratio(self.pooling(weighted), self.pooled)

    def normal(self, effects: np.ndarray) -> np.ndarray:
        """The normal matrix times each of a stack of effects."""
        if self.pooling is None:
            across = self.factors * crossed(self.weights, self.factors * effects)
            return self.sums * effects + across
        cells = in_cells(effects, self.origins)
        return margins(self.weights * (cells - self._pair_means(self.weights * cells)))

    def from_sums(
        self, sums: np.ndarray, negligible: np.ndarray, most_steps: int = MOST_STEPS
    ) -> np.ndarray:
        """The reverse of `normal`, to within errors in the sums of about `negligible`."""
        # The stack is solved as one system, with a unit diagonal and a tolerance of 1.
        scale = ratio(1, np.sqrt(self.diagonal))
        units = np.linalg.norm(negligible * scale, axis=(1, 2), keepdims=True)
        target = ratio(sums * scale, units).ravel()

        def operator(apply: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            shape = (target.size, target.size)
            return LinearOperator(shape, lambda x: apply(x.reshape(sums.shape)), dtype=float)

        def iterate(start: np.ndarray | None, steps: int) -> tuple[np.ndarray, int]:
            system = operator(lambda x: scale * self.normal(scale * x))
            preconditioner = self.schur and operator(self.schur)
            return cg(system, target, start, rtol=0, atol=1, maxiter=steps, M=preconditioner)

        steps = most_steps
        if self.pooling is None and self.weights[0].size > LARGE:
            steps = min(steps, PATIENCE if self.schur else FIRST_PATIENCE)
        solution, unfinished = iterate(None, steps)
        if unfinished and steps < most_steps:
            self.schur = None  # The old one goes before the new one is made.
            self.schur = Schur(self.weights, self.sums, self.factors)
            solution, _ = iterate(solution, most_steps - steps)
        return solution.reshape(sums.shape) * scale * units

    def solve(self, weighted: np.ndarray) -> np.ndarray:
        """The effects that best fit each of a stack of tables, given those times the weights."""
        sums = margins(weighted - self.weights * self._pair_means(weighted))
        return self.from_sums(sums, TOLERANCE * margins(np.abs(weighted)))

    def fitted(self, weighted: np.ndarray) -> np.ndarray:
        """What `solve` finds, in each cell, with any pair effects."""
        cells = in_cells(self.solve(weighted), self.origins)
        return cells + self._pair_means(weighted - self.weights * cells)


class OneWayEffects(TwoWayEffects):
    """The same with an effect for each "origin" or "destination" alone, or for "neither".

    A stratum's level then stands as the effect of every origin.
    """

    def __init__(self, weights: np.ndarray, constrained: str) -> None:
        super().__init__(weights)
        self.constrained = constrained
        is_origin = np.arange(self.sums.shape[-1]) < self.origins
        self.used = is_origin != (constrained == "destination")

    def from_sums(
        self, sums: np.ndarray, negligible: Any = None, most_steps: int = 0
    ) -> np.ndarray:
        weights = self.sums
        if self.constrained == "neither":
            sums, weights = (x.sum(-1, keepdims=True, where=self.used) for x in (sums, weights))
        return ratio(sums, weights) * self.used


def effects_for(weights: np.ndarray, constrained: str | None) -> TwoWayEffects:
    return TwoWayEffects(weights) if constrained is None else OneWayEffects(weights, constrained)


def effects_solver(cells: np.ndarray, free: np.ndarray | bool = True) -> np.ndarray:
    """The matrix that takes sums over `cells` to least-squares effects, zero where not `free`."""
    return np.linalg.pinv(normal_matrix(cells) * np.outer(free, free), 1e-10, hermitian=True)


def without_effects(
    values: np.ndarray, cells: np.ndarray, free: np.ndarray | bool = True
) -> np.ndarray:
    """`values` less the a_i + b_j that fit them best on `cells`. Leading axes are batches.

    `free` marks the origins and destinations that have an effect, if not all do.
    """
    sums = margins_of(lambda at: np.where(cells[at], values[at], 0.0), row_blocks(values.shape))
    if cells.size > LARGE and free is True:
        stack = sums.reshape(-1, 1, sums.shape[-1])
        rounding = np.broadcast_to(1e-13 * np.abs(stack).max(axis=-1, keepdims=True), stack.shape)
        effects = TwoWayEffects(cells[None] * 1.0).from_sums(stack, rounding).reshape(sums.shape)
    else:  # Thousands of draws may share the one matrix.
        effects = sums @ effects_solver(cells, free)
    return by_blocks(lambda at: values[at] - in_cells(effects, len(cells), at), values.shape)
