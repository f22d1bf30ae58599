"""The functions of a cost that flows can show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_iot.analysis.draws import at_most, by_draw, with_draws
from pymc_iot.analysis.prior import prior_fit
from pymc_iot.errors import InputError
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.gravity.effects import without_effects
from pymc_iot.model.costs.base import Pair
from pymc_iot.model.specification import Specification
from pymc_iot.results.fit import Fit, Result, joined
from pymc_iot.results.tables import in_view

ROUNDING = 1e-12


def border_ends(spec: Specification) -> dict[str, Pair]:
    """The two places of each border that can be crossed and crossed back, by its label."""
    both = set(spec.table.origins) & set(spec.table.destinations)
    arcs = next(filter(None, (term.border_arcs() for term in spec.terms)), [])
    borders = sorted({(min(arc), max(arc)) for arc in arcs if both.issuperset(arc)})
    return {f"{a}<->{b}": (a, b) for a, b in borders}


def effects_rank(cells: np.ndarray) -> int:
    """How many independent origin and destination effects these cells show."""
    (rows, columns), size = np.nonzero(cells), sum(cells.shape)
    links = coo_array((np.ones(rows.size), (rows, columns + len(cells))), shape=(size, size))
    return size - connected_components(links, directed=False)[0]


class Quantities:
    """Turns batches of cost matrices into net costs and round trips."""

    def __init__(self, fit: Fit) -> None:
        table = fit.table
        self.allowed, self.entropic = table.allowed, fit.spec.solver.entropic
        self.whole = table.singles is not None
        self.log_decay = any(term.logs_lengths() for term in fit.spec.terms)
        # Effects fitted on the observed cells keep a gap's cost out of every other cell's.
        seen = table.informed.reshape(-1, *table.allowed.shape).any(axis=0)
        self.cells = seen if effects_rank(seen) == effects_rank(table.allowed) else table.allowed

        row = {place: k for k, place in enumerate(table.origins)}
        column = {place: k for k, place in enumerate(table.destinations)}
        self.borders, borders = list(ends := border_ends(fit.spec)), ends.values()
        self._out = [row[a] for a, _ in borders], [column[b] for _, b in borders]
        self._back = [row[b] for _, b in borders], [column[a] for a, _ in borders]

    def __call__(
        self, cost: np.ndarray, smoothing: np.ndarray, routes: Any = None
    ) -> dict[str, np.ndarray]:
        """The quantities of a batch. An excluded cell's net cost is zero."""
        cost = cost * self.allowed
        net = (cost if self.whole else without_effects(cost, self.cells)) * self.allowed
        net[np.abs(net) < ROUNDING * np.abs(cost).max(axis=(-2, -1), keepdims=True)] = 0.0
        unit = by_draw(smoothing, net)
        if not self.entropic:
            # The exact plan is the same for any multiple of a cost.
            unit = np.sqrt((net**2).mean(axis=(-2, -1), keepdims=True, where=self.cells))
            unit = np.where(unit > 0, unit, 1.0)
        values = {"net_cost": net / unit}
        if self.borders:
            # The borders may be the same in all strata while another term is not.
            routes = np.expand_dims(routes, tuple(range(1, 1 + cost.ndim - routes.ndim)))
            routes = np.broadcast_to(routes, cost.shape)
            out, back = routes[..., *self._out], routes[..., *self._back]
            trips = np.exp(out) + np.exp(back) if self.log_decay else (out + back) / unit[..., 0]
            values = {"round_trip": trips} | values
        return values

    def batches(self, fit: Fit) -> Iterator[dict[str, np.ndarray]]:
        names = ["cost", "smoothing", *["routes"] * bool(self.borders)]
        return (self(*batch) for batch in fit.batches(*names))

    @property
    def units(self) -> dict[str, str]:
        unit = "log flow" if self.entropic else "typical net costs"
        return {"net_cost": unit, "round_trip": "average routes" if self.log_decay else unit}


def quantities_of(fit: Fit) -> xr.Dataset:
    """`quantities`, for the draws of a fit."""
    derive, table = Quantities(fit), fit.table
    trips: list[np.ndarray] = []

    def net_costs() -> Iterator[np.ndarray]:
        for batch in derive.batches(fit):
            if derive.borders:
                trips.append(batch["round_trip"])
            yield np.where(table.allowed, batch["net_cost"], np.nan)

    net = joined(net_costs(), fit.count)
    dims: tuple[Any, ...] = table.plan_dims[len(table.plan_dims) + 1 - net.ndim :]
    result = xr.Dataset()
    if derive.borders:
        values = np.concatenate(trips).reshape(*fit.shape, *net.shape[1:-2], -1)
        result["round_trip"] = ((*SAMPLE_DIMS, *dims[:-2], "border"), values)
        result.coords["border"] = derive.borders
    result["net_cost"] = fit.label(net, dims)
    for name, array in result.items():
        array.attrs["units"] = derive.units[str(name)]
    return result


def quantities(idata: Result, group: str = "posterior", max_draws: int | None = None) -> xr.Dataset:
    """Draws of the functions of the cost that flows can show.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    group : {"posterior", "prior"}, default "posterior"
    max_draws : int, optional
        Thin the chains to about this many draws.

    Returns
    -------
    xarray.Dataset
        ``net_cost`` is the cost less its origin and destination effects, divided by epsilon: a pair
        has ``exp(-net_cost)`` times the flow that the sizes of its ends would give it. With
        unmatched agents nothing is taken out, and ``-2 * net_cost`` is the surplus. For a graph
        cost, ``round_trip`` is the cheapest way across each ``border`` and back, in the same unit.
        With log decay it is a length, where the average route is 1. With the exact solver, the
        unit is the root mean square of the net costs. Each has its ``units`` as an attribute, and
        has the strata if the cost varies by them.
    """
    fit = in_view(idata)
    if group == "prior":
        fit = prior_fit(fit)
    elif group in fit.idata.children:
        fit = with_draws(fit, fit.idata[group].to_dataset())
    else:
        raise InputError(f"This result has no {group} group.")
    return quantities_of(fit if max_draws is None else at_most(fit, max_draws))
