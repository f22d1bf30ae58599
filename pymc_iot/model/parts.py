"""A transport model as one named part of a larger model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm, pytensor
from pymc_iot.model.priors import Shared


def enclosing_model(name: Any) -> Any:
    """The model of the ``with`` block, if any. A part of this name must be able to join it."""
    outer = pm.Model.get_context(error_if_none=False)
    if name is None:
        return outer
    if not isinstance(name, str) or not name or {"/", ":"} & set(name):
        raise InputError(f"name must be text without / or :, such as 'north', not {name!r}.")
    if outer is None:
        raise InputError(
            f"name={name!r} adds a part to the enclosing model, and there is none. Call "
            "build_model inside `with pm.Model():`, or leave out name=."
        )
    if any(x.startswith(outer.name_for(name) + "::") for x in outer.root.named_vars):
        raise InputError(f"The model already has a part named {name}. Choose another name.")
    return outer


def with_shared(prior: Any, outer: Any, is_part: bool) -> Any:
    """The prior, or mapping of priors, with the enclosing model's own variables marked as such."""
    if isinstance(prior, Mapping):
        return {key: with_shared(x, outer, is_part) for key, x in prior.items()}
    if outer is None or not isinstance(prior, pytensor.graph.Variable):
        return prior
    own = set(outer.root.named_vars.values())
    if prior in outer.root.basic_RVs or not hasattr(getattr(prior.owner, "op", None), "ndim_supp"):
        marked = Shared(prior)
    else:  # A distribution's .dist(), whose parameters may be the enclosing model's.
        marked = prior
    used = own & set(pytensor.graph.ancestors([prior]))
    if not is_part and (random := [x.name for x in outer.root.basic_RVs if x in used]):
        raise InputError(
            f"A prior uses {random[0]}, a variable of the enclosing model. To share it, make this "
            "model a part of that one, with name=."
        )
    return marked if is_part else prior


def graft(model: pm.Model, outer: pm.Model, name: str) -> pm.Model:
    """Move the model's variables into `outer`, with ``name::`` before their names and dims.

    PyMC's nested models share their dims, and two tables have different places.
    """
    part = pm.Model(name=name, model=outer)
    renamed = {dim: f"{part.prefix}::{dim}" for dim in model.coords}
    for dim, labels in model.coords.items():
        part.add_coord(renamed[dim], labels, length=model.dim_lengths[dim])
    for own, variable in model.named_vars.items():
        dims = tuple(map(renamed.get, model.named_vars_to_dims.get(own, ()))) or None
        variable.name = f"{part.prefix}::{own}"
        if variable in model.observed_RVs:
            observed = model.rvs_to_values[variable]
            part.register_rv(variable, variable.name, observed=observed, dims=dims)
        elif variable in model.free_RVs:
            part.register_rv(
                variable,
                variable.name,
                dims=dims,
                default_transform=model.rvs_to_transforms[variable],
                initval=model.rvs_to_initial_values[variable],
            )
        elif variable in model.data_vars:
            part.register_data_var(variable, dims)
        else:
            (part.potentials if variable in model.potentials else part.deterministics).append(
                variable
            )
            part.add_named_variable(variable, dims)
    return part
