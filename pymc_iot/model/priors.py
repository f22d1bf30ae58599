"""Make each of a model's variables from the user's prior, or else from the default."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm, pt, pytensor
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

type Dims = tuple[str, ...]


class Priors:
    """The user's replacements, by variable name."""

    def __init__(self, replacements: Mapping[str, Any] | None = None) -> None:
        self.replacements = dict(replacements or {})
        self.offered: list[str] = []

    def give(self, name: str, prior: Any) -> None:
        """Record a prior that came with a cost, solver or noise."""
        if prior is None or name in self.offered:
            return
        if name in self.replacements:
            raise InputError(f"{name} is set twice. Remove it from priors=.")
        self.replacements[name] = prior

    def make(
        self, name: str, default: Callable[..., Variable], dims: Dims = (), **parameters: Any
    ) -> Variable:
        """The variable `name`: the user's, or ``default(name, dims=dims, **parameters)``."""
        model = pm.modelcontext(None)
        if name in self.offered:
            return model[name]
        self.offered.append(name)
        if name not in self.replacements:
            return default(name, dims=dims or None, **parameters)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        variable = _from_prior(self.replacements[name], name, dims, shape)
        if not isinstance(variable, pytensor.graph.Variable) or model.named_vars.get(name) is None:
            raise InputError(f"The prior for {name} must make and return a variable named {name}.")
        variable = model[name]
        if model.named_vars_to_dims.get(name, ()) != dims:
            if np.shape(_draw(variable)) != shape:
                raise InputError(f"The prior for {name} needs dims={dims}, of shape {shape}.")
            model.named_vars_to_dims[name] = dims
        return variable

    def check_all_used(self) -> None:
        if unknown := [name for name in self.replacements if name not in self.offered]:
            raise InputError(
                f"This model has no prior named {listing(unknown)}. "
                f"It has {listing(self.offered, 20)}."
            )


def _draw(variable: Variable) -> Any:
    from pymc_iot.ops.evaluation import evaluate

    return evaluate([variable], rng=np.random.default_rng(0))[0]


def _from_prior(prior: Any, name: str, dims: Dims, shape: tuple[int, ...]) -> Variable:
    if hasattr(prior, "create_variable"):
        return prior.create_variable(name)
    if isinstance(prior, type):
        raise InputError(f"Give the prior for {name} its parameters: {prior.__name__}.dist(...).")
    if isinstance(prior, pytensor.graph.Variable):
        if prior.owner is None or not hasattr(prior.owner.op, "ndim_supp"):
            raise InputError(f"The prior for {name} must come from a distribution's .dist().")
        batch = shape[: len(shape) - prior.owner.op.ndim_supp]
        try:
            resized = pm.distributions.shape_utils.change_dist_size(prior, batch)
            _draw(resized)
        except ValueError as error:
            raise InputError(f"The prior for {name} must suit the shape {shape}: {error}") from None
        return pm.modelcontext(None).register_rv(resized, name, dims=dims or None)
    if callable(prior):
        made = prior(name, dims or None)
        if (
            isinstance(made, pytensor.graph.Variable)
            and name not in pm.modelcontext(None).named_vars
        ):
            return pm.Deterministic(name, pt.as_tensor(made), dims=dims or None)
        return made
    try:
        value = np.broadcast_to(np.asarray(prior, float), shape).copy()
    except (TypeError, ValueError):
        raise InputError(
            f"The prior for {name} must be a number, an array of shape {shape}, a distribution's "
            f".dist(), or a function of (name, dims); {prior!r} is none of these."
        ) from None
    return pm.Data(name, value, dims=dims or None)


def positive_or_none(value: Any, name: str) -> float | None:
    """Check an argument that fixes a parameter, or leaves it to be learned."""
    if value is None:
        return None
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(
            f"{name} must be a positive number, or None to learn it, not {value!r}. "
            f"Give a prior with build_model(priors={{'{name}': ...}})."
        )
    return float(value)
