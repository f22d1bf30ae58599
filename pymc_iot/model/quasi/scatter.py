"""Fit the few parameters that say how far flows scatter about their means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pymc_iot.model.noise.adaptive import shape
from pymc_iot.model.quasi.linearised import Coordinates
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

MOST_CELLS = 60_000
STEP = 1e-5
MOST_STEPS = 80
NEAR = 0.005
"""The squared distance from the peak, in standard errors, at which the search ends."""


def count_density(counts: np.ndarray, mean: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The negative binomial's log density, less `count_constant`."""
    return -alpha * np.log1p(mean / alpha) - counts * np.log1p(alpha / mean)


def count_constant(counts: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return -special.betaln(alpha, counts + 1) - np.log(counts + alpha)


def sample_by_size(sizes: np.ndarray, most: int) -> np.ndarray:
    """The largest, which matter most, and an even sample of the rest."""
    if sizes.size <= most:
        return np.arange(sizes.size)
    order = np.argpartition(sizes, -most // 3)
    rest = np.random.default_rng(0).choice(order[: -most // 3], 2 * most // 3, replace=False)
    return np.concatenate([order[-most // 3 :], rest])


@dataclass(frozen=True)
class Peak:
    """A posterior's mode and precision. Entries beyond the model's coordinates are auxiliary."""

    coordinates: Coordinates
    mode: np.ndarray
    precision: np.ndarray

    def log_likelihood(self) -> Variable | float:
        """The normal approximation, with the prior taken out and auxiliaries integrated out."""
        if not (size := self.coordinates.size):
            return 0.0
        own = np.linalg.inv(np.linalg.inv(self.precision)[:size, :size]) - np.eye(size)
        gap = self.coordinates.symbolic() - data(self.mode[:size])
        return (gap * (data(self.mode[:size]) - (data(own) * gap).sum(axis=1) / 2)).sum()


def values_at(coordinates: Coordinates, point: np.ndarray) -> dict[str, float]:
    return {x.name: float(y) for x, y in coordinates.values(point[: coordinates.size]).items()}


def climb(
    terms: Callable[[np.ndarray], np.ndarray], coordinates: Coordinates, start: np.ndarray
) -> Peak:
    """Maximise a sum of independent log-likelihoods, under standard normal priors.

    This is BFGS, restarted from the scores' outer product until it is near, and in steps of at most
    the priors' spread. SciPy's searches try points so wild that they give up, short of the peak.
    """

    def height(point: np.ndarray) -> float:
        return terms(point).sum() - point @ point / 2

    def survey(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the precision."""
        here = terms(point)
        scores = [(terms(point + STEP * axis) - here) / STEP for axis in np.eye(point.size)]
        slopes = np.reshape(scores, (point.size, here.size))
        centred = slopes - slopes.mean(axis=1, keepdims=True)
        return slopes.sum(axis=1) - point, centred @ centred.T + np.eye(point.size)

    with np.errstate(all="ignore"):
        point, best, (gradient, precision) = start, height(start), survey(start)
        curvature = precision
        for _ in range(MOST_STEPS):
            step = np.linalg.solve(curvature, gradient)
            if step @ gradient < NEAR:
                break
            step /= (longest := max(1, np.abs(step).max()))
            trials = ((x, height(point + x)) for x in 0.4 ** np.arange(12)[:, None] * step)
            step, reached = next(((x, y) for x, y in trials if y > best), (step, best))
            if reached == best and curvature is precision:
                break
            is_smooth, earlier = reached > best and longest == 1, gradient
            if reached > best:
                point, best, (gradient, precision) = point + step, reached, survey(point + step)
            turn, bent = earlier - gradient, curvature @ step
            if is_smooth and turn @ step > 0:
                curvature = curvature + np.outer(turn, turn) / (turn @ step)
                curvature -= np.outer(bent, bent) / (bent @ step)
            else:
                curvature = precision
    return Peak(coordinates, point, precision)


def noise_peak(
    table: Table, coordinates: Coordinates, flows: np.ndarray, means: np.ndarray
) -> Peak:
    """The noise that best describes these flows about means that did not see them."""
    cells = sample_by_size(means, MOST_CELLS)
    counts, means = flows[cells] / table.resolution, means[cells].clip(1e-3 * table.resolution)

    def terms(point: np.ndarray) -> np.ndarray:
        alpha = shape(table, means, **values_at(coordinates, point))
        return count_density(counts, means / table.resolution, alpha) + count_constant(
            counts, alpha
        )

    return climb(terms, coordinates, np.zeros(coordinates.size))


def variance(table: Table, means: np.ndarray, values: dict[str, float]) -> np.ndarray:
    sizes = means.astype(np.float32) if table.is_large else means  # For a faster power.
    return means * (table.resolution + means / shape(table, sizes, **values))
