"""The posterior's mode."""

import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from pymc_iot.errors import FitWarning
from pymc_iot.ops.evaluation import evaluate
from pymc_iot.sampling import results
from pymc_iot.sampling.checkpoint import Checkpoint
from pymc_iot.sampling.metropolis.sampler import Metropolis
from pymc_iot.sampling.nuts.sampler import differentiated, finite_logp
from pymc_iot.sampling.nuts.whitening import whitening
from pymc_iot.sampling.resources import usable_cores
from pymc_iot.sampling.run import Schedule
from pymc_iot.sampling.sample import Seed, count, seed_sequence, uses_gradient
from pymc_iot.sampling.space import Space

type Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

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


def _by_gradient(
    space: Space, seed: np.random.SeedSequence, starts: int
) -> tuple[np.ndarray, float]:
    density = differentiated(space, jacobian=False)
    logp, rng = finite_logp(density), np.random.default_rng(seed)
    points = [space.start(rng, logp) for _ in range(starts)]
    # L-BFGS stops at an infinite value, but backs away from a large one.
    wall = 1e6 + 1e3 * max(abs(logp(x)) for x in points)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = density(x)
        usable = np.isfinite(found).all() and -found[0] < wall
        return (-found[0], -found[2:]) if usable else (wall, np.zeros(x.size))

    x, settled = max((_climb(objective, x) for x in points), key=lambda found: logp(found[0]))
    if not settled:
        warnings.warn(
            "The search for the mode was still climbing when it stopped. The posterior may have "
            "no mode, as when a pooled spread can shrink to zero. Sample it instead.",
            FitWarning,
            stacklevel=4,
        )
    return x, logp(x)


def find_map(
    model: pm.Model | None = None,
    *,
    method: str = "auto",
    starts: int = 4,
    sweeps: int = 100_000,
    random_seed: Seed = 0,
) -> xr.Dataset:
    """Find the parameters of highest posterior density, on their own scales.

    A mode says nothing of uncertainty, and where the data leave a quantity undetermined its value
    here is arbitrary. In a model with a learned spread, the mode is a poor summary.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.
    method : {"auto", "gradient", "metropolis"}, default "auto"
        Climb the gradient, or take the best state that the chain visits, as the paper does.
        "auto" uses the gradient where there is one.
    starts : int, default 4
        Searches from different points, of which the best is returned.
    sweeps : int, default 100,000
        The length of each Metropolis search.
    random_seed : int or numpy.random.Generator, default 0

    Returns
    -------
    xarray.Dataset
        Every free and deterministic variable, with the log-density in the attribute ``lp``.

    Examples
    --------
    >>> best = iot.find_map(model, starts=1)
    >>> best["p"].idxmax().item()  # The country that sends most.
    'PL'
    """
    model = pm.modelcontext(model)
    gradient = uses_gradient(model, method, "gradient", [])
    space, seed = Space(model, box=not gradient), seed_sequence(random_seed)
    starts, sweeps = count(starts, "starts", 1), count(sweeps, "sweeps", 1)
    with threadpool_limits(1):
        if gradient:
            x, logp = _by_gradient(space, seed, starts)
        else:
            schedule = Schedule(0, sweeps, 1, starts, usable_cores(), progressbar=False)
            sampler = Metropolis(space, schedule, seed, jacobian=False)
            sampler.run(Checkpoint())
            best = max((chain.best for chain in sampler.chains), key=lambda best: best[-1])
            x, logp = best[:-1], best[-1]
    outputs = results.recorded(space)
    values = evaluate(list(outputs.values()), space.unpack(x))
    mode = results.dataset(model, dict(zip(outputs, values, strict=True)))
    return mode.assign_attrs(lp=float(logp), method="gradient" if gradient else "metropolis")
