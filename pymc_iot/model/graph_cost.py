"""The cost of the shortest path through a network of borders."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.costs import (
    PAPER_PENALTY,
    WIDE_PENALTY,
    Cost,
    CostTerms,
    unit_uniform,
    vary_by_stratum,
)
from pymc_iot.model.lazy import ops, pm, pt
from pymc_iot.model.priors import Priors
from pymc_iot.model.table import Table, data
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


@dataclass(frozen=True, eq=False)
class GraphCost(Cost):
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
    """

    graph: nx.Graph
    symmetric: bool = False
    decay: str = "linear"
    prior: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.graph, nx.Graph):
            raise InputError("GraphCost needs a networkx graph. Read a file with read_graph.")
        if self.decay not in ("linear", "log"):
            raise InputError(f"decay must be 'linear' or 'log', not {self.decay!r}.")

    @property
    def arcs(self) -> list[tuple[str, str]]:
        """The directed edges, by the labels of their ends."""
        arcs = {(str(a), str(b)) for a, b in self.graph.to_directed(as_view=True).edges()}
        return sorted((a, b) for a, b in arcs if a != b)

    @cached_property
    def edge_of_arc(self) -> dict[tuple[str, str], str]:
        """For each directed edge, the label of its entry in ``f``."""
        labels: dict[tuple[str, str], str] = {}
        for a, b in self.arcs:
            labels[a, b] = labels[b, a] if self.symmetric and (b, a) in labels else f"{a}->{b}"
        return labels

    def places(self) -> list[str]:
        return [str(node) for node in self.graph]

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"graph": self.arcs}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], stored: xr.Dataset) -> GraphCost:
        return cls(**settings | {"graph": nx.DiGraph(map(tuple, settings["graph"]))})

    def check(self, table: Table, priors: Priors) -> None:
        nodes, places = set(self.places()), set(table.places)
        if nodes != places:
            sides = (("graph", places - nodes), ("table", nodes - places))
            lacks = [f"the {side} lacks {listing(sorted(names))}" for side, names in sides if names]
            raise InputError(
                f"The graph and the table must name the same places, but {' and '.join(lacks)}. "
                "Correct the labels, or drop those places."
            )
        if cut_off := self.unreachable(table, self.arcs):
            raise InputError(
                f"The graph has no path for {listing(cut_off)}. Add an edge that links them, "
                "such as a sea crossing, or drop those places."
            )

    @staticmethod
    def unreachable(table: Table, arcs: list[tuple[str, str]]) -> list[str]:
        """The pairs of the table that these directed edges do not connect."""
        graph = nx.DiGraph(arcs)
        graph.add_nodes_from(table.places)
        reach = {origin: nx.descendants(graph, origin) | {origin} for origin in table.origins}
        return [f"{o}->{d}" for o in table.origins for d in table.destinations if d not in reach[o]]

    def _path_lengths(self, table: Table, priors: Priors, pooled: bool, paper: bool) -> Variable:
        def log_normal(name: str, dims: tuple[str, ...]) -> Variable:
            spread = priors.make("edge_spread", pm.LogNormal, mu=np.log(0.5), sigma=0.5)
            # Sample log f itself where many cells inform each edge, and log f / spread where few.
            power = data(1 / (1 + (table.observed.sum() / len(edge) / 6) ** 2))
            effect = pm.ZeroSumNormal("edge_effect", spread ** (1 - power), dims=dims)
            return pm.Deterministic(name, pt.exp(spread**power * effect), dims=dims)

        labels = self.edge_of_arc
        edge = {label: k for k, label in enumerate(dict.fromkeys(labels.values()))}
        pm.modelcontext(None).add_coord("edge", list(edge))
        f = priors.make("f", unit_uniform if paper else log_normal, ("edge",))
        f = vary_by_stratum(f, "edge", table, priors) if pooled else f
        if self.symmetric:
            f = f[..., data([edge[label] for label in labels.values()], "int64")]

        node = {place: k for k, place in enumerate(table.places)}
        ends = data([(node[a], node[b]) for a, b in labels], "int64")
        lengths = ops.shortest_paths(f, ends, data(len(node), "int64"))
        if table.same_places:
            return lengths
        rows = lengths[..., data([node[place] for place in table.origins], "int64"), :]
        return rows[..., data([node[place] for place in table.destinations], "int64")]

    def build(self, table: Table, priors: Priors, *, pooled: bool, paper: bool) -> CostTerms:
        lengths = self._path_lengths(table, priors, pooled, paper)
        total = lengths.sum(axis=(-2, -1))
        matrix = lengths / total[..., None, None]
        moves = int((~table.stayers).sum())
        size, penalty = 1 / moves, PAPER_PENALTY
        if self.decay == "log":
            matrix = pt.log(matrix * data(moves) + data(table.stayers))
            size, penalty = 1.0, WIDE_PENALTY
        if (table.stayers & table.allowed).any():
            # Far more people stay than a path of length zero would explain.
            stay = priors.make("stay", pm.Normal, mu=-1.0, sigma=3.0)
            matrix = matrix + stay * data(size * table.stayers)
        return CostTerms(matrix, penalty, size, normaliser=total)
