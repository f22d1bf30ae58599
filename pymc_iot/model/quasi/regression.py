"""The Poisson regression (PPML) of a table on a cost, and how far each pair sways it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_iot.kernels.blocks import (
    WHOLE,
    Rows,
    by_blocks,
    each_block,
    joined_margins,
    margins_of,
    row_blocks,
)
from pymc_iot.model.pairs import Pairs
from pymc_iot.model.quasi.effects import (
    FIRST_PATIENCE,
    TOLERANCE,
    Effects,
    Pooling,
    Schur,
    in_cells,
    ratio,
    scaling,
)
from pymc_iot.model.quasi.linearised import Linearised

MOST_STEPS = 100
NEGLIGIBLE = 1e-9
LEAST_LEVERAGE, MOST_LEVERAGE = 1e-3, 0.9
STARTING_PLACES = 120
SAMPLED_CELLS = 30_000
ROUGHLY = 1e-2
RIDGE = 0.25
"""The share of the prior's weight that keeps the search finite. `estimate` takes it out again."""


class NotConvergedError(ArithmeticError):
    """The regression has no estimate that Newton's method could find."""


class Regression:
    """Fits ``log mean = effects - cost(point)`` to the `seen` cells of a stack of tables.

    The point moves from `start` along the columns of `directions` alone. A large table is worked
    on in blocks of rows, so that only `weights` is held whole.

    Attributes
    ----------
    weights : ndarray
        The mean in the seen cells, and zero elsewhere.
    effects, effect_slopes : ndarray
        Origins' and then destinations', and how they take up each of the cost's slopes.
    basis, unseen : ndarray
        Columns that span the directions which the cells inform, scaled to an information of 1,
        and those which they do not.
    """

    def __init__(
        self,
        flows: np.ndarray,
        seen: np.ndarray,
        cost: Linearised | _Covariates,
        pooling: Pooling | None = None,
        start: np.ndarray | None = None,
        directions: np.ndarray | None = None,
    ) -> None:
        self.seen, self.cost, self.pooling = seen, cost, pooling
        self._blocks = row_blocks(flows.shape) if pooling is None and cost.is_linear else [WHOLE]
        self._given, self._origins, self.is_large = flows, flows.shape[1], len(self._blocks) > 1
        # A trace of flow in every cell keeps the effects of empty rows finite.
        self._trace = 1e-4 * flows[flows > 0].min() / flows.shape[-1]
        self._totals = margins_of(self._flows, self._blocks)
        self.point = np.zeros(cost.size) if start is None else start.copy()
        self.directions = np.eye(cost.size) if directions is None else directions
        self.effects = np.full(self._totals.shape, np.log(flows.mean()) / 2)
        self.effect_slopes = np.zeros((cost.size, *self._totals.shape))
        self.weights, self._of_pairs = np.zeros(flows.shape), np.zeros(())
        self._schur: Schur | None = None
        with np.errstate(all="ignore"):
            if self.is_large and cost.size:
                self._start_from_largest()
            self._fill(self.point, self.effects, self._of_pairs)
            if not any(self._step(first=k == 0) for k in range(MOST_STEPS)):
                raise NotConvergedError
        self._schur = None

    def _start_from_largest(self) -> None:
        """The largest places alone give nearly the answer, for next to nothing."""
        sizes = np.split(self._totals.sum(axis=0), [self._origins])
        rows, columns = np.ix_(*(np.argsort(-x)[:STARTING_PLACES] for x in sizes))
        flows, seen, slopes = (
            x[..., rows, columns] for x in (self._given, self.seen, self.cost.slopes(self.point))
        )
        cost = _Covariates(slopes, self.cost(0 * self.point, (..., rows, columns)))
        if (flows * seen).any(axis=(1, 2)).all():
            with suppress(NotConvergedError):
                self.point = Regression(flows, seen, cost, None, self.point, self.directions).point

    def _flows(self, at: Rows) -> np.ndarray:
        return (self._given[at] + self._trace) * self.seen[at]

    def _errors(self, at: Rows) -> np.ndarray:
        return self._flows(at) - self.weights[at]

    def _mean(self, at: Rows, point: np.ndarray, effects: np.ndarray, pairs: Any) -> np.ndarray:
        logs = in_cells(effects, self._origins, at)
        logs -= self.cost(point, at) if self.pooling is None else self.cost(point, at) - pairs
        return np.exp(logs, out=logs)

    def _fill(self, *state: Any) -> None:
        def fill(at: Rows) -> None:
            np.multiply(self._mean(at, *state), self.seen[at], out=self.weights[at])

        each_block(fill, self._blocks)

    def _balance(self, sweeps: int) -> None:
        for _ in range(1 if self.pooling is None else 5):
            rows, columns = scaling(self.weights, self._totals, sweeps)
            self.effects = self.effects + np.log(np.hstack([rows[..., 0], columns[:, 0]]))
            self.weights *= rows
            self.weights *= columns
            if self.pooling is not None:
                factors = ratio(self.pooling(self._flows(WHOLE)), self.pooling(self.weights), 1)
                self.weights *= factors
                self._of_pairs = self._of_pairs + np.log(factors)

    def _take_up(self, first: bool) -> tuple[np.ndarray, np.ndarray]:
        """Fit effects to the slopes and to the errors. Returns those, and any of pairs."""

        def sums(at: Rows) -> tuple[np.ndarray, ...]:
            weighted = (raw := self._raw[at]) * self.weights[at]
            parts = (weighted, self.weights[at][None])
            margins = (np.concatenate([x.sum(axis) for x in parts]) for axis in (-1, -2))
            return *margins, np.einsum("ksij,ksij->k", weighted, raw)

        parts = each_block(sums, self._blocks)
        found, sizes = joined_margins(parts), np.sqrt(sum(x[2] for x in parts))
        if not np.isfinite(found).all():
            raise NotConvergedError
        self._sizes, self._total = sizes, found[-1].sum() / 2
        solver = Effects(self.weights, self.pooling, found[-1].copy(), self._schur)
        found[-1], self._schur = self._totals - found[-1], None
        if self.pooling is not None:
            weighted = np.concatenate([self._raw * self.weights, self._errors(WHOLE)[None]])
            return 0 * found, solver.fitted(weighted)
        scale = np.append(sizes / np.sqrt(self._total), 1)[:, None, None] * solver.sums
        if not self.is_large:
            return solver.from_sums(found, TOLERANCE * scale), np.zeros(len(found))
        # A rough Newton step is enough, and the slopes' effects improve from step to step.
        start = np.concatenate([self.effect_slopes, 0 * found[-1:]])
        found -= 0 if first else solver.normal(start)
        negligible = np.maximum(ROUGHLY * np.abs(found), 1e-8 * scale)
        # The weights are about to change too much for a preconditioner to be worth making.
        start += solver.from_sums(found, negligible, *[FIRST_PATIENCE] * first)
        self._schur = solver.schur
        return start, np.zeros(len(found))

    def _slopes(self, at: Rows) -> np.ndarray:
        """Of the cost, less what the effects can take up."""
        if self.pooling is not None:
            return self._raw - self._taken[:-1]
        return self._raw[at] - in_cells(self.effect_slopes, self._origins, at)

    def _moments(self, at: Rows) -> tuple[np.ndarray, ...]:
        errors = self._errors(at).ravel()
        flat = self._slopes(at).reshape(self.cost.size, errors.size)
        return (flat * self.weights[at].ravel()) @ flat.T, -(flat @ errors), errors @ errors

    def _step(self, first: bool) -> bool:
        """Scale, then take a Newton step. Returns whether it was already at the optimum."""
        self._balance(5 if first or not self.is_large else 2)
        self._raw = self.cost.slopes(self.point)
        taken, self._taken = self._take_up(first)
        self.effect_slopes = taken[:-1]
        moments = zip(*each_block(self._moments, self._blocks), strict=True)
        self.information, self.score, squares = (np.sum(x, axis=0) for x in moments)
        self._split(self._sizes)

        dispersion = squares / self._total
        ridge, along = RIDGE * dispersion + 1e-12 * self._total, self.directions
        curvature = along.T @ (self.information + ridge * np.eye(self.cost.size)) @ along
        step = along @ np.linalg.solve(curvature, along.T @ (self.score - ridge * self.point))
        moves = [x[-1] + np.tensordot(step, x[:-1], 1) for x in (taken, self._taken)]
        for length in 0.5 ** np.arange(30):
            point, (effects, pairs) = self.point + length * step, (length * x for x in moves)
            gain = self._gain(point, effects, pairs)
            gain -= ridge * (point @ point - self.point @ self.point) / 2
            if gain > 0:
                break
        else:
            return not (first and self.is_large)
        # A gain of half the dispersion is a move of about one standard error.
        if gain < 1e-7 * dispersion + 1e-14 * self._total:
            return not (first and self.is_large)
        self.point, self.effects = point, self.effects + effects
        self._of_pairs = self._of_pairs + pairs
        self._fill(self.point, self.effects, self._of_pairs)
        # After so small a step, another pass over a large table would only confirm it.
        if self.is_large and not first and gain < 1e-2 * dispersion and np.abs(effects).max() < 0.1:
            self.score -= self.information @ (length * step)
            return True
        return False

    def _gain(self, point: np.ndarray, effects: np.ndarray, pairs: np.ndarray) -> float:
        """In the log-likelihood, from moving to this point and adding these effects."""

        def gain(at: Rows) -> float:
            shift = in_cells(effects, self._origins, at)
            if self.is_large:
                shift -= np.einsum("k,k...->...", point - self.point, self._raw[at])
            else:
                shift += pairs + self.cost(self.point) - self.cost(point)
            shift[~self.seen[at]] = 0
            if not (largest := max(shift.max(), -shift.min())) < 10:
                return -np.inf
            # Late steps are small enough for a series, which is much the faster.
            bend = shift * shift * (0.5 + shift / 6) if largest < 0.1 else np.expm1(shift) - shift
            return float(np.vdot(self._errors(at), shift) - np.vdot(self.weights[at], bend))

        return sum(each_block(gain, self._blocks))

    def _split(self, sizes: np.ndarray) -> None:
        along = self.directions
        along = along / np.linalg.norm(along.T * sizes, axis=1).clip(
            1e-6 * sizes.max(initial=1e-100)
        )
        shares, axes = np.linalg.eigh(along.T @ self.information @ along)
        informed = shares > NEGLIGIBLE
        self.basis = along @ axes[:, informed] / np.sqrt(shares[informed])
        self.unseen = np.linalg.qr(along @ axes[:, ~informed])[0]

    @property
    def estimate(self) -> np.ndarray:
        return self.point + self.basis @ (self.basis.T @ self.score)

    @cached_property
    def mean(self) -> np.ndarray:
        """In every cell, seen or not."""
        state = self.point, self.effects, self._of_pairs
        if not self.is_large:
            return self._mean(WHOLE, *state)
        return by_blocks(lambda at: self._mean(at, *state), self.weights.shape)

    @cached_property
    def slopes(self) -> np.ndarray:
        return self._slopes(WHOLE)

    def bending(self) -> np.ndarray:
        """The mean square of the slopes along each of `basis`, over each place's flows."""

        def squares(at: Rows) -> np.ndarray:
            return np.tensordot(self.basis.T, self._slopes(at), 1) ** 2 * self.weights[at]

        return ratio(margins_of(squares, self._blocks), self._totals)

    def _through(self, weights: np.ndarray, ends: list[np.ndarray]) -> list[np.ndarray]:
        """Each cell's hold on its row's effect, and on its column's, given one over their sums."""
        return [weights * (1 - weights * other) for other in ends[::-1]]

    def _at_ends(self, values: np.ndarray, at: Rows) -> list[np.ndarray]:
        return [values[:, : self._origins, None][at], values[:, None, self._origins :]]

    @cached_property
    def _holds(self) -> tuple[np.ndarray, np.ndarray]:
        inverse = ratio(1, margins_of(self.weights.__getitem__, self._blocks))

        def sums(at: Rows) -> tuple[np.ndarray, np.ndarray]:
            rows, columns = self._through(self.weights[at], self._at_ends(inverse, at))
            return rows.sum(axis=2), columns.sum(axis=1)

        return inverse, joined_margins(each_block(sums, self._blocks))

    def _anchors(self, weights: np.ndarray, ends: Callable[..., Any]) -> list[np.ndarray]:
        """How firmly the other cells of its row, and of its column, hold each cell's effects."""
        inverse, holds = map(ends, self._holds)
        own = self._through(weights, inverse)
        return [x + 1e-300 - y + 0.01 * weights for x, y in zip(holds, own, strict=True)]

    def _scaled(self, weights: np.ndarray, ends: Callable[..., Any]) -> np.ndarray:
        """A cell pulls its own margins towards it, which hides this factor of its error."""
        rows, columns = self._anchors(weights, ends)
        return 1 + weights / rows + weights / columns

    def _picked(self, cells: np.ndarray) -> tuple[Any, ...]:
        """For flat positions in the stack: slopes, weights, and a function that gives ends."""
        stratum, row, column = np.unravel_index(cells, self.weights.shape)

        def ends(values: np.ndarray) -> list[np.ndarray]:
            return [values[..., stratum, row], values[..., stratum, self._origins + column]]

        if self.is_large:
            slopes = self._raw[:, stratum % self._raw.shape[1], row, column]
            slopes = slopes - sum(ends(self.effect_slopes))
        else:
            slopes = self.slopes[:, stratum, row, column]
        return slopes, self.weights.ravel()[cells], ends

    def influence(self, pairs: Pairs) -> np.ndarray:
        """For each pair, how far it has moved the estimate along `basis`: a one-step jackknife."""
        by_cell = np.empty((self.basis.shape[1], *pairs.shape))
        swaying = np.zeros(pairs.shape, bool)

        def score(at: Rows) -> None:
            hidden = self._scaled(self.weights[at], partial(self._at_ends, at=at))
            # What stayers' cells hide is mostly the moves' errors, which are counted already.
            np.sqrt(hidden, out=hidden, where=pairs.stayers[at])
            slopes = np.tensordot(self.basis.T, self._slopes(at), 1)
            by_cell[at] = -(slopes * (self._errors(at) * hidden)).sum(axis=1)
            leverage = np.einsum("ksij,ksij,sij->ij", slopes, slopes, self.weights[at] * hidden)
            swaying[at] = leverage > LEAST_LEVERAGE / 2

        _ = self._holds
        each_block(score, self._blocks)
        scores = pairs.summed(by_cell).T
        strata = swaying.size * np.arange(len(self.weights))[:, None]
        for k, cells in pairs.among(np.flatnonzero(swaying)):
            slopes, weights, ends = self._picked((strata + cells).ravel())
            own = self.basis.T @ slopes * np.sqrt(weights * self._scaled(weights, ends))
            if (own**2).sum() > LEAST_LEVERAGE:
                axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
                shares = np.minimum(sizes**2, MOST_LEVERAGE)
                scores[k] += axes @ (shares / (1 - shares) * (scores[k] @ axes))
        return scores

    def _representative(self) -> np.ndarray:
        """The seen cells. Of a large table: the largest, and an even sample of the rest."""
        if not self.is_large:
            return np.flatnonzero(self.seen)
        weights, rng = self.weights.ravel(), np.random.default_rng(0)
        share = min(1, SAMPLED_CELLS / np.count_nonzero(self.seen))
        some = rng.choice(weights.size, int(share * weights.size), replace=False)
        some = some[self.seen.ravel()[some]]
        least = np.quantile(weights[some], 1 - share / 3)
        rest = some[weights[some] <= least][: 2 * SAMPLED_CELLS // 3]
        return np.concatenate([np.flatnonzero(weights > least), rest])

    def left_out(
        self, pairs: Pairs, influence: np.ndarray, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Seen flows, and roughly the mean that each would have had without its own pair."""
        cells = self._representative() if cells is None else cells
        slopes, weights, ends = self._picked(cells)
        moved = self.basis @ influence[pairs.position(cells % self.weights[0].size)].T
        flows = self._given.ravel()[cells]
        errors, anchors = flows + self._trace - weights, self._anchors(weights, ends)
        rows, columns = ((1 - errors / anchor).clip(0.1, 10) for anchor in anchors)
        return flows, weights * rows * columns * np.exp((slopes * moved).sum(axis=0).clip(-2, 2))

    def implied_covariance(self, variance: np.ndarray) -> np.ndarray:
        """Of the estimate along `basis`, if the cells have this variance."""

        def sums(at: Rows) -> tuple[Any, ...]:
            seen = self.seen[at]
            scores = np.tensordot(self.basis.T, self._slopes(at), 1) * np.sqrt(variance[at] * seen)
            apart = scores.reshape(len(scores), seen.size)
            if len(seen) == 1:
                return (found := apart @ apart.T), found, 0.0, 0.0
            together = scores.sum(axis=1).reshape(len(scores), seen[0].size)
            signs, count = np.sign(self._errors(at)).sum(axis=0), seen.sum(axis=0)
            alike = (signs**2 - count).sum(), (count**2 - count).sum()
            return apart @ apart.T, together @ together.T, *alike

        parts = zip(*each_block(sums, self._blocks), strict=True)
        apart, together, alike, compared = (np.sum(x, axis=0) for x in parts)
        # A cell's errors are alike in all strata, to the degree that the table shows.
        persistence = np.sin(np.pi / 2 * ratio(alike, compared).clip(0, 1))
        return persistence * together + (1 - persistence) * apart


class _Covariates:
    """Stands in for `Linearised` where there is no model."""

    is_linear = True

    def __init__(self, values: np.ndarray, at_zero: np.ndarray | float = 0.0) -> None:
        self.values, self.at_zero, self.size = values, at_zero, len(values)

    def __call__(self, point: np.ndarray, at: Any = WHOLE) -> np.ndarray:
        return self.at_zero + np.tensordot(point, self.values[at], 1)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return self.values


def gravity(flows: np.ndarray, seen: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """PPML's mean of every cell. The covariates are stacked on a first axis."""
    centred = covariates - covariates.mean(axis=(1, 2, 3), keepdims=True)
    # On this scale the ridge does next to nothing.
    scaled = 100 * ratio(centred, centred.std(axis=(1, 2, 3), keepdims=True))
    return Regression(flows, seen, _Covariates(scaled)).mean


def gravity_left_out(
    flows: np.ndarray, seen: np.ndarray, covariates: np.ndarray, offset: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """PPML's mean of each seen cell, roughly as it would be without that cell's own pair."""
    scaled = 100 * ratio(covariates, covariates.std(axis=(1, 2, 3), keepdims=True))
    fit = Regression(flows, seen, _Covariates(scaled, offset))
    return fit.left_out(pairs, fit.influence(pairs), np.flatnonzero(seen))[1]
