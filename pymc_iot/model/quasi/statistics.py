"""What the quasi-likelihood takes from a table, in NumPy. The manual's model page defines each.

Tables have the shape (strata, origins, destinations).
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_iot.gravity import covariance
from pymc_iot.gravity.blocks import by_blocks, ratio
from pymc_iot.gravity.covariance import Groups
from pymc_iot.gravity.dependence import neighbour_correlation
from pymc_iot.gravity.effects import TwoWayEffects, in_cells
from pymc_iot.gravity.jackknife import Jackknife
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.regression import PoissonFit, fit_poisson
from pymc_iot.gravity.separation import Separation, separate
from pymc_iot.model.attributes import AXES
from pymc_iot.model.noise.adaptive import shape
from pymc_iot.model.quasi import dispersion
from pymc_iot.model.quasi.coordinates import Coordinates
from pymc_iot.model.quasi.linearised import Linearised
from pymc_iot.model.quasi.pair_model import Moments, PairModel, lasting_weights, pinned_share
from pymc_iot.model.quasi.similarity import Ties
from pymc_iot.model.table import Table
from pymc_iot.waiting import announced

LOOSEST_TOTAL = 0.4
"""The largest coefficient of variation that a place's total is given, whatever the noise."""
KNOWN_TOTAL = 0.03
"""The same where totals are taken as known: by QuasiPoisson, since PPML conditions on them, and
along a drift or with attributes by stratum, where errors persist and a total's change is known far
better than its level."""
SEPARATED_MEAN = 1e-3
"""In counts, for a zero that a covariate explains fully."""
VANISHED = 0.1
"""A sandwich below this share of the noise's own variance has too few pairs behind it to use."""
DEPENDENCE_PLACES = 200


class PairOptions(NamedTuple):
    symmetric: bool
    coordinates: Coordinates | None
    """Of the noise's parameters and the pair effects' spreads. None fits the regressions alone."""


class ErrorOptions(NamedTuple):
    groups: Groups | None = None
    """Clusters of places, or None to cluster by pair."""
    is_sandwich: bool = False


class Orthogonalised(NamedTuple):
    """How the table follows a linear cost when each place's totals stay, to first order."""

    log_kernel: np.ndarray
    effect_slopes: np.ndarray
    slopes: np.ndarray
    """Of the cost, less what pair effects take up. Strata share them if they can."""


class TotalPrecisions(NamedTuple):
    """Of the log of each total, with shape (strata, places)."""

    outflows: np.ndarray
    """In a constrained model, of the totals that it keeps, whichever they are."""
    inflows: np.ndarray
    balances: np.ndarray
    """Of moves out over moves in, which stands in for the inflow where stayers were seen."""


