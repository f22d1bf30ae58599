"""Draws from the normal distribution that matches a posterior at its mode, and a check of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from pymc_iot.errors import InputError
from pymc_iot.inference.climbing import highest_point
from pymc_iot.inference.densities import Density
from pymc_iot.inference.nuts.sampler import differentiated
from pymc_iot.inference.nuts.whitening import whitening
from pymc_iot.inference.run import Draws, Run, Schedule
from pymc_iot.inference.space import Space
from pymc_iot.results.convergence import EVEN_WEIGHTS

MOST_PARAMETERS = 4000
FEWEST_CHECKED = 100
STEP = 1e-3
"""In posterior standard deviations."""


@dataclass(frozen=True)
class Normal:
    """The distribution of ``mode + basis @ z``, for standard normal z."""

    mode: np.ndarray
    basis: np.ndarray


def normal_at(density: Density, mode: np.ndarray) -> Normal:
    # Differences are accurate only along steps of the posterior's own size, so find those first.
    rough = whitening(lambda x: density(x)[2:], mode, 1e-8)
    slopes = [density(mode - STEP * x)[2:] - density(mode + STEP * x)[2:] for x in rough.T]
    curvature = np.array(slopes) @ rough / (2 * STEP)
    try:
        root = linalg.cholesky((curvature + curvature.T) / 2, lower=True)
    except (linalg.LinAlgError, ValueError):
        raise InputError(
            "The Laplace approximation needs a posterior with a smooth peak, and this one is flat "
            "or still rises in some direction. Use method 'nuts'."
        ) from None
    return Normal(mode, linalg.solve_triangular(root, rough.T, lower=True).T)


def importance_check(log_weights: np.ndarray, points: np.ndarray) -> dict[str, float]:
    """The weights' Pareto k, and how many deviations they move any mean beyond chance."""
    from arviz_stats.base import array_stats

    possible = np.isfinite(log_weights)
    if len(points) < FEWEST_CHECKED:
        return {"pareto_k": np.nan, "importance_shift": np.nan}
    if possible.mean() < 0.9:
        return {"pareto_k": np.inf, "importance_shift": np.nan}
    log_weights = np.where(possible, log_weights - log_weights[possible].max(), -1e3)
    if np.ptp(log_weights) < EVEN_WEIGHTS:
        return {"pareto_k": 0.0, "importance_shift": 0.0}
    with warnings.catch_warnings(action="ignore"):
        k = array_stats.psislw(-log_weights)[1]  # It takes log-likelihoods, and negates them.
    weights = special.softmax(log_weights)
    moved = np.abs(weights @ points - points.mean(axis=0)) / points.std(axis=0)
    return {
        "pareto_k": float(np.nan_to_num(k, nan=np.inf, posinf=np.inf)),
        "importance_shift": max(0.0, float(moved.max() - 4 * np.linalg.norm(weights))),
    }


def draw(
    normal: Normal,
    schedule: Schedule,
    rng: np.random.Generator,
    logp: Callable[[np.ndarray], np.ndarray],
) -> Run:
    """Independent draws, checked against `logp`, which takes one point in each row."""
    shape = (schedule.chains, schedule.draws)
    z = rng.standard_normal((shape[0] * shape[1], normal.mode.size))
    if len(z) >= FEWEST_CHECKED:
        z -= z.mean(axis=0)  # So that the means have no Monte Carlo error.
    points = normal.mode + z @ normal.basis.T
    log_weights = logp(points) + (z**2).sum(axis=1) / 2
    kept = Draws(points.reshape(*shape, -1), {"log_weight": log_weights.reshape(shape)})
    return Run(kept, kept.select(slice(None), slice(0)), 0, importance_check(log_weights, points))


def run_laplace(space: Space, schedule: Schedule, seed: np.random.SeedSequence) -> Run:
    if space.size > MOST_PARAMETERS:
        raise InputError(
            f"The model has {space.size:,} parameters, and the Laplace approximation of a general "
            f"model takes at most {MOST_PARAMETERS:,}. Use method 'nuts', or a simpler model."
        )
    density, rng = differentiated(space, jacobian=True), np.random.default_rng(seed)

    def logp(points: np.ndarray) -> np.ndarray:
        found = np.array([density(x)[:2].copy() for x in points])
        return np.where(found[:, 1] > 0, -np.inf, found[:, 0])

    return draw(normal_at(density, highest_point(space, density, rng, 2)[0]), schedule, rng, logp)
