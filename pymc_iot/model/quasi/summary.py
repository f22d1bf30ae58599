"""What a table says about a model's parameters, as a quasi-likelihood.

It has three factors. The cost's is normal about the Poisson regression's estimate, with the
jackknife's covariance. The margins' ties each place's fitted totals to the table's. The noise's
comes from the errors of predictions that did not see their own pair.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from pymc_iot.kernels.blocks import by_blocks
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.adaptive import shape
from pymc_iot.model.pairs import Pairs
from pymc_iot.model.quasi import scatter
from pymc_iot.model.quasi.effects import Effects, in_cells, ratio
from pymc_iot.model.quasi.linearised import Coordinates, Linearised
from pymc_iot.model.quasi.pair_model import Moments, PairModel, lasting_weights
from pymc_iot.model.quasi.regression import Regression
from pymc_iot.model.quasi.similarity import Ties
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

LOOSEST = 0.4
"""A place's fitted total is held within about this share of its own, whatever the noise."""
HELD = 0.03
"""The same where totals are taken as known: by QuasiPoisson, since PPML conditions on them, and
along a drift, where errors persist and a total's change is known far better than its level."""
WIDEST = 3.0
"""The search for the spreads takes no prior to be wider than this."""


def _larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In each direction, the larger of two covariances. The second is positive definite."""
    ratios, axes = linalg.eigh(first, second)
    return second @ axes * ratios.clip(1) @ axes.T @ second


class Summary:
    """`symmetric` is None unless the cost has pair effects, whose spreads are in `pair_inputs`.

    With `conditional`, a complete table's totals are taken as known, for places and for pairs.
    """

    def __init__(
        self,
        table: Table,
        cost: Linearised,
        noise_inputs: Mapping[Variable, str | None],
        pair_inputs: Mapping[Variable, str | None],
        symmetric: bool | None,
        conditional: bool,
    ) -> None:
        self.symmetric, self.conditional = symmetric, conditional and not table.has_gaps
        self.table, self.cost, self.pairs = table, cost, Pairs(table)
        self.flows = table.counted.reshape(-1, *table.allowed.shape)
        self.seen = table.seen.reshape(self.flows.shape)
        self.noise = Coordinates(noise_inputs, WIDEST)
        self.influence = np.zeros((self.pairs.count, cost.size))
        self.implied = np.zeros((cost.size,) * 2)

        self.moments: Moments | None = None
        start = directions = None
        self.repeats = symmetric is not None and (self.seen.sum(axis=0) > 1).any()
        if self.repeats and cost.size and cost.slopes(np.zeros(cost.size)).shape[1] > 1:
            # What changes within a pair is learned from that change alone.
            within = self._add(Regression(self.flows, self.seen, cost, self._pooling))
            start, directions = within.estimate, within.unseen
        # With pair effects, stayers have their own, and would only distort the rest.
        cells = self.seen if symmetric is None else self.seen & ~table.stayers
        self.fit = self._add(Regression(self.flows, cells, cost, None, start, directions))
        self.mean = self.fit.mean
        if symmetric is not None:
            self._fit_pairs(symmetric, Coordinates({**noise_inputs, **pair_inputs}, WIDEST))

    def _pooling(self, cells: np.ndarray) -> np.ndarray:
        sums = cells.sum(axis=-3, keepdims=True)
        return self.pairs.with_reverse(sums) if self.symmetric else sums

    def _add(self, fit: Regression) -> Regression:
        """Take in a regression, which holds still whatever earlier ones have estimated."""
        influence = fit.influence(self.pairs)
        self.peak = scatter.noise_peak(self.table, self.noise, *fit.left_out(self.pairs, influence))
        carried = np.eye(self.cost.size) - fit.basis @ fit.basis.T @ fit.information
        implied = fit.basis @ fit.implied_covariance(self._variance(fit.mean)) @ fit.basis.T
        self.influence = self.influence @ carried.T + influence @ fit.basis.T
        self.implied = carried @ self.implied @ carried.T + implied
        return fit

    def _noise_values(self) -> dict[str, float]:
        return scatter.values_at(self.noise, self.peak.mode)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        values = self._noise_values()
        return by_blocks(lambda at: scatter.variance(self.table, mean[at], values), mean.shape)

    def _fit_pairs(self, symmetric: bool, coordinates: Coordinates) -> None:
        table, count = self.table, self.seen.sum(axis=0)
        typical = np.where(
            count > 0, ratio((self.mean * self.seen).sum(axis=0), count), self.mean.mean(axis=0)
        )
        flows = ratio(self.flows.sum(axis=0), count)
        cost = (self.cost(self.fit.point) * lasting_weights(table)).sum(axis=0)
        alpha = shape(table, typical, **self._noise_values())
        precision = ratio(alpha * typical, typical + alpha * table.resolution) * self.fit.seen.any(
            axis=0
        )
        predicted = Ties(table, flows, typical, cost, precision).out_of_fold(self.pairs)
        stayed = np.log((flows + table.resolution) / (typical + table.resolution)) * (count > 0)
        predicted = np.where(table.stayers, [stayed, 0 * stayed], predicted)
        base, expected = self.mean, self.mean * np.exp(predicted.sum(axis=0))
        if self.repeats:
            still = np.zeros((self.cost.size, 0))
            own = Regression(self.flows, self.seen, self.cost, self._pooling, self.fit.point, still)
            base = base * np.exp(self._moves_of_margins(own))
            factors = ratio(
                self.flows.sum(axis=0) + table.resolution / 2, (base * self.seen).sum(0)
            )
            expected = np.where(count > 0, base * factors, expected)
        model = PairModel(
            table, self.pairs, symmetric, coordinates, self.flows, base, expected, predicted
        )
        self.peak, moments, self.mean = model.fit(self.peak.mode)
        self.moments, self.anchor = moments, cost
        if self.repeats and self.conditional and not table.drift:
            self._hold_pairs(moments, own.mean)

    def _moves_of_margins(self, own: Regression) -> np.ndarray:
        """How the margins differ by stratum shows better once each pair has its `own` level."""
        seen = np.hstack([self.seen.any(axis=2), self.seen.any(axis=1)])
        gaps = (own.effects - self.fit.effects) * seen
        gaps = (gaps - ratio(gaps.sum(axis=0), seen.sum(axis=0))) * seen
        return in_cells(gaps, len(self.table.origins))

    def _hold_pairs(self, moments: Moments, held: np.ndarray) -> None:
        """Move the effects to those of a mean that has each pair's total, as far as counts say."""
        centre, width = moments[:2]
        counts = self._pooling(self.flows) / self.table.resolution * width**2
        weights = counts / (1 + counts)
        gaps = np.log(ratio(held, self.mean, 1).clip(1e-300)).mean(axis=0, keepdims=True)
        gaps -= Effects(weights).fitted((gaps * weights)[None])[0]
        narrower = np.sqrt((1 - weights) * width**2 + weights * width.clip(max=HELD) ** 2)
        centre = centre + weights * gaps + (width**2 - narrower**2) / 2
        self.moments, self.mean = moments._replace(centre=centre, width=narrower), held

    @cached_property
    def _whitening(self) -> np.ndarray:
        """Takes the estimate's errors to standard normals, in the directions that are known."""
        unseen = self.fit.unseen
        known = linalg.null_space(unseen.T) if unseen.size else np.eye(self.cost.size)
        if not known.size:
            return known.T
        known = known / np.sqrt(np.einsum("ij,ik,kj->j", known, self.implied, known))
        influence, implied = self.influence @ known, known.T @ self.implied @ known
        # The jackknife can be lucky when few pairs decide a parameter, so the noise sets a floor.
        covariance = _larger(influence.T @ influence, implied + 1e-10 * np.eye(len(implied)))
        return linalg.solve_triangular(np.linalg.cholesky(covariance), known.T, lower=True)

    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Under normal priors, the mean of the cost's coordinates, and a root of their variance."""
        precision = self._whitening.T @ self._whitening
        sizes, axes = np.linalg.eigh(precision)
        root = axes / np.sqrt(1 + sizes.clip(0))
        return root @ (root.T @ (precision @ self.fit.estimate)), root

    def _of_cost(self) -> Variable | float:
        fit, cost, whitening = self.fit, self.cost, self._whitening
        if not whitening.size:
            return 0.0
        if cost.is_linear:
            gaps = pt.dot(data(whitening), cost.coordinates.symbolic() - data(fit.estimate))
            return -(gaps**2).sum() / 2
        # A curved cost is judged by its projection on the tangent at the estimate.
        weights, slopes = fit.mean * self.seen, cost.slopes(fit.point)
        own = (slopes - Effects(weights).fitted(slopes * weights)).reshape(cost.size, -1)
        weighted = own * weights.ravel()
        projection = whitening @ np.linalg.pinv(weighted @ own.T, 1e-12, hermitian=True) @ weighted
        net: Any = (
            pt.broadcast_to(cost.net, self.table.seen.shape) if slopes.shape[1] > 1 else cost.net
        )
        projection = projection.reshape(len(projection), -1, slopes[0].size).sum(axis=1)
        centre = projection @ cost(fit.point).ravel() + whitening @ (fit.estimate - fit.point)
        return -((pt.dot(data(projection), net.ravel()) - data(centre)) ** 2).sum() / 2

    def _of_margins(self, settled: Variable) -> Variable:
        table, step = self.table, self.table.resolution
        mean = (self.mean * self.seen).reshape(table.seen.shape)
        variance, fitted = self._variance(mean), settled * data(table.seen)
        least = (HELD if table.drift or self.conditional else LOOSEST) ** -2
        smallest = table.counted[table.counted > 0].min()

        def total(cells: np.ndarray, axis: int) -> tuple[Variable, np.ndarray, np.ndarray]:
            """Each place's fitted total over the table's, and that total's precision as a ratio."""
            sums, counted, noise = (
                (x if cells.all() else x * cells).sum(axis) for x in (mean, table.counted, variance)
            )
            by_chance = sums / np.where(counted > 0, step, smallest)
            precision = np.maximum(ratio(sums**2, noise), least)
            own = (fitted if cells.all() else fitted * data(cells)).sum(axis) + data(sums == 0)
            return own / data(sums + (sums == 0)), np.minimum(precision, by_chance), sums

        def gamma(share: Variable, precision: np.ndarray) -> Variable:
            return (data(precision) * (pt.log(share) - share + 1)).sum()

        everything = np.ones(table.allowed.shape, bool)
        (rows, by_row, _), (columns, by_column, sums) = total(everything, -1), total(everything, -2)
        # The rows have counted the grand total, so the columns count only as shares of it.
        weights = ratio(sums, sums.sum(axis=-1, keepdims=True), 1 / sums.shape[-1])
        columns = columns / (columns * data(weights)).sum(axis=-1, keepdims=True)
        logp, precision = gamma(rows, by_row), 0 * by_row
        if table.same_places and (stay := (table.seen & table.stayers).any(axis=-1)).any():
            # Stayers are in both of a place's totals, so its moves settle the difference.
            (out, by_out, _), (back, by_back, _) = (
                total(~table.stayers, -1),
                total(~table.stayers, -2),
            )
            stay &= (by_out >= 1) & (by_back >= 1)
            precision, by_column = (
                ratio(by_out * by_back, by_out + by_back) * stay,
                by_column * ~stay,
            )
            logp -= (data(precision) * pt.log(out / back) ** 2).sum() / 2
        self.precisions = by_row, by_column, precision  # Laplace draws the totals from these.
        return logp + gamma(columns, by_column)

    def _of_unseen_places(self, spread: float) -> Variable | float:
        """The prior of sizes is wide, so a place with no data is held to be like the others."""
        model, logp = pm.modelcontext(None), 0.0
        for dim, axis in (("origin", -1), ("destination", -2)):
            unseen, sums = ~self.table.seen.any(axis), self.table.counted.sum(axis)
            unseen = unseen & unseen.all(axis=0) if self.table.drift else unseen
            if unseen.any():
                precision = max(np.log(sums[sums > 0]).var(), 1) ** -1 - spread**-2
                precision /= len(unseen) if self.table.drift else 1
                logp -= (data(precision * unseen) * model[f"{dim}_effect"] ** 2).sum() / 2
        return logp

    def log_density(self, settled: Variable, size_spread: float) -> Variable:
        """Given the mean of every cell, with any pair effects at their means."""
        margins = self._of_margins(settled) + self._of_unseen_places(size_spread)
        return margins + self.of_parameters

    @cached_property
    def of_parameters(self) -> Variable | float:
        """The factors that the margins do not enter."""
        return self._of_cost() + self.peak.log_likelihood()
