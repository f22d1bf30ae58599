"""The two forward solvers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pymc_iot.model.costs import CostTerms
from pymc_iot.model.lazy import ops, pm
from pymc_iot.model.part import Part
from pymc_iot.model.priors import Priors, positive_or_none
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


class Solver(Part):
    """Turns margins and a cost into a plan."""

    entropic: ClassVar[bool]
    """Whether the plan is exp(a_i + b_j - C_ij / epsilon), and so positive in every cell."""

    def smoothing(self, cost: CostTerms, priors: Priors) -> Variable:
        """Epsilon, which is also the unit of a cost that has none of its own."""
        return data(1.0)

    def solve(self, p: Variable, q: Variable, cost: Variable, epsilon: Variable) -> Variable:
        raise NotImplementedError


@dataclass(frozen=True)
class Exact(Solver):
    """The plan of least cost. Most of its cells are zero, so it needs `Gaussian` noise.

    It has no gradient, and is sampled by block Metropolis.
    """

    entropic: ClassVar[bool] = False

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
    """

    epsilon: float | None = None
    entropic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", positive_or_none(self.epsilon, "epsilon"))

    def smoothing(self, cost: CostTerms, priors: Priors) -> Variable:
        if cost.size is None:
            return data(self.epsilon or 1.0)
        priors.give("epsilon", self.epsilon)
        return priors.make("epsilon", pm.LogNormal, mu=data(np.log(cost.size / 2)), sigma=1.0)

    def solve(self, p: Variable, q: Variable, cost: Variable, epsilon: Variable) -> Variable:
        return ops.sinkhorn(p, q, cost, epsilon)
