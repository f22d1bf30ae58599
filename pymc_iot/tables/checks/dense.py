"""Entries to an array with one cell for every combination of labels."""

import math
import re
from collections.abc import Iterator, Mapping, Sized

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot import limits
from pymc_iot.errors import InputError
from pymc_iot.tables.layouts.entries import Entries
from pymc_iot.tables.layouts.numbers import read_categories, read_numbers
from pymc_iot.tables.layouts.ranges import read_ranges
from pymc_iot.tables.messages import Source, counted, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import DASHES, TEXT
from pymc_iot.tables.text.places import is_total

# No file can give this value, so it tells a pair that is not listed from one not observed.
UNLISTED = -np.inf
QUANTITY = "<quantity>"
RANGE = ("lower", "upper")

_MOST_CATEGORIES = 50
_SUPPRESSION_CODE = re.compile(r"-(1|9+)(\.0+)?")
_DASH_IS_ZERO = re.compile(
    r"(?:^|[\s(\"'])[-\N{EN DASH}\N{EM DASH}][\s\"')=:]+(?:\w+ ){0,2}"
    r"(?:nil|zero|none|nichts|null|n[eé]ant|cero|nihil)\b",
    re.IGNORECASE,
)


def check_size(axes: Mapping[str, Sized], source: Source) -> None:
    """Refuse a table beyond the limits, before it is allocated."""
    sizes = {name: len(labels) for name, labels in axes.items()}
    places = max(sizes["origin"], sizes["destination"])
    strata = math.prod(n for d, n in sizes.items() if d not in (QUANTITY, "origin", "destination"))
    for count, what, limit in (
        (places, "places", limits.MAX_PLACES),
        (strata, "strata", limits.MAX_STRATA),
        (math.prod(sizes.values()), "cells", limits.MAX_CELLS),
    ):
        if count > limit:
            raise source.error(
                f"the table would have {count:,} {what}, and the limit is {limit:,}. Check that "
                f"the right columns are read, or read fewer rows with {option('where')}."
            )


def labelled_array(values: np.ndarray, axes: Mapping[str, list[str]]) -> xr.DataArray:
    coords = {name: np.array(labels, dtype=object) for name, labels in axes.items()}
    return xr.DataArray(values, coords, list(axes))


def dense_table(
    entries: Entries, totals: set[str], dropped: set[str], options: Options
) -> xr.DataArray:
    """The values by quantity, strata, origin and destination, with any `RANGE` as coordinates.

    Faults are forgiven for totals and dropped places, which are read only to check the sums.
    ``attrs["twice"]`` has those of them that are given twice, with different numbers.
    """
    source = entries.grid.source
    axes = {name: labels.names for name, labels in entries.keys.items()}
    check_size({QUANTITY: entries.columns or [""]} | axes, source)
    shape = tuple(map(len, axes.values()))
    position = np.ravel_multi_index([labels.index for labels in entries.keys.values()], shape)
    ends = entries.keys["origin"], entries.keys["destination"]
    is_flow = ~(ends[0].among(totals) | ends[1].among(totals))
    needed = is_flow & ~(ends[0].among(dropped) | ends[1].among(dropped))
    is_counted = options.flows and entries.derive is not None
    is_repeated = _has_repeats(position[needed])
    if is_repeated and options.repeats == "sum":
        _check_sum(entries, position, needed)
    elif is_repeated and options.flows and not is_counted:
        raise _given_twice(entries, position, needed, options)
    ranges = {
        name: read_ranges(entries.grid, entries.rows, columns, needed, options, entries.numeric)
        for name, columns in (entries.columns.items() if options.flows else ())
    }
    quantities = dict(_quantities(entries, needed, ranges, options))
    for name, columns in entries.columns.items() if options.flows else ():
        # A dropped flow may have to be taken from a total.
        settled = is_flow if options.totals else needed
        _settle_dashes_and_blanks(entries, columns, quantities[name], settled, options)
    axes = {QUANTITY: list(quantities)} | axes
    check_size(axes, source)
    table = np.full((len(quantities), math.prod(shape)), UNLISTED)
    twice = set[str]()
    for layer, values in zip(table, quantities.values(), strict=True):
        if is_counted or (is_repeated and options.flows):
            layer[position] = 0
            with np.errstate(over="ignore"):
                np.add.at(layer, position, values)
            if np.isposinf(layer).any():
                raise source.error("the flows are too large to add up. Look for a code among them.")
            continue
        layer[position[::-1]] = values[::-1]  # of a total given twice, the first is kept
        # A distance may stand in each of a pair's rows, as long as it is the same.
        if is_repeated or options.totals:
            first = layer[position]
            differs = (first != values) & ~(np.isnan(first) & np.isnan(values))
            if (faulty := differs & needed).any():
                raise _given_twice(entries, position, needed, options, int(faulty.argmax()))
            twice |= {label for end in ends for label in end.take(differs).texts()} & totals
    found = labelled_array(table.reshape(-1, *shape), axes).assign_attrs(twice=twice)
    if all(x is None for x in ranges.values()):
        return found
    bounds = np.zeros((2, *table.shape))
    for k, (name, values) in enumerate(quantities.items()):
        for side, limit in enumerate([values] * 2 if (own := ranges[name]) is None else own):
            # A sum of numbers and ranges is a range.
            np.add.at(bounds[side, k], position, np.where(np.isnan(values), limit, values))
    bounds[:, ~np.isnan(table)] = np.nan
    sides = zip(RANGE, bounds.reshape(2, *found.shape), strict=True)
    return found.assign_coords({name: (found.dims, side) for name, side in sides})


