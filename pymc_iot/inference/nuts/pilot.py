"""What a large model's chains need before they start: a mass matrix, and points near the bulk."""

from collections import deque
from typing import Any

import numpy as np
from pymc.backends.arviz import find_observations
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.native import NativeFunction
from pymc_iot.backend.nutpie_bridge import Start, Target
from pymc_iot.inference.densities import as_loss
from pymc_iot.inference.nuts.annealing import is_rugged
from pymc_iot.inference.nuts.whitening import Whitened
from pymc_iot.inference.space import Space
from pymc_iot.model.quasi.likelihood import QuasiLikelihood

LARGE = 120
"""With more parameters, a low-rank mass matrix is used only if a diagonal one does badly."""
WHITENING_PER_CELL = 64
"""A dense matrix with more entries than this for each datum would cost more steps than it saves."""
PRODUCTS_PER_EXPONENTIAL = 8
MANY_STEPS = 160
SHORT = {"draws": 20, "tune": 130, "maxdepth": 8}


def lifted(density: NativeFunction, x: np.ndarray, level: float = np.inf) -> np.ndarray:
    """Climb to this log-density, or until the gains are small beside the bulk's own depth.

    NUTS takes hours to fall from a point that misses tight totals by a factor of a thousand. The
    climb stops short of the mode, which may lie in the neck of a funnel.
    """
    heights = deque([float(density(x)[0])], maxlen=20)

    def check(intermediate_result: Any) -> None:
        heights.append(height := -intermediate_result.fun)
        if height > level or (len(heights) == heights.maxlen and height - heights[0] < x.size / 10):
            raise StopIteration

    if heights[0] > level:
        return x
    with threadpool_limits(1):
        options = {"maxiter": 1000, "maxls": 50}
        return minimize(
            as_loss(density, heights[0]),
            x,
            jac=True,
            method="L-BFGS-B",
            callback=check,
            options=options,
        ).x


def _worth_whitening(space: Space) -> bool:
    # A table that is seen through its sums has few observations, but each step computes it all.
    tables = [x for x in space.model.data_vars if x.name.endswith("sum_of_cell")]
    cells = sum(np.size(x) for x in find_observations(space.model).values())
    cells += sum(x.get_value(borrow=True)[0].size for x in tables)
    likelihood = carried_by(space.model.named_vars.get("flow"))[0]
    if isinstance(likelihood, QuasiLikelihood) and not likelihood.cost.references:
        cells //= PRODUCTS_PER_EXPONENTIAL  # Its totals are products with a fixed table.
    return space.size**2 <= WHITENING_PER_CELL * cells and not is_rugged(space.model)


def run_pilot(
    space: Space, target: Target, density: NativeFunction, start: Start, seed: int
) -> dict[str, np.ndarray]:
    """The ``mass_matrix``, the ``centre`` to whiten at, and a ``level`` below the bulk."""
    if space.size > LARGE:
        kind = "whitened" if _worth_whitening(space) else "diag"
        pilot = target.short_run(start, seed, **SHORT)
        centre = pilot["x"].mean(axis=0)
        still_climbing = np.ptp(pilot["lp"]) > space.size / 2
        if kind == "whitened" and (still_climbing or pilot["n_steps"].mean() >= MANY_STEPS):
            # Such a run may not have reached the bulk, where the curvature is to be taken.
            first = Whitened(density, lifted(density, centre))
            pilot = Target(first).short_run(lambda _: np.zeros(space.size), seed, **SHORT)
            centre = first.to_x(pilot["x"].mean(axis=0))
        if pilot["n_steps"].mean() < MANY_STEPS:
            level = np.array(pilot["lp"].mean() - space.size)
            return {"mass_matrix": np.array(kind), "centre": centre, "level": level}
    return {"mass_matrix": np.array("low_rank")}
