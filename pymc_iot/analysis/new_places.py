"""The places that a what-if opens: those that it adds, and blank ones that it gives totals."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis.added_costs import check_extendable
from pymc_iot.analysis.new_attributes import NewAttributes
from pymc_iot.analysis.new_margins import NewMargins
from pymc_iot.errors import InputError
from pymc_iot.model.attributes import AXES, COEFFICIENTS
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit
from pymc_iot.tables import read_coordinates
from pymc_iot.tables.messages import listing

TOTALS = ("outflow", "inflow")
HELD = (
    "; a new place is left out of the baseline and its totals add to the table's: the side that "
    "grows more sets the grand total, and the other side's places share the rest in their old "
    "proportions"
)


def in_lines(origins: np.ndarray, destinations: np.ndarray) -> np.ndarray:
    """The cells in the marked rows or columns."""
    return origins[..., :, None] | destinations[..., None, :]


def _points(add: Any) -> dict[str, tuple[float, float] | None]:
    """The argument ``add``: each label, with its coordinates if it has any."""
    if add is None or isinstance(add, str | int):
        add = [] if add is None else [add]
    elif isinstance(add, pd.DataFrame):
        points = add if list(add) == ["x", "y"] else read_coordinates(add)
        add = {place: tuple(row) for place, row in points.iterrows()}
    if not isinstance(add, Iterable):
        raise InputError("add must name new places, as 'NEW', or with coordinates {'NEW': (x, y)}.")
    found: dict[str, tuple[float, float] | None] = {}
    for place, point in add.items() if isinstance(add, Mapping) else ((x, None) for x in add):
        if not isinstance(place, str | int | np.integer) or place == "" or str(place) in found:
            raise InputError(f"add needs each new place's label once, and {place!r} is not that.")
        try:
            x, y = (0, 0) if point is None else np.asarray(point, float)
        except (TypeError, ValueError):
            x = y = np.nan
        if not np.isfinite([x, y]).all():
            raise InputError(
                f"add has {point!r} for {place}. Give two coordinates, as (x, y) or (longitude, "
                "latitude). Totals go in outflows and inflows, and attributes in push and pull."
            )
        found[str(place)] = None if point is None else (float(x), float(y))
    return found


def _extended(fit: Fit, origins: list[str], destinations: list[str]) -> Table:
    """The fit's table, with a blank row or column for each of these labels after its own."""
    old, (height, width) = fit.table, fit.table.allowed.shape
    if not origins and not destinations:
        return old
    # The new lines start as copies of the first.
    rows, columns = np.arange(height + len(origins)), np.arange(width + len(destinations))
    table = old.part(rows * (rows < height), columns * (columns < width))
    table.origins, table.destinations = old.origins + origins, old.destinations + destinations
    table.places = list(dict.fromkeys(table.origins + table.destinations))
    table.stayers = np.equal.outer(table.origins, table.destinations)
    may_stay = fit.spec.diagonal == "include" or old.allowed[old.stayers].any()
    new = in_lines(rows >= height, columns >= width)
    for name in ("allowed", "usable", "present"):
        setattr(table, name, np.where(new, ~table.stayers | may_stay, getattr(table, name)))
    table.values = np.where(new, np.nan, table.values)
    table.observed, table.counted = table.observed & ~new, table.counted * ~new
    labels = {dim: old.flows[dim].values for dim in old.flows.dims[:-2]}
    labels |= {"origin": table.origins, "destination": table.destinations}  # type: ignore[dict-item]
    table.flows = xr.DataArray(table.values, labels, list(labels))
    return table


def _unobserved(table: Table, axis: int) -> np.ndarray:
    """The origins or destinations of whose totals the data say nothing, in each stratum."""
    lacking = ~table.informed.any(axis) & (table.singles is None)
    # Along a drift, the neighbours fill in a period.
    return (lacking.all(axis=0) if table.drift else lacking) & table.present.any(axis)


def _guessed(places: str, dim: str, kind: str) -> str:
    """The caution for places whose size is neither observed nor given."""
    way, own, other = ("from", *TOTALS) if dim == "origin" else ("to", *TOTALS[::-1])
    if kind == "free":
        return (
            f"No flow {way} {places} was observed, so its {own} comes from the prior, and is part "
            f"of every other place's {other}. Give it in {own}s, or fit with {COEFFICIENTS[dim]}=."
        )
    return (
        f"The {own} of {places} is taken to be just what its attributes say, so its interval is "
        "too narrow. Fit without constrained, and it allows for how far places stray from theirs."
    )


