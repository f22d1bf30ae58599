"""Zero flows that a combination of parameters can drive to a mean of zero, and no other flow.

The Poisson regression then has no finite estimate (Correia, Guimarães and Zylkin, 2021, "Verifying
the existence of maximum likelihood estimates for generalized linear models").
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from pymc_iot.gravity.regression import PoissonFit


class Separation(NamedTuple):
    """At a point x, the zeros' means are ``exp(log_means - (x - point) @ slopes)``."""

    point: np.ndarray
    """Where each of those means is negligible."""
    directions: np.ndarray
    """Orthonormal columns, along which only the zeros change."""
    log_means: np.ndarray
    slopes: np.ndarray


def separate(fit: PoissonFit, zeros: np.ndarray, negligible: float) -> Separation | None:
    """From a fit that did not see the `zeros`. None if its parameters cannot drive them down."""
    slopes, log_means = fit.slopes[:, zeros], np.log(fit.mean[zeros].clip(1e-300))
    if not (effect := fit.uninformed.T @ slopes).size or np.abs(effect).max() < 1e-6:
        return None
    directions = fit.uninformed @ linalg.orth(effect, 1e-6)
    effect, size = slopes.T @ directions, directions.shape[1]
    needed = log_means - np.log(negligible)
    # The shortest move, in absolute values, as its positive and its negative part.
    found = optimize.linprog(np.ones(2 * size), np.hstack([-effect, effect]), -needed)
    if not found.success:
        return None
    move = found.x[:size] - found.x[size:]
    return Separation(fit.point + directions @ move, directions, log_means - effect @ move, slopes)
