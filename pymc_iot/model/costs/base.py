"""What every cost provides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.centring import without_effects_symbolic
from pymc_iot.model.component import Component, is_shipped
from pymc_iot.model.lazy import pt, pytensor
from pymc_iot.model.parameter import Parameter
from pymc_iot.model.scope import Scope
from pymc_iot.model.strata import cost_parameter
from pymc_iot.model.table import Table, data
from pymc_iot.tables.labelled import labelled

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

type Pair = tuple[str, str]

EFFECT_SIZE = 2.0
"""The prior's spread for the change in log flow that one standard deviation brings."""
PAPER_PENALTY = 10.0
"""The cost of staying, against costs that sum to 1."""
WIDE_PENALTY = 1000.0
"""The cost of staying, against costs on a log scale."""


@dataclass(frozen=True)
class CostGraph:
    """A cost as a PyTensor graph, with shape ([strata], origins, destinations)."""

    matrix: Variable
    """Zero outside the allowed cells."""
    penalty: float = WIDE_PENALTY
    size: float | None = None
    """A typical entry. None means that the cost is in units of log flow."""
    centred: Variable | None = None
    """The matrix without origin and destination effects, where that is known more cheaply."""
    at_means: Variable | None = None
    """Like `centred`, with effects that are integrated out at their means."""
    normaliser: Variable | None = None
    """What the raw costs were divided by. A what-if holds it still."""
    routes: Variable | None = None
    """The part that comes from paths across borders."""

    def net(self, table: Table) -> Variable:
        """The part of the cost that the margins' effects do not stand for."""
        if table.singles is not None or table.attributes is not None:
            return self.matrix
        if self.centred is not None:
            return self.centred
        return without_effects_symbolic(self.matrix, table.allowed)


@dataclass(frozen=True)
class Change:
    """What a what-if does to a cost. Each term takes what concerns it."""

    borders: Mapping[Pair, float] = field(default_factory=dict)
    """A factor for both ways across a border; infinity closes it."""
    pairs: np.ndarray | None = None
    """A factor for each cell."""
    covariates: Mapping[str, xr.DataArray] = field(default_factory=dict)
    scale: float = 1.0


NO_CHANGE = Change()


class Doubt(NamedTuple):
    """Elements of a parameter that the flows can at most bound, however narrow they come out."""

    parameter: str
    elements: np.ndarray
    bounded: bool
    message: str
    is_fault: bool = True
    zeros: tuple[np.ndarray, bool] | None = None
    """The zero flows that they separate from the rest, and whether only beside pair effects."""


class Cost(Component):
    """The base class of costs: write `matrix`, and declare what it learns in `parameters`.

    Costs add, with ``+``. Attributes that hold numbers, text, arrays, tables or graphs are saved
    with a fit, and `predict` can change those that are tables of pairs, by name.

    Examples
    --------
    >>> import pymc as pm
    >>> class Steps(iot.Cost):
    ...     def parameters(self, table):
    ...         return [iot.Parameter("rate", pm.HalfNormal.dist(1), "the cost of one step")]
    ...
    ...     def matrix(self, table, rate):
    ...         return rate * abs(np.subtract(*np.indices(table.allowed.shape)))
    >>> "rate" in iot.build_model(flows, Steps()).named_vars
    True
    """

    sums_to_one: ClassVar[bool] = False
    """Whether the paper's scaling applies, which leaves the cost without a unit of its own."""
    takes_strata: ClassVar[bool] = False
    """Whether `matrix` takes parameters with the strata's axes in front."""
    is_flexible: ClassVar[bool] = False
    """Whether it has a free weight for each of many borders, offsets or pairs."""
    is_per_pair: ClassVar[bool] = False
    """Whether it has an effect for each pair, which a quasi-likelihood integrates out."""
    follows_order: ClassVar[bool] = False
    """Whether the order of the places matters to it."""

    def parameters(self, table: Table) -> Sequence[Parameter]:
        """What the cost learns: a list of `Parameter`. By default nothing."""
        return ()

    def matrix(self, table: Table, *args: Any, **parameters: Any) -> Any:
        """The cost of each move, with origins in rows: the flow is multiplied by ``exp(-cost)``.

        Each parameter comes by name, as a PyTensor variable. The table has ``origins``,
        ``destinations``, and ``align(facts)``, which gives a labelled table as an array in their
        order.
        """
        raise InputError(f"{type(self).__name__} needs a method matrix(self, table, ...).")

    def __add__(self, other: Any) -> Cost:
        if not isinstance(other, Cost):
            return NotImplemented
        return CostSum([*self.summands(), *other.summands()])

    def __radd__(self, other: Any) -> Cost:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    # The rest has defaults that suit any cost.

    def summands(self) -> list[Cost]:
        return [self]

    def places(self) -> list[str] | None:
        """The places, if the cost names them."""
        tables = [x for x in self.saved_fields().values() if _is_table(x)]
        return list(labelled(tables[0], "The cost's table")["origin"].values) if tables else None

    def check_table(self, table: Table, replaced: Sequence[str]) -> None:
        """Refuse a table that the cost does not suit. `replaced` names the user's priors."""

    def find_doubts(self, table: Table) -> list[Doubt]:
        return []

    def border_arcs(self) -> list[Pair]:
        """The directed borders that moves are routed across."""
        return []

    def logs_lengths(self) -> bool:
        return False

    def covariate_tables(self, table: Table) -> dict[str, xr.DataArray]:
        """The facts about pairs that a what-if may change."""
        found, labels = {}, {"origin": table.origins, "destination": table.destinations}
        for name, value in self.saved_fields().items():
            if isinstance(value, np.ndarray) and value.shape == table.allowed.shape:
                found[name] = xr.DataArray(value, labels)
            elif _is_table(value):
                with suppress(InputError):  # It may be some other kind of table.
                    found[name] = table.matched(value, name)
        return found

    def with_covariates(self, tables: Mapping[str, xr.DataArray]) -> Cost:
        changed = copy(self)
        for name in tables.keys() & self.saved_fields().keys():
            old = getattr(self, name)
            new: Any = tables[name]
            if new.ndim == 2 and not isinstance(old, xr.DataArray):
                new = new.values if isinstance(old, np.ndarray) else new.to_pandas()
            object.__setattr__(changed, name, new)
        return changed

    def make_variables(self, scope: Scope) -> dict[str, Variable]:
        parameters = self.parameters(scope.table)
        if parameters and "prior" in self.saved_fields():
            scope.give(parameters[0].name, self.prior)  # type: ignore[attr-defined]
        return {x.name: cost_parameter(scope, x) for x in parameters}

    def make_graph(
        self,
        table: Table,
        values: Mapping[str, Variable],
        change: Change = NO_CHANGE,
        before: CostGraph | None = None,
    ) -> CostGraph:
        """The cost at these values; under a what-if, `before` is the cost as it was."""
        cost = self.with_covariates(change.covariates) if change.covariates else self
        matrix = (
            cost.matrix(table, **values) if self.takes_strata else _by_stratum(cost, table, values)
        )
        if not self.sums_to_one:
            return scaled_pairs(CostGraph(matrix), change)
        return scaled_pairs(normalised(matrix, int(table.allowed.sum()), before), change)


