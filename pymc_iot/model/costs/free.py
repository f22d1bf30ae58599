"""The paper's Toeplitz and general costs, which have a free weight for each offset or pair."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pymc_iot.model.costs.base import Cost
from pymc_iot.model.costs.varying import varying_weights
from pymc_iot.model.parameter import Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

UNIT_UNIFORM = named("Uniform", lower=0.0, upper=1.0)


def weights(dim: str, labels: list[Any], prior: Any = UNIT_UNIFORM) -> Parameter:
    caution = (
        "The flows cannot determine the raw weights f: scaling them all, or raising the cost "
        "of every move from or to one place, leaves the flows as they are. Read the net costs."
    )
    label = "the raw weights of the cost"
    return Parameter("f", prior, label, {dim: labels}, link="log", role="raw", caution=caution)


class FreeWeights(Cost):
    sums_to_one = takes_strata = is_flexible = True


@dataclass(frozen=True, eq=False)
class ToeplitzCost(FreeWeights):
    """A cost that depends only on j - i, for places that lie in order, such as age groups.

    The parameter is ``f``, with one entry for each ``offset`` j - i. Costs are scaled to sum to 1.
    Labels that hold numbers, such as ``5-9``, are put in their order; others keep the table's.

    Parameters
    ----------
    prior : optional
        The prior of ``f``, in any form that `build_model` takes. By default uniform on [0, 1].

    Examples
    --------
    >>> model = iot.build_model(flows, iot.ToeplitzCost())
    >>> len(model.coords["offset"])  # Five steps up the list of places, and five down.
    10
    """

    prior: Any = None
    meaning: ClassVar = "one for each distance along the order of the places"
    follows_order: ClassVar = True

    @staticmethod
    def _offsets(table: Table) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.indices(table.allowed.shape)
        offsets = np.unique((columns - rows)[table.allowed])
        return offsets, np.searchsorted(offsets, columns - rows).clip(max=offsets.size - 1)

    def parameters(self, table: Table) -> list[Parameter]:
        return [weights("offset", self._offsets(table)[0].tolist())]

    def matrix(self, table: Table, f: Variable) -> Variable:
        return f[..., data(self._offsets(table)[1], "int64")] * data(table.allowed)


@dataclass(frozen=True, eq=False)
class GeneralCost(FreeWeights):
    """A separate cost for every ordered pair. One table cannot determine them all.

    The parameter is ``f``, with one entry for each ``pair``. Costs are scaled to sum to 1.

    Parameters
    ----------
    prior : optional
        The prior of ``f``, in any form that `build_model` takes. By default uniform on [0, 1].

    Examples
    --------
    >>> model = iot.build_model(flows, iot.GeneralCost())
    >>> len(model.coords[model.named_vars_to_dims["f"][0]])  # One for each move.
    30
    """

    prior: Any = None
    meaning: ClassVar = "one for each ordered pair"

    def parameters(self, table: Table) -> list[Parameter]:
        return [weights("pair", list(table.pair_names[table.allowed]))]

    def make_variables(self, scope: Scope) -> dict[str, Variable]:
        def is_free() -> bool:
            given = self.prior is not None or {"f", "epsilon"} & scope.replacements.keys()
            return scope.stored is None and scope.learns_unit and not given

        if (scope.pooled or scope.table.drift) and scope.decide("in log flow", is_free):
            return {"f": varying_weights(scope, *self.parameters(scope.table))}
        return super().make_variables(scope)

    def matrix(self, table: Table, f: Variable) -> Variable:
        return table.spread_pairs(f)
