"""NUTS through nutpie, on a log-density that is cached on disk."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import pymc as pm
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.traversal import ancestors

from pymc_iot.kernels.linking import call_native, pointer
from pymc_iot.ops.base import solves
from pymc_iot.sampling.native import (
    ENTRY,
    HEADER,
    TALLY,
    NativeFunction,
    announcing_compilation,
)
from pymc_iot.sampling.run import Draws, Run, Schedule
from pymc_iot.sampling.space import Space

LOW_RANK_IS_CHEAP = 120
"""With more parameters, a low-rank mass matrix is used only if a diagonal one does badly."""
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


def differentiated(space: Space, jacobian: bool) -> NativeFunction:
    """Gives the log-density, the count of failed solves, and then the gradient."""
    prior, likelihood, failures = space.log_density(jacobian)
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


def _nutpie_model(density: NativeFunction, size: int, start: Callable[[int], np.ndarray]) -> Any:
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


def run_nuts(
    space: Space,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    target_accept: float,
    **options: Any,
) -> Run:
    import nutpie

    density = differentiated(space, jacobian=True)
    logp = finite_logp(density)

    def start(chain_seed: int) -> np.ndarray:
        return space.start(np.random.default_rng(chain_seed), logp)

    start(0)  # An impossible model fails here, with our message.
    pilot_seed, main_seed = (int(x) for x in seed.generate_state(2))
    model = _nutpie_model(density, space.size, start)
    adaptation = "low_rank"
    if space.size > LOW_RANK_IS_CHEAP:
        pilot = nutpie.sample(
            model, draws=20, tune=130, chains=1, seed=pilot_seed, maxdepth=8, progress_bar=False
        )
        steps = _rectangle(pilot, "").stats.get("n_steps", np.empty(0))
        if steps.size < 20:
            raise KeyboardInterrupt  # nutpie catches it, and returns early.
        adaptation = "diag" if steps.mean() < 160 else "low_rank"
    trace = nutpie.sample(
        model,
        draws=schedule.draws * schedule.thin,
        tune=schedule.tune,
        chains=schedule.chains,
        cores=schedule.cores,
        seed=main_seed,
        target_accept=target_accept,
        progress_bar=schedule.progressbar,
        **{"adaptation": adaptation} | options,
    )
    return Run(
        kept=_thinned(_rectangle(trace, ""), schedule.thin),
        warmup=_rectangle(trace, "warmup_"),
        failed_solves=int(density.table[TALLY]),
        attrs={"target_accept": target_accept, "mass_matrix": adaptation},
    )
