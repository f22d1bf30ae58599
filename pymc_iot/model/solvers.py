"""The two forward solvers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pymc_iot.model.component import Component
from pymc_iot.model.costs.base import CostGraph
from pymc_iot.model.lazy import ops, pm
from pymc_iot.model.parameter import Parameter, named, positive_or_none
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

EPSILON = Parameter(
    "epsilon",
    None,
    "how widely flows spread beyond the cheapest moves",
    role="raw",
    caution="The flows show the cost divided by epsilon, so costs are in that unit.",
)


class Solver(Component):
    """Turns margins and a cost into a plan."""

    entropic: ClassVar[bool]
    """Whether the plan is exp(a_i + b_j - C_ij / epsilon), and so positive in every cell."""

    def smoothing(self, cost: CostGraph | None, scope: Scope) -> Variable:
        """Epsilon, which is also the unit of a cost that has none of its own."""
        return data(1.0)

    def solve(self, p: Variable, q: Variable, cost: Variable, epsilon: Variable) -> Variable:
        raise NotImplementedError


@dataclass(frozen=True)
class Exact(Solver):
    """The plan of least cost. Most of its cells are zero, so it needs `Gaussian` noise.

    It has no gradient, and is sampled by block Metropolis.

    Examples
    --------
    >>> one_report = flows.sel(report="receiver")
    >>> paper = iot.build_model(one_report, iot.GraphCost(borders), iot.Exact(), iot.Gaussian(0.04))
    >>> sorted(variable.name for variable in paper.free_RVs)
    ['f', 'u', 'v']
    """

    entropic: ClassVar[bool] = False
    meaning: ClassVar = "everyone takes the cheapest arrangement"

    def solve(self, p: Variable, q: Variable, cost: Variable, epsilon: Variable) -> Variable:
        return ops.emd(p, q, cost)


@dataclass(frozen=True)
class Sinkhorn(Solver):
    """The entropic plan, proportional to exp(-C / epsilon) and scaled to the margins.

    Parameters
    ----------
    epsilon : float, optional
        How widely flows spread beyond the cheapest routes, in units of cost. By default it is
        learned, from a log-normal prior centred on half of a typical cost.

    Examples
    --------
    >>> one_report = flows.sel(report="receiver")
    >>> model = iot.build_model(one_report, iot.GraphCost(borders), iot.Sinkhorn(0.04))
    """

    epsilon: float | None = None
    entropic: ClassVar[bool] = True
    meaning: ClassVar = "cheaper moves are more common, but all happen"

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", positive_or_none(self.epsilon, "epsilon"))

    def smoothing(self, cost: CostGraph | None, scope: Scope) -> Variable:
        if cost is None or cost.size is None:
            return data(self.epsilon or 1.0)
        prior = named("LogNormal", mu=data(np.log(cost.size / 2)), sigma=1.0)
        scope.cost_inputs["epsilon"] = replace(EPSILON, prior=prior, link="log")
        if "epsilon" in scope.declared:  # The cost has made it.
            return pm.modelcontext(None)["epsilon"]
        return scope.make(replace(EPSILON, prior=self.epsilon or prior))

    def solve(self, p: Variable, q: Variable, cost: Variable, epsilon: Variable) -> Variable:
        return ops.sinkhorn(p, q, cost, epsilon)
