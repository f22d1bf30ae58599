"""The Poisson regression of a table on a cost and two-way fixed effects (PPML).

Tables have the shape (strata, origins, destinations). Effects have origins and then destinations
along their last axis. A large table is worked on in blocks of rows.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_iot.gravity.blocks import (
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
from pymc_iot.gravity.effects import (
    FIRST_PATIENCE,
    TOLERANCE,
    OneWayEffects,
    Pooling,
    Schur,
    TwoWayEffects,
    in_cells,
)
from pymc_iot.gravity.scaling import proportional_fit

MOST_STEPS = 200
ABSORBED = 1e-9
"""A direction is not informed if the effects leave less than this share of its information."""
STARTING_PLACES = 120
ROUGHLY = 1e-2
RIDGE = 0.25
"""The penalty on each standardised parameter, in units of the dispersion."""


class NotConvergedError(ArithmeticError):
    """The regression has no estimate that Newton's method could find."""


class CostFunction(Protocol):
    """A cost in log flow, as a function of `size` standardised parameters."""

    size: int
    is_linear: bool

    def __call__(self, point: np.ndarray, at: Any = WHOLE) -> np.ndarray:
        """The cost in some rows, with shape (strata or 1, origins, destinations)."""

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Its derivatives, with the parameters on a first axis."""


class Covariates:
    """The `CostFunction` ``offset + point . values``."""

    is_linear = True

    def __init__(self, values: np.ndarray, offset: np.ndarray | float = 0.0) -> None:
        self.values, self.offset, self.size = values, offset, len(values)

    def __call__(self, point: np.ndarray, at: Any = WHOLE) -> np.ndarray:
        return self.offset + np.tensordot(point, self.values[at], 1)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return self.values


class Unmatched(NamedTuple):
    """The numbers who stayed single, laid out as effects are, with zero where not `seen`."""

    counts: np.ndarray
    seen: np.ndarray


class PoissonFit:
    """What `fit_poisson` finds.

    Attributes
    ----------
    point, effects : ndarray
        The penalised estimate. `estimate` is without the penalty.
    weights : ndarray
        The mean in the seen cells, and zero elsewhere.
    effect_slopes : ndarray
        How the effects follow each parameter, to leave every total as it is.
    score, information : ndarray
        Of the parameters, with the effects profiled out.
    dispersion : float
        The sum of squared residuals over the sum of means.
    basis, uninformed : ndarray
        Columns that span the directions which the cells inform, scaled to an information of 1,
        and those which they do not.
    """

    score: np.ndarray
    information: np.ndarray
    dispersion: float
    basis: np.ndarray
    uninformed: np.ndarray
    raw_slopes: np.ndarray
    pooled_slopes: np.ndarray

    def __init__(
        self,
        flows: np.ndarray,
        seen: np.ndarray,
        cost: CostFunction,
        pooling: Pooling | None,
        unmatched: Unmatched | None,
        constrained: str | None,
    ) -> None:
        self.flows, self.seen, self.cost, self.pooling = flows, seen, cost, pooling
        self.unmatched, self.constrained, self.origins = unmatched, constrained, flows.shape[1]
        plain = pooling is None and unmatched is None and constrained is None and cost.is_linear
        self.blocks = row_blocks(flows.shape) if plain else [WHOLE]
        self.is_large = len(self.blocks) > 1
        # A trace of flow in every cell keeps the effects of empty rows finite.
        self.trace = 1e-4 * flows[flows > 0].min() / flows.shape[-1]
        self.totals = margins_of(self.observed, self.blocks)
        self.point, self.weights = np.zeros(cost.size), np.zeros(flows.shape)
        self.effects = np.full(self.totals.shape, np.log(flows.mean()) / 2)
        self.effect_slopes = np.zeros((cost.size, *self.totals.shape))
        self.pair_effects = np.zeros(())

    def observed(self, at: Rows) -> np.ndarray:
        return (self.flows[at] + self.trace) * self.seen[at]

    def residuals(self, at: Rows) -> np.ndarray:
        return self.observed(at) - self.weights[at]

    def mean_in(self, at: Rows) -> np.ndarray:
        logs = in_cells(self.effects, self.origins, at)
        logs -= self.cost(self.point, at)
        logs += self.pair_effects
        return np.exp(logs, out=logs)

    def slopes_in(self, at: Rows) -> np.ndarray:
        """The cost's slopes, less the effects that fit them best."""
        if self.pooling is not None:
            return self.raw_slopes - self.pooled_slopes
        return self.raw_slopes[at] - in_cells(self.effect_slopes, self.origins, at)

    def singles(self) -> tuple[np.ndarray, np.ndarray]:
        """The means of the numbers unmatched that were seen, and their residuals."""
        if self.unmatched is None:
            return np.zeros(self.totals.shape), np.zeros(self.totals.shape)
        counts, seen = self.unmatched
        means = np.where(seen, np.exp(2 * self.effects), 0)
        return means, (counts + self.trace) * seen - means

    @property
    def estimate(self) -> np.ndarray:
        return self.point + self.basis @ (self.basis.T @ self.score)

    @cached_property
    def mean(self) -> np.ndarray:
        """In every cell, seen or not."""
        if not self.is_large:
            return self.mean_in(WHOLE)
        return by_blocks(self.mean_in, self.weights.shape)

    @cached_property
    def slopes(self) -> np.ndarray:
        return self.slopes_in(WHOLE)

    def slope_variances(self) -> np.ndarray:
        """The mean square of the slopes along each of `basis`, over each place's flows."""

        def squares(at: Rows) -> np.ndarray:
            return np.tensordot(self.basis.T, self.slopes_in(at), 1) ** 2 * self.weights[at]

        return ratio(margins_of(squares, self.blocks), self.totals)


