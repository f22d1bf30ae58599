"""Integrate out each pair's own effect, by Laplace's method, one pair at a time.

Given the margins and the other costs, pairs are independent. Each has an effect for each direction
and each point of the drift. Arrays of cells have the shape (pairs, drift, other strata, 2).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_iot.gravity.blocks import margins, ratio
from pymc_iot.gravity.jackknife import MOST_LEVERAGE
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.scaling import proportional_fit
from pymc_iot.model.noise.adaptive import shape
from pymc_iot.model.periods import spacing
from pymc_iot.model.quasi.coordinates import Coordinates
from pymc_iot.model.quasi.dispersion import (
    Peak,
    count_constant,
    count_kernel,
    find_peak,
    sample_by_size,
    scalars,
)
from pymc_iot.model.table import Table

SAMPLED_EFFECTS = 12_000
"""The spreads are learned from about this many effects."""
STAYERS_SPREAD = 3.0
WIDEST = 2.0
BENDS = (0.0, 0.5, 0.85, 0.98)
"""The level and the spread are lines in the log size that bend at these quantiles of it, so that
the many small flows do not speak for the large ones. The last few pairs hold most of the flow, and
the regression overshoots there."""
AUXILIARY = {
    "ties": (1.0, 0.3),
    "level": (0.0, 1.0),
    **{f"{name}_{k}": (0.0, 0.15) for name in ("level", "spread") for k in range(len(BENDS))},
    "step_by_size": (0.0, 0.15),
    "step_reciprocity": (0.0, 1.5),
}
"""The centre and spread of the normal priors of what is learned but not reported."""


class Moments(NamedTuple):
    """The pair effects on log flow, given the table: ([drift], origins, destinations)."""

    centre: np.ndarray
    width: np.ndarray
    persistence: np.ndarray
    """The correlation of each effect's error with that of the period before."""
    prior_width: np.ndarray
    volatility: np.ndarray
    """Each pair's step, as a multiple of ``pair_step``."""
    score: np.ndarray
    """Each pair's log marginal density, over the number of its cells that were seen."""


def pinned_share(width: np.ndarray, prior_width: np.ndarray) -> np.ndarray:
    """How far the table pins down each pair's whole cost, from 0 to 1."""
    narrowest = width.reshape(-1, *prior_width.shape).min(axis=0)
    return (1 - ratio(narrowest, prior_width, 1) ** 2).clip(0)


def lasting_weights(table: Table) -> np.ndarray:
    """Each stratum's part in a pair's lasting cost. One in which it was not seen has none."""
    seen = table.regressed.reshape(-1, *table.allowed.shape)
    return ratio(seen * 1.0, seen.sum(axis=0), 1 / len(seen))


def _inverse_correlation(correlation: float, directions: int) -> np.ndarray:
    return np.linalg.inv(np.eye(directions) + min(correlation, 0.999) * (1 - np.eye(directions)))


def _capped(spread: np.ndarray) -> np.ndarray:
    """A wider log-normal would have nearly all of its mean in draws that never occur."""
    return (spread.clip(1e-4) ** -4 + WIDEST**-4) ** -0.25