def _quantities(
    entries: Entries, needed: np.ndarray, ranges: Mapping[str, np.ndarray | None], options: Options
) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each quantity, and its value in each entry."""
    grid = entries.grid
    for name, kept in entries.derive(needed).items() if entries.derive else ():
        values = np.full(len(needed), np.nan)
        values[needed] = kept
        yield name, values
    for name, columns in entries.columns.items():
        if not (options.flows or entries.is_matrix) and (columns == columns[0]).all():
            categories = read_categories(grid, entries.rows, columns[0], options)
            if categories is not None:
                categories[~needed] = None
                yield from _dummies(name, categories, grid.source)
                continue
        plain = needed if (own := ranges.get(name)) is None else needed & np.isnan(own[0])
        values = read_numbers(
            grid, entries.rows, columns, options, needed=plain, siblings=entries.numeric
        )
        if options.flows:
            _settle_negatives(entries, columns, values, needed)
        yield name, values


def _dummies(name: str, categories: np.ndarray, source: Source) -> Iterator[tuple[str, np.ndarray]]:
    index, levels = pd.factorize(categories, sort=True)
    if not 1 < len(levels) <= _MOST_CATEGORIES:
        raise source.error(
            f"{quote(name)} holds {counted(len(levels), 'different text')}: {quoted(levels, 3)}. A "
            f"covariate needs numbers, or from 2 to {_MOST_CATEGORIES} categories."
        )
    source.note(f"{quote(name)} holds categories, so each is compared with {quote(levels[0])}.")
    for code, level in enumerate(levels[1:], 1):
        yield f"{name}[T.{level}]", np.where(index < 0, np.nan, index == code)


def _has_repeats(position: np.ndarray) -> bool:
    seen = np.zeros(position.max(initial=0) + 1, bool)
    seen[position] = True
    return seen.sum() < len(position)


def _check_sum(entries: Entries, position: np.ndarray, needed: np.ndarray) -> None:
    """Rows for men, women and both must not be added up."""
    grid, rows = entries.grid, entries.rows[needed]
    _, first, inverse = np.unique(position[needed], return_index=True, return_inverse=True)
    over = []
    for column, name in entries.headings.items():
        codes = grid.codes[rows, column]
        if column in entries.numeric and len(np.unique(codes)) > _MOST_CATEGORIES:
            continue
        if (codes != codes[first][inverse]).any():
            over.append(name)
            if totals := total_strata(grid.distinct(rows, column)):
                raise grid.source.error(
                    f"{quote(totals[0])} in {quote(name)} is a total, so adding up the rows would "
                    f"count flows twice. Read it alone, with "
                    f"{option('where', f'{name}={totals[0]}')}."
                )
    grid.source.note(
        f"Added up the rows of each pair{f' over {quoted(over)}' if over else ''}, as asked. "
        "If one of them is not observed, neither is their sum."
    )


def total_strata(labels: list[str]) -> list[str]:
    """The labels that stand for all the other strata together."""
    return ["T"] if set(labels) == {"T", "M", "F"} else list(filter(is_total, labels))


def _given_twice(
    entries: Entries,
    position: np.ndarray,
    needed: np.ndarray,
    options: Options,
    second: int | None = None,
) -> InputError:
    grid = entries.grid
    if second is None:
        second = np.flatnonzero(needed)[pd.Index(position[needed]).duplicated().argmax()]
    rows = entries.rows[[(position == position[second]).argmax(), second]]
    *strata, origin, destination = (k.names[k.index[second]] for k in entries.keys.values())
    differing = [
        name
        for column, name in entries.headings.items()
        if grid.codes[rows[0], column] != grid.codes[rows[1], column]
    ]
    remedy = f"Delete one; or, if one end is a total, use {option('drop')}."
    if differing:
        remedy = (
            f"The rows differ in {quoted(differing)}: make strata with {option('by')}, or keep "
            f"one value with --where COLUMN=VALUE (where= in Python)."
        )
    elif entries.stacked:
        remedy = f"It seems that {entries.stacked}"
    if options.flows:
        remedy += f" To add them up, use {option('repeats', 'sum')}."
    return grid.source.error(
        f"the pair {quote(origin)} to {quote(destination)}{f' in {quoted(strata)}' * bool(strata)} "
        f"is given twice, here and in {grid.at(rows[0])}. {remedy}",
        grid.at(rows[1]),
    )


def _settle_negatives(
    entries: Entries, columns: np.ndarray, values: np.ndarray, needed: np.ndarray
) -> None:
    """A -1 or -99 in all of a row's several numbers is a code; any other negative is a fault."""
    grid = entries.grid
    negative = np.flatnonzero((values < 0) & needed)
    values[values < 0] = np.nan
    if not len(negative):
        return
    rows = entries.rows[negative]
    codes = grid.codes[rows, columns[negative]]
    text = grid.texts[codes[0]]
    across = grid.codes[np.ix_(rows, np.array(entries.numeric, int))]
    if (
        len(entries.numeric) > 1
        and _SUPPRESSION_CODE.fullmatch(text)
        and (across == codes[0]).all()
    ):
        grid.source.note(
            f"{text} fills every column of numbers in {counted(len(rows), 'row')}, from "
            f"{grid.at(rows[0])}, so it is a code for 'not observed'."
        )
        return
    raise grid.source.error(
        f"the flow {text} is negative ({counted(len(rows), 'such cell')}). Correct it, or if it "
        f"means 'not observed' use {option('missing', text)}.",
        grid.at(rows[0], columns[negative[0]]),
    )


