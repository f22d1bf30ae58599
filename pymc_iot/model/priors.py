"""Make a variable from a prior, in any of the forms that users give."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm, pt, pytensor
from pymc_iot.model.parameter import Dims
from pymc_iot.model.table import data
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


def _shape_of(variable: Variable) -> tuple[int, ...] | None:
    """None if the prior is improper."""
    from pymc_iot.backend.forward import draw_forward

    try:
        return draw_forward([variable], 1, np.random.default_rng(0))[0].shape[1:]
    except NotImplementedError:
        return None


def is_improper(variable: Variable) -> bool:
    """Whether its own prior is, and not merely that of a variable on which it depends."""
    if _shape_of(variable) is not None:
        return False
    above = pytensor.graph.traversal.ancestors(variable.owner.inputs)
    return all(_shape_of(x) is not None for x in above if x in pm.modelcontext(None).free_RVs)


def positions(given: Any, dim: str, name: str) -> dict[int, int]:
    """For each label given, from its position on the model's dim to its position as given."""
    known = {str(label): k for k, label in enumerate(pm.modelcontext(None).coords[dim])}
    labels = [str(label) for label in given]
    if wrong := [x for x in labels if x not in known or labels.count(x) > 1]:
        raise InputError(
            f"The prior for {name} has the label {listing(dict.fromkeys(wrong))}, which must be "
            f"one of the {dim} labels, once: {listing(known, 12)}."
        )
    return {known[label]: k for k, label in enumerate(labels)}


def by_label(values: Any, name: str, dims: Dims) -> np.ndarray:
    """A labelled array in the model's order."""
    array = xr.DataArray(values)
    if not set(array.dims) <= set(dims):
        if array.ndim > len(dims) or set(array.dims) & set(dims):
            raise InputError(f"The prior for {name} needs the dims {dims}, not {array.dims}.")
        array = array.rename(dict(zip(array.dims, dims[len(dims) - array.ndim :], strict=True)))
    for dim in map(str, array.dims):
        labels, index = pm.modelcontext(None).coords[dim], array.get_index(dim)
        if isinstance(index, pd.RangeIndex) and not set(map(str, index)) <= set(map(str, labels)):
            continue  # It has no labels of its own.
        order = positions(index, dim, name)
        if lacking := [label for k, label in enumerate(labels) if k not in order]:
            raise InputError(f"The prior for {name} lacks the label {listing(lacking)}. Add it.")
        array = array.isel({dim: [order[k] for k in range(len(labels))]})
    return array.expand_dims([x for x in dims if x not in array.dims]).transpose(*dims).values


@dataclass(frozen=True)
class Shared:
    """A variable of the enclosing model, which a part uses as it is."""

    variable: Variable


def _shared(variable: Variable, name: str, dims: Dims, shape: tuple[int, ...]) -> Variable:
    from pymc_iot.backend.evaluation import shape_of

    own = shape_of(variable)
    if math.prod(own) != 1 and own != shape[len(shape) - len(own) :]:
        raise InputError(f"The variable given for {name} has the shape {own}. It needs {shape}.")
    value = variable.astype("float64")
    if own != shape:
        value = (value.ravel()[0] if math.prod(own) == 1 else value) + data(np.zeros(shape))
    return pm.Deterministic(name, value, dims=dims or None)


def _made(prior: Any, name: str, dims: Dims, shape: tuple[int, ...]) -> Any:
    model = pm.modelcontext(None)
    if hasattr(prior, "create_variable"):
        return prior.create_variable(name)
    if isinstance(prior, type):
        raise InputError(f"Give the prior for {name} its parameters: {prior.__name__}.dist(...).")
    if isinstance(prior, Shared):
        return _shared(prior.variable, name, dims, shape)
    if isinstance(prior, pytensor.graph.Variable):
        if prior.owner is None or not hasattr(prior.owner.op, "ndim_supp"):
            raise InputError(f"The prior for {name} must come from a distribution's .dist().")
        batch = shape[: len(shape) - prior.owner.op.ndim_supp]
        try:
            resized = pm.distributions.shape_utils.change_dist_size(prior, batch)
            _shape_of(resized)
        except ValueError as error:
            raise InputError(f"The prior for {name} must suit the shape {shape}: {error}") from None
        return model.register_rv(resized, name, dims=dims or None)
    if callable(prior):
        made = prior(name, dims or None)
        if isinstance(made, pytensor.graph.Variable) and name not in model.named_vars:
            return pm.Deterministic(name, pt.as_tensor(made), dims=dims or None)
        return made
    if isinstance(prior, pd.Series | pd.DataFrame | xr.DataArray):
        prior = by_label(prior, name, dims)
    try:
        value = np.broadcast_to(np.asarray(prior, float), shape).copy()
    except (TypeError, ValueError):
        raise InputError(
            f"The prior for {name} must be a number, an array of shape {shape}, a distribution's "
            f".dist(), or a function of (name, dims); {prior!r} is none of these."
        ) from None
    if not np.isfinite(value).all():
        raise InputError(f"The value that fixes {name} must be finite, not {prior!r}.")
    return pm.Data(name, value, dims=dims or None)


def from_prior(prior: Any, name: str, dims: Dims) -> Variable:
    """The model's variable `name`."""
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in dims)
    made = _made(prior, name, dims, shape)
    if not isinstance(made, pytensor.graph.Variable) or name not in model.named_vars:
        raise InputError(f"The prior for {name} must make and return a variable named {name}.")
    if model.named_vars_to_dims.get(name, ()) != dims:
        if _shape_of(model[name]) != shape:
            raise InputError(f"The prior for {name} needs dims={dims}, of shape {shape}.")
        model.named_vars_to_dims[name] = dims
    return model[name]


def with_elements(
    default: Variable, priors: Mapping[Any, Any], name: str, dims: Dims
) -> tuple[Variable, dict[int, Variable]]:
    """The variable `name`, which is `default` but for some elements; and those, by position."""
    if len(dims) != 1:
        raise InputError(f"Only a variable with one dim takes priors by label; {name} has {dims}.")
    given, elements = list(priors.values()), {}
    for place, k in positions(priors, dims[0], name).items():
        elements[place] = from_prior(given[k], f"{name}_given_{place}", ())
        default = default[place].set(elements[place])
    return pm.Deterministic(name, default, dims=dims), elements
