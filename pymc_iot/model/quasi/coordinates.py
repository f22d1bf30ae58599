"""Parameters as one standardised vector, on a scale that no prior of the user's can change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import LINKS, Named, Parameter, prior_shape
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

type Held = Mapping[str, np.ndarray]
"""The values of parameters that are fixed, by name, with NaN for each element that is not."""


class Reference(NamedTuple):
    """A parameter's usual centre and spread on the scale of its link: its default prior's."""

    link: str
    centre: np.ndarray
    spread: np.ndarray


def reference_of(scope: Scope, name: str, parameter: Parameter) -> Reference:
    """For the model's variable `name`, which is `parameter` in one or several strata."""
    from pymc_iot.backend.evaluation import evaluate

    model, prior, link = pm.modelcontext(None), parameter.prior, parameter.link
    centre: Any
    if parameter.unit is not None:
        link, centre, spread = link or "identity", 0.0, 2 * parameter.unit
    elif isinstance(prior, Named) and prior.kind in ("Normal", "LogNormal"):
        link = link or ("log" if prior.kind == "LogNormal" else "identity")
        moments = [pt.as_tensor(prior.arguments.get(x, y)) for x, y in (("mu", 0), ("sigma", 1))]
        centre, spread = evaluate(moments)
    else:
        labels = {dim: model.coords[dim] for dim in scope.table.flows.dims}
        with pm.Model(coords=labels, model=None):
            default = Scope(scope.table).make(replace(parameter, name="default"))
            link, centre, spread = prior_shape(default, link)
    shape = [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(name, ())]
    spread = np.where(np.asarray(spread) > 0, spread, 1.0)
    return Reference(link, np.broadcast_to(centre, shape) * 1.0, np.broadcast_to(spread, shape))


class Coordinates:
    """``(link(value) - centre) / spread`` for each element that is not held, end to end."""

    def __init__(self, references: Mapping[str, Reference], held: Held) -> None:
        self.references = references
        self.held = {
            name: np.broadcast_to(held.get(name, np.nan), x.centre.shape)
            for name, x in references.items()
        }
        is_free, centre, spread = (
            np.concatenate([[], *map(np.ravel, parts)])
            for parts in (
                map(np.isnan, self.held.values()),
                (x.centre for x in references.values()),
                (x.spread for x in references.values()),
            )
        )
        self.free, self.length = np.flatnonzero(is_free), len(is_free)
        self.centre, self.spread, self.size = centre[self.free], spread[self.free], len(self.free)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters, at vectors along the last axis."""
        linked = np.zeros((*points.shape[:-1], self.length))
        linked[..., self.free] = self.centre + points * self.spread
        values, start = {}, 0
        for name, held in self.held.items():
            part = linked[..., start : (start := start + held.size)]
            free = LINKS[self.references[name].link].backward(part)
            values[name] = np.where(
                np.isnan(held), free.reshape(part.shape[:-1] + held.shape), held
            )
        return values

    def symbolic(self, variables: Mapping[str, Variable]) -> Variable:
        """The vector, from the model's variables."""
        parts = [LINKS[x.link].forward(variables[name]) for name, x in self.references.items()]
        whole = pt.concatenate([x.ravel() for x in parts])
        whole = whole if self.size == self.length else whole[data(self.free, "int64")]
        return (whole - data(self.centre)) / data(self.spread)