class _Newton:
    """Moves a fit to its optimum, along the columns of `directions` alone."""

    def __init__(self, fit: PoissonFit, directions: np.ndarray) -> None:
        self.fit, self.directions = fit, directions
        self.schur: Schur | None = None
        self._update_weights()

    def _update_weights(self) -> None:
        fit = self.fit

        def update(at: Rows) -> None:
            np.multiply(fit.mean_in(at), fit.seen[at], out=fit.weights[at])

        each_block(update, fit.blocks)

    def _scale_to_totals(self, sweeps: int) -> None:
        fit = self.fit
        if fit.constrained is not None:
            factors = OneWayEffects(fit.weights, fit.constrained).from_sums(fit.totals)
            fit.effects = fit.effects + np.log(np.where(factors > 0, factors, 1))
            return self._update_weights()
        for _ in range(1 if fit.pooling is None else 5):
            rows, columns = proportional_fit(fit.weights, fit.totals, sweeps)
            fit.effects = fit.effects + np.log(np.hstack([rows[..., 0], columns[:, 0]]))
            fit.weights *= rows
            fit.weights *= columns
            if fit.pooling is not None:
                factors = ratio(fit.pooling(fit.observed(WHOLE)), fit.pooling(fit.weights), 1)
                fit.weights *= factors
                fit.pair_effects = fit.pair_effects + np.log(factors)

    def _absorb(self, first: bool) -> tuple[np.ndarray, np.ndarray]:
        """Fit effects to each slope and then to the residuals. Pair effects come apart, by cell."""
        fit = self.fit

        def sums(at: Rows) -> tuple[np.ndarray, ...]:
            weighted = (raw := fit.raw_slopes[at]) * fit.weights[at]
            parts = (weighted, fit.weights[at][None])
            sides = (np.concatenate([x.sum(axis) for x in parts]) for axis in (-1, -2))
            return *sides, np.einsum("ksij,ksij->k", weighted, raw)

        parts = each_block(sums, fit.blocks)
        targets, self.sizes = joined_margins(parts), np.sqrt(sum(x[2] for x in parts))
        singles, single_residuals = fit.singles()
        if not (np.isfinite(targets).all() and np.isfinite(singles).all()):
            raise NotConvergedError
        self.total = targets[-1].sum() / 2
        solver = TwoWayEffects(fit.weights, fit.pooling, targets[-1] + 4 * singles, self.schur)
        solver = OneWayEffects(fit.weights, fit.constrained) if fit.constrained else solver
        targets[-1], self.schur = fit.totals - targets[-1] + 2 * single_residuals, None
        if fit.pooling is not None:
            weighted = np.concatenate([fit.raw_slopes * fit.weights, fit.residuals(WHOLE)[None]])
            return 0 * targets, solver.fitted(weighted)
        scale = np.append(self.sizes / np.sqrt(self.total), 1)[:, None, None] * solver.sums
        if not fit.is_large:
            return solver.from_sums(targets, TOLERANCE * scale), np.zeros(len(targets))
        # A rough Newton step is enough, and the slopes' effects improve from step to step.
        effects = np.concatenate([fit.effect_slopes, 0 * targets[-1:]])
        targets -= 0 if first else solver.normal(effects)
        negligible = np.maximum(ROUGHLY * np.abs(targets), 1e-8 * scale)
        # The weights are about to change too much for a preconditioner to be worth making.
        effects += solver.from_sums(targets, negligible, *[FIRST_PATIENCE] * first)
        self.schur = solver.schur
        return effects, np.zeros(len(targets))

    def _measure(self) -> None:
        """Find the score, the information and the dispersion, and what the cells inform."""
        fit = self.fit

        def moments(at: Rows) -> tuple[np.ndarray, ...]:
            residuals = fit.residuals(at).ravel()
            slopes = fit.slopes_in(at).reshape(fit.cost.size, residuals.size)
            information = (slopes * fit.weights[at].ravel()) @ slopes.T
            return information, -(slopes @ residuals), residuals @ residuals

        parts = zip(*each_block(moments, fit.blocks), strict=True)
        information, score, squares = (np.sum(x, axis=0) for x in parts)
        singles, residuals = (x.ravel() for x in fit.singles())
        slopes = 2 * fit.effect_slopes.reshape(fit.cost.size, singles.size)
        fit.information = information + (slopes * singles) @ slopes.T
        fit.score, fit.dispersion = score + slopes @ residuals, squares / self.total

        lengths = np.linalg.norm(self.directions.T * self.sizes, axis=1)
        along = self.directions / lengths.clip(1e-6 * self.sizes.max(initial=1e-100))
        shares, axes = np.linalg.eigh(along.T @ fit.information @ along)
        informed = shares > ABSORBED
        fit.basis = along @ axes[:, informed] / np.sqrt(shares[informed])
        fit.uninformed = np.linalg.qr(along @ axes[:, ~informed])[0]

    def _gain(self, point: np.ndarray, effects: np.ndarray, pairs: np.ndarray) -> float:
        """In the log-likelihood, from moving to this point and adding these effects."""
        fit = self.fit

        def of_shift(shift: np.ndarray, means: np.ndarray, residuals: np.ndarray) -> float:
            if not (largest := max(shift.max(), -shift.min())) < 10:
                return -np.inf
            # Late steps are small enough for a series, which is much the faster.
            bend = shift * shift * (0.5 + shift / 6) if largest < 0.1 else np.expm1(shift) - shift
            return float(np.vdot(residuals, shift) - np.vdot(means, bend))

        def of_cells(at: Rows) -> float:
            shift = in_cells(effects, fit.origins, at)
            if fit.is_large:
                shift -= np.einsum("k,k...->...", point - fit.point, fit.raw_slopes[at])
            else:
                shift += pairs + fit.cost(fit.point) - fit.cost(point)
            shift[~fit.seen[at]] = 0
            return of_shift(shift, fit.weights[at], fit.residuals(at))

        singles, residuals = fit.singles()
        of_singles = of_shift(2 * effects * (singles > 0), singles, residuals)
        return sum(each_block(of_cells, fit.blocks)) + of_singles

    def step(self, first: bool) -> bool:
        """Scale, then take a Newton step. Returns whether it was already at the optimum."""
        fit, along = self.fit, self.directions
        if fit.unmatched is None:
            self._scale_to_totals(5 if first or not fit.is_large else 2)
        fit.raw_slopes = fit.cost.slopes(fit.point)
        absorbed = self._absorb(first)
        fit.effect_slopes, fit.pooled_slopes = (x[:-1] for x in absorbed)
        self._measure()

        # Without scaling, early residuals are no measure of the noise.
        noise = fit.dispersion if fit.unmatched is None else min(fit.dispersion, fit.flows.mean())
        ridge = RIDGE * noise + 1e-12 * self.total
        curvature = along.T @ (fit.information + ridge * np.eye(fit.cost.size)) @ along
        step = along @ np.linalg.solve(curvature, along.T @ (fit.score - ridge * fit.point))
        moves = [x[-1] + np.tensordot(step, x[:-1], 1) for x in absorbed]
        for length in 0.5 ** np.arange(50):
            point, (effects, pairs) = fit.point + length * step, (length * x for x in moves)
            gain = self._gain(point, effects, pairs)
            gain -= ridge * (point @ point - fit.point @ fit.point) / 2
            if gain > 0:
                break
        # A gain of half the dispersion is a move of about one standard error.
        if not gain > 1e-7 * fit.dispersion + 1e-14 * self.total:
            return not (first and fit.is_large)
        fit.point, fit.effects = point, fit.effects + effects
        fit.pair_effects = fit.pair_effects + pairs
        self._update_weights()
        # After so small a step, another pass over a large table would only confirm it.
        if fit.is_large and not first and gain < 1e-2 * noise and np.abs(effects).max() < 0.1:
            fit.score -= fit.information @ (length * step)
            return True
        return False


