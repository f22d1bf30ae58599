"""NUTS through nutpie, on a log-density that is cached on disk."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
from pymc.backends.arviz import find_observations
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.traversal import ancestors

from pymc_iot.kernels.linking import call_native, pointer
from pymc_iot.ops.base import solves
from pymc_iot.sampling.annealing import cool, is_rugged
from pymc_iot.sampling.native import (
    ENTRY,
    HEADER,
    TALLY,
    NativeFunction,
    announcing_compilation,
)
from pymc_iot.sampling.run import Draws, Run, Schedule
from pymc_iot.sampling.space import Space
from pymc_iot.sampling.whitening import Whitened

logger = logging.getLogger(__name__)

LARGE = 120
"""With more parameters, a low-rank mass matrix is used only if a diagonal one does badly."""
ANNEAL_FROM = 500
"""A shorter warm-up than this asks for speed, and is not annealed."""
WHITENING_PER_CELL = 8
"""A dense matrix with more entries than this for each datum would cost more than the gradient."""
_NOT_FINITE, _FATAL = 4, -1
_STATS = ["depth", "diverging", "energy", "energy_error", "logp", "n_steps", "step_size"]
_STATS += ["maxdepth_reached", "mean_tree_accept"]


def why_no_gradient(model: pm.Model) -> str | None:
    """Why gradient methods cannot be used on the model, if they cannot."""
    free = set(model.free_RVs)
    for op, node in solves(model.basic_RVs + model.potentials):
        if op.why_no_gradient and free & set(ancestors(node.inputs)):
            return op.why_no_gradient
    try:
        grad(model.logp(), model.continuous_value_vars, disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError) as error:
        return f"part of the model has no gradient ({error})"
    return None


def differentiated(space: Space, jacobian: bool, weight: Any = None) -> NativeFunction:
    """Gives the log-density, the count of failed solves, and then the gradient.

    `weight` is a shared variable that multiplies the log-likelihood.
    """
    prior, likelihood, failures = space.log_density(jacobian)
    likelihood = likelihood if weight is None else weight * likelihood
    with announcing_compilation():
        return NativeFunction(space.inputs, [prior + likelihood, failures], space.example, True)


def finite_logp(density: NativeFunction) -> Callable[[np.ndarray], float]:
    """The log-density alone, and minus infinity wherever a gradient method could not go."""

    def logp(x: np.ndarray) -> float:
        found = density(x)
        return found[0] if np.isfinite(found).all() and not found[1] else -np.inf

    return logp


def _logp(size: int, x: int, gradient: int, logp: int, table_address: int) -> int:
    table = numba.carray(pointer(table_address), HEADER, np.int64)
    found = np.empty(size + 2)
    if call_native(table[ENTRY], table_address, x, np.int64(found.ctypes.data)):
        return _FATAL
    table[TALLY] += found[1] > 0
    numba.carray(pointer(logp), 1, np.float64)[0] = found[0]
    out, total = numba.carray(pointer(gradient), size, np.float64), found[0]
    for i in range(size):
        out[i] = found[i + 2]
        total += found[i + 2]
    return 0 if np.isfinite(total) and found[1] == 0 else _NOT_FINITE


def _copy(size: int, expanded_size: int, x: int, out: int, table_address: int) -> int:
    source = numba.carray(pointer(x), size, np.float64)
    target = numba.carray(pointer(out), size, np.float64)
    for i in range(size):
        target[i] = source[i]
    return 0


@cache
def _callbacks() -> list[Any]:
    """The two C functions that nutpie asks of a PyMC model, with pointers taken as integers."""
    signature = numba.int64(*[numba.int64] * 5)
    return [numba.cfunc(signature, cache=True)(function) for function in (_logp, _copy)]


def _nutpie_model(
    density: NativeFunction | Whitened, size: int, start: Callable[[int], np.ndarray]
) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    logp, copy = _callbacks()
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=logp,
        compiled_expand_func=copy,
        initial_point_func=start,
        shared_data={},
        shared_var_keys={},
        user_data=density.table,
        n_expanded=size,
        shape_info=(["x"], [slice(size)], [(size,)]),
        logp_func=density,
        expand_func=None,
        _n_dim=size,
        _shapes={"x": (size,)},
        _coords={},
    )


def _rectangle(trace: Any, prefix: str) -> Draws:
    """The most draws that form a rectangle; chains differ in length after an interrupt."""
    if f"{prefix}posterior" not in trace.children or "x" not in trace[f"{prefix}posterior"]:
        return Draws(np.empty((0, 0, 0)), {})
    stats = trace[f"{prefix}sample_stats"]
    draws = Draws(trace[f"{prefix}posterior"]["x"].values, {x: stats[x].values for x in _STATS})
    draws.stats["lp"] = draws.stats.pop("logp")
    lengths = np.isfinite(draws.positions[..., 0]).sum(axis=1)
    length = max(lengths, key=lambda n: n * (lengths >= n).sum())
    return draws.select(lengths >= length, slice(length))


def _thinned(draws: Draws, thin: int) -> Draws:
    kept = draws.select(slice(None), slice(thin - 1, None, thin))
    if thin > 1 and kept.positions.size:
        # A divergence between kept draws still counts.
        chains, length = kept.positions.shape[:2]
        diverging = draws.stats["diverging"][:, : length * thin]
        kept.stats["diverging"] = diverging.reshape(chains, length, thin).any(axis=-1)
    return kept


def _short_run(model: Any, seed: int, draws: int, tune: int, maxdepth: int) -> Draws:
    import nutpie

    options = {"draws": draws, "tune": tune, "maxdepth": maxdepth, "progress_bar": False}
    found = _rectangle(nutpie.sample(model, chains=1, seed=seed, **options), "")
    if found.positions.shape[1] < draws:
        raise KeyboardInterrupt  # nutpie catches it, and returns early.
    return found


def _handing_out(
    density: NativeFunction, points: list[np.ndarray], seed: int
) -> Callable[[int], np.ndarray]:
    """Give each chain its own point. nutpie tells chains apart only by seed, so learn those."""
    import nutpie

    seeds: list[int] = []

    def note(chain_seed: int) -> np.ndarray:
        seeds.append(chain_seed)
        return points[0]

    options = {"draws": len(points), "tune": 10 + len(points), "maxdepth": 1, "progress_bar": False}
    model = _nutpie_model(density, points[0].size, note)
    nutpie.sample(model, chains=len(points), seed=seed, **options)
    position = {chain_seed: k for k, chain_seed in enumerate(sorted(seeds))}
    return lambda chain_seed: points[position.get(chain_seed, chain_seed) % len(points)]


def _worth_whitening(space: Space) -> bool:
    cells = sum(np.size(x) for x in find_observations(space.model).values())
    return space.size**2 <= WHITENING_PER_CELL * cells and not is_rugged(space.model)


def run_nuts(
    space: Space, schedule: Schedule, seed: np.random.SeedSequence, target_accept: float
) -> Run:
    import nutpie

    large = space.size > LARGE
    anneal = large and schedule.tune >= ANNEAL_FROM and is_rugged(space.model)
    weight = pytensor.shared(np.ones(())) if anneal else None
    density = differentiated(space, jacobian=True, weight=weight)
    logp = finite_logp(density)

    def fresh_start(chain_seed: int) -> np.ndarray:
        return space.start(np.random.default_rng(chain_seed), logp)

    def move(x: np.ndarray, stage_seed: int) -> np.ndarray:
        model = _nutpie_model(density, space.size, lambda _: x)
        return _short_run(model, stage_seed, 60, 60, maxdepth=6).positions[0, -1]

    fresh_start(0)  # An impossible model fails here, with our message.
    rng = np.random.default_rng(seed)
    pilot_seed, main_seed, *chain_seeds = rng.integers(2**31, size=2 + schedule.chains).tolist()
    start: Callable[[int], np.ndarray] = fresh_start
    if anneal:
        logger.info("Searching for good routes before sampling.")
        points = list(map(fresh_start, chain_seeds))
        points = cool(points, density.value_of[weight], move, rng, schedule.cores)
        start = _handing_out(density, points, main_seed)
    model = _nutpie_model(density, space.size, start)
    adaptation, whitened = "low_rank", None
    if large and (pilot := _short_run(model, pilot_seed, 20, 130, 8)).stats["n_steps"].mean() < 160:
        adaptation = "diag"
        if _worth_whitening(space):
            whitened = Whitened(density, pilot.positions[0].mean(axis=0))
            model = _nutpie_model(whitened, space.size, lambda seed: whitened.to_z(start(seed)))
    trace = nutpie.sample(
        model,
        draws=schedule.draws * schedule.thin,
        tune=schedule.tune,
        chains=schedule.chains,
        cores=schedule.cores,
        seed=main_seed,
        target_accept=target_accept,
        adaptation=adaptation,
        # Kinks force small steps, and the longest paths then cost far more than they bring.
        maxdepth=7 if anneal else 10,
        progress_bar=schedule.progressbar,
    )
    kept, warmup = _thinned(_rectangle(trace, ""), schedule.thin), _rectangle(trace, "warmup_")
    failed_solves = density.table[TALLY]
    if whitened:
        adaptation, failed_solves = "whitened", failed_solves + whitened.table[TALLY]
        for draws in (kept, warmup):
            if draws.positions.size:
                draws.positions = whitened.to_x(draws.positions)
    return Run(
        kept=kept,
        warmup=warmup,
        failed_solves=int(failed_solves),
        attrs={"target_accept": target_accept, "mass_matrix": adaptation, "annealed": int(anneal)},
    )
