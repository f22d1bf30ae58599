"""A file to a table of pairs: the steps that flows and covariates share."""

import math
from collections import defaultdict

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import QUANTITY, UNLISTED, check_size, dense_table, labelled_array
from pymc_iot.tables.checks.totals import check_totals, named_totals
from pymc_iot.tables.formats.files import File, load, read_grid
from pymc_iot.tables.layouts.choice import find_entries
from pymc_iot.tables.layouts.entries import Entries
from pymc_iot.tables.messages import Source, counted, option, quoted
from pymc_iot.tables.omx import is_hdf5, read_omx
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.places import is_total, loose_key, match_spellings

ONE_SIDED = "Only among the"
ABSENT_REMEDY = (
    f"If nobody moved, use {option('absent', 'zero')}; "
    f"if the flow is unknown, {option('absent', 'missing')}."
)
_MANY_PAIRS = 1_000_000
_ENDS = ("origin", "destination")


def read_pairs(path: File, options: Options) -> tuple[xr.DataArray, Source]:
    """Values by quantity, strata, origin and destination; `UNLISTED` where a pair is not given."""
    data, source = load(path)
    if is_hdf5(data):
        table = read_omx(data, source, options)
        direction = f"rows are {options.rows or 'origin'}s"
        dropped = _places_to_drop(*_places(table), source, options)
        return _finish(table, dropped, True, source).assign_attrs(direction=direction), source
    entries = find_entries(read_grid(data, source, options), options)
    del data
    if entries.doubt and options.flows:
        raise source.error(entries.doubt)
    table = tabulate(entries, options)
    if entries.doubt and not is_symmetric(table):
        raise source.error(entries.doubt)
    return table, source


def tabulate(entries: Entries, options: Options) -> xr.DataArray:
    """The entries' values, without totals and dropped places."""
    source, keys = entries.grid.source, entries.keys
    check_size({name: labels.names for name, labels in keys.items()}, source)
    if not entries.is_matrix:
        spellings = match_spellings(keys["origin"].names, keys["destination"].names, source)
        for end, names in zip(_ENDS, spellings, strict=True):
            keys[end] = keys[end].renamed(names)
    origins, destinations = keys["origin"].names, keys["destination"].names
    dropped = _places_to_drop(origins, destinations, source, options)
    totals = named_totals(origins, destinations) | entries.totals
    if options.flows and options.absent is None:
        _refuse_mostly_unlisted(entries, dropped | totals)
    table = dense_table(entries, dropped | totals, options)
    if options.flows:
        with np.errstate(over="ignore", invalid="ignore"):
            totals = check_totals(table, totals, source)
    elif totals:
        source.note(f"Set aside the totals {quoted(sorted(totals))}.")
    table = _without_total_strata(table, source)
    # A list sorted by destination shows the order of places there: its origins skip the diagonal.
    changes = {end: np.count_nonzero(np.diff(keys[end].index)) for end in _ENDS}
    by_origin = entries.is_matrix or bool(changes["origin"] <= changes["destination"])
    table = _finish(table, dropped | totals, by_origin, source)
    return table.assign_attrs(direction=entries.direction)


def _refuse_mostly_unlisted(entries: Entries, aside: set[str]) -> None:
    """A short list can describe a vast table; ask what its gaps mean before allocating it."""
    pairs = math.prod(len(set(labels.names) - aside) for labels in entries.keys.values())
    if pairs > max(_MANY_PAIRS, 2 * len(entries.rows)):
        raise entries.grid.source.error(
            f"it has {counted(len(entries.rows), 'row')} for {pairs:,} pairs, which leaves many "
            f"unlisted pairs. {ABSENT_REMEDY}"
        )


def is_symmetric(table: xr.DataArray) -> bool:
    origins, destinations = _places(table)
    values = table.values
    return origins == destinations and np.array_equal(values, values.swapaxes(-1, -2), True)


def _places(table: xr.DataArray) -> tuple[list[str], list[str]]:
    return table["origin"].values.tolist(), table["destination"].values.tolist()


def _places_to_drop(
    origins: list[str], destinations: list[str], source: Source, options: Options
) -> set[str]:
    labels = dict.fromkeys([*origins, *destinations])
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


def _called(name: str, labels: dict[str, None]) -> list[str]:
    if name in labels:
        return [name]
    alike = [label for label in labels if loose_key(label) == loose_key(name)]
    return alike if len(alike) == 1 else []


def _without_total_strata(table: xr.DataArray, source: Source) -> xr.DataArray:
    """A stratum for all ages beside each age would count every move twice."""
    for dim in table.dims[1:-2]:
        labels = table[dim].values.tolist()
        totals = ["T"] if set(labels) == {"T", "M", "F"} else list(filter(is_total, labels))
        if totals and len(labels) - len(totals) > 1:
            table = table.drop_sel({dim: totals})
            source.note(
                f"Set aside {quoted(totals)} in {dim!r}: a total of the other strata. "
                f"To read it alone, use --where {dim}={totals[0]} (where= in Python)."
            )
    return table


def _finish(table: xr.DataArray, aside: set[str], by_origin: bool, source: Source) -> xr.DataArray:
    """Leave places out, and give one set of places the same order on both axes."""
    origins, destinations = ([p for p in axis if p not in aside] for axis in _places(table))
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
    _note_lookalikes(places, source)
    if (origins, destinations) == _places(table):
        return table
    axes = {str(dim): table[dim].values.tolist() for dim in table.dims}
    axes |= {"origin": origins, "destination": destinations}
    check_size(axes, source)
    rows, columns = (table.indexes[end].get_indexer(axes[end]) for end in _ENDS)
    values = table.values[..., rows[:, None], columns]
    values[..., rows < 0, :] = values[..., columns < 0] = UNLISTED
    return labelled_array(np.ascontiguousarray(values), axes)


def _note_lookalikes(places: list[str], source: Source) -> None:
    alike = defaultdict(list)
    for place in places:
        alike[loose_key(place)].append(place)
    if first := next((group for group in alike.values() if len(group) > 1), None):
        source.note(f"{quoted(first)} look alike, but were kept as different places.")


def only_quantity(table: xr.DataArray, position: int) -> xr.DataArray:
    return table.isel({QUANTITY: position}, drop=True)