class Statistics:
    """The Poisson regression, its covariance, and the noise about its leave-one-pair-out means.

    With `totals_known`, a complete table's totals are conditioned on, for places and for pairs.

    Attributes
    ----------
    fit : PoissonFit
    mean : ndarray
        Of every cell, with any pair effects.
    peak : Peak
        Of the noise's parameters, and of the spreads of any pair effects.
    moments : Moments or None
        Of the pair effects, given the table.
    """

    def __init__(
        self,
        table: Table,
        cost: Linearised,
        noise: Coordinates,
        pair_options: PairOptions | None,
        totals_known: bool,
        errors: ErrorOptions = ErrorOptions(),  # noqa: B008
    ) -> None:
        self.table, self.cost, self.noise, self.pairs = table, cost, noise, Pairs(table)
        self.totals_known = totals_known and not table.has_gaps
        self.flows = table.counted.reshape(-1, *table.allowed.shape)
        self.seen = cells = table.regressed.reshape(self.flows.shape)
        self.errors, self._influence = errors, np.zeros((self.pairs.count, cost.size))
        self._model_covariance, self._by_groups = np.zeros((2, cost.size, cost.size))
        self.moments: Moments | None = None
        self._symmetric = bool(pair_options and pair_options.symmetric)
        self._pooling = self.pairs.pooling(self._symmetric)

        start, directions = self._separate()
        if pair_options is not None:
            self._repeats = self.seen.sum(axis=0).max() > 1
            if self._repeats and cost.size and cost.slopes(np.zeros(cost.size)).shape[1] > 1:
                # What changes within a pair is learned from that change alone.
                self._add(self._regress(cells, self._pooling, start, directions))
                start, directions = self.fit.estimate, self.fit.uninformed
            cells = cells & ~table.stayers  # They have their own effects.
        self._add(self._regress(cells, None, start, directions))
        self.mean = self.fit.mean
        if pair_options is not None and pair_options.coordinates is not None:
            with announced("Estimating how far the pairs' own effects stray."):
                self._fit_pairs(pair_options.coordinates)

    def _regress(self, cells: np.ndarray, pooling: Any, start: Any, directions: Any) -> PoissonFit:
        return fit_poisson(
            self.flows,
            cells,
            self.cost,
            pooling=pooling,
            constrained=self.table.constrained,
            start=start,
            directions=directions,
        )

    def _separate(self) -> tuple[np.ndarray, np.ndarray]:
        """A start at which the separated zeros have vanished, and the directions left to fit."""
        start, directions = np.zeros(self.cost.size), np.eye(self.cost.size)
        self.separations: list[Separation] = []
        for zeros, pooled in sorted(self.table.separated, key=lambda x: x[1]):
            fit = self._regress(self.seen, self._pooling if pooled else None, start, directions)
            negligible = SEPARATED_MEAN * self.table.resolution
            if found := separate(fit, zeros.reshape(self.seen.shape), negligible):
                self.separations.append(found)
                start = found.point
                directions = directions @ linalg.null_space(found.directions.T @ directions)
        return start, directions

    def _add(self, fit: PoissonFit) -> None:
        """Take in a regression, which held still whatever an earlier one had estimated."""
        self.fit, self._jackknife = fit, Jackknife(fit, self.pairs)
        cells = self._jackknife.representative_cells()
        means = self._jackknife.left_out_means(cells)
        self.peak = dispersion.noise_peak(self.table, self.noise, self.flows.ravel()[cells], means)
        carried = np.eye(self.cost.size) - fit.basis @ fit.basis.T @ fit.information

        def added(earlier: np.ndarray, own: np.ndarray) -> np.ndarray:
            return carried @ earlier @ carried.T + fit.basis @ own @ fit.basis.T

        own = covariance.model_covariance(self._jackknife, self._variance(fit.mean))
        self._model_covariance = added(self._model_covariance, own)
        influence, (groups, is_sandwich) = self._jackknife.influence, self.errors
        scores = covariance.cell_scores(fit) if groups or is_sandwich else np.empty(0)
        if is_sandwich:
            influence = self.pairs.summed(scores).T
        if groups and is_sandwich:
            self._by_groups = added(self._by_groups, covariance.two_way_sandwich(scores, groups))
        elif groups:
            leverages = covariance.cluster_leverages(fit, groups)
            own = covariance.dyadic_jackknife(scores, leverages, groups)
            self._by_groups = added(self._by_groups, own)
        self._influence = self._influence @ carried.T + influence @ fit.basis.T

    @property
    def noise_values(self) -> dict[str, float]:
        return dispersion.scalars(self.noise, self.peak.mode)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        values = self.noise_values
        return by_blocks(lambda at: dispersion.variance(self.table, mean[at], values), mean.shape)

    def _fit_pairs(self, coordinates: Coordinates) -> None:
        table, count, step = self.table, self.seen.sum(axis=0), self.table.resolution
        typical = np.where(
            count > 0, ratio((self.mean * self.seen).sum(axis=0), count), self.mean.mean(axis=0)
        )
        flows = ratio(self.flows.sum(axis=0), count)
        self.lasting_cost = (self.cost(self.fit.point) * lasting_weights(table)).sum(axis=0)
        alpha = shape(table, typical, **self.noise_values)
        precision = ratio(alpha * typical, typical + alpha * step) * self.fit.seen.any(axis=0)
        predicted = Ties(table, flows, typical, self.lasting_cost, precision).out_of_fold(
            self.pairs
        )
        stayed = np.log((flows + step) / (typical + step)) * (count > 0)
        predicted = np.where(table.stayers, [stayed, 0 * stayed], predicted)
        base, expected = self.mean, self.mean * np.exp(predicted.sum(axis=0))
        if self._repeats:
            within = self._regress(
                self.seen, self._pooling, self.fit.point, np.zeros((self.cost.size, 0))
            )
            base = base * np.exp(self._changes_of_margins(within))
            factors = ratio(self.flows.sum(axis=0) + step / 2, (base * self.seen).sum(axis=0))
            expected = np.where(count > 0, base * factors, expected)
        model = PairModel(
            table, self.pairs, self._symmetric, coordinates, self.flows, base, expected, predicted
        )
        self.peak, self.moments, self.mean = model.fit(self.peak.mode)
        if self._repeats and self.totals_known and not table.drift:
            self._condition_on_pair_totals(self.moments, within.mean)

    def _changes_of_margins(self, within: PoissonFit) -> np.ndarray:
        """How the margins differ by stratum shows better once each pair has its own level."""
        seen = np.hstack([self.seen.any(axis=2), self.seen.any(axis=1)])
        gaps = (within.effects - self.fit.effects) * seen
        gaps = (gaps - ratio(gaps.sum(axis=0), seen.sum(axis=0))) * seen
        return in_cells(gaps, len(self.table.origins))

    def _condition_on_pair_totals(self, moments: Moments, mean: np.ndarray) -> None:
        """Move the effects to those of a mean that has each pair's total, as far as counts say."""
        centre, width = moments[:2]
        counts = self._pooling(self.flows) / self.table.resolution * width**2
        weights = counts / (1 + counts)
        gaps = np.log(ratio(mean, self.mean, 1).clip(1e-300)).mean(axis=0, keepdims=True)
        gaps -= TwoWayEffects(weights).fitted((gaps * weights)[None])[0]
        narrower = np.sqrt((1 - weights) * width**2 + weights * width.clip(max=KNOWN_TOTAL) ** 2)
        centre = centre + weights * gaps + (width**2 - narrower**2) / 2
        self.moments, self.mean = moments._replace(centre=centre, width=narrower), mean

    @cached_property
    def whitening(self) -> np.ndarray:
        """Takes the estimate's errors to standard normals, in the directions that are informed."""
        uninformed = np.hstack([self.fit.uninformed, *(x.directions for x in self.separations)])
        known = linalg.null_space(uninformed.T) if uninformed.size else np.eye(self.cost.size)
        if not known.size:
            return known.T
        known = known / np.sqrt(np.einsum("ij,ik,kj->j", known, self._model_covariance, known))
        by_pairs, by_groups, floor = (
            known.T @ x @ known
            for x in (self._influence.T @ self._influence, self._by_groups, self._model_covariance)
        )
        floor += 1e-10 * np.eye(len(floor))
        if self.errors.is_sandwich:
            ratios, axes = linalg.eigh(by_groups if self.errors.groups else by_pairs, floor)
            found = floor @ axes * np.where(ratios < VANISHED, 1, ratios) @ axes.T @ floor
        else:
            # The jackknife can be lucky when few pairs decide a parameter, so there is a floor.
            widening = covariance.widening(self._freedom(len(floor)))
            found = widening * covariance.larger_covariance(by_pairs, floor)
            found = covariance.larger_covariance(by_groups, found)
        return linalg.solve_triangular(np.linalg.cholesky(found), known.T, lower=True)

    def _freedom(self, parameters: int) -> int:
        """The pairs that are left to show the errors, plus one for the noise's prior."""
        table, seen = self.table, self.seen.any(axis=0) & ~self.table.stayers
        pairs = np.count_nonzero(seen | seen.T) // 2 if table.same_places else seen.sum() + 1
        places = len(table.origins) + len(table.destinations) * (not table.same_places)
        return 1 + max(1, int(pairs) - places - math.ceil(parameters / len(self.seen)))

    def neighbour_correlation(self) -> float:
        """Of neighbouring pairs' errors, among the largest places, or 0 if there is none."""
        part = (..., *np.ix_(*self.table.largest(DEPENDENCE_PLACES)))
        seen, flows, means = (x[part] for x in (self.fit.seen, self.flows, self.fit.weights))
        seen = seen & ~self.table.stayers[part] & (means >= self.table.resolution)
        errors = ratio((flows * seen).sum(axis=0), (means * seen).sum(axis=0))
        costs = self.cost(self.fit.point, part).mean(axis=0)
        costs = np.where(self.table.stayers[part], costs.min(), costs)
        return neighbour_correlation(errors, seen.any(axis=0), costs) if seen.any() else 0.0

    @property
    def log_kernel(self) -> np.ndarray:
        """The log mean at the regression's cost, less the origin and destination effects."""
        log_kernel = -self.cost(self.fit.point)
        if (moments := self.moments) is None:
            return log_kernel
        own = moments.centre + moments.width**2 / 2
        return log_kernel + np.repeat(own, len(self.seen) // len(own), axis=0)

    @cached_property
    def orthogonalised(self) -> Orthogonalised:
        weights, slopes = self.mean * self.seen, self.cost.slopes(self.fit.point)
        if (moments := self.moments) is not None:
            lasting = (slopes * lasting_weights(self.table)).sum(axis=1, keepdims=True)
            slopes = slopes - pinned_share(moments.width, moments.prior_width) * lasting
        effects = TwoWayEffects(weights).solve(slopes * weights)
        return Orthogonalised(self.log_kernel, effects, slopes)

    @cached_property
    def total_precisions(self) -> TotalPrecisions:
        table, mean = self.table, self.mean * self.seen
        variance, smallest = self._variance(mean), table.positive.min()
        persists = table.drift or (table.attributes and table.strata)
        is_known = persists or self.totals_known or (table.constrained and not table.has_gaps)
        loosest = KNOWN_TOTAL if is_known else LOOSEST_TOTAL

        def precision(axis: Any, cells: np.ndarray | bool = True) -> np.ndarray:
            total, flow, noise = (x.sum(axis, where=cells) for x in (mean, self.flows, variance))
            by_chance = total / np.where(flow > 0, table.resolution, smallest)
            return np.minimum(np.maximum(ratio(total**2, noise), loosest**-2), by_chance)

        if table.constrained:
            return TotalPrecisions(
                precision(AXES.get(table.constrained, (-2, -1))), *np.zeros((2, 0))
            )
        outflows, inflows = precision(-1), precision(-2)
        if not (table.same_places and (stay := (self.seen & table.stayers).any(axis=-1)).any()):
            return TotalPrecisions(outflows, inflows, 0 * outflows)
        # Stayers are in both of a place's totals, so its moves settle the difference.
        out, back = (precision(axis, ~table.stayers) for axis in (-1, -2))
        stay &= (out >= 1) & (back >= 1)
        return TotalPrecisions(outflows, inflows * ~stay, ratio(out * back, out + back) * stay)

    def left_out_means(self) -> np.ndarray:
        """Each cell's mean as it would be without its pair."""
        means = by_blocks(self._jackknife.left_out_in, self.flows.shape)
        return means.clip(1e-3 * self.table.resolution, out=means)
