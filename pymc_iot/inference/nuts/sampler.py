"""NUTS through nutpie, on a log-density that is cached on disk."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.traversal import ancestors

from pymc_iot.backend.kernel_op import solves
from pymc_iot.backend.native import NativeFunction, announcing_compilation
from pymc_iot.backend.nutpie_bridge import Start, Target
from pymc_iot.errors import InputError
from pymc_iot.inference.checkpoint import Checkpoint, State
from pymc_iot.inference.densities import finite_logp
from pymc_iot.inference.nuts.annealing import cool, is_rugged
from pymc_iot.inference.nuts.chains import Chains
from pymc_iot.inference.nuts.pilot import LARGE, lifted, run_pilot
from pymc_iot.inference.nuts.strays import strays
from pymc_iot.inference.nuts.whitening import Whitened
from pymc_iot.inference.run import Run, Schedule
from pymc_iot.inference.space import Space
from pymc_iot.waiting import announced, counted

logger = logging.getLogger(__name__)

TARGET_ACCEPT = 0.9
ANNEAL_FROM = 500
"""A shorter warm-up than this asks for speed, and is not annealed."""
KINKED_ACCEPT, KINKED_THINNING = 0.65, 4
"""Across a kink, a leapfrog step's error shrinks only in proportion to the step, so a high
acceptance rate is dear. Four draws at 0.65 cost about as much as one at 0.9, and mix far better."""
OFTEN_DEEPEST = 0.05
"""The share of draws at the largest tree depth that is worth a message."""


def why_no_gradient(model: pm.Model, quickly: bool = False) -> str | None:
    """Why gradient methods cannot be used on the model, if they cannot.

    `quickly` looks only at the solves, for a caller that is about to differentiate anyway.
    """
    free = set(model.free_RVs)
    for op, node in solves(model.basic_RVs + model.potentials):
        if op.why_no_gradient and free & set(ancestors(node.inputs)):
            return op.why_no_gradient
    if quickly:
        return None
    try:
        grad(model.logp(), model.continuous_value_vars, disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError) as error:
        return f"part of the model has no gradient ({error})"
    return None


def needs_gradient(method: str, reason: str) -> InputError:
    return InputError(
        f"Method {method!r} needs a gradient, but {reason}. Use method 'metropolis', "
        "or the Sinkhorn solver."
    )


def is_large_graph(space: Space, tune: int | None) -> bool:
    """Whether its chains are annealed, and take long steps. A `tune` of None is the default."""
    is_unhurried = tune is None or tune >= ANNEAL_FROM
    has_likelihood = bool(space.observed or space.potentials)
    return space.size > LARGE and is_unhurried and has_likelihood and is_rugged(space.model)


def differentiated(
    space: Space, jacobian: bool, weight: Any = None, shown: bool | None = None
) -> NativeFunction:
    """Gives the log-density, the count of failed solves, and then the gradient.

    `weight` is a shared variable that multiplies the log-likelihood.
    """
    prior, likelihood, failures = space.log_density(jacobian)
    likelihood = likelihood if weight is None else weight * likelihood
    with announcing_compilation(shown):
        outputs = [prior + likelihood, failures]
        return NativeFunction(space.inputs, outputs, space.example, True, taped=weight is None)


def _handing_out(target: Target, points: list[np.ndarray], seed: int) -> Start:
    """Give each chain its own point. nutpie tells chains apart only by seed, so learn those."""
    seeds: list[int] = []

    def note(chain_seed: int) -> np.ndarray:
        seeds.append(chain_seed)
        return points[0]

    count = len(points)
    target.short_run(note, seed, chains=count, draws=count, tune=10 + count, maxdepth=1)
    position = {chain_seed: k for k, chain_seed in enumerate(sorted(seeds))}
    return lambda chain_seed: points[position.get(chain_seed, chain_seed) % len(points)]


def _report_depth(stats: dict[str, np.ndarray], depth: int, chosen: bool) -> None:
    if stats and (share := stats["maxdepth_reached"].mean()) > OFTEN_DEEPEST:
        logger.log(
            logging.INFO if chosen else logging.WARNING,
            "%.0f%% of draws reached the largest tree depth, %d, so the chains move less far than "
            "they could. If there are too few independent draws, raise max_treedepth.",
            100 * share,
            depth,
        )


def run_nuts(
    space: Space,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    checkpoint: Checkpoint,
    target_accept: float | None,
    max_treedepth: int | None,
) -> Run:
    anneal = is_large_graph(space, schedule.tune)
    target_accept = float(target_accept or (KINKED_ACCEPT if anneal else TARGET_ACCEPT))
    # Kinks force small steps, and the longest paths then cost far more than they bring.
    depth = max_treedepth or (7 if anneal else 10)
    weight = pytensor.shared(np.ones(())) if anneal else None
    try:
        density = differentiated(space, jacobian=True, weight=weight, shown=schedule.progressbar)
    except (NullTypeGradError, NotImplementedError):
        if reason := why_no_gradient(space.model):
            raise needs_gradient("nuts", reason) from None
        raise
    logp, target = finite_logp(density), Target(density)

    def fresh_start(chain_seed: int) -> np.ndarray:
        return space.start(np.random.default_rng(chain_seed), logp)

    def move(x: np.ndarray, stage_seed: int) -> tuple[np.ndarray, float]:
        stage = {"draws": 60, "tune": 60, "maxdepth": 6, "target_accept": KINKED_ACCEPT}
        rows = target.short_run(lambda _: x, stage_seed, 1, **stage)
        return rows["x"][-1], rows["lp"].mean()

    level = logp(fresh_start(0))  # An impossible model fails here, with our message.
    saved = checkpoint.read(
        lambda: {
            "table or model": f"{level:.9g} {density.fingerprint()}",
            "target_accept or max_treedepth": [target_accept, depth],
        }
    )
    # What is found before the chains start, and is saved with them.
    found = {k: x for k, x in saved[1].items() if "." not in k} if saved else {}
    rng = np.random.default_rng(seed)
    pilot_seed, main_seed, *chain_seeds = rng.integers(2**31, size=2 + schedule.chains).tolist()
    start: Start = fresh_start
    if anneal:
        if not saved:
            points = list(map(fresh_start, chain_seeds))
            points = cool(points, density.value_of[weight], move, rng, schedule)
            found["points"] = np.array(points)
        start = _handing_out(target, list(found["points"]), main_seed)
    if not saved:
        with announced("Running a short chain, to learn the scales.", shown=schedule.progressbar):
            found |= run_pilot(space, target, density, start, pilot_seed)
    kind = str(found["mass_matrix"])
    whitened = Whitened(density, found["centre"]) if kind == "whitened" else None
    if whitened:
        with announced("Finding points to start from.", shown=schedule.progressbar):
            seeds = counted(chain_seeds, "chain")
            points = [lifted(density, fresh_start(x), float(found["level"])) for x in seeds]
        start = _handing_out(target, points, main_seed)
    chains = Chains(
        Target(whitened or density),
        schedule,
        (lambda seed: whitened.to_z(start(seed))) if whitened else start,
        target_accept=target_accept,
        adaptation="low_rank" if kind == "low_rank" else "diag",
        maxdepth=depth,
    )
    if saved:
        chains.restore(*saved)

    def state() -> State:
        header, arrays = chains.state()
        return header, arrays | found

    chains.run(main_seed, checkpoint, state)
    kept, warmup = chains.collect()
    while anneal and kept.positions.shape[:2] == (schedule.chains, schedule.draws):
        caught = strays(kept.positions, kept.stats["lp"], logp)
        if not caught or (again := int(found.get("again", 0)) + len(caught)) > schedule.chains:
            break
        found["again"] = np.array(again)
        for k, mass in caught.items():
            logger.info(
                "Chain %d was caught on routes that hold about %.2g%% of the posterior. "
                "Running it again.",
                k,
                100 * mass,
            )
            chains.start_again(k, kept.positions[kept.stats["lp"].mean(axis=1).argmax(), 0])
        chains.run(main_seed + again, checkpoint, state)
        kept, warmup = chains.collect()
    for draws in (kept, warmup):
        if whitened and draws.positions.size:
            draws.positions = whitened.to_x(draws.positions)
    _report_depth(kept.stats, depth, chosen=anneal and not max_treedepth)
    attrs = {"target_accept": target_accept, "max_treedepth": depth, "mass_matrix": kind}
    attrs |= {"annealed": int(anneal), "resumed": int(saved is not None)}
    attrs |= {"chains_run_again": int(found.get("again", 0))} if anneal else {}
    return Run(kept, warmup, target.failed_solves + chains.target.failed_solves, attrs)
