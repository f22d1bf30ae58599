"""A differentiated log-density, in the forms that samplers and SciPy's optimisers take."""

from collections.abc import Callable

import numpy as np

type Density = Callable[[np.ndarray], np.ndarray]
"""Gives the log-density, the count of failed solves, and then the gradient."""
type Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def finite_logp(density: Density) -> Callable[[np.ndarray], float]:
    """The log-density alone, and minus infinity wherever a gradient method could not go."""

    def logp(x: np.ndarray) -> float:
        found = density(x)
        return found[0] if np.isfinite(found).all() and not found[1] else -np.inf

    return logp


def as_loss(density: Density, level: float) -> Objective:
    """Minus the log-density and its gradient, for a search that starts at about this level."""
    wall = 1e6 + 1e3 * abs(level)  # L-BFGS stops at infinity, but backs away from this.

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = density(x)
        usable = np.isfinite(found).all() and not found[1] and -found[0] < wall
        return (-found[0], -found[2:]) if usable else (wall, np.zeros(x.size))

    return loss
