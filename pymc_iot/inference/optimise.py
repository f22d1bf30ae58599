"""The posterior's mode."""

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.graphs import stable
from pymc_iot.gravity.blocks import margins
from pymc_iot.inference import finish, gravity_mode, groups
from pymc_iot.inference.checkpoint import Checkpoint
from pymc_iot.inference.climbing import highest_point
from pymc_iot.inference.gravity_posterior import gravity_cells, gravity_of
from pymc_iot.inference.margin_draws import shares_of
from pymc_iot.inference.metropolis.sampler import Metropolis
from pymc_iot.inference.nuts.sampler import differentiated
from pymc_iot.inference.options import Seed, chosen_model, count, seed_sequence, uses_gradient
from pymc_iot.inference.run import Schedule
from pymc_iot.inference.space import Space
from pymc_iot.model.quasi.factors import MEAN_TABLE
from pymc_iot.resources import usable_cores
from pymc_iot.waiting import announced


def _at_mean_effects(model: pm.Model, mode: xr.Dataset) -> xr.Dataset:
    """With the shares and the total of the table in which integrated effects are at their means.

    ``pair_key`` only picks a draw of those effects, and at its mode it picks an extreme one.
    """
    for flow in model.observed_RVs:
        if f"{(prefix := flow.name.removesuffix('flow'))}pair_key" in model.named_vars:
            known = {x: mode[x.name].values for x in model.free_RVs}
            (table,) = evaluate([carried_by(flow)[1][MEAN_TABLE]], known)
            for name, values in shares_of(margins(table), table.shape[-2]).items():
                if model.named_vars.get(prefix + name) in model.deterministics:
                    mode[prefix + name] = mode[prefix + name].copy(data=values)
    return mode


@announced("Searching for the mode.")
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
    A large table with free margins and a linear cost takes the path of ``method="laplace"`` in
    `sample`, in which the margins' wide priors do not pull on the cost.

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
        Every free and deterministic variable, with the log-density in the attribute ``lp``. Pair
        effects that were integrated out enter the shares and the total at their means.

    Examples
    --------
    >>> best = iot.find_map(model, starts=1)
    >>> best["p"].idxmax().item()  # The country that sends most.
    'PL'
    """
    finish.check_data(model := chosen_model(model))
    is_large = method == "auto" and gravity_cells(model) > gravity_mode.MOST_CLIMBED
    if is_large and (gravity := gravity_of(model)):
        return _at_mean_effects(model, gravity_mode.find_map(model, gravity))
    gradient = uses_gradient(model, method, "gradient", [])
    space, seed = Space(model, box=not gradient), seed_sequence(random_seed)
    starts, sweeps = count(starts, "starts", 1), count(sweeps, "sweeps", 1)
    with threadpool_limits(1):
        if gradient:
            density = differentiated(space, jacobian=False)
            x, logp = highest_point(space, density, np.random.default_rng(seed), starts)
        else:
            schedule = Schedule(0, sweeps, 1, starts, usable_cores(), progressbar=False)
            sampler = Metropolis(space, schedule, seed, jacobian=False)
            sampler.run(Checkpoint())
            best = max((chain.best for chain in sampler.chains), key=lambda best: best[-1])
            x, logp = best[:-1], best[-1]
    outputs = groups.recorded(space)
    values = evaluate(stable(list(outputs.values())), space.unpack(x))
    mode = _at_mean_effects(model, groups.dataset(model, dict(zip(outputs, values, strict=True))))
    return mode.assign_attrs(lp=float(logp), method="gradient" if gradient else "metropolis")