class NewPlaces:
    """The arguments of `predict` that concern places: ``add``, the totals and the attributes.

    Each list holds the origins' mask and then the destinations', with shape ([strata], places).

    Attributes
    ----------
    table : Table
        The fit's, with any added places last.
    added : dict
        Each added place's coordinates, or None.
    new : list of ndarray
        The places that the baseline leaves out.
    modelled : list of ndarray
        Those among them whose size comes from the model's attributes, and not from a total.
    idle : list of ndarray
        Those that have neither, and so no flows at that end.
    """

    def __init__(
        self,
        fit: Fit,
        chosen: np.ndarray,
        add: Any = None,
        totals: tuple[Any, Any] = (None, None),
        attributes: tuple[Any, Any] = (None, None),
    ) -> None:
        self.fitted, self.chosen, self.added = fit.table, chosen[..., None], _points(add)
        self.cautions: list[str] = []
        if self.added:
            check_extendable(fit, self.added)
        ends = fit.table.origins, fit.table.destinations
        if known := [x for x in self.added if all(x in own for own in ends)]:
            raise InputError(
                f"The fit already has {listing(known)}. Leave it out of add, and give it totals or "
                "attributes."
            )
        lacking = [[x for x in self.added if x not in own] for own in ends]
        self._read(_extended(fit, *lacking), totals, attributes)
        if self.added and not fit.table.same_places:  # It joins only the sides that name it.
            named = [self._named(k, self._is_mentioned(k)) for k in (0, 1)]
            lacking = [[x for x in own if x in named[k]] for k, own in enumerate(lacking)]
            self._read(_extended(fit, *lacking), totals, attributes)
        self._classify()
        self._check_sized([x for x in self.added if x not in lacking[0] + lacking[1]])
        self.margins.open(self.new, self.idle)
        self.attributes.compare(self.chosen, self.is_added, self.given, self.modelled)
        self.cautions += self.attributes.cautions
        opened = dict.fromkeys([*self._named(0, self.new[0]), *self._named(1, self.new[1])])
        words = {"added": self.added, "opened": [x for x in opened if x not in self.added]}
        self.described = [f"{listing(x)} {verb}" for verb, x in words.items() if x]
        self.described += self.attributes.described + self.margins.described

    def _read(self, table: Table, totals: tuple[Any, Any], attributes: tuple[Any, Any]) -> None:
        self.table, self.labels = table, (table.origins, table.destinations)
        self.margins = NewMargins(table, *totals)
        self.given = [np.isfinite(x) for x in self.margins.given]
        self.attributes = NewAttributes(self.fitted, table, *attributes)

    def _is_mentioned(self, side: int) -> np.ndarray:
        return self.given[side] | np.isfinite(self.attributes.given[side]).any(axis=0)

    def _named(self, side: int, marked: np.ndarray) -> list[str]:
        anywhere = marked.reshape(-1, marked.shape[-1]).any(axis=0)
        return [x for x, is_marked in zip(self.labels[side], anywhere, strict=True) if is_marked]

    def _classify(self) -> None:
        fitted, blank, self.is_added = self.fitted, [], []
        for labels, axis, count in zip(
            self.labels, AXES.values(), fitted.allowed.shape, strict=True
        ):
            self.is_added.append(np.arange(len(labels)) >= count)
            blank.append(np.zeros((*self.chosen.shape[:-1], len(labels)), bool))
            blank[-1][..., :count] = _unobserved(fitted, axis)
        self.new = [x & y for x, y in zip(blank, self.given, strict=True)]
        # A total at one end opens a place at both, if nothing was seen at the other either.
        rows, columns = np.nonzero(self.table.stayers)
        either = self.new[0][..., rows] | self.new[1][..., columns]
        self.modelled, self.idle = [], []
        for k, (dim, own) in enumerate(zip(AXES, (rows, columns), strict=True)):
            self.new[k][..., own] |= either & blank[k][..., own]
            self.new[k] |= self.is_added[k]
            kind = fitted.attributes.effect_kind(dim) if fitted.attributes else "free"
            self.modelled.append(self.new[k] & ~self.given[k] & self.chosen & (kind != "free"))
            self.idle.append(self.new[k] & ~self.given[k] & ~self.modelled[k])
            unsized = (blank[k] & ~self.new[k] & self.chosen) | self.modelled[k]
            if kind != "pooled" and unsized.any():
                self.cautions.append(_guessed(listing(self._named(k, unsized)), dim, kind))

    def _check_sized(self, unnamed: list[str]) -> None:
        active = [self._named(k, self.new[k] & ~self.idle[k]) for k in (0, 1)]
        if unsized := unnamed or [x for x in self.added if x not in active[0] + active[1]]:
            raise InputError(
                f"Nothing says how large {listing(unsized)} is. Give its outflow and inflow, or "
                "its attributes in push and pull if the fit has them."
            )
        for k, dim in enumerate(AXES):
            if not (idle := listing(self._named(k, self.idle[k] & self.chosen))):
                continue
            if self.fitted.constrained == dim:
                raise InputError(
                    f"With constrained={dim!r} the model does not predict an {TOTALS[k]}. Give "
                    f"that of {idle} in {TOTALS[k]}s (--{TOTALS[k]}), even if it is 0."
                )
            where = " in some strata" * bool(set(active[k]) & {*self._named(k, self.idle[k])})
            self.cautions.append(
                f"{idle} was given no {TOTALS[k]}{where}, so it {('sends', 'receives')[k]} "
                f"nothing. Give one in {TOTALS[k]}s, even if it is 0."
            )

    @property
    def opens(self) -> bool:
        return bool(self.new[0].any() or self.new[1].any())

    def empty(self, only_added: bool = False) -> np.ndarray:
        """The cells of new places that send nothing, or receive nothing."""
        sides = zip(self.new, self.idle, self.margins.given, strict=True)
        lines = [idle | (new & (given == 0)) for new, idle, given in sides]
        return in_lines(*lines) & (in_lines(*self.is_added) | (not only_added))
