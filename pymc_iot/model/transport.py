"""A transport problem that lacks only its margins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_iot.model.costs.base import CostGraph
from pymc_iot.model.lazy import pt
from pymc_iot.model.solvers import Solver
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.model.offsets import PairOffset

SMALLEST = 1e-300
NEVER = 1000.0
"""A cost of this many epsilons leaves no flow in a cell."""


class WithLog(NamedTuple):
    """A quantity and its log, so that each user takes the one that is cheap and exact."""

    value: Variable
    log: Variable

    def times(self, log_factor: Variable) -> WithLog:
        return WithLog(self.value * pt.exp(log_factor), self.log + log_factor)


def _largest(cost: Variable) -> Variable:
    return abs(cost).max(axis=(-2, -1), keepdims=True)


@dataclass(frozen=True)
class Transport:
    table: Table
    solver: Solver
    cost: CostGraph
    epsilon: Variable
    penalty: float | None
    """The user's cost of staying."""
    offset: PairOffset | None
    """What is added to the log of the kernel."""

    def in_log_flow(self, cost: Variable) -> Variable:
        return cost if self.cost.size is None else cost / self.epsilon

    def penalised(self, matrix: Variable) -> Variable:
        matrix = matrix + data(self.penalty or self.cost.penalty) * data(~self.table.usable)
        return matrix if self.cost.size is not None else matrix * self.epsilon

    def _solved_cost(self) -> Variable:
        cost = self.penalised(self.cost.matrix if self.cost.centred is None else self.cost.centred)
        return cost if self.offset is None else cost - self.epsilon * self.offset.matrix()

    def solve(self, p: Variable, q: Variable) -> WithLog:
        plan = self.solver.solve(p, q, self._solved_cost(), self.epsilon)
        # A comparison, unlike a maximum, lets the NaN of a failed solve through.
        return WithLog(plan, pt.log(pt.switch(plan < SMALLEST, SMALLEST, plan)))

    def solve_again(self, p: Variable, q: Variable, closed: np.ndarray, may_stay: bool) -> Variable:
        """The plan under a what-if, with penalties that still outweigh its costs."""
        cost, usable = self._solved_cost(), self.table.usable
        outweighs = 10 * _largest(cost * usable)
        forbidden = outweighs + NEVER * self.solver.entropic * self.epsilon
        if not (may_stay and self.penalty):
            cost = pt.switch(usable, cost, pt.maximum(cost, outweighs) if may_stay else forbidden)
        if closed.any():
            cost = pt.switch(closed, forbidden + 3 * _largest(cost), cost)
        return self.solver.solve(p, q, cost, self.epsilon)
