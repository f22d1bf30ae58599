"""Entries to a table of places: totals and dropped places leave, and both axes get one order."""

import math
from collections import defaultdict

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import (
    QUANTITY,
    RANGE,
    UNLISTED,
    check_size,
    dense_table,
    labelled_array,
    total_strata,
)
from pymc_iot.tables.checks.margins import Published, with_margins
from pymc_iot.tables.checks.totals import check_totals, named_totals
from pymc_iot.tables.layouts.entries import Entries
from pymc_iot.tables.layouts.spellings import one_spelling
from pymc_iot.tables.messages import Source, counted, option, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.places import is_total, loose_key

ONE_SIDED = "Only among the"
ABSENT_REMEDY = (
    f"If nobody moved, use {option('absent', 'zero')}; "
    f"if the flow is unknown, {option('absent', 'missing')}."
)
_MANY_PAIRS = 1_000_000
_ENDS = ("origin", "destination")


def tabulate(entries: Entries, options: Options) -> xr.DataArray:
    """The entries' values, without totals and dropped places."""
    source, keys = entries.grid.source, entries.keys
    check_size({name: labels.names for name, labels in keys.items()}, source)
    if not entries.is_matrix:
        keys["origin"], keys["destination"] = one_spelling(
            keys["origin"], keys["destination"], source
        )
    origins, destinations = keys["origin"].names, keys["destination"].names
    dropped = places_to_drop(origins, destinations, source, options)
    totals = (named_totals(origins, destinations) | entries.totals) - set(options.keep)
    totals |= given_totals(origins, destinations, source, options)
    if options.flows and options.absent is None and not entries.grid.unlisted_are_zero:
        _refuse_mostly_unlisted(entries, dropped | totals)
    table = dense_table(entries, totals, dropped, options)
    if options.flows:
        totals = check_totals(table, totals, dropped, options, source)
    elif totals:
        source.note(f"Set aside the totals {quoted(sorted(totals))}.")
    table = _without_total_strata(table, source)
    # A list sorted by destination shows the order of places there: its origins skip the diagonal.
    changes = {end: np.count_nonzero(np.diff(keys[end].index)) for end in _ENDS}
    by_origin = entries.is_matrix or bool(changes["origin"] <= changes["destination"])
    are_zero = options.absent == "zero" or bool(
        entries.grid.unlisted_are_zero and not options.absent
    )
    published = Published(table, totals, dropped, are_zero)
    table = finish(table, dropped | totals, by_origin, source)
    if options.totals:
        table = with_margins(table, published, options, source)
    return table.drop_attrs(deep=False).assign_attrs(direction=entries.direction)


def _refuse_mostly_unlisted(entries: Entries, aside: set[str]) -> None:
    """A short list can describe a vast table; ask what its gaps mean before allocating it."""
    pairs = math.prod(len(set(labels.names) - aside) for labels in entries.keys.values())
    if pairs > max(_MANY_PAIRS, 2 * len(entries.rows)):
        raise entries.grid.source.error(
            f"it has {counted(len(entries.rows), 'row')} for {pairs:,} pairs, which leaves many "
            f"unlisted pairs. {ABSENT_REMEDY}"
        )


def is_symmetric(table: xr.DataArray) -> bool:
    origins, destinations = places_of(table)
    values = table.values
    return origins == destinations and np.array_equal(values, values.swapaxes(-1, -2), True)


def places_of(table: xr.DataArray) -> tuple[list[str], list[str]]:
    return table["origin"].values.tolist(), table["destination"].values.tolist()


def places_to_drop(
    origins: list[str], destinations: list[str], source: Source, options: Options
) -> set[str]:
    labels = dict.fromkeys([*origins, *destinations])
    if options.flows and (unknown := [name for name in options.keep if name not in labels]):
        raise source.error(
            f"there is no place {unknown[0]!r} for {option('keep')}. "
            f"The places are {quoted(labels, 20)}."
        )
    dropped = set()
    for name in options.drop:
        # Commas are tried as separators only when the whole is not a label.
        for part in [name] if _called(name, labels) else name.split(","):
            if not (found := _called(part.strip(), labels)) and options.flows:
                raise source.error(
                    f"there is no place {part!r} for {option('drop')}. "
                    f"The places are {quoted(labels, 20)}."
                )
            dropped.update(found)
    if dropped:
        source.note(f"Dropped {quoted(sorted(dropped), 20)}, as asked.")
    return dropped


