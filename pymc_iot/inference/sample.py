"""Choose a sampler for any PyMC model, run it, and put the result together."""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_iot.atomic import PathLike, check_writable
from pymc_iot.errors import InputError
from pymc_iot.inference import finish, groups, structured
from pymc_iot.inference.checkpoint import Checkpoint, saved_identity
from pymc_iot.inference.gravity_posterior import gravity_of, spares_nuts, takes_hours
from pymc_iot.inference.laplace import run_laplace
from pymc_iot.inference.metropolis.sampler import Metropolis
from pymc_iot.inference.nuts.sampler import KINKED_THINNING, is_large_graph, run_nuts
from pymc_iot.inference.options import Seed, chosen_model, count, seed_sequence, uses_gradient
from pymc_iot.inference.run import Schedule
from pymc_iot.inference.space import Space
from pymc_iot.resources import check_memory, usable_cores
from pymc_iot.waiting import announced

logger = logging.getLogger(__name__)


def _nuts_thinning(model: pm.Model) -> int:
    """The flows show the sum of the reports' lasting errors, and its split mixes slowly."""
    return 3 if any(x.name.endswith("corridor_spread") for x in model.free_RVs) else 1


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
    target_accept: float | None = None,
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
        for a linear cost on more than 500,000 cells. Beyond 500 places, it draws 250 by default.
    thin : int, optional
        Steps for each kept draw. By default 4 for NUTS on a large graph, unless `target_accept` is
        given. Elsewhere it is 1 if `draws` is given, and otherwise 100 for Metropolis, 3 for NUTS
        on a panel with several reports, and else 1.
    scales : mapping, optional
        Fixed proposal standard deviations, such as ``{"u": 0.02, "v": 0.02, "f": 0.04}``. Blocks
        that are not named are tuned during warm-up, afresh for each chain.
    target_accept : float, optional
        For NUTS: by default 0.9, or 0.65 on a large graph. Raise it if there are divergences.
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
    finish.check_data(model := chosen_model(model))
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    gravity = None
    if scales is None and temperatures == 1:
        if method == "auto" and takes_hours(model):
            method = "laplace"
            logger.info(
                "Using the Laplace approximation, because NUTS would take hours on a table this "
                "large. To insist, set method to 'nuts'."
            )
        wants_nuts = method == "nuts" or (method == "auto" and checkpoint is None)
        if method == "laplace" or (wants_nuts and not initvals and spares_nuts(model)):
            gravity = gravity_of(model, for_nuts=wants_nuts)
    if gravity is not None and gravity.is_second_order and draws is None:
        draws = structured.LARGE_DRAWS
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
    needs_steps = [name for name in given if given[name]]
    nuts = gravity is not None or uses_gradient(model, method, smooth, needs_steps)
    if max_treedepth is not None:
        max_treedepth = count(max_treedepth, "max_treedepth", 1)
    if tune is not None and not laplace:
        tune = count(tune, "tune", 10 if nuts else 0)
    reduced = gravity and structured.Reduced(model, gravity, jacobian=True)
    space = reduced.space if reduced else Space(model, box=not nuts, initvals=initvals)
    if thin is None and nuts and not (laplace or target_accept) and is_large_graph(space, tune):
        thin = KINKED_THINNING
    elif thin is None:
        thin = 1 if draws or laplace else _nuts_thinning(model) if nuts else 100
    thin = count(thin, "thin", 1)
    draws = count((1000 if nuts else 2000) if draws is None else draws, "draws", 1)
    if tune is None:
        tune = 1000 if nuts else max(1000, 3 * draws * thin // 2)
    schedule = Schedule(
        draws=draws,
        tune=0 if laplace else tune,
        thin=thin,
        chains=count(chains, "chains", 1),
        cores=min(chains, usable_cores() if cores is None else count(cores, "cores", 1)),
        progressbar=progressbar,
    )
    seed = seed_sequence(random_seed)
    chain_seed, prior_seed = seed.spawn(2)
    if reduced:
        check_memory(2 * reduced.gravity.effects.size, draws, chains)
    else:
        check_memory(groups.values_per_draw(space), schedule.steps if nuts else draws, chains)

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
            with announced("Finding the mode and its curvature.", shown=progressbar):
                if reduced:
                    run = structured.approximate(reduced, schedule, chain_seed)
                else:
                    run = run_laplace(space, schedule, chain_seed)
        elif nuts:
            run = run_nuts(space, schedule, chain_seed, saves, target_accept, max_treedepth)
        else:
            run = Metropolis(space, schedule, chain_seed, scales, temperatures).run(saves)
        run.attrs |= {
            "method": identity["method"],
            "random_seed": str(seed.entropy),
            "sampling_time": time.monotonic() - began,
        }
    rng = np.random.default_rng(prior_seed)
    with announced("Computing what follows from the draws, and checking them.", shown=progressbar):
        with threadpool_limits(None if reduced and reduced.gravity.is_second_order else 1):
            if reduced:
                idata = structured.with_margins(reduced, schedule, run, rng, extras)
            else:
                idata = finish.assemble(space, schedule, run, extras)
                if extras:
                    finish.add_prior(idata, space, rng, schedule.cores)
        return finish.checked(idata, extras)
