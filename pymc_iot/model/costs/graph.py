"""The cost of the shortest path through a network of borders."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import networkx as nx
import numpy as np
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.costs.base import NO_CHANGE, WIDE_PENALTY, Change, CostGraph, Pair, normalised
from pymc_iot.model.costs.free import UNIT_UNIFORM, FreeWeights, weights
from pymc_iot.model.lazy import ops, pm, pt
from pymc_iot.model.parameter import Dims, Hierarchical, Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


@dataclass(frozen=True, eq=False)
class GraphCost(FreeWeights):
    """The cost of a move is the length of the shortest path, with a learned weight on each edge.

    The parameter is ``f``, with one entry for each ``edge``, labelled like ``DE->PL``.

    Parameters
    ----------
    graph : networkx.Graph or networkx.DiGraph
        Its nodes are the table's places. An undirected graph gives two edges for each border.
        Attributes of the edges, such as weights, are not used.
    symmetric : bool, default False
        Give both directions of a border one weight, labelled by one of them.
    decay : {"linear", "log"}, default "linear"
        The cost is the path's length, scaled so that costs sum to 1, or the log of that length.
        With "log", flows fall off as a power of the length, which suits large networks.
    prior : optional
        The prior of ``f``, in any form that `build_model` takes. By default uniform on [0, 1] with
        Gaussian noise, and otherwise log-normal with a learned ``edge_spread``.

    Examples
    --------
    >>> model = iot.build_model(flows, iot.GraphCost(borders, symmetric=True))
    >>> len(model.coords["edge"])  # One weight for each border.
    6
    """

    graph: nx.Graph
    symmetric: bool = False
    decay: str = "linear"
    prior: Any = None
    meaning: ClassVar = "the shortest path across borders, each with its own learned weight"

    def __post_init__(self) -> None:
        if not isinstance(self.graph, nx.Graph):
            raise InputError("GraphCost needs a networkx graph. Read a file with read_graph.")
        if self.decay not in ("linear", "log"):
            raise InputError(f"decay must be 'linear' or 'log', not {self.decay!r}.")

    @property
    def arcs(self) -> list[Pair]:
        """The directed edges, by the labels of their ends."""
        arcs = {(str(a), str(b)) for a, b in self.graph.to_directed(as_view=True).edges()}
        return sorted((a, b) for a, b in arcs if a != b)

    @cached_property
    def edge_of_arc(self) -> dict[Pair, str]:
        """For each directed edge, the label of its entry in ``f``."""
        labels: dict[Pair, str] = {}
        for a, b in self.arcs:
            labels[a, b] = labels[b, a] if self.symmetric and (b, a) in labels else f"{a}->{b}"
        return labels

    def places(self) -> list[str]:
        return [str(node) for node in self.graph]

    def border_arcs(self) -> list[Pair]:
        return self.arcs

    def logs_lengths(self) -> bool:
        return self.decay == "log"

    def saved_fields(self) -> dict[str, Any]:
        return super().saved_fields() | {"graph": [list(arc) for arc in self.arcs]}

    @classmethod
    def from_saved(cls, saved: dict[str, Any], stored: xr.Dataset) -> GraphCost:
        return super().from_saved(saved | {"graph": nx.DiGraph(map(tuple, saved["graph"]))}, stored)

    def check_table(self, table: Table, replaced: Sequence[str]) -> None:
        nodes, places = set(self.places()), set(table.places)
        if nodes != places:
            sides = (("graph", places - nodes), ("table", nodes - places))
            lacks = [f"the {side} lacks {listing(sorted(names))}" for side, names in sides if names]
            raise InputError(
                f"The graph and the table must name the same places, but {' and '.join(lacks)}. "
                "Correct the labels, or drop those places."
            )
        if cut_off := unreachable(table, self.arcs):
            raise InputError(
                f"The graph has no path for {listing(cut_off)}. Add an edge that links them, "
                "such as a sea crossing, or drop those places."
            )

    @cached_property
    def _edges(self) -> dict[str, int]:
        return {label: k for k, label in enumerate(dict.fromkeys(self.edge_of_arc.values()))}

    def _prior(self, scope: Scope, name: str, dims: Dims) -> Variable:
        if scope.on_shares:
            return UNIT_UNIFORM(name, dims)
        prior = named("LogNormal", mu=np.log(0.5), sigma=0.5)
        spread = scope.make(
            Parameter("edge_spread", prior, "how far borders differ", role="spread")
        )
        # Sample log f itself where many cells inform each edge, and log f / spread where few.
        power = data(1 / (1 + (scope.table.observed.sum() / len(self._edges) / 6) ** 2))
        prior = named("ZeroSumNormal", sigma=spread ** (1 - power))
        effect = scope.make(Parameter("edge_effect", prior, "", dims, role="member"))
        return pm.Deterministic(name, pt.exp(spread**power * effect), dims=dims)

    def parameters(self, table: Table) -> list[Parameter]:
        f = weights("edge", list(self._edges), Hierarchical(self._prior))
        if not (table.stayers & table.allowed).any():
            return [f]
        # Far more people stay than a path of length zero would explain.
        prior, label = named("Normal", mu=-1.0, sigma=3.0), "the cost of staying"
        return [f, Parameter("stay", prior, label, role="raw", varies=("drift",))]

    def matrix(self, table: Table, f: Variable) -> Variable:
        """The length of each shortest path."""
        if self.symmetric:
            f = f[..., data([self._edges[x] for x in self.edge_of_arc.values()], "int64")]
        node = {place: k for k, place in enumerate(table.places)}
        ends = data([(node[a], node[b]) for a, b in self.edge_of_arc], "int64")
        lengths = ops.shortest_paths(f, ends, data(len(node), "int64"))
        if table.same_places:
            return lengths
        rows = lengths[..., data([node[place] for place in table.origins], "int64"), :]
        return rows[..., data([node[place] for place in table.destinations], "int64")]

    def make_graph(
        self,
        table: Table,
        values: Mapping[str, Variable],
        change: Change = NO_CHANGE,
        before: CostGraph | None = None,
    ) -> CostGraph:
        f, moves = values["f"], int((~table.stayers).sum())
        if change.borders:
            factors = np.ones(len(self._edges))
            for (a, b), edge in self.edge_of_arc.items():
                factors[self._edges[edge]] = change.borders.get(
                    (a, b), change.borders.get((b, a), 1)
                )
            f = pt.switch(np.isinf(factors), np.inf, f * factors)
        graph = normalised(self.matrix(table, f), moves, before)
        if self.decay == "log":
            logged = _log(graph.matrix * data(moves) + data(table.stayers), table)
            graph = replace(graph, matrix=logged, size=1.0, penalty=WIDE_PENALTY)
        matrix = graph.matrix
        if "stay" in values:
            matrix = matrix + values["stay"][..., None, None] * data(graph.size * table.stayers)
        if change.pairs is not None:
            matrix = matrix + np.log(change.pairs) if self.decay == "log" else matrix * change.pairs
        return replace(graph, matrix=matrix, routes=matrix)


def _log(lengths: Variable, table: Table) -> Variable:
    from pymc_iot.ops.logarithm import Logarithm

    return Logarithm().batched(lengths)[0] if table.suits_products else pt.log(lengths)


def unreachable(table: Table, arcs: list[Pair]) -> list[str]:
    """The pairs of the table that these directed edges do not connect."""
    graph = nx.DiGraph(arcs)
    graph.add_nodes_from(table.places)
    reach = {origin: nx.descendants(graph, origin) | {origin} for origin in table.origins}
    return [f"{o}->{d}" for o in table.origins for d in table.destinations if d not in reach[o]]
