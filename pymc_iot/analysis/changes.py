"""A what-if's changes to the cost, checked against the fit and applied to its draws."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import networkx as nx
import numpy as np

from pymc_iot.analysis.draws import by_draw
from pymc_iot.errors import InputError
from pymc_iot.model.fit import Fit
from pymc_iot.model.graph_cost import GraphCost
from pymc_iot.model.linear_cost import LinearCost, aligned
from pymc_iot.tables.messages import listing

type Pair = tuple[str, str]


def _number(value: Any, what: str, positive: bool = True) -> float:
    is_number = isinstance(value, int | float | np.integer | np.floating | np.bool_)
    if not is_number or not np.isfinite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{what} must be a {kind} number, not {value!r}.")
    return float(value)


def _items(values: Any, argument: str, example: str) -> list[tuple[Any, Any]]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"{argument} must be a mapping, such as {example}.")
    return list((values or {}).items())


class CostChanges:
    """The arguments of `predict` that change the cost.

    Attributes
    ----------
    closed : ndarray of bool
        The cells that may no longer be used. A graph's closures change routes instead.
    described : list of str
        Each change, in words.
    """

    def __init__(
        self,
        fit: Fit,
        close: Iterable[Pair] | None = None,
        scale: float | None = None,
        scale_borders: Mapping[Pair, float] | None = None,
        scale_pairs: Mapping[Pair, float] | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> None:
        self.table, self.cost = fit.table, fit.spec.cost
        self.described: list[str] = []
        self.cautions: list[str] = []
        self.closed = np.zeros_like(self.table.allowed)
        self._edge_factors: dict[str, float] = {}
        self._cell_factors = np.ones(self.table.allowed.shape)
        self._covariates: np.ndarray | None = None

        example = "{('DE', 'PL'): 2}"
        for pair, factor in _items(scale_borders, "scale_borders", example):
            self._scale_border(self._pair(pair, "scale_borders"), factor)
        for pair, factor in _items(scale_pairs, "scale_pairs", example):
            self._scale_pair(self._pair(pair, "scale_pairs"), factor)
        if close is not None:
            pairs = close if isinstance(close, Iterable) else [close]
            self._close([self._pair(pair, "close") for pair in pairs])
        for name, values in _items(covariates, "covariates", "{'distance': table}"):
            self._set_covariate(fit, str(name), values)
        self._scale = 1.0 if scale is None else _number(scale, "scale")
        if scale is not None:
            self.described.append(f"every cost multiplied by {self._scale:g}")

    @property
    def changes_covariates(self) -> bool:
        return self._covariates is not None

    def _pair(self, pair: Any, argument: str) -> Pair:
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(
                f"{argument} needs pairs of places, and {pair!r} is not one. "
                "Write each like ('DE', 'PL'), inside the list or mapping."
            )
        if unknown := [str(place) for place in pair if str(place) not in self.table.places]:
            raise InputError(
                f"The fit has no place {listing(unknown)}. It has {listing(self.table.places, 12)}."
            )
        return str(pair[0]), str(pair[1])

    def _cells(self, *pairs: Pair) -> np.ndarray:
        """The modelled cells among these pairs, of which there must be one."""
        cells = np.zeros_like(self.table.allowed)
        for origin, destination in pairs:
            cells |= np.outer(
                np.equal(self.table.origins, origin), np.equal(self.table.destinations, destination)
            )
        if not (cells & self.table.allowed).any():
            raise InputError(
                f"The model has no flow from {pairs[0][0]} to {pairs[0][1]}. Name an origin and "
                "then another place that is a destination."
            )
        return cells & self.table.allowed

    def _edges(self, cost: GraphCost, pair: Pair) -> set[str]:
        a, b = pair
        edges = {cost.edge_of_arc[arc] for arc in ((a, b), (b, a)) if arc in cost.edge_of_arc}
        if not edges:
            neighbours = sorted({x for arc in cost.arcs if a in arc for x in arc} - {a})
            raise InputError(f"{a} and {b} share no border. {a} borders {listing(neighbours, 12)}.")
        return edges

    def _scale_border(self, pair: Pair, factor: Any) -> None:
        border = "<->".join(pair)
        if not isinstance(self.cost, GraphCost):
            raise InputError(
                f"Only a graph cost has borders, so {border} cannot be scaled. "
                "Scale the pair's cost instead, or change a covariate."
            )
        factor, edges = _number(factor, f"The factor for {border}"), self._edges(self.cost, pair)
        if edges & self._edge_factors.keys():
            raise InputError(f"The border {border} is scaled twice. One factor covers both ways.")
        self._edge_factors |= dict.fromkeys(edges, factor)
        self.described.append(f"the border {border} multiplied by {factor:g}")

    def _scale_pair(self, pair: Pair, factor: Any) -> None:
        name = "->".join(pair)
        factor = _number(factor, f"The factor for {name}")
        self._cell_factors[self._cells(pair)] *= factor
        self.described.append(f"the cost of {name} multiplied by {factor:g}")
        if isinstance(self.cost, LinearCost):
            self.cautions.append(
                f"A multiple of the cost of {name} depends on where each covariate has its zero, "
                "which the flows cannot show. Change a covariate instead."
            )

    def _close(self, pairs: list[Pair]) -> None:
        self.described += [f"{a}<->{b} closed" for a, b in pairs]
        table, stranded = self.table, []
        if isinstance(self.cost, GraphCost):
            shut = {edge for pair in pairs for edge in self._edges(self.cost, pair)}
            self._edge_factors |= dict.fromkeys(shut, np.inf)
            arcs = [arc for arc, edge in self.cost.edge_of_arc.items() if edge not in shut]
            if self.cost.unreachable(table, arcs):
                stranded = _stranded(table.places, arcs)
        else:
            for a, b in pairs:
                self.closed |= self._cells((a, b), (b, a))
            usable = table.allowed & ~self.closed
            stranded += np.array(table.origins)[~usable.any(axis=1)].tolist()
            stranded += np.array(table.destinations)[~usable.any(axis=0)].tolist()
        if stranded:
            raise InputError(
                f"Closing {listing('<->'.join(pair) for pair in pairs)} cuts off "
                f"{listing(dict.fromkeys(stranded))}, whose flows would have no route. "
                "Leave one way open, or scale its cost instead."
            )

    def _set_covariate(self, fit: Fit, name: str, values: Any) -> None:
        if not isinstance(self.cost, LinearCost):
            raise InputError(f"Only a linear cost has covariates, so {name} cannot be changed.")
        stack = fit.stored["covariates"]
        names = stack["covariate"].values.tolist()
        if name not in names:
            raise InputError(f"The fit has no covariate {name}. It has {listing(names, 12)}.")
        if self._covariates is None:
            self._covariates = stack.values.copy()
        target = self._covariates[names.index(name)]
        if isinstance(values, Mapping):
            for key, value in values.items():
                pair = self._pair(key, f"The covariate {name}")
                cell = f"{name} of {'->'.join(pair)}"
                target[..., self._cells(pair)] = _number(value, f"The {cell}", positive=False)
                self.described.append(f"{cell} set to {value:g}")
            return
        new = aligned(values, name, self.table)
        if new.ndim > target.ndim:
            raise InputError(
                f"The covariate {name} was the same in every stratum of the fit, so its new values "
                "must be too. Ask one what-if for each stratum's values."
            )
        like = stack.isel(covariate=0, drop=True)
        target[...] = new.broadcast_like(like).transpose(*like.dims).values
        self.described.append(f"new values of {name}")

    def _given(self, fit: Fit) -> dict[str, np.ndarray]:
        given = {}
        if self._covariates is not None:
            shape = (fit.count, *self._covariates.shape)
            given["covariates"] = np.broadcast_to(self._covariates, shape)
        if self._edge_factors:
            name = "f_stratum" if fit.spec.strata == "pooled" else "f"
            factors = np.array([self._edge_factors.get(x, 1.0) for x in fit.model.coords["edge"]])
            shut = np.isinf(factors)
            given[name] = np.where(shut, np.inf, fit.values(name) * np.where(shut, 1.0, factors))
            # Dividing by the new sum of costs would make every other route cheaper.
            given["normaliser"] = np.concatenate([x for (x,) in fit.batches("normaliser")])
        return given

    def batches(self, fit: Fit, *names: str) -> Iterator[list[np.ndarray]]:
        """The changed cost, epsilon and any other terms, a few draws at a time."""
        lengths_logged = isinstance(self.cost, GraphCost) and self.cost.decay == "log"
        scale = np.where(self.table.allowed, self._scale, 1.0)
        for cost, *rest in fit.batches("cost", "smoothing", *names, given=self._given(fit)):
            if lengths_logged:
                cost = cost + np.log(self._cell_factors)
            else:
                cost = cost * self._cell_factors
            yield [cost * scale, by_draw(rest[0], cost), *rest[1:]]


def _stranded(places: list[str], arcs: list[Pair]) -> list[str]:
    """The places outside the largest part of the graph that still holds together."""
    graph = nx.DiGraph(arcs)
    graph.add_nodes_from(places)
    parts = list(nx.weakly_connected_components(graph))
    parts = parts if len(parts) > 1 else list(nx.strongly_connected_components(graph))
    mainland = max(parts, key=len)
    return [place for place in places if place not in mainland]
