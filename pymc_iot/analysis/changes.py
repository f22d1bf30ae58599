"""A what-if's changes to the cost, checked against the fit and applied to its draws."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from typing import Any

import networkx as nx
import numpy as np
import xarray as xr

from pymc_iot.analysis.added_costs import extended_cost
from pymc_iot.analysis.new_covariates import FittedCovariates, NewCovariates
from pymc_iot.analysis.new_places import NewPlaces
from pymc_iot.errors import InputError
from pymc_iot.model.costs.base import Change, Cost, Pair
from pymc_iot.model.costs.graph import unreachable
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit
from pymc_iot.tables.labelled import cell_name
from pymc_iot.tables.messages import listing


def _number(value: Any, what: str) -> float:
    is_number = isinstance(value, int | float | np.integer | np.floating | np.bool_)
    if not is_number or not np.isfinite(value) or value <= 0:
        raise InputError(f"{what} must be a positive number, not {value!r}.")
    return float(value)


def _items(values: Any, argument: str, example: str) -> list[tuple[Any, Any]]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"{argument} must be a mapping, such as {example}.")
    return list((values or {}).items())


def _differs(new: xr.DataArray, old: xr.DataArray, table: Table) -> bool:
    """In the cells of this table, by more than a file's rounding."""
    before = table.matched(old, "The covariate").values
    return bool((~np.isclose(new.values, before, 1e-10, 0) & table.present).any())


class CostChanges:
    """The arguments of `predict` that change the cost.

    If `places` adds any, the changes are those of its larger table, and `within` gives the fit's.

    Attributes
    ----------
    closed : ndarray of bool
        The cells that may no longer be used. A graph's closures change routes instead.
    covariates : dict of DataArray
        Each covariate that changes, also by way of a formula.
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
        covariates: Any = None,
        chosen: np.ndarray | None = None,
        places: NewPlaces | None = None,
    ) -> None:
        self.table, self.terms = fit.table, fit.spec.terms
        if places and places.added:
            self.table = copy(places.table)  # A cell that stays empty needs no cost.
            self.table.present = places.table.present & ~places.empty(only_added=True)
            self.terms = [extended_cost(x, fit.table, self.table, places.added) for x in self.terms]
        self.arcs = sorted({arc for term in self.terms for arc in term.border_arcs()})
        self.described: list[str] = []
        self.cautions: list[str] = []
        self.closed = np.zeros_like(self.table.allowed)
        self.covariates: dict[str, xr.DataArray] = {}
        self._in_fit: dict[str, xr.DataArray] = {}
        self._borders: dict[Pair, float] = {}
        self._pairs: np.ndarray | None = None

        example = "{('DE', 'PL'): 2}"
        for pair, factor in _items(scale_borders, "scale_borders", example):
            self._scale_border(self._pair(pair, "scale_borders"), factor)
        for pair, factor in _items(scale_pairs, "scale_pairs", example):
            self._scale_pair(self._pair(pair, "scale_pairs"), factor)
        if close is not None:
            pairs = close if isinstance(close, Iterable) else [close]
            self._close([self._pair(pair, "close") for pair in pairs])
        if covariates is not None:
            fitted, adds = FittedCovariates(self.terms, self.table), self.table is not fit.table
            new = NewCovariates(fitted, covariates, self._located, chosen, may_be_partial=adds)
            self.covariates = new.tables
            self._in_fit = (
                {
                    name: own
                    for name, x in new.tables.items()
                    if _differs(own := fit.table.matched(x, name), fitted.tables[name], fit.table)
                }
                if adds
                else new.tables
            )
            self.described += new.described * bool(self._in_fit or not adds)
            self.cautions += new.cautions
        self._scale = 1.0 if scale is None else _number(scale, "scale")
        if scale is not None:
            self.described.append(f"every cost multiplied by {self._scale:g}")

    def applied(self, fit: Fit) -> Fit:
        """The same draws, with the changed cost and the plan that it gives."""
        return fit.changed(self.change, self.closed)

    def within(self, table: Table) -> "CostChanges":
        """The changes among the places of the fit's own table."""
        own, (height, width) = copy(self), table.allowed.shape
        own.table, own.covariates, own.closed = table, self._in_fit, self.closed[:height, :width]
        own._pairs = None if self._pairs is None else self._pairs[:height, :width]
        return own

    def added_factors(self, cells: tuple[np.ndarray, ...]) -> np.ndarray | float:
        """What the cost of each of these cells is multiplied by."""
        return self._scale * (1.0 if self._pairs is None else self._pairs[cells])

    def added_covariates(self, cells: tuple[np.ndarray, ...]) -> Iterator[np.ndarray]:
        """For each linear term, its covariates in these cells: (covariates, [strata], cells)."""
        table = self.table
        for term in (x for x in self.terms if not x.is_per_pair):
            found = []
            for name, old in term.covariate_tables(table).items():
                values = table.like_plan(self.covariates.get(name, old))
                for index in np.argwhere(~np.isfinite(values.values) & table.present):
                    raise InputError(
                        f"The covariate {name} has no value for {cell_name(values, index)}. Give "
                        "the new place's row and column in covariates (--covariates), or for a "
                        "DistanceCost its coordinates in add (--add PLACE X Y)."
                    )
                found.append(
                    np.nan_to_num(values.values[..., cells[0], cells[1]], posinf=0, neginf=0)
                )
            yield np.array(found)

    @property
    def change(self) -> Change:
        return Change(self._borders, self._pairs, self.covariates, self._scale)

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

    def _border(self, pair: Pair) -> Pair:
        a, b = pair
        if not {(a, b), (b, a)} & set(self.arcs):
            neighbours = sorted({x for arc in self.arcs if a in arc for x in arc} - {a})
            raise InputError(f"{a} and {b} share no border. {a} borders {listing(neighbours, 12)}.")
        return min(pair), max(pair)

    def _scale_border(self, pair: Pair, factor: Any) -> None:
        border = "<->".join(pair)
        if not self.arcs:
            raise InputError(
                f"Only a graph cost has borders, so {border} cannot be scaled. "
                "Scale the pair's cost instead, or change a covariate."
            )
        factor = _number(factor, f"The factor for {border}")
        if self._border(pair) in self._borders:
            raise InputError(f"The border {border} is scaled twice. One factor covers both ways.")
        self._borders[self._border(pair)] = factor
        self.described.append(f"the border {border} multiplied by {factor:g}")

    def _scale_pair(self, pair: Pair, factor: Any) -> None:
        name = "->".join(pair)
        factor = _number(factor, f"The factor for {name}")
        self._pairs = np.where(self._cells(pair), factor, 1.0) * (
            1 if self._pairs is None else self._pairs
        )
        self.described.append(f"the cost of {name} multiplied by {factor:g}")
        if not all(term.sums_to_one for term in self.terms):
            self.cautions.append(
                f"A multiple of the cost of {name} depends on where the cost has its zero, "
                "which the flows cannot show. Change a covariate instead."
            )

    def _close(self, pairs: list[Pair]) -> None:
        self.described += [f"{a}<->{b} closed" for a, b in pairs]
        table, stranded = self.table, []
        if self.arcs:
            shut = {self._border(pair) for pair in pairs}
            self._borders |= dict.fromkeys(shut, np.inf)
            for term in filter(lambda term: term.border_arcs(), self.terms):
                arcs = [arc for arc in term.border_arcs() if (min(arc), max(arc)) not in shut]
                stranded += _stranded(table.places, arcs) if unreachable(table, arcs) else []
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

    def _located(self, key: Any, what: str) -> tuple[Pair, np.ndarray]:
        pair = self._pair(key, what)
        return pair, self._cells(pair)


