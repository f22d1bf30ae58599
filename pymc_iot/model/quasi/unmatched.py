"""The quasi-likelihood of a table with unmatched agents.

It rests on one Poisson regression of the matches and the singles. The cost's factor is normal about
its estimate, with a sandwich covariance. The singles' factor is the density of the numbers
available, given the cost. Arrays have strata on their first axis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy  # scipy.stats is slow to import, and this way loads on first use.
from scipy import linalg

from pymc_iot.gravity.blocks import margins
from pymc_iot.gravity.effects import in_cells, normal_matrix
from pymc_iot.gravity.regression import Unmatched, fit_poisson
from pymc_iot.model.lazy import pt
from pymc_iot.model.likelihood import Inputs
from pymc_iot.model.quasi import dispersion
from pymc_iot.model.quasi.coordinates import Coordinates
from pymc_iot.model.quasi.factors import NET_COST
from pymc_iot.model.quasi.linearised import Linearised
from pymc_iot.model.singles import VARIABLES
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

OWN_PRIOR = "the singles' own prior"
"""An input that is there if the user gave one. The default is centred on the data, and has no pull
on the cost for the Jacobian to offset."""


class UnmatchedStatistics:
    """Fits ``log matches = a_i + b_j - cost`` and ``log singles = (2 a, 2 b)``.

    The covariance is MacKinnon and White's (1985) HC2, with a cell's errors alike in all strata.
    """

    moments = None

    def __init__(self, table: Table, cost: Linearised, noise: Coordinates) -> None:
        assert table.singles is not None
        self.table, self.cost = table, cost
        flows = table.counted.reshape(-1, *table.allowed.shape)
        seen = table.seen.reshape(flows.shape)
        self.unmatched = Unmatched(
            *(x.reshape(len(flows), -1) for x in (table.singles.counted, table.singles.seen))
        )
        self.fit = fit = fit_poisson(flows, seen, cost, unmatched=self.unmatched)
        self.peak = dispersion.noise_peak(table, noise, flows[seen], fit.weights[seen])
        self.noise_values = self.peak.values

        singles, single_residuals = fit.singles()
        self.curvature = normal_matrix(fit.weights)
        diagonal = np.einsum("stt->st", self.curvature)
        diagonal += 4 * singles + 1e-10 * (diagonal + table.resolution)
        self.inverse = np.linalg.inv(self.curvature)

        def flat(cells: np.ndarray, types: np.ndarray) -> np.ndarray:
            return np.concatenate([cells.reshape(*cells.shape[:-2], table.allowed.size), types], -1)

        own, origins = np.einsum("stt->st", self.inverse), fit.origins
        of_effects = flat(in_cells(own, origins) + 2 * self.inverse[:, :origins, origins:], 4 * own)
        self.slopes = np.tensordot(fit.basis.T, flat(-fit.slopes, 2 * fit.effect_slopes), 1)
        self.means = flat(fit.weights, singles)
        self.seen = flat(seen, self.unmatched.seen)
        rest = (1 - self.means * (of_effects + (self.slopes**2).sum(axis=0))).clip(1e-6)
        self.volume_slopes = self._volume_slopes(self.means * of_effects)
        residuals = flat(fit.residuals(np.s_[..., :, :]), single_residuals)
        self.errors = residuals / np.sqrt(rest)
        self._pull = (residuals / rest - residuals)[:, : table.allowed.size].reshape(seen.shape)

    def left_out_means(self) -> np.ndarray:
        """Each cell's mean as it would be without that cell."""
        means = self.fit.weights
        return (means - self._pull).clip(means / 10, means * 10)

    def _volume_slopes(self, leverages: np.ndarray) -> np.ndarray:
        """Of log det `curvature` in each cell's cost, with the numbers available held.

        Those numbers are the data, so this is the Jacobian of the change from them to the singles.
        Without it, a prior on the singles would pull on the cost.
        """
        weights, size = self.fit.weights, self.table.allowed.size
        cells = leverages[:, :size].reshape(weights.shape)
        effects = self.inverse @ (margins(cells) + 2 * leverages[:, size:])[..., None]
        return weights * in_cells(effects[..., 0], self.fit.origins) - cells

    def _cost_factor(self, change: Variable) -> Variable | float:
        """Any cost is judged by its projection on the tangent at the estimate."""
        fit, errors, means = self.fit, self.errors, self.means
        if not fit.basis.size:
            return 0.0
        influence = (self.slopes * errors).sum(axis=1)
        # The sandwich can be lucky when few cells decide a parameter, so typical cells set a floor.
        large = means > np.median(means[self.seen]) / 2
        floor = np.median(errors[large] ** 2 / means[large]) / scipy.stats.chi2.median(1)
        variances, axes = linalg.eigh(influence @ influence.T)
        whitening = axes.T / np.sqrt(variances.clip(max(floor, self.table.resolution)))[:, None]
        weighted = (self.slopes * means)[..., : self.table.allowed.size]
        projection = whitening @ weighted.reshape(len(weighted), -1)
        gaps = pt.dot(data(projection), change.ravel()) + data(whitening @ fit.basis.T @ fit.score)
        return -(gaps**2).sum() / 2

    def _singles_factor(self, change: Variable, inputs: Inputs) -> Variable:
        """Normal about the effects that would keep each type's number available."""
        effects = pt.log(pt.concatenate([inputs[name] for name in VARIABLES], axis=-1)) / 2
        weighted = change * data(self.fit.weights)
        pull = pt.concatenate([weighted.sum(axis=-1), weighted.sum(axis=-2)], axis=-1)
        # The unit added to each log count holds a type that is all but empty near its own count.
        precision = self.curvature / max(self.fit.dispersion, self.table.resolution)
        precision += 4 * self.unmatched.seen[..., None] * np.eye(precision.shape[-1])
        whitening = np.linalg.cholesky(precision).mT
        moved = effects.reshape(pull.shape) - data(self.fit.effects)
        gaps = data(whitening) * moved[:, None] - data(whitening @ self.inverse) * pull[:, None]
        logp = -(gaps.sum(axis=-1) ** 2).sum() / 2
        return logp - (data(self.volume_slopes) * change).sum() if OWN_PRIOR in inputs else logp

    def log_density(self, inputs: Inputs) -> Variable:
        """The three factors, with the constant of `factors.log_density`."""
        fit, net = self.fit, inputs[NET_COST]
        if net.ndim > 2:
            net = (net + data(np.zeros(self.table.seen.shape))).reshape((-1, *net.shape[-2:]))
        change = net - data(np.broadcast_to(self.cost(fit.point), fit.weights.shape))
        factors = self._cost_factor(change) + self._singles_factor(change, inputs)
        freedom = fit.basis.shape[1] + fit.effects.size
        return factors + self.peak.log_likelihood(inputs) + data(freedom / 2)
