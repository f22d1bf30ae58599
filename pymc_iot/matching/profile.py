"""The likelihood of an affinity matrix, with each person's own effect solved for.

People with the same traits are one type. The plan is made a few rows at a time, so memory grows
with the number of couples and not with its square.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

from pymc_iot.errors import InputError

BLOCK_CELLS = 250_000
MOST_STEPS = 1000
FREEDOM = 3.0
"""Of the Student's t prior of each affinity, whose scale is 1."""


class Market:
    """Couples, by the standardised traits of each side."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self.count, self.moments = len(left), left.T @ right
        self.x, self.rows = np.unique(left, axis=0, return_counts=True)
        self.y, self.columns = np.unique(right, axis=0, return_counts=True)
        self.cells = len(self.x) * len(self.y)
        # On uncorrelated traits, the search for the mode is as quick in every direction.
        self.whiten = [np.linalg.inv(np.linalg.cholesky(x.T @ x / len(x))).T for x in (left, right)]

    def _choices(
        self, affinity: np.ndarray, effects: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of rows: the odds of each partner, their sums, and the logs of the true sums."""
        tastes = np.column_stack([self.x @ affinity, np.ones(len(self.x))])
        offers = np.vstack([self.y.T, effects + np.log(self.columns)])
        step = max(32, BLOCK_CELLS // len(self.y))
        for start in range(0, len(self.x), step):
            odds = tastes[block := slice(start, start + step)] @ offers
            odds -= (top := odds.max(axis=1, keepdims=True))
            sums = np.exp(odds, out=odds).sum(axis=1)
            yield block, odds, sums, top[:, 0] + np.log(sums)

    def slopes(
        self, affinity: np.ndarray, effects: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and its gradients in the affinity and in the right side's effects."""
        value = (affinity * self.moments).sum() + effects @ self.columns
        traits = np.column_stack([self.x, np.ones(len(self.x))])
        taken = np.zeros((traits.shape[1], len(self.y)))
        for block, odds, sums, logs in self._choices(affinity, effects):
            value -= self.rows[block] @ logs
            taken += (traits[block].T * (self.rows[block] / sums)) @ odds
        return value, self.moments - taken[:-1] @ self.y, self.columns - taken[-1]

    def score(self, affinity: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The gradient in the affinity, once the effects have been solved for from `start`."""
        root, latest = np.sqrt(self.columns), [self.moments]

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, latest[0], by_effect = self.slopes(affinity, start + z / root)
            return -value, -by_effect / root

        _minimise(loss, np.zeros(len(root)), 1e-3)
        return latest[0]

    def mode(self) -> tuple[np.ndarray, np.ndarray]:
        """The most probable affinity under the default prior, and the effects there."""
        (left, right), size = self.whiten, self.moments.size
        left, root = left / np.sqrt(self.count), np.sqrt(self.columns)

        def unpack(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return left @ z[:size].reshape(self.moments.shape) @ right.T, z[size:] / root

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            affinity, effects = unpack(z)
            value, slope, by_effect = self.slopes(affinity, effects)
            value -= (FREEDOM + 1) / 2 * np.log1p(affinity**2 / FREEDOM).sum()
            slope = slope - prior_precision(affinity) * affinity
            return -value, -np.r_[(left.T @ slope @ right).ravel(), by_effect / root]

        return unpack(_minimise(loss, np.zeros(size + len(root)), 1e-4))

    def information(self, affinity: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fisher's information about the flattened affinity, and how the effects move with it."""
        (p, q), y = affinity.shape, self.y
        squares, own = _products(y, y), np.zeros((p * p, q * q))
        crossed = np.zeros((len(y), p * q))
        for block, odds, sums, _ in self._choices(affinity, effects):
            x, people = self.x[block], self.rows[block, None]
            odds /= sums[:, None]
            means = odds @ y
            own += (people * _products(x, x)).T @ (odds @ squares - _products(means, means))
            crossed += _products(odds.T @ (people * x), y) - odds.T @ (people * _products(x, means))

        def curvature(moves: np.ndarray) -> np.ndarray:
            result = self.columns[:, None] * moves
            for block, odds, sums, _ in self._choices(affinity, effects):
                result -= odds.T @ ((self.rows[block] / sums**2)[:, None] * (odds @ moves))
            return result

        # A shift of all effects changes nothing, and the added term keeps rounding out of it.
        def pinned(moves: np.ndarray) -> np.ndarray:
            return curvature(moves) + np.outer(self.columns, self.columns @ moves) / self.count

        response = _conjugate_gradients(pinned, crossed, self.columns[:, None])
        own = own.reshape(p, p, q, q).swapaxes(1, 2).reshape(p * q, p * q) - crossed.T @ response
        return (own + own.T) / 2, -response


def prior_precision(affinity: np.ndarray) -> np.ndarray:
    return (FREEDOM + 1) / (FREEDOM + affinity**2)


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _unsolved() -> InputError:
    return InputError(
        "The couples are sorted so strictly that no plan could be found. Leave out any trait that "
        "one partner's value all but fixes for the other, such as an identifier of the couple."
    )


def _minimise(loss: Callable[..., tuple], start: np.ndarray, tolerance: float) -> np.ndarray:
    options = {"gtol": tolerance, "ftol": 0.0, "maxiter": MOST_STEPS, "maxcor": 30}
    found = optimize.minimize(loss, start, method="L-BFGS-B", jac=True, options=options)
    if not np.abs(found.jac).max() < 30 * tolerance:
        raise _unsolved()
    return found.x


def _conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """Solve for all columns at once, since each product costs a pass over the plan."""
    scale = np.sqrt(diagonal)
    units = np.sqrt(1e-9 * (targets**2 / diagonal).sum(axis=0) + 1e-12)
    system = LinearOperator(
        (targets.size,) * 2, lambda x: apply(x.reshape(targets.shape) / scale) / scale, dtype=float
    )
    target = (targets / scale / units).ravel()
    solution, unfinished = cg(system, target, rtol=0, atol=1, maxiter=MOST_STEPS)
    if unfinished:
        raise _unsolved()
    return solution.reshape(targets.shape) * units / scale


class Approximation(NamedTuple):
    """The log-likelihood to second order about `mode`, flattened, and how far that is off."""

    mode: np.ndarray
    score: np.ndarray
    information: np.ndarray
    shift: np.ndarray
    """How far the exact likelihood would move each posterior mean, in standard deviations."""
    stretch: np.ndarray
    """The share by which it would change each standard deviation."""


def approximate(market: Market) -> Approximation:
    """Expand the likelihood, and compare its gradient with the exact one at posterior draws."""
    affinity, effects = market.mode()
    information, response = market.information(affinity, effects)
    sizes, axes = np.linalg.eigh(information)
    information = axes * sizes.clip(0) @ axes.T
    mode, precision = affinity.ravel(), prior_precision(affinity).ravel()
    score, covariance = precision * mode, np.linalg.inv(information + np.diag(precision))
    spread = np.sqrt(np.diag(covariance))

    pairs = int(np.clip(2e7 // market.cells, 4, 32))
    steps = np.random.default_rng(0).normal(size=(pairs, mode.size))
    steps = steps @ np.linalg.cholesky(covariance).T
    steps = np.concatenate([steps, -steps])
    errors = [
        market.score(affinity + step.reshape(affinity.shape), effects + response @ step).ravel()
        - (score - information @ step)
        for step in steps
    ]
    # By Stein's identity, the errors' mean moves the posterior, and their slope rescales it.
    moves = np.array(errors) @ covariance / spread
    stretch = (moves * steps / spread).mean(axis=0) / 2
    return Approximation(mode, score, information, moves.mean(axis=0), stretch)