def given_totals(
    origins: list[str], destinations: list[str], source: Source, options: Options
) -> set[str]:
    """The labels that the user says are totals."""
    labels = dict.fromkeys([*origins, *destinations])
    for name in (name for name in options.total_labels if name not in labels):
        raise source.error(
            f"there is no label {name!r} for {option('totals')}. "
            f"The labels are {quoted(sorted(labels, key=lambda x: not is_total(x)), 20)}."
        )
    return set(options.total_labels)


def _called(name: str, labels: dict[str, None]) -> list[str]:
    if name in labels:
        return [name]
    alike = [label for label in labels if loose_key(label) == loose_key(name)]
    return alike if len(alike) == 1 else []


def _without_total_strata(table: xr.DataArray, source: Source) -> xr.DataArray:
    """A stratum for all ages beside each age would count every move twice."""
    for dim in table.dims[1:-2]:
        labels = table[dim].values.tolist()
        totals = total_strata(labels)
        if totals and len(labels) - len(totals) > 1:
            table = table.drop_sel({dim: totals})
            source.note(
                f"Set aside {quoted(totals)} in {dim!r}: a total of the other strata. "
                f"To read it alone, use --where {dim}={totals[0]} (where= in Python)."
            )
    return table


def finish(table: xr.DataArray, aside: set[str], by_origin: bool, source: Source) -> xr.DataArray:
    """Leave places out, and give one set of places the same order on both axes."""
    origins, destinations = ([p for p in axis if p not in aside] for axis in places_of(table))
    if not origins or not destinations:
        raise source.error("no pairs are left once totals and dropped places are set aside.")
    places = list(dict.fromkeys(origins + destinations if by_origin else destinations + origins))
    shared = set(origins) & set(destinations)
    is_sparse = (table.values[0] == UNLISTED).sum() > len(shared) * table[0, ..., 0, 0].size
    smaller = min(len(origins), len(destinations))
    if 2 * len(shared) >= len(places) or (is_sparse and 2 * len(shared) >= smaller):
        for end, axis in zip(_ENDS, (origins, destinations), strict=True):
            if lone := [place for place in axis if place not in shared]:
                source.note(
                    f"{ONE_SIDED} {end}s: {quoted(lone)}. "
                    f"To leave a place out, use {option('drop')}."
                )
        origins = destinations = places
    else:
        source.note(f"Origins and destinations are different places, with {len(shared)} in common.")
    note_lookalikes(places, source)
    if (origins, destinations) == places_of(table):
        return table
    axes = {str(dim): table[dim].values.tolist() for dim in table.dims}
    axes |= {"origin": origins, "destination": destinations}
    check_size(axes, source)
    rows, columns = (table.indexes[end].get_indexer(axes[end]) for end in _ENDS)

    def arranged(cells: xr.DataArray, gap: float) -> np.ndarray:
        values = cells.values[..., rows[:, None], columns]
        values[..., rows < 0, :] = values[..., columns < 0] = gap
        return np.ascontiguousarray(values)

    ranges = {x: (table.dims, arranged(table[x], np.nan)) for x in RANGE if x in table.coords}
    return labelled_array(arranged(table, UNLISTED), axes).assign_coords(ranges)


def note_lookalikes(places: list[str], source: Source) -> None:
    alike = defaultdict(list)
    for place in places:
        alike[loose_key(place)].append(place)
    if first := next((group for group in alike.values() if len(group) > 1), None):
        source.note(f"{quoted(first)} look alike, but were kept as different places.")


def only_quantity(table: xr.DataArray, position: int) -> xr.DataArray:
    return table.isel({QUANTITY: position}, drop=True)
