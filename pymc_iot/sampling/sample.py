"""Choose a sampler for any PyMC model, run it, and put the result together."""

import logging
import time
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_iot import __version__
from pymc_iot.atomic import PathLike, check_writable
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.formats import FORMAT_VERSION
from pymc_iot.sampling import results
from pymc_iot.sampling.checkpoint import Checkpoint, saved_identity
from pymc_iot.sampling.laplace import run_laplace
from pymc_iot.sampling.metropolis.sampler import Metropolis
from pymc_iot.sampling.nuts.sampler import needs_gradient, run_nuts, why_no_gradient
from pymc_iot.sampling.resources import check_memory, usable_cores
from pymc_iot.sampling.run import Run, Schedule
from pymc_iot.sampling.space import Space

logger = logging.getLogger(__name__)

type Seed = int | np.random.Generator | np.random.SeedSequence | None

TARGET_ACCEPT = 0.9


def count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(int(seed.generate_state(1, np.uint64)[0]))
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(int(seed.integers(2**63)))
    if seed is None:
        # Small enough to be written down and given as random_seed.
        return np.random.SeedSequence(int(np.random.default_rng().integers(2**31)))
    return np.random.SeedSequence(count(seed, "random_seed", 0))


def chosen_model(model: Any) -> pm.Model:
    model = pm.modelcontext(None) if model is None else model
    if not isinstance(model, pm.Model):
        raise InputError(f"model must be a PyMC model, such as build_model's, not {model!r}.")
    return model


def uses_gradient(
    model: pm.Model, method: str, gradient_method: str, needs_steps: list[str]
) -> bool:
    """Settle `method`. `needs_steps` names the arguments given that only Metropolis takes."""
    if method not in ("auto", "metropolis", gradient_method):
        known = "'laplace', " * (gradient_method == "nuts") + f"'metropolis' or {gradient_method!r}"
        raise InputError(f"method must be 'auto', {known}, not {method!r}.")
    if method == gradient_method and needs_steps:
        raise InputError(f"{needs_steps[0]} is for method 'metropolis', not {method!r}.")
    if method == "metropolis" or needs_steps:
        return False
    reason = why_no_gradient(model, quickly=method == "nuts")
    if reason and method == gradient_method:
        raise needs_gradient(method, reason)
    return reason is None