@dataclass(frozen=True, eq=False)
class CostSum(Cost):
    """Costs added together, each in units of log flow."""

    terms: list[Cost]

    def summands(self) -> list[Cost]:
        return list(self.terms)

    def places(self) -> list[str] | None:
        return next(filter(None, (term.places() for term in self.terms)), None)


def _is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or "origin" in getattr(value, "dims", ())


def normalised(weights: Variable, moves: int, before: CostGraph | None) -> CostGraph:
    """The paper's scaling: costs sum to 1, and only then is staying penalised."""
    # Dividing by a what-if's own sum would make every other move cheaper.
    total: Any = weights.sum(axis=(-2, -1)) if before is None else before.normaliser
    return CostGraph(weights / total[..., None, None], PAPER_PENALTY, 1 / moves, normaliser=total)


def scaled_pairs(graph: CostGraph, change: Change) -> CostGraph:
    if change.pairs is None:
        return graph
    return replace(graph, matrix=graph.matrix * data(change.pairs), centred=None)


def _by_stratum(cost: Cost, table: Table, values: Mapping[str, Variable]) -> Variable:
    """A matrix that was written for one value of each parameter, for those of every stratum."""
    from pymc_iot.backend.graphs import stable

    ranks = {x.name: len(x.dims) for x in cost.parameters(table)}
    single = {
        name: x if x.ndim == ranks[name] else pt.tensor(shape=x.type.shape[x.ndim - ranks[name] :])
        for name, x in values.items()
    }
    matrix = pt.as_tensor(cost.matrix(table, **single)).astype("float64")
    if not is_shipped(type(cost)):  # The analysis evaluates it with NumPy, as it stands.
        (matrix,) = stable([matrix], list(single.values()))
    lengths = zip(matrix.type.shape[::-1], table.present.shape[::-1], strict=False)
    if matrix.ndim not in (2, table.present.ndim) or any(a not in (None, 1, b) for a, b in lengths):
        raise InputError(
            f"{type(cost).__name__}.matrix must have a row for each origin and a column for each "
            f"destination, {table.allowed.shape}, not the shape {matrix.type.shape}."
        )
    varying = {single[name]: x for name, x in values.items() if single[name] is not x}
    if varying and matrix.ndim == 2:
        matrix = pytensor.graph.vectorize_graph(matrix, varying)
    elif varying:
        strata = table.present.shape[:-2]
        whole = {
            x: pt.broadcast_to(y, (*strata, *tuple(y.shape)[len(strata) :]))
            for x, y in varying.items()
        }
        layers = [
            pytensor.graph.vectorize_graph(matrix[index], {x: y[index] for x, y in whole.items()})
            for index in np.ndindex(strata)
        ]
        matrix = pt.stack(layers).reshape(table.present.shape)
    return pt.switch(data(table.allowed, "bool"), matrix, 0.0)
