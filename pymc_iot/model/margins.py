"""The three ways to treat the margins. Each turns a cost into a plan, and names p and q."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_iot.model.centring import without_effects_symbolic
from pymc_iot.model.costs import CostTerms, unit_uniform
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.priors import Priors
from pymc_iot.model.solvers import Solver
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

EFFECT_SPREAD = 2.0
"""The prior's spread for a place's log size: a factor of 50 either way is two deviations."""
TOTAL_SPREAD = 1.5
SMALLEST = 1e-300
SIDES = (("p", "origin", -1), ("q", "destination", -2))


class Positive(NamedTuple):
    """A quantity and its log, so that each user takes the one that is cheap and exact."""

    value: Variable
    log: Variable

    def times(self, log_factor: Variable) -> Positive:
        return Positive(self.value * pt.exp(log_factor), self.log + log_factor)


@dataclass(frozen=True)
class Transport:
    """A transport problem that lacks only its margins."""

    table: Table
    solver: Solver
    cost: CostTerms
    epsilon: Variable
    penalty: float
    log_total: Variable | None
    """The centre of the prior of the table's total, if it has that parameter."""
    pair_offset: Callable[[Variable | None], Variable] | None
    """Makes what is added to the log of the kernel, given the log flows without it if known."""

    def penalised(self, matrix: Variable) -> Variable:
        matrix = matrix + data(self.penalty * ~self.table.allowed)
        return matrix if self.cost.size is not None else matrix * self.epsilon

    def solve(self, p: Variable, q: Variable) -> Positive:
        cost = self.penalised(self.cost.matrix if self.cost.centred is None else self.cost.centred)
        if self.pair_offset is not None:
            cost = cost - self.epsilon * self.pair_offset(None)
        plan = self.solver.solve(p, q, cost, self.epsilon)
        # A comparison, unlike a maximum, lets the NaN of a failed solve through.
        return Positive(plan, pt.log(pt.switch(plan < SMALLEST, SMALLEST, plan)))


def uniform_weights(table: Table, priors: Priors) -> list[Variable]:
    sides = zip("uv", ("origin", "destination"), strict=True)
    return [priors.make(name, unit_uniform, (*table.strata, dim)) for name, dim in sides]


def uniform(transport: Transport, priors: Priors) -> Positive:
    """The paper's: p and q are uniform vectors u and v, scaled to sum to 1."""
    margins = []
    for weights, (name, dim, _) in zip(
        uniform_weights(transport.table, priors), SIDES, strict=True
    ):
        dims = (*transport.table.strata, dim)
        margins.append(pm.Deterministic(name, weights / weights.sum(-1, keepdims=True), dims=dims))
    return transport.solve(*margins)


def observed(transport: Transport, priors: Priors) -> Positive:
    """p and q are the table's own row and column shares."""
    table = transport.table
    shares = table.counted / table.counted.sum(axis=(-2, -1), keepdims=True)
    p, q = (
        pm.Deterministic(name, data(shares.sum(axis)), dims=(*table.strata, dim))
        for name, dim, axis in SIDES
    )
    return transport.solve(p, q)


def free(transport: Transport, priors: Priors) -> Positive:
    """The plan is exp(a_i + b_j - C_ij / epsilon), normalised: its own Sinkhorn plan, unsolved."""
    from pymc_iot.ops.shares import normalise

    table, cost = transport.table, transport.cost
    # Centring keeps the cost from trading off against a and b, which would slow the sampler.
    logits = cost.centred
    if logits is None:
        logits = without_effects_symbolic(cost.matrix, table.allowed)
    logits = -logits if cost.size is None else -logits / transport.epsilon
    a, b = (
        priors.make(f"{dim}_effect", pm.ZeroSumNormal, (*table.strata, dim), sigma=EFFECT_SPREAD)
        for _, dim, _ in SIDES
    )
    logits = logits + a[..., :, None] + b[..., None, :] + data(np.where(table.allowed, 0, -1e30))
    (plan, log_size), level = normalise(logits), None
    if transport.log_total is not None and "total" not in priors.replacements:
        # The total's usual prior, sampled as an intercept: the total itself moves with the few
        # largest places, and would be tied to their effects.
        centre = transport.log_total - log_size
        level = pm.Normal("intercept", centre, TOTAL_SPREAD, dims=table.strata or None)
    if transport.pair_offset is not None:
        baseline = None if level is None else logits + level[..., None, None]
        logits = logits + transport.pair_offset(baseline)
        plan, log_size = normalise(logits)
    if level is not None:
        priors.make("total", pm.Deterministic, table.strata, var=pt.exp(level + log_size))
    for name, dim, axis in SIDES:
        pm.Deterministic(name, plan.sum(axis), dims=(*table.strata, dim))
    return Positive(plan, logits - log_size[..., None, None])


MARGINS: dict[str, Callable[[Transport, Priors], Positive]] = {
    "uniform": uniform,
    "observed": observed,
    "free": free,
}