def sample(
    model: pm.Model | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    method: str = "auto",
    thin: int | None = None,
    scales: Mapping[str, float] | None = None,
    *,
    target_accept: float = TARGET_ACCEPT,
    max_treedepth: int | None = None,
    temperatures: int = 1,
    initvals: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
    extras: bool = True,
) -> xr.DataTree:
    """Draw from the posterior of a model, from `build_model` or written by hand.

    Ctrl-C returns the draws so far, with the attribute ``partial`` set to 1.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.
    draws : int, optional
        Draws kept in each chain: by default 1,000 for NUTS and 2,000 for Metropolis.
    tune : int, optional
        Warm-up steps: by default 1,000 for NUTS. For Metropolis, one and a half times as many as
        follow them, which with the other defaults is the paper's 300,000 of 500,000 sweeps.
    chains : int, default 4
    cores : int, optional
        Chains run at once, in threads. It does not change the draws.
    random_seed : int or numpy.random.Generator, optional
    method : {"auto", "laplace", "metropolis", "nuts"}, default "auto"
        "auto" is NUTS, through nutpie, if the model has a gradient and none of `scales`,
        `temperatures` and `checkpoint` is given. Otherwise it is the paper's block Metropolis.
        "laplace" draws from a normal distribution at the mode, checks that by importance weights
        (the attribute ``pareto_k``), and ignores `tune`, `thin` and `checkpoint`. "auto" is that
        for a linear cost on more than 500,000 cells. Beyond 500 places, `draws` is 250 by default.
    thin : int, optional
        Steps for each kept draw. By default 1, or 100 for Metropolis if `draws` is not given.
    scales : mapping, optional
        Fixed proposal standard deviations, such as ``{"u": 0.02, "v": 0.02, "f": 0.04}``. Blocks
        that are not named are tuned during warm-up, afresh for each chain.
    target_accept : float, default 0.9
        For NUTS. Raise it if there are divergences.
    max_treedepth : int, optional
        For NUTS: a draw takes at most 2 to this power steps. By default 10, or 7 on large graphs.
    temperatures : int, default 1
        For Metropolis: more than 1 runs parallel tempering, for posteriors with several modes.
    initvals : mapping, optional
        Starting values of free variables, by name.
    checkpoint : path, optional
        A file to save the chains in every few seconds; give ``method="nuts"`` too for NUTS. If it
        exists, the run resumes from it. Metropolis then gives the draws that an unbroken run
        would. NUTS keeps its saved draws, and tunes again before it adds the rest.
    progressbar : bool, default True
    extras : bool, default True
        Check convergence, and add the groups that the analysis needs: ``prior``, ``log_prior``,
        ``log_likelihood`` (up to 20 million numbers), Metropolis's thinned warm-up, and
        ``harmonised`` for a table with gaps or several reports.

    Returns
    -------
    xarray.DataTree
        As from `pymc.sample`. With Metropolis, ``sample_stats`` has each block's acceptance rate
        (``accept_u``, ...) and scale, ``failed_solves`` and, for Gaussian noise, ``misfit``.

    Examples
    --------
    A run this short only shows the call. The defaults are long enough for most tables.

    >>> short = iot.sample(model, draws=100, tune=100, chains=2, random_seed=1, progressbar=False)
    >>> short["posterior"]["p"].shape
    (2, 100, 6)
    """
    model = chosen_model(model)
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    saved, laplace = {}, method == "laplace"
    if laplace:
        checkpoint = thin = None
    if checkpoint is not None:
        check_writable(checkpoint := Path(checkpoint))
        saved = saved_identity(checkpoint)
        random_seed = saved.get("seed") if random_seed is None else random_seed
    given = {
        "scales": scales is not None,
        "temperatures": count(temperatures, "temperatures", 1) > 1,
        "checkpoint": method == "auto" and bool(checkpoint) and saved.get("method") != "nuts",
    }
    smooth = "laplace" if laplace else "nuts"
    nuts = uses_gradient(model, method, smooth, [name for name in given if given[name]])
    if max_treedepth is not None:
        max_treedepth = count(max_treedepth, "max_treedepth", 1)
    thin = count((1 if nuts or draws else 100) if thin is None else thin, "thin", 1)
    draws = count((1000 if nuts else 2000) if draws is None else draws, "draws", 1)
    if tune is None:
        tune = 1000 if nuts else max(1000, 3 * draws * thin // 2)
    schedule = Schedule(
        draws=draws,
        tune=0 if laplace else count(tune, "tune", 10 if nuts else 0),
        thin=thin,
        chains=count(chains, "chains", 1),
        cores=min(chains, usable_cores() if cores is None else count(cores, "cores", 1)),
        progressbar=progressbar,
    )
    seed = seed_sequence(random_seed)
    chain_seed, prior_seed = seed.spawn(2)
    space = Space(model, box=not nuts, initvals=initvals)
    check_memory(results.values_per_draw(space), schedule.steps if nuts else draws, chains)

    identity = {
        "method": smooth if nuts else "metropolis",
        "length": [schedule.draws, schedule.tune, schedule.thin],
        "number of chains": [schedule.chains, int(temperatures)],
        "seed": seed.entropy,
    }
    saves, began = Checkpoint(checkpoint, identity), time.monotonic()
    # Chains already fill the cores, and the matrices here are too small to gain from more threads.
    with threadpool_limits(1):
        if laplace:
            run = run_laplace(space, schedule, chain_seed)
        elif nuts:
            run = run_nuts(space, schedule, chain_seed, saves, float(target_accept), max_treedepth)
        else:
            run = Metropolis(space, schedule, chain_seed, scales, temperatures).run(saves)
        run.attrs |= {
            "method": identity["method"],
            "random_seed": str(seed.entropy),
            "sampling_time": time.monotonic() - began,
        }
        return assemble(space, schedule, run, np.random.default_rng(prior_seed), extras)


def assemble(
    space: Space, schedule: Schedule, run: Run, rng: np.random.Generator, extras: bool
) -> xr.DataTree:
    warmup_only = run.kept.positions.size == 0
    kept = run.warmup if warmup_only else run.kept
    if kept.positions.size == 0:
        raise KeyboardInterrupt
    attrs = run.attrs | {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_iot",
        "inference_library_version": __version__,
        "tuning_steps": schedule.tune,
        "thin": schedule.thin,
        "requested_draws": schedule.draws,
        "requested_chains": schedule.chains,
        "failed_solves": run.failed_solves,
        "partial": int(run.kept.positions.shape[:2] != (schedule.chains, schedule.draws)),
        "warmup_only": int(warmup_only),
    }
    idata = results.first_groups(space, kept)
    idata["posterior"].attrs = attrs
    later = {"observed_data and constant_data": lambda: results.data_groups(space.model)}
    if extras:
        later["log_prior and log_likelihood"] = lambda: results.density_groups(space, kept)
        later["prior"] = lambda: results.prior_groups(space, rng)
        if attrs["method"] == "metropolis" and run.warmup.positions.size:
            later["warmup"] = lambda: results.draw_groups(space, run.warmup, "warmup_")
    for name, make in later.items():
        with results.optional(f"The result's {name}"):
            idata.update({name: xr.DataTree(group) for name, group in make().items()})
    idata.attrs = attrs | {"format_version": FORMAT_VERSION}
    if run.failed_solves:
        message = (
            f"{run.failed_solves:,} proposals were given zero probability because their solve "
            "failed or was infeasible."
        )
        if attrs["method"] == "nuts":
            logger.info(message)  # Each is also a divergence, and most come from early warm-up.
        else:
            warnings.warn(message, FitWarning, stacklevel=4)
    return idata
