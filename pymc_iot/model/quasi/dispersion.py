"""Estimate the few parameters that say how far flows scatter about their means."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize, special

from pymc_iot.model.noise.adaptive import shape
from pymc_iot.model.quasi.coordinates import Coordinates
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

MOST_CELLS = 60_000
FIRST_CELLS = 1000
"""The long way from the prior's centre is gone with so many."""
DIFFERENCE_STEP = 1e-5
MOST_STEPS = 60
NEAR = 5.0
"""The distance from the peak, in standard errors, at which the search changes its method."""


def count_kernel(counts: np.ndarray, mean: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The terms of the negative binomial's log density that hold the mean."""
    return -alpha * np.log1p(mean / alpha) - counts * np.log1p(alpha / mean)


def count_constant(counts: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The other terms."""
    return -special.betaln(alpha, counts + 1) - np.log(counts + alpha)


def log_density(
    table: Table, flows: np.ndarray, means: np.ndarray, noise: Mapping[str, float]
) -> np.ndarray:
    """Of each flow under the default noise, counted in the table's resolution."""
    counts, alpha = flows / table.resolution, shape(table, means, **noise)
    density, some = count_kernel(counts, means / table.resolution, alpha), counts > 0
    density[some] += count_constant(counts[some], alpha[some])  # It is slow, and zero elsewhere.
    return density


def variance(table: Table, means: np.ndarray, noise: Mapping[str, float]) -> np.ndarray:
    """``m (h + m / alpha(m))``, for the resolution h."""
    sizes = means.astype(np.float32) if table.is_large else means  # For a faster power.
    return means * (table.resolution + means / shape(table, sizes, **noise))


def sample_by_size(sizes: np.ndarray, most: int) -> np.ndarray:
    """The positions of the largest, which matter most, and of an even sample of the rest."""
    if sizes.size <= most:
        return np.arange(sizes.size)
    order = np.argpartition(sizes, -most // 3)
    rest = np.random.default_rng(0).choice(order[: -most // 3], 2 * most // 3, replace=False)
    return np.concatenate([order[-most // 3 :], rest])


def scalars(coordinates: Coordinates, point: np.ndarray) -> dict[str, float]:
    return {x: float(y) for x, y in coordinates.values(point[: coordinates.size]).items()}


@dataclass(frozen=True)
class Peak:
    """The maximum of ``l(z) - |z|**2 / 2`` for a log-likelihood l, and the curvature there.

    Entries beyond the `coordinates` are nuisance parameters.
    """

    coordinates: Coordinates
    mode: np.ndarray
    precision: np.ndarray

    @property
    def values(self) -> dict[str, float]:
        return scalars(self.coordinates, self.mode)

    def log_likelihood(self, variables: Mapping[str, Variable]) -> Variable | float:
        """``l(z) - l(mode)`` to second order, with the nuisance parameters integrated out.

        That is ``mode . d - d' J d / 2`` for ``d = z - mode``, where J is the precision less the
        penalty's.
        """
        if not (size := self.coordinates.size):
            return 0.0
        information = np.linalg.inv(np.linalg.inv(self.precision)[:size, :size]) - np.eye(size)
        gap = self.coordinates.symbolic(variables) - data(self.mode[:size])
        return (gap * (data(self.mode[:size]) - (data(information) * gap).sum(axis=1) / 2)).sum()


@np.errstate(all="ignore")
def find_peak(
    terms: Callable[[np.ndarray], np.ndarray],
    coordinates: Coordinates,
    start: np.ndarray,
    tolerance: float = 0.05,
) -> Peak:
    """Maximise a sum of independent log-likelihoods, less ``|z|**2 / 2``, to so many errors.

    The curvature is the outer product of the terms' scores (Berndt, Hall, Hall and Hausman, 1974).
    A trust region brings the search near without trying wild values, and BFGS ends it.
    """
    terms_at = lru_cache(1)(lambda *point: terms(np.array(point)))

    def loss(point: np.ndarray) -> float:
        return np.nan_to_num(point @ point / 2 - terms_at(*point).sum(), nan=np.inf)

    @lru_cache(2)
    def derivatives(*at: float) -> tuple[np.ndarray, np.ndarray]:
        point, here, axes = np.array(at), terms_at(*at), np.eye(len(at))
        slopes = [(terms(point + DIFFERENCE_STEP * x) - here) / DIFFERENCE_STEP for x in axes]
        scores = np.nan_to_num(np.reshape(slopes, (point.size, here.size)), posinf=0, neginf=0)
        centred = scores - scores.mean(axis=1, keepdims=True)
        return point - scores.sum(axis=1), centred @ centred.T + axes

    def stop_when_near(intermediate_result: Any) -> None:
        gradient, curvature = derivatives(*intermediate_result.x)
        if gradient @ np.linalg.solve(curvature, gradient) < NEAR**2:
            raise StopIteration

    if start.size:
        near = optimize.minimize(
            loss,
            start,
            method="dogleg",
            jac=lambda x: derivatives(*x)[0],
            hess=lambda x: derivatives(*x)[1],
            callback=stop_when_near,
            options={"max_trust_radius": 2.0, "maxiter": MOST_STEPS},
        ).x
        basis = np.linalg.inv(np.linalg.cholesky(derivatives(*near)[1])).T
        step = optimize.minimize(
            lambda z: loss(near + basis @ z),
            np.zeros(start.size),
            method="BFGS",
            jac=lambda z: derivatives(*(near + basis @ z))[0] @ basis,
            options={"gtol": tolerance, "norm": 2, "maxiter": MOST_STEPS},
        ).x
        start = near + basis @ step
    return Peak(coordinates, start, derivatives(*start)[1])


def noise_peak(
    table: Table, coordinates: Coordinates, flows: np.ndarray, means: np.ndarray
) -> Peak:
    """The noise that best describes these flows about these means."""
    cells = sample_by_size(means, MOST_CELLS)
    flows, means = flows[cells], means[cells].clip(1e-3 * table.resolution)

    def peak(stride: int, start: np.ndarray, tolerance: float) -> Peak:
        some = flows[::stride], means[::stride]
        return find_peak(
            lambda point: log_density(table, *some, scalars(coordinates, point)),
            coordinates,
            start,
            tolerance,
        )

    start = np.zeros(coordinates.size)
    if (stride := len(flows) // FIRST_CELLS) > 2:
        start = peak(stride, start, 1.0).mode
    return peak(1, start, 0.002)
