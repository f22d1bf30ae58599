"""The table of flows as the model sees it: which cells exist, and which were observed."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.labelled import cell_name, labelled

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


def data(values: Any, dtype: str = "float64") -> Variable:
    """Numbers that enter the graph as inputs, so that other numbers reuse the compiled code."""
    from pymc_iot.ops.fixed import fixed

    return fixed(np.array(values, dtype, order="C"))


def take_cells(array: Variable, mask: np.ndarray) -> Variable:
    """The cells of `array` that `mask` marks, as a vector."""
    return array.ravel()[data(np.flatnonzero(mask), "int64")]


class Table:
    """A checked table of flows.

    Attributes
    ----------
    flows : xarray.DataArray
        As given, with dims ([report], strata..., origin, destination).
    strata, reports : tuple of str
        The names of the strata's dimensions, and the labels of the reports.
    stayers : ndarray of bool, shape (origins, destinations)
        The cells whose origin is their destination.
    allowed : ndarray of bool, shape (origins, destinations)
        The cells that the plan may use.
    observed : ndarray of bool, shaped like `flows`
        The allowed cells that hold a number.
    """

    def __init__(self, flows: Any, diagonal: str = "exclude") -> None:
        if diagonal not in ("exclude", "include"):
            raise InputError(f"diagonal must be 'exclude' or 'include', not {diagonal!r}.")
        flows = labelled(flows, "flows")
        if flows.sizes.get("report") == 1:
            flows = flows.isel(report=0, drop=True)
        self.origins: list[str] = flows["origin"].values.tolist()
        self.destinations: list[str] = flows["destination"].values.tolist()
        self.same_places = set(self.origins) == set(self.destinations)
        if self.same_places and self.origins != self.destinations:
            self.destinations = self.origins
            flows = flows.sel(destination=self.origins)
        self.flows: xr.DataArray = flows
        self.values: np.ndarray = np.ascontiguousarray(flows.values)
        self.reports = tuple(flows["report"].values.tolist()) if "report" in flows.dims else ()
        self.strata = tuple(str(dim) for dim in flows.dims[bool(self.reports) : -2])
        self.places = list(dict.fromkeys(self.origins + self.destinations))
        self.stayers = np.equal.outer(self.origins, self.destinations)
        self._check_values()

        # Two different sets can share a label by chance, so there only empty cells are left out.
        moves_only = self.same_places or not (self.values[..., self.stayers] > 0).any()
        left_out = self.stayers & (diagonal == "exclude" and moves_only)
        self.allowed = ~left_out
        self.observed = ~np.isnan(self.values) & self.allowed
        self.counted = np.where(self.observed, self.values, 0.0)
        self._check_something_moved()

    def _check_values(self) -> None:
        if min(self.stayers.shape) < 2 or self.values.size == 0:
            raise InputError("flows needs at least two origins and two destinations.")
        self.refuse(
            np.isinf(self.values) | (self.values < 0),
            "Flows must be finite and not negative; use NaN for a cell that was not observed.",
        )

    def _check_something_moved(self) -> None:
        totals = self.counted.sum(axis=(-2, -1))
        if self.reports:
            for report, total in zip(self.reports, totals, strict=True):
                if not total.any():
                    raise InputError(f"The report {report} holds no flow. Leave it out.")
            totals = totals.sum(axis=0)
        for index in np.argwhere(totals == 0):
            labels = (
                f"{d} {self.flows[d].values[i]}" for d, i in zip(self.strata, index, strict=True)
            )
            raise InputError(
                f"No flow between two places was observed in {', '.join(labels) or 'the table'}. "
                "Leave it out, or count the stayers with diagonal='include'."
            )

    def refuse(self, cells: np.ndarray, remedy: str) -> None:
        """Raise an error that names the first of the marked cells, if there is one."""
        if cells.any():
            index = np.unravel_index(cells.argmax(), cells.shape)
            name = cell_name(self.flows, map(int, index))
            raise InputError(f"The flow {name} is {self.values[index]:g}. {remedy}")

    @property
    def plan_dims(self) -> tuple[str, ...]:
        return (*self.strata, "origin", "destination")

    @property
    def has_gaps(self) -> bool:
        return bool((self.allowed & ~self.observed).any())

    @property
    def is_counts(self) -> bool:
        return bool((self.counted == np.round(self.counted)).all())

    @cached_property
    def pair_names(self) -> np.ndarray:
        """``DE->PL`` for each origin and destination."""
        return np.array([[f"{o}->{d}" for d in self.destinations] for o in self.origins], object)

    def cell_names(self, mask: np.ndarray) -> list[str]:
        """Labels such as ``sender|2010|DE->PL`` for the marked cells."""
        names = self.pair_names
        for dim in reversed(self.flows.dims[:-2]):
            prefixes = np.array([f"{label}|" for label in self.flows[dim].values], object)
            names = np.add.outer(prefixes, names)
        return list(names[mask])

    def spread_pairs(self, values: Variable) -> Variable:
        """A matrix from one value for each allowed pair, with zeros elsewhere."""
        position = (np.cumsum(self.allowed) - 1).clip(0).reshape(self.allowed.shape)
        return values[..., data(position, "int64")] * data(self.allowed)
