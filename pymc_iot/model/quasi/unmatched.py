"""The quasi-likelihood of a table with unmatched agents.

It rests on one Poisson regression of the matches and the singles. The cost's factor is normal about
its estimate, with a sandwich covariance. The singles' factor is normal given the cost, so it says
nothing more about the cost. Arrays have strata on their first axis.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.matching.singles import VARIABLES, by_type
from pymc_iot.model.quasi import scatter
from pymc_iot.model.quasi.linearised import Coordinates, Linearised
from pymc_iot.model.quasi.regression import NotConvergedError
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

MOST_STEPS = 200
RIDGE = 0.25
"""The share of the prior's weight that keeps the search finite. The estimate is without it."""
MEDIAN_SQUARE = 0.455
"""Of a standard normal."""


class UnmatchedSummary:
    """Fits ``log matches = (a_i + b_j) / 2 - cost`` and ``log singles = (a, b)``.

    Observations are laid out flat for each stratum: the cells, and then the singles.
    """

    def __init__(
        self, table: Table, cost: Linearised, noise: Mapping[Variable, str | None], *_: Any
    ) -> None:
        assert table.singles is not None
        self.table, self.cost, self.cells = table, cost, table.allowed.size
        singles = table.singles.counted.reshape(-1, sum(table.allowed.shape))
        self.seen = self._joined(table.seen, table.singles.seen.reshape(singles.shape))
        # A trace everywhere keeps the effects of empty types finite.
        flows = self._joined(table.counted, singles)
        self.flows = (flows + 1e-3 * table.resolution / singles.shape[1]) * self.seen
        self.point = np.zeros(cost.size)
        matched = by_type(table.counted).reshape(singles.shape)
        self.effects = np.log(singles + matched / 10 + table.resolution)
        with np.errstate(all="ignore"):
            if not any(self._step() for _ in range(MOST_STEPS)):
                raise NotConvergedError
        seen = self.seen[:, : self.cells]
        observed, means = (x[:, : self.cells][seen] for x in (flows, self.weights))
        self.peak = scatter.noise_peak(table, Coordinates(noise, 3.0), observed, means)

    def _joined(self, cells: np.ndarray, singles: np.ndarray) -> np.ndarray:
        return np.concatenate([cells.reshape(*singles.shape[:-1], self.cells), singles], axis=-1)

    def _matrix(self, flat: np.ndarray) -> np.ndarray:
        return flat[..., : self.cells].reshape(*flat.shape[:-1], *self.table.allowed.shape)

    def _spread(self, effects: np.ndarray, cost: Any = 0.0) -> np.ndarray:
        """The log means that these effects give."""
        rows, columns = np.split(effects, [len(self.table.origins)], axis=-1)
        return self._joined((rows[..., :, None] + columns[..., None, :]) / 2 - cost, effects)

    def _gathered(self, flat: np.ndarray) -> np.ndarray:
        """The transpose of `_spread`."""
        return by_type(self._matrix(flat)) / 2 + flat[..., self.cells :]

    def _fitted_effects(self, weighted: np.ndarray) -> np.ndarray:
        return np.einsum("stu,...su->...st", self.inverse, self._gathered(weighted))

    def _linearise(self) -> None:
        log_mean = self._spread(self.effects, self.cost(self.point))
        self.weights = np.where(self.seen, np.exp(log_mean), 0)
        self.errors, cells = self.flows - self.weights, self._matrix(self.weights) / 4
        diagonal, n = by_type(cells) + self.weights[:, self.cells :], cells.shape[1]
        raw = -self.cost.slopes(self.point)
        if not (np.isfinite(self.errors).all() and np.isfinite(raw).all()):
            raise NotConvergedError
        diagonal = diagonal * (1 + 1e-10) + 1e-10 * self.table.resolution
        self.curvature = diagonal[..., None] * np.eye(diagonal.shape[1])
        self.curvature[:, :n, n:], self.curvature[:, n:, :n] = cells, cells.mT
        self.inverse = np.linalg.inv(self.curvature)
        raw = self._spread(np.zeros((len(raw), *diagonal.shape)), -raw)
        self.sizes = np.sqrt((raw**2 * self.weights).sum(axis=(1, 2)))
        self.response = self._fitted_effects(raw * self.weights)
        self.slopes = raw - self._spread(self.response)
        self.information = np.tensordot(self.slopes * self.weights, self.slopes, ((1, 2), (1, 2)))
        self.score = np.tensordot(self.slopes, self.errors)
        self.dispersion = (self._matrix(self.errors) ** 2).sum() / (4 * cells.sum())

    def _step(self) -> bool:
        """Take a Newton step. Returns whether it was already at the optimum."""
        self._linearise()
        ridge = RIDGE * min(self.dispersion, self.flows.mean()) + 1e-12 * self.weights.sum()
        curvature = self.information + ridge * np.eye(self.cost.size)
        step = np.linalg.solve(curvature, self.score - ridge * self.point)
        move = self._fitted_effects(self.errors) - np.tensordot(step, self.response, 1)
        before = self.cost(self.point)
        for length in 0.5 ** np.arange(50):
            point = self.point + length * step
            shift = self._spread(length * move, self.cost(point) - before)[self.seen]
            gain = self.flows[self.seen] @ shift - self.weights[self.seen] @ np.expm1(shift)
            gain -= ridge * (point @ point - self.point @ self.point) / 2
            if gain > 0:
                break
        else:
            return True
        if gain < 1e-7 * self.dispersion + 1e-14 * self.weights.sum():
            return True
        self.point, self.effects = point, self.effects + length * move
        return False

    def _of_cost(self, change: Variable) -> Variable | float:
        """Any cost is judged by its projection on the tangent at the estimate."""
        sizes = self.sizes.clip(1e-6 * self.sizes.max(initial=1e-100))
        shares, axes = np.linalg.eigh(self.information / np.outer(sizes, sizes))
        if not (informed := shares > 1e-9).any():
            return 0.0
        # Along these directions the information is the identity.
        basis = axes[:, informed] / np.sqrt(shares[informed]) / sizes[:, None]
        slopes, n = np.tensordot(basis.T, self.slopes, 1), len(self.table.origins)
        own = np.einsum("stt->st", self.inverse)
        cells = (own[:, :n, None] + own[:, None, n:] + 2 * self.inverse[:, :n, n:]) / 4
        leverage = self.weights * (self._joined(cells, own) + (slopes**2).sum(axis=0))
        errors = self.errors / np.sqrt((1 - leverage).clip(1e-6))
        influence = (slopes * errors).sum(axis=1)  # A pair errs alike in every stratum.
        # The sandwich can be lucky when few cells decide a parameter, so typical cells set a floor.
        large = self.weights > np.median(self.weights[self.seen]) / 2
        floor = np.median(errors[large] ** 2 / self.weights[large]) / MEDIAN_SQUARE
        variances, axes = linalg.eigh(influence @ influence.T)
        whitening = axes.T / np.sqrt(variances.clip(max(floor, self.table.resolution)))[:, None]
        projection = whitening @ self._matrix(slopes * self.weights).reshape(len(slopes), -1)
        gaps = pt.dot(data(projection), change.ravel()) + data(whitening @ basis.T @ self.score)
        return -(gaps**2).sum() / 2

    def _of_singles(self, change: Variable) -> Variable:
        model = pm.modelcontext(None)
        effects = pt.log(pt.concatenate([model[name] for name in VARIABLES], axis=-1))
        weighted = change * data(self._matrix(self.weights) / 2)
        pull = pt.concatenate([weighted.sum(axis=-1), weighted.sum(axis=-2)], axis=-1)
        # The unit added holds a type that is all but empty near its own count.
        precision = self.curvature / max(self.dispersion, self.table.resolution)
        precision += self.seen[:, self.cells :, None] * np.eye(precision.shape[-1])
        whitening = np.linalg.cholesky(precision).mT
        moved = effects.reshape(pull.shape) - data(self.effects)
        gaps = data(whitening) * moved[:, None] - data(whitening @ self.inverse) * pull[:, None]
        return -(gaps.sum(axis=-1) ** 2).sum() / 2

    def log_density(self, *_: Any) -> Variable:
        shape, net = self._matrix(self.weights).shape, self.cost.net
        assert net is not None
        if net.ndim > 2:
            net = (net + data(np.zeros(self.table.seen.shape))).reshape((-1, *net.shape[-2:]))
        change = net - data(np.broadcast_to(self.cost(self.point), shape))
        return self._of_cost(change) + self._of_singles(change) + self.peak.log_likelihood()
