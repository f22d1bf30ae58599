"""Climb a log-density's gradient to its top."""

import numpy as np
from scipy.optimize import minimize

from pymc_iot.errors import warn
from pymc_iot.inference.densities import Density, Objective, as_loss, finite_logp
from pymc_iot.inference.nuts.whitening import whitening
from pymc_iot.inference.space import Space

LARGEST_HESSIAN = 2500
ROUNDS = 40
SETTLED = 1e-4
"""A round that raises the log-density by less than this ends the search."""


def _descend(objective: Objective, x: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    def moved(z: np.ndarray) -> np.ndarray:
        return x + (z if basis is None else basis @ z)

    def along(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(moved(z))
        return value, gradient if basis is None else gradient @ basis

    options = {"maxiter": 300 if x.size <= LARGEST_HESSIAN else 3000, "ftol": 1e-15, "maxls": 50}
    return moved(minimize(along, np.zeros(x.size), jac=True, method="L-BFGS-B", options=options).x)


def _climb(objective: Objective, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """L-BFGS, restarted in whitened coordinates: flows of very different size defeat it alone."""
    x = _descend(objective, x, None)
    for _ in range(ROUNDS):
        before = objective(x)[0]
        small = x.size <= LARGEST_HESSIAN
        x = _descend(objective, x, whitening(lambda y: objective(y)[1], x, 1e-8) if small else None)
        if before - objective(x)[0] < SETTLED + 1e-12 * abs(before):
            return x, True
    return x, False


def highest_point(
    space: Space, density: Density, rng: np.random.Generator, starts: int
) -> tuple[np.ndarray, float]:
    logp = finite_logp(density)
    points = [space.start(rng, logp) for _ in range(starts)]
    objective = as_loss(density, max(abs(logp(x)) for x in points))
    x, settled = max((_climb(objective, x) for x in points), key=lambda found: logp(found[0]))
    if not settled:
        warn(
            "The search for the mode was still climbing when it stopped. The posterior may have "
            "no mode, as when a pooled spread can shrink to zero. Sample it instead."
        )
    return x, logp(x)