def _settle_dashes_and_blanks(
    entries: Entries, columns: np.ndarray, values: np.ndarray, needed: np.ndarray, options: Options
) -> None:
    """Offices use a dash, and pivot tables a blank, both for zero and for unknown."""
    grid = entries.grid
    origin, destination = entries.keys["origin"], entries.keys["destination"]
    empty = np.flatnonzero(np.isnan(values) & needed)
    same_place = pd.Index(destination.names).get_indexer(pd.Index(origin.names))
    empty = empty[same_place[origin.index[empty]] != destination.index[empty]]
    codes = grid.codes[entries.rows[empty], columns[empty]]
    dashes = [c for c in np.unique(codes) if grid.texts[c] in DASHES - set(options.missing)]
    kinds = {"a dash": empty[np.isin(codes, dashes)]}
    if entries.is_matrix:
        kinds["a blank"] = empty[codes == 0]
    for kind, cells in kinds.items():
        if not len(cells):
            continue
        meaning = f"not observed; if it means zero, use {option('absent', 'zero')}"
        if options.absent == "zero":
            values[cells], meaning = 0, "zero, as asked"
        elif kind == "a dash" and (legend := _dash_legend(entries)):
            values[cells], meaning = 0, f"zero, because the file says {quote(legend)}"
        grid.source.note(f"In {counted(len(cells), 'cell')}, {kind} was read as {meaning}.")


def _dash_legend(entries: Entries) -> str | None:
    grid = entries.grid
    other_rows = np.setdiff1d(grid.filled_rows(), entries.rows)[-200:]
    lines = (grid.line(row) for row in other_rows if (grid.kinds[grid.codes[row]] == TEXT).any())
    return next(filter(_DASH_IS_ZERO.search, lines), None)
