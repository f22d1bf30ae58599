"""A model's cost, term by term: each term's variables, and their sum."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.model.costs.base import NO_CHANGE, Change, Cost, CostGraph, scaled_pairs
from pymc_iot.model.parameter import Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

logger = logging.getLogger(__name__)


def suffixes(cost: Cost, table: Table) -> list[str]:
    """What each term adds to its names: nothing, unless an earlier term has one of them."""
    found, used = [], set[str]()
    for k, term in enumerate(cost.summands()):
        names = {parameter.name for parameter in term.parameters(table)}
        found.append(f"_{k + 1}" if names & used else "")
        for name in sorted(names & used):
            logger.info(
                "Two terms have a parameter %s. The later one's is %s_%d.", name, name, k + 1
            )
        used |= names
    return found


@dataclass
class Term:
    cost: Cost
    values: dict[str, Variable] | None
    """None for effects that are integrated out, which no what-if computes again."""
    graph: CostGraph
    scale: Variable | None = None
    """In a sum, what brings a cost without a unit to units of log flow."""

    def changed(self, table: Table, change: Change = NO_CHANGE) -> CostGraph:
        graph = self.graph
        if change is not NO_CHANGE:
            if self.values is None:
                graph = scaled_pairs(graph, change)
            else:
                graph = self.cost.make_graph(table, self.values, change, graph)
        if self.scale is None:
            return graph
        routes = graph.routes
        if routes is not None and not self.cost.logs_lengths():
            routes = routes * self.scale
        return CostGraph(graph.matrix * self.scale, routes=routes)


def make_term(cost: Cost, scope: Scope, suffix: str, summed: bool) -> Term:
    with scope.part("cost", suffix):
        values = cost.make_variables(scope)
        term = Term(cost, values, cost.make_graph(scope.table, values))
        if summed and term.graph.size is not None:
            # Alone, the term's size against epsilon has this same prior.
            name, prior = f"{next(iter(values))}_scale", named("LogNormal", mu=np.log(2), sigma=1)
            label = "the log flow that a typical cost takes away"
            scale = scope.make(parameter := Parameter(name, prior, label, role="raw", link="log"))
            scope.cost_inputs[scale.name] = parameter
            term.scale = scale / data(term.graph.size)
    return term


def total(terms: Sequence[Term], table: Table, change: Change = NO_CHANGE) -> CostGraph:
    graphs = [term.changed(table, change) for term in terms]
    whole = graphs[0]
    if len(graphs) > 1:
        nets = [graph.net(table) for graph in graphs]
        at_means = [
            net if x.at_means is None else x.at_means for x, net in zip(graphs, nets, strict=True)
        ]
        whole = CostGraph(
            reduce(add, (graph.matrix for graph in graphs)),
            centred=reduce(add, nets),
            at_means=reduce(add, at_means) if any(x.at_means is not None for x in graphs) else None,
            routes=next((x.routes for x in graphs if x.routes is not None), None),
        )
    if change.scale == 1:
        return whole
    centred = None if whole.centred is None else whole.centred * change.scale
    return replace(whole, matrix=whole.matrix * change.scale, centred=centred)
