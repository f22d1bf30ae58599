"""Turn a sampler's positions into the DataTree that PyMC would return."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import date, timedelta
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_observations
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.distributions import CarriedRV
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.graphs import stable
from pymc_iot.errors import warn
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.gravity.blocks import LARGE
from pymc_iot.inference.run import Draws
from pymc_iot.inference.space import Space

MOST_STORED = 20_000_000
"""The most numbers kept in a group that can be computed again."""
HAVE_DENSITIES = (RandomVariable, CarriedRV, ZeroSumNormalRV)
"""PyMC need not derive theirs by rewriting the model's graph, which is slow."""

type Graphs = Mapping[str, Mapping[str, Variable]]
"""The variables of some groups, by name."""


@contextmanager
def optional(what: str) -> Iterator[None]:
    """Work that follows sampling, whose failure or interruption must not cost the draws."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        message = f"{what} could not be made ({type(error).__name__}: {error}). The draws are kept."
        warn(message)


def _labels(values: Sequence[Any]) -> list[Any]:
    """A coordinate that netCDF can hold: tuples and other objects become text."""
    if set(map(type, values)) == {str}:  # There may be a label for each of many cells.
        return list(values)
    return [x if np.isscalar(x) or isinstance(x, date | timedelta) else str(x) for x in values]


def dataset(
    model: pm.Model, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """Arrays named after the model's variables, with the model's dims and labels."""
    variables = {}
    for name, array in arrays.items():
        named = model.named_vars_to_dims.get(name, ())
        dims = [
            (named[axis] if axis < len(named) else None) or f"{name}_dim_{axis}"
            for axis in range(np.ndim(array) - len(leading))
        ]
        variables[name] = ((*leading, *dims), array)
    result = xr.Dataset(variables)
    labels = {dim: model.coords.get(str(dim)) for dim in result.dims}
    return result.assign_coords(
        {
            dim: np.arange(result.sizes[dim]) if x is None else _labels(x)
            for dim, x in labels.items()
            if x is not None or result.sizes[dim] <= LARGE or dim in leading
        }
    )


def over_draws(
    space: Space, groups: Graphs, draws: Draws, threads: int = 1
) -> dict[str, xr.Dataset]:
    """Each group's values. They are computed together, since they share most of the work."""
    shape = draws.positions.shape[:2]
    given = space.unpack(draws.positions.reshape(-1, space.size))
    graphs = stable([x for outputs in groups.values() for x in outputs.values()])
    values = (x.reshape(shape + x.shape[1:]) for x in evaluate_draws(graphs, given, threads))
    return {
        group: dataset(space.model, dict(zip(outputs, values, strict=False)), SAMPLE_DIMS)
        for group, outputs in groups.items()
    }


def _by_name(variables: Sequence[Variable], graphs: Sequence[Variable]) -> dict[str, Variable]:
    return {x.name: graph for x, graph in zip(variables, graphs, strict=True)}


def recorded(space: Space) -> dict[str, Variable]:
    """The free variables and the deterministics, as functions of the sampler's coordinates."""
    variables = space.free + space.deterministics
    return _by_name(variables, space.express(variables))


def values_per_draw(space: Space) -> int:
    with suppress(Exception):  # A deterministic may fail here, and yet not in the posterior.
        outputs = list(recorded(space).values())
        return sum(np.size(x) for x in evaluate(outputs, space.unpack(space.centre)))
    return space.size


def draw_groups(
    space: Space, draws: Draws, prefix: str = "", others: Graphs | None = None, threads: int = 1
) -> dict[str, xr.Dataset]:
    found = over_draws(
        space, {f"{prefix}posterior": recorded(space), **(others or {})}, draws, threads
    )
    return found | {f"{prefix}sample_stats": dataset(space.model, draws.stats, SAMPLE_DIMS)}


def first_groups(space: Space, draws: Draws, extras: bool, threads: int) -> xr.DataTree:
    """The posterior and the statistics, with as little left out as a failure allows.

    With `extras`, the `density_graphs` too, if nothing fails.
    """
    with suppress(Exception, KeyboardInterrupt):  # What fails is tried again, and reported.
        others = density_graphs(space, draws) if extras else {}
        return xr.DataTree.from_dict(draw_groups(space, draws, "", others, threads))
    with optional("The deterministic variables"):
        return xr.DataTree.from_dict(draw_groups(space, draws))
    free, stats = space.free, dataset(space.model, draws.stats, SAMPLE_DIMS)
    with optional("The free variables on their own scales"):
        found = over_draws(space, {"posterior": _by_name(free, space.express(free))}, draws)
        return xr.DataTree.from_dict(found | {"sample_stats": stats})
    raw = {
        str(x.name): ((*SAMPLE_DIMS, *(f"{x.name}_dim_{k}" for k in range(x.ndim))), values)
        for x, values in space.unpack(draws.positions).items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(raw), "sample_stats": stats})


def _value_of(data: Variable) -> np.ndarray:
    """A large table is the model's own, which the result may read but not change."""
    if not isinstance(data, SharedVariable):
        return data.data
    if np.size(values := data.get_value(borrow=True)) <= LARGE:
        return data.get_value()
    view = values.view()
    view.flags.writeable = False
    return view


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    """As PyMC's, but without its copy of each table."""
    observed = set(ancestors([model.rvs_to_values[x] for x in model.observed_RVs]))
    constants = {x.name: _value_of(x) for x in model.data_vars if x not in observed}
    found = {"observed_data": find_observations(model), "constant_data": constants}
    return {name: dataset(model, arrays) for name, arrays in found.items() if arrays}


def density_graphs(space: Space, draws: Draws) -> Graphs:
    """Each free variable's log prior and, unless it is too large, each cell's log-likelihood."""
    cells = sum(np.size(x) for x in find_observations(space.model).values())
    is_kept = 0 < cells * draws.positions[..., 0].size <= MOST_STORED
    observed = space.observed * is_kept
    variables, terms = space.free + observed, {}
    plain = [x for x in variables if isinstance(x.owner.op, HAVE_DENSITIES)]
    if plain != variables:
        prior, likelihood = space.log_terms(jacobian=False, observed=is_kept)
        terms = _by_name(variables, prior + likelihood)
    # Those graphs have been rewritten, so they would share no work with the deterministics.
    if plain:
        values = (space.model.rvs_to_values[x] if x in observed else x for x in plain)
        direct = [pm.logp(x, value, warn_rvs=False) for x, value in zip(plain, values, strict=True)]
        terms |= _by_name(plain, space.express(direct))
    outputs = {"log_prior": {x.name: terms[x.name].sum() for x in space.free}}
    if is_kept:
        outputs["log_likelihood"] = {x.name: terms[x.name] for x in observed}
    return outputs