def known_covariate(terms: list[Cost], table: Table, name: str) -> xr.DataArray:
    fitted = FittedCovariates(terms, table)
    fitted.check_name(name)
    if name not in fitted.tables:
        raise InputError(f"{name} is a column of the formula. Give {listing(fitted.tables, 12)}.")
    return fitted.tables[name]


def chosen_strata(table: Table, strata: Mapping[str, Any] | None) -> tuple[np.ndarray, str]:
    """Which strata a what-if applies to, and words that say so."""
    chosen, words = np.ones(table.seen.shape[:-2], bool), []
    for dim, given in _items(strata, "strata", "{'year': 2010}"):
        if dim not in table.strata:
            known = listing(table.strata) or "none"
            raise InputError(f"The fit has no stratum {dim}. It has {known}.")
        labels = [str(label) for label in table.flows[dim].values]
        wanted = [str(x) for x in np.atleast_1d(given)]
        if not wanted or not set(wanted) <= set(labels):
            named = listing(x for x in wanted if x not in labels) or "chosen"
            raise InputError(f"The fit has no {dim} {named}. It has {listing(labels, 12)}.")
        chosen &= np.isin(labels, wanted).reshape([-1 if x == dim else 1 for x in table.strata])
        words.append(f"{dim} {listing(wanted)}")
    return chosen, f" in {' and '.join(words)}" if words else ""


def _stranded(places: list[str], arcs: list[Pair]) -> list[str]:
    """The places outside the largest part of the graph that still holds together."""
    graph = nx.DiGraph(arcs)
    graph.add_nodes_from(places)
    parts = list(nx.weakly_connected_components(graph))
    parts = parts if len(parts) > 1 else list(nx.strongly_connected_components(graph))
    mainland = max(parts, key=len)
    return [place for place in places if place not in mainland]