def _from_largest(fit: PoissonFit, directions: np.ndarray) -> np.ndarray:
    """A start for a large table: its largest places give nearly the answer, for next to nothing."""
    sizes = np.split(fit.totals.sum(axis=0), [fit.origins])
    part: Any = (..., *np.ix_(*(np.argsort(-x)[:STARTING_PLACES] for x in sizes)))
    flows, seen, slopes = (x[part] for x in (fit.flows, fit.seen, fit.cost.slopes(fit.point)))
    cost = Covariates(slopes, fit.cost(0 * fit.point, part))
    if (flows * seen).any(axis=(1, 2)).all():
        with suppress(NotConvergedError):
            return fit_poisson(flows, seen, cost, start=fit.point, directions=directions).point
    return fit.point


@np.errstate(all="ignore")
def fit_poisson(
    flows: np.ndarray,
    seen: np.ndarray,
    cost: CostFunction,
    *,
    pooling: Pooling | None = None,
    unmatched: Unmatched | None = None,
    constrained: str | None = None,
    start: np.ndarray | None = None,
    directions: np.ndarray | None = None,
) -> PoissonFit:
    """Poisson pseudo-maximum likelihood, by Newton's method with the effects profiled out.

    With ``log m_ij = a_i + b_j - cost_ij(theta)``, it maximises the sum over the `seen` cells of
    ``y log m - m``, less a ridge penalty ``RIDGE * dispersion * |theta|**2 / 2`` that keeps the
    search finite (Santos Silva and Tenreyro, 2006, "The log of gravity").

    Parameters
    ----------
    flows, seen : ndarray, shape (strata, origins, destinations)
    cost : CostFunction
    pooling : callable, optional
        Adds a fixed effect for each pair.
    unmatched : Unmatched, optional
        Further counts, with means ``exp(2 a_i)`` and ``exp(2 b_j)``, as in Choo and Siow (2006).
    constrained : {"origin", "destination", "neither"}, optional
        Only that side has effects. Each stratum keeps its level.
    start, directions : ndarray, optional
        Theta moves from `start` along the columns of `directions` alone.
    """
    fit = PoissonFit(flows, seen, cost, pooling, unmatched, constrained)
    fit.point = fit.point if start is None else start.copy()
    directions = np.eye(cost.size) if directions is None else directions
    if unmatched is not None:
        fit.effects = np.log(unmatched.counts + margins(flows) / 10 + flows[flows > 0].min()) / 2
    if fit.is_large and cost.size:
        fit.point = _from_largest(fit, directions)
    search = _Newton(fit, directions)
    if not any(search.step(first=k == 0) for k in range(MOST_STEPS)):
        raise NotConvergedError
    return fit


def ppml_mean(flows: np.ndarray, seen: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """PPML's mean of every cell. The covariates are stacked on a first axis."""
    centred = covariates - covariates.mean(axis=(1, 2, 3), keepdims=True)
    # On this scale the ridge does next to nothing.
    scaled = 100 * ratio(centred, centred.std(axis=(1, 2, 3), keepdims=True))
    return fit_poisson(flows, seen, Covariates(scaled)).mean
