"""The constant of a cost, which matters only where agents can stay unmatched."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_iot.model.component import is_shipped
from pymc_iot.model.costs.base import EFFECT_SIZE, Cost
from pymc_iot.model.parameter import Parameter, named
from pymc_iot.model.table import Table, data

logger = logging.getLogger(__name__)

NAME = "cost_level"
WIDER = 2.0
"""With no margins to take up part of it, a cost spans more than it does in a balanced table."""


@dataclass(frozen=True, eq=False)
class Level(Cost):
    spread: float
    meaning: ClassVar = "a constant, which sets how many match at all"
    takes_strata: ClassVar = True

    def parameters(self, table: Table) -> list[Parameter]:
        prior, label = named("Normal", sigma=data(self.spread)), "the constant in every cost"
        return [Parameter(NAME, prior, label, link="identity", unit=1.0)]

    def matrix(self, table: Table, cost_level: Any) -> Any:
        return cost_level[..., None, None] * data(table.allowed)


def units(covariates: np.ndarray) -> tuple[np.ndarray, float]:
    """A typical coefficient for each row of values, and for a constant that must offset them."""
    means, spreads = covariates.mean(axis=1), covariates.std(axis=1) / WIDER
    varies = spreads > 1e-9 * np.abs(means)
    level = float(np.sqrt(2.5**2 + ((means[varies] / spreads[varies]) ** 2).sum()))
    return 1 / np.where(varies, spreads, np.abs(means) / level), level


def with_level(cost: Cost, table: Table) -> Cost:
    """The cost, with a constant added unless its covariates make one or it is the user's own."""
    if not all(is_shipped(type(term)) for term in cost.summands()):
        return cost
    tables = [x for term in cost.summands() for x in term.covariate_tables(table).items()]
    facts = [
        np.broadcast_to(table.align(x, f"The covariate {name}"), table.seen.shape)
        for name, x in tables
    ]
    stack = np.reshape([x[table.present] for x in facts], (len(facts), table.present.sum()))
    stack = stack[stack.any(axis=1)]
    scaled, ones = stack.T / np.abs(stack).max(axis=1), np.ones(stack.shape[1])
    if len(stack) and np.abs(scaled @ np.linalg.lstsq(scaled, ones)[0] - 1).max() < 1e-6:
        return cost
    logger.info("Adding a constant, %s, to the cost. To do without, fix its prior at 0.", NAME)
    return cost + Level(EFFECT_SIZE * units(stack)[1])
