"""The record of a model as it is assembled: its variables, and what each of them is."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm
from pymc_iot.model.parameter import HIDDEN, Dims, Hierarchical, Parameter, Role
from pymc_iot.model.priors import from_prior, with_elements
from pymc_iot.model.table import Table
from pymc_iot.model.walk import Walk
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    import xarray as xr
    from pytensor.graph.basic import Variable


class Scope:
    """Makes each variable from the user's prior, or else from the one that its part declares.

    Attributes
    ----------
    declared : dict
        Each variable's `Parameter`, under its name in the model.
    cost_inputs : dict
        The variables that the cost matrix is computed from, each with its declared `Parameter`.
    elements : dict
        For a variable whose elements were given priors by label, their variables by position.
    walks : list
        What moves along the drift, and how.
    decided : dict
        Choices that rested on the priors, which a result keeps so that it is rebuilt alike.
    resolve : callable
        Applied to each prior of the user's, to mark the variables of an enclosing model.
    stored : xarray.Dataset or None
        A result's data, when its model is being built again.
    """

    def __init__(
        self,
        table: Table,
        priors: Mapping[str, Any] | None = None,
        decided: Mapping[str, Any] | None = None,
        stored: xr.Dataset | None = None,
    ) -> None:
        self.table, self.replacements = table, dict(priors or {})
        self.decided, self.stored = dict(decided or {}), stored
        self.declared: dict[str, Parameter] = {}
        self.cost_inputs: dict[str, Parameter] = {}
        self.elements: dict[str, dict[int, Variable]] = {}
        self.walks: list[Walk] = []
        self.offered: list[str] = []
        self.replaced: set[str] = set()
        self.internal: set[str] = set()
        self.on_shares = self.pooled = self.learns_unit = False
        self.owner = self.suffix = ""
        self.resolve: Callable[[Any], Any] = lambda prior: prior

    @contextmanager
    def part(self, owner: str, suffix: str = "") -> Iterator[None]:
        """Make a part's variables. The suffix keeps its names from those of an earlier term."""
        outer, self.owner, self.suffix = (self.owner, self.suffix), owner, suffix
        yield
        self.owner, self.suffix = outer

    def decide(self, key: str, choose: Callable[[], Any]) -> Any:
        if key not in self.decided:
            self.decided[key] = choose()
        return self.decided[key]

    def give(self, name: str, prior: Any) -> None:
        """Record a prior that came with a cost."""
        if prior is not None:
            if name + self.suffix in self.replacements:
                raise InputError(f"{name + self.suffix} is set twice. Remove it from priors=.")
            self.replacements[name + self.suffix] = prior

    def dims(self, parameter: Parameter) -> Dims:
        """The parameter's dims in the model, which gains any that are new."""
        model = pm.modelcontext(None)
        if not isinstance(parameter.dims, Mapping):
            if unknown := [dim for dim in parameter.dims if dim not in model.coords]:
                raise InputError(
                    f"The parameter {parameter.name} has the dim {listing(unknown)}, which the "
                    f"table lacks. Give its labels, as dims={{{unknown[0]!r}: [...]}}."
                )
            return tuple(parameter.dims)
        for dim, labels in parameter.dims.items():
            if model.coords.get(dim + self.suffix, tuple(labels)) != tuple(labels):
                raise InputError(
                    f"The dim {dim} of {parameter.name} is in use, with other labels. Rename it."
                )
            model.add_coord(dim + self.suffix, list(labels))
        return tuple(dim + self.suffix for dim in parameter.dims)

    def _replacement(self, key: str, parameter: Parameter, dims: Dims) -> Any:
        """The user's prior for a variable, gathering those given as ``beta[distance]``."""
        labels = pm.modelcontext(None).coords[dims[0]] if len(dims) == 1 else ()
        spellings = {f"{key}[{label}]": label for label in labels if self.replacements}
        if parameter.covariates is not None:
            spellings |= {label: label for label in labels}
        if given := [x for x in self.replacements if x in spellings and x not in self.offered]:
            whole = self.replacements.setdefault(key, {})
            if not isinstance(whole, Mapping) or any(spellings[x] in whole for x in given):
                raise InputError(f"{given[0]} is set twice. Remove one from priors=.")
            self.replacements[key] = {
                **whole,
                **{spellings[x]: self.replacements[x] for x in given},
            }
            self.replacements = {x: y for x, y in self.replacements.items() if x not in given}
        if key in self.replacements and isinstance(parameter.prior, float):
            raise InputError(f"{key} is set twice. Remove it from priors=.")
        return self.resolve(self.replacements.get(key))

    def make(self, parameter: Parameter, name: str | None = None) -> Variable:
        """The parameter's variable. Its own name replaces its prior, even if `name` differs."""
        model, key = pm.modelcontext(None), parameter.name + self.suffix
        name, dims = name or key, self.dims(parameter)
        self._check_unused(name)
        prior = self._replacement(key, parameter, dims)
        self.offered.append(key)

        def default(name: str) -> Variable:
            if isinstance(parameter.prior, Hierarchical):
                return parameter.prior.make(self, name, dims)
            return from_prior(parameter.prior, name, dims)

        if prior is not None:
            self.replaced.add(name)
        if prior is None:
            variable = default(name)
        elif isinstance(prior, Mapping):
            before = set(model.named_vars)
            others = default(f"{name}_default")
            variable, self.elements[name] = with_elements(others, prior, name, dims)
            self.internal |= set(model.named_vars) - before - self.declared.keys() - {name}
        else:
            variable = from_prior(prior, name, dims)
        self.declared[name] = replace(parameter, name=name, owner=self.owner)
        return variable

    def inputs(self, names: Iterable[str]) -> dict[str, Variable]:
        """These variables and, named like ``beta 2``, their elements that have their own priors."""
        found = {name: pm.modelcontext(None)[name] for name in names}
        return found | {f"{x} {k}": y for x in found for k, y in self.elements.get(x, {}).items()}

    def derive(
        self, name: str, value: Variable, dims: Dims, label: str, role: Role = "finding"
    ) -> Variable:
        """Record a function of the variables in every draw."""
        return self.derive_as(Parameter(name, None, label, role=role), value, dims)

    def derive_as(self, parameter: Parameter, value: Variable, dims: Dims) -> Variable:
        self._check_unused(parameter.name)
        self.declared[parameter.name] = replace(parameter, owner=self.owner)
        return pm.Deterministic(parameter.name, value, dims=dims or None)

    def _check_unused(self, name: str) -> None:
        model = pm.modelcontext(None)
        if name in model.named_vars or name in model.coords:
            other = self.declared[name].owner if name in self.declared else "table"
            raise InputError(
                f"The {self.owner or 'model'} and the {other or 'model'} both use the name {name}. "
                "Rename your parameter or stratum."
            )

    def hidden(self) -> set[str]:
        """The variables that exist for the sampler's sake, and mean nothing to a reader."""
        return self.internal | {x for x, y in self.declared.items() if y.role in HIDDEN}

    def check_all_used(self) -> None:
        if unknown := [name for name in self.replacements if name not in self.offered]:
            shown = [x for x in self.offered if x not in self.hidden()]
            raise InputError(
                f"This model has no prior named {listing(unknown)}. It has {listing(shown, 20)}."
            )
