"""The Poisson regression (PPML) of a table on a cost, and how far each pair sways it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pymc_iot.model.pairs import Pairs
from pymc_iot.model.quasi.effects import Effects, Pooling, balancing, ratio
from pymc_iot.model.quasi.linearised import Linearised

MOST_STEPS = 100
NEGLIGIBLE = 1e-9
MOST_LEVERAGE = 0.9
RIDGE = 0.25
"""The share of the prior's weight that keeps the search finite. `estimate` takes it out again."""


class NotConvergedError(ArithmeticError):
    """The regression has no estimate that Newton's method could find."""


class Regression:
    """Fits ``log mean = effects - cost(point)`` to the `seen` cells of a stack of tables.

    The point moves from `start` along the columns of `directions` alone.

    Attributes
    ----------
    mean : ndarray
        In every cell, seen or not.
    slopes : ndarray
        Of the cost, less what the effects can take up.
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
        # A trace of flow in every cell keeps the effects of empty rows finite.
        trace = 1e-4 * flows[flows > 0].min() / flows.shape[-1]
        self.flows, self.seen, self.cost, self.pooling = (flows + trace) * seen, seen, cost, pooling
        self.point = np.zeros(cost.size) if start is None else start.copy()
        self.directions = np.eye(cost.size) if directions is None else directions
        with np.errstate(all="ignore"):
            self.mean = np.exp(-cost(self.point)) * np.full(flows.shape, flows.mean())
            if not any(self._step() for _ in range(MOST_STEPS)):
                raise NotConvergedError

    def _balance(self) -> None:
        for _ in range(1 if self.pooling is None else 5):
            rows, columns = balancing(self.mean * self.seen, self.flows, 5)
            self.mean *= rows * columns
            if self.pooling is not None:
                self.mean *= ratio(self.pooling(self.flows), self.pooling(self.mean * self.seen), 1)

    def _step(self) -> bool:
        """Scale, then take a Newton step. Returns whether it was already at the optimum."""
        self._balance()
        self.weights = self.mean * self.seen
        self.errors, raw = self.flows - self.weights, self.cost.slopes(self.point)
        if not (np.isfinite(self.errors).all() and np.isfinite(raw).all()):
            raise NotConvergedError
        weighted = np.concatenate([raw * self.weights, self.errors[None]])
        fitted = Effects(self.weights, self.pooling).fitted(weighted)
        self.slopes = raw - fitted[:-1]
        flat = self.slopes.reshape(len(raw), self.errors.size)
        self.information = (flat * self.weights.ravel()) @ flat.T
        self.score = -flat @ self.errors.ravel()
        self._split(np.sqrt((weighted[:-1] * raw).sum(axis=(1, 2, 3))))

        dispersion = (self.errors**2).sum() / self.weights.sum()
        ridge, along = RIDGE * dispersion + 1e-12 * self.weights.sum(), self.directions
        curvature = along.T @ (self.information + ridge * np.eye(len(raw))) @ along
        step = along @ np.linalg.solve(curvature, along.T @ (self.score - ridge * self.point))
        effects, before = fitted[-1] + np.tensordot(step, fitted[:-1], 1), self.cost(self.point)
        for length in 0.5 ** np.arange(30):
            point = self.point + length * step
            shift = length * effects + (before - self.cost(point))
            gain = (self.flows * shift - self.weights * np.expm1(shift))[self.seen].sum()
            gain -= ridge * (point @ point - self.point @ self.point) / 2
            if gain > 0 and np.abs(shift[self.seen]).max() < 10:
                break
        else:
            return True
        # A gain of half the dispersion is a move of about one standard error.
        if gain < 1e-7 * dispersion + 1e-14 * self.weights.sum():
            return True
        self.point, self.mean = point, self.mean * np.exp(shift)
        return False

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
    def _anchors(self) -> list[np.ndarray]:
        """How firmly the other cells of its row, and of its column, hold each cell's effects."""
        found = []
        for own, other in ((2, 1), (1, 2)):
            sums = self.weights.sum(axis=other, keepdims=True)
            through = self.weights * (1 - ratio(self.weights, sums))
            found.append(through.sum(axis=own, keepdims=True) - through + 0.01 * self.weights)
        return found

    def influence(self, pairs: Pairs) -> np.ndarray:
        """For each pair, how far it has moved the estimate along `basis`: a one-step jackknife."""
        # A cell pulls its own margins towards it, which hides this factor of its error.
        hidden = 1 + sum(ratio(self.weights, anchor) for anchor in self._anchors)
        slopes = np.tensordot(self.basis.T, self.slopes, 1)
        scores = -pairs.gather((slopes * (self.errors * hidden)).sum(axis=1)).sum(axis=-1).T
        slopes *= np.sqrt(self.weights * hidden)
        leverage = pairs.gather((slopes**2).sum(axis=(0, 1))).sum(axis=-1)
        flat = slopes.reshape(*slopes.shape[:2], pairs.reverse.size)
        for k in np.flatnonzero(leverage > 1e-3):
            own = flat[..., pairs.cells[k, pairs.exists[k]]].reshape(len(flat), -1)
            axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
            shares = np.minimum(sizes**2, MOST_LEVERAGE)
            scores[k] += axes @ (shares / (1 - shares) * (scores[k] @ axes))
        return scores

    def left_out(self, pairs: Pairs, influence: np.ndarray) -> np.ndarray:
        """Roughly, the mean that each seen cell would have had without its own pair."""
        moved = pairs.scatter((self.basis @ influence.T)[..., None])
        shift = np.einsum("ksij,kij->sij", self.slopes, moved)
        factors = [(1 - ratio(self.errors, anchor)).clip(0.1, 10) for anchor in self._anchors]
        return self.mean * factors[0] * factors[1] * np.exp(shift.clip(-2, 2))

    def implied_covariance(self, variance: np.ndarray) -> np.ndarray:
        """Of the estimate along `basis`, if the cells have this variance."""
        spread = np.sqrt(variance) * self.seen
        scores = np.tensordot(self.basis.T, self.slopes, 1) * spread
        # A cell's errors are alike in all strata, to the degree that the table shows.
        signs, count = np.sign(self.errors), self.seen.sum(axis=0)
        alike = ratio((signs.sum(axis=0) ** 2 - count).sum(), (count**2 - count).sum())
        persistence = np.sin(np.pi / 2 * alike.clip(0, 1))
        apart, together = (
            x.reshape(len(x), np.prod(x.shape[1:])) for x in (scores, scores.sum(axis=1))
        )
        return persistence * together @ together.T + (1 - persistence) * apart @ apart.T


class _Covariates:
    """Stands in for `Linearised` where there is no model."""

    def __init__(self, covariates: np.ndarray) -> None:
        centred = covariates - covariates.mean(axis=(1, 2, 3), keepdims=True)
        # On this scale the ridge does next to nothing.
        self.values = 100 * ratio(centred, centred.std(axis=(1, 2, 3), keepdims=True))
        self.size = len(covariates)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return np.tensordot(point, self.values, 1)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return self.values


def gravity(flows: np.ndarray, seen: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """PPML's mean of every cell. The covariates are stacked on a first axis."""
    return Regression(flows, seen, _Covariates(covariates)).mean
