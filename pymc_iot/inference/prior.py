"""Draws from a model's prior, which is what its posterior is judged against."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_observations
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.forward import draw_forward
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.inference.checkpoint import Checkpoint
from pymc_iot.inference.groups import MOST_STORED, dataset
from pymc_iot.inference.metropolis.sampler import Metropolis
from pymc_iot.inference.nuts.sampler import run_nuts, why_no_gradient
from pymc_iot.inference.run import Schedule
from pymc_iot.inference.space import Space

PRIOR_DRAWS, FEWER_DRAWS = 2000, 500
MOST_CELLS = 10_000_000


def prior_potentials(model: pm.Model) -> list[Variable]:
    """All but those named ``<observed variable>_<anything>``, which are likelihoods."""
    likelihoods = tuple(f"{x.name}_" for x in model.observed_RVs)
    return [x for x in model.potentials if not x.name.startswith(likelihoods)]


def _under_potentials(
    model: pm.Model, count: int, rng: np.random.Generator
) -> dict[Variable, np.ndarray]:
    """A chain's draws of the variables that the potentials act on, given those alone."""
    potentials = prior_potentials(model)
    above = set(ancestors(potentials))
    if not (free := [x for x in model.free_RVs if x in above]):
        return {}
    smooth, seed = why_no_gradient(model) is None, np.random.SeedSequence(rng.integers(2**63))
    space = Space(model, box=not smooth, only=[*free, *potentials])
    if smooth:
        run = run_nuts(space, Schedule(count, 400, 1, 1, 1, False), seed, Checkpoint(), None, None)
    else:
        run = Metropolis(space, Schedule(count, 20_000, 50, 1, 1, False), seed).run(Checkpoint())
    values = evaluate_draws(space.express(free), space.unpack(run.kept.positions[0]))
    return dict(zip(free, values, strict=True))


def prior_groups(space: Space, rng: np.random.Generator, threads: int = 1) -> dict[str, xr.Dataset]:
    """The group ``prior``, unless the prior is improper or cannot be told from the likelihood."""
    model = space.model
    is_transport = any(x.name.endswith("flow_table") for x in model.data_vars)
    # In a model written by hand, a potential is as often the likelihood.
    if prior_potentials(model) and not is_transport:
        return {}
    if not set(model.observed_RVs).isdisjoint(ancestors(model.free_RVs + prior_potentials(model))):
        return {}
    count = int(np.clip(MOST_STORED // space.size, 200, PRIOR_DRAWS))
    # The shares and the total take a whole table for each draw.
    cells = sum(np.size(x) for x in find_observations(model).values())
    count = min(count, max(FEWER_DRAWS, MOST_CELLS // max(cells, 1)))
    variables = space.free + space.deterministics
    try:
        held = _under_potentials(model, count, rng)
        drawn = draw_forward(variables, count, rng, drawn=held, threads=threads)
    except NotImplementedError:
        return {}
    arrays = {x.name: values[None] for x, values in zip(variables, drawn, strict=True)}
    return {"prior": dataset(model, arrays, SAMPLE_DIMS)}