class PairModel:
    """`base` is the mean without pair effects, and `expected` roughly that with them.

    `predicted` is what other pairs say of each.
    """

    def __init__(
        self,
        table: Table,
        pairs: Pairs,
        symmetric: bool,
        coordinates: Coordinates,
        flows: np.ndarray,
        base: np.ndarray,
        expected: np.ndarray,
        predicted: np.ndarray,
    ) -> None:
        self.table, self.pairs, self.coordinates = table, pairs, coordinates
        self.flows, self.base, self.seen = flows, base, table.seen.reshape(flows.shape)
        self.directions = 1 if symmetric else 2
        self.gaps = spacing(table) if table.drift else np.empty(0)
        self.periods = len(self.gaps) + 1
        self.predicted = pairs.gather(pairs.with_reverse(predicted) / 2 if symmetric else predicted)
        self.stays = pairs.gather(table.stayers)[:, 0]
        self.effects = np.zeros((len(pairs.cells), self.periods, self.directions))
        self.size = self._log_size(base * np.exp(predicted.sum(axis=0)))
        self.actual_size, step = self._log_size(expected), table.resolution
        self.cells = [self._by_pair(x) for x in (flows / step, base / step, self.seen, expected)]
        self.leverage = self._leverage(expected * self.seen)
        knots = np.quantile(self.size[~self.stays], BENDS)
        self.lines = (self.size[:, None] - knots).clip(0) - (-knots).clip(0)

    def _by_pair(self, cells: np.ndarray) -> np.ndarray:
        gathered = self.pairs.gather(cells)
        return np.moveaxis(gathered.reshape(self.periods, -1, *gathered.shape[1:]), 2, 0)

    def _leverage(self, means: np.ndarray) -> np.ndarray:
        """The mean share of each pair's cells that the regression's margins take up."""
        rows, columns = (1 - ratio(means, means.sum(k, keepdims=True)) for k in (2, 1))
        own, seen = (self._by_pair(x).sum(axis=(1, 2, 3)) for x in (1 - rows * columns, self.seen))
        return ratio(own, seen).clip(max=MOST_LEVERAGE)

    def _log_size(self, means: np.ndarray) -> np.ndarray:
        both = self.pairs.with_reverse(means.mean(axis=0)) / 2 + self.table.resolution
        return self.pairs.gather(np.log(both / (self.table.typical + self.table.resolution)))[:, 0]

    def _values(self, point: np.ndarray) -> dict[str, float]:
        auxiliary = zip(AUXILIARY.items(), point[self.coordinates.size :], strict=False)
        own = {name: centre + spread * z for (name, (centre, spread)), z in auxiliary}
        return scalars(self.coordinates, point) | own

    def _prior(self, values: dict[str, float], chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each pair's mean, spread, relative step, and precision matrix."""
        stays, (of_margins, ties) = self.stays[chosen], self.predicted[:, chosen]
        level, spread = (
            self.lines[chosen] @ [values[f"{name}_{k}"] for k in range(len(BENDS))]
            for name in ("level", "spread")
        )
        level = (values["level"] + level) * ~stays
        mean = of_margins + values["ties"] * ties + level[:, None]
        spread = values["pair_scale"] * np.exp(spread)
        spread = np.where(stays, STAYERS_SPREAD, _capped(spread))
        first, steps = np.eye(self.periods)[:1], np.diff(np.eye(self.periods), axis=0)
        within = _inverse_correlation(values.get("reciprocity", 0), self.directions)
        precision = np.kron(first.T @ first, within) / spread[:, None, None] ** 2
        volatility = np.exp(values.get("step_by_size", 0) * self.actual_size[chosen])
        if self.periods > 1:
            volatility = _capped(values["pair_step"] * volatility) / values["pair_step"]
            within = _inverse_correlation(expit(values["step_reciprocity"]), self.directions)
            step = values["pair_step"] * volatility
            precision += np.kron(steps.T / self.gaps @ steps, within) / step[:, None, None] ** 2
        return mean, spread, volatility, precision

    def _shape(self, values: dict[str, float], means: np.ndarray) -> np.ndarray:
        noise = {name: values[name] for name in ("alpha", "sigma", "noise_slope") if name in values}
        return shape(self.table, means, **noise)

    def _by_effect(self, cells: np.ndarray) -> np.ndarray:
        """The sum of the cells that share each effect, with shape (pairs, effects)."""
        cells = cells.sum(axis=2)
        return (cells.sum(axis=2) if self.directions == 1 else cells).reshape(len(cells), -1)

    def _mode(self, values: dict[str, float], chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move the chosen pairs' effects to their mode. Returns log marginals and precisions."""
        counts, base, seen, expected = (x[chosen] for x in self.cells)
        mean, _, _, prior = self._prior(values, chosen)
        base = (base * np.exp(mean)[:, None, None]).clip(1e-30)
        alpha = self._shape(values, expected)

        def by_effect(cells: np.ndarray) -> np.ndarray:
            return self._by_effect(cells * seen)

        def state(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            means = base * np.exp(effects.reshape(len(effects), self.periods, 1, -1))
            pull = (prior @ effects[..., None])[..., 0]
            density = by_effect(count_kernel(counts, means, alpha)) - effects * pull / 2
            return means, pull, density.sum(axis=1)

        effects = self.effects[chosen].reshape(len(counts), -1)
        means, pull, density = state(effects)
        for _ in range(100):
            share = alpha / (alpha + means)
            curvature = by_effect((counts + alpha) * share * means / (alpha + means))
            precision = prior + curvature[..., None] * np.eye(effects.shape[1])
            slope = by_effect((counts - means) * share) - pull
            step = np.linalg.solve(precision, slope[..., None])[..., 0]
            if np.abs(step).max() < 1e-8:
                break
            step /= np.abs(step).max(axis=1, keepdims=True).clip(2) / 2
            for _ in range(20):
                means, pull, moved = state(effects + step)
                if not (worse := ~(moved > density - 1e-9 * np.abs(density) - 1e-9)).any():
                    break
                step[worse] /= 2
            effects, density = effects + step, moved
        if np.isfinite(effects).all():
            self.effects[chosen] = effects.reshape(len(effects), self.periods, -1)
        volumes = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
        return density + by_effect(count_constant(counts, alpha)).sum(
            axis=1
        ) + volumes / 2, precision

    def _restricted(self, values: dict[str, float], chosen: np.ndarray) -> np.ndarray:
        """The log marginals, corrected for the margins that were fitted in each stratum.

        Those take up a share of the differences between strata, which would make the noise and the
        steps look too small. As in restricted maximum likelihood (Patterson and Thompson, 1971),
        that share of the differences' normalising constant is taken out. A pair's level needs no
        such correction, since it is compared with a prediction that was made without it.
        """
        marginal = self._mode(values, chosen)[0]
        if len(self.flows) == 1:
            return marginal
        (*_, seen, expected), prior = (
            (x[chosen] for x in self.cells),
            self._prior(values, chosen)[3],
        )
        counts = (expected / self.table.resolution).clip(1e-6)
        weights = 1 / (1 / counts + 1 / self._shape(values, expected))
        by_effect = self._by_effect(weights * seen).clip(1e-12)
        by_level = by_effect.reshape(len(chosen), self.periods, -1).sum(axis=1)
        # A level moves every period's effect alike, and so leaves the steps as they are.
        shift = np.tile(np.eye(self.directions), (self.periods, 1))

        def shrinkage(precision: np.ndarray, own: np.ndarray) -> np.ndarray:
            posterior = precision + own[..., None] * np.eye(own.shape[1])
            return np.linalg.slogdet(precision)[1] - np.linalg.slogdet(posterior)[1]

        whole = (np.log(weights) * seen).sum(axis=(1, 2, 3)) + shrinkage(prior, by_effect)
        level = np.log(by_level).sum(axis=1) + shrinkage(shift.T @ prior @ shift, by_level)
        return marginal - self.leverage[chosen] * (whole - level) / 2

    def _moments(self, values: dict[str, float]) -> Moments:
        everyone = np.arange(len(self.size))
        parts = []
        for chosen in np.array_split(everyone, 1 + self.effects.size * self.periods // 500_000):
            marginal, precision = self._mode(values, chosen)
            covariance = np.linalg.inv(precision)
            width = np.sqrt(np.einsum("gkk->gk", covariance))
            lagged, back = np.zeros(width.shape), self.directions
            lagged[:, back:] = (
                np.diagonal(covariance, back, 1, 2) / width[:, back:] / width[:, :-back]
            )
            by_period = (x.reshape(len(chosen), self.periods, -1) for x in (width, lagged))
            parts.append((*by_period, *self._prior(values, chosen)[:3], marginal))
        width, lagged, mean, spread, volatility, marginal = map(
            np.concatenate, zip(*parts, strict=True)
        )
        score = ratio(marginal, self.cells[2].sum(axis=(1, 2, 3)))
        return Moments(
            *(
                self.pairs.scatter(x.swapaxes(0, 1))
                for x in (self.effects + mean[:, None], width, lagged)
            ),
            *(self.pairs.scatter(x[:, None]) for x in (spread, volatility, score)),
        )

    def _in_strata(self, by_period: np.ndarray) -> np.ndarray:
        return np.repeat(by_period, len(self.flows) // len(by_period), axis=0)

    def _rescale(self, factors: np.ndarray, sweeps: int) -> np.ndarray:
        """Bring the margins to the table's, given pair factors. Returns the mean log change."""
        means = self.base * factors * self.seen
        found = proportional_fit(means, margins(self.flows + 1e-6 * means), sweeps)
        self.base = self.base * found[0] * found[1]
        seen = (self.seen.any(axis=k, keepdims=True) for k in (2, 1))
        rows, columns = (
            ratio(np.log(x).sum(axis=0), y.sum(axis=0)) for x, y in zip(found, seen, strict=True)
        )

        return rows + columns

    def fit(self, noise: np.ndarray) -> tuple[Peak, Moments, np.ndarray]:
        """The spreads, the effects, and each cell's mean. The search starts from this noise."""
        informed = np.flatnonzero(self._by_pair(self.seen).any(axis=(1, 2, 3)) & ~self.stays)
        most = max(300, SAMPLED_EFFECTS // (2 * len(self.flows)))
        chosen = informed[sample_by_size(self.actual_size[informed], most)]
        start = np.zeros(self.coordinates.size + len(AUXILIARY) - 2 * (self.periods == 1))
        # From the prior's centre, it can end where pair effects explain the zeros, and badly.
        start[: noise.size] = noise
        peak = find_peak(
            lambda x: self._restricted(self._values(x), chosen), self.coordinates, start
        )
        moments = self._moments(self._values(peak.mode))
        factors = self._in_strata(np.exp(moments.centre + moments.width**2 / 2))
        shift = self._rescale(factors, 200)
        # What was predicted for the pairs that were never seen already allowed for the margins.
        unseen = shift * (self.pairs.with_reverse(self.seen.sum(axis=0)) == 0)
        return (
            peak,
            moments._replace(centre=moments.centre - unseen),
            self.base * factors * np.exp(-unseen),
        )
