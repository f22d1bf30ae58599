"""A long table: one row for each pair of places."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import (
    Entries,
    Labels,
    filled_down,
    find_name,
    is_usual_value,
    key_labels,
    one_column,
    select_rows,
)
from pymc_iot.tables.layouts.header import is_second_heading
from pymc_iot.tables.layouts.pair_header import PairHeader
from pymc_iot.tables.layouts.values import check_rows_are_trips, value_columns
from pymc_iot.tables.messages import listing, option, quote
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import BLANK, MARKER, NUMBER, TEXT, are_periods
from pymc_iot.tables.text.places import is_total

REMARK = re.compile(
    r"(?:(?:data )?sources?|(?:foot)?notes?|quelle|fuente|fonte|bron|stand) ?:|©|# |```", re.I
)
_NO_PLACE = {"NA", "N/A", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "\\N"}


def pair_entries(
    grid: Grid, header: PairHeader, options: Options, *, labels_only: bool = False
) -> Entries:
    """The entries of a list of pairs. If it has no values, each row counts as one."""
    source, names = grid.source, header.names
    ends = {"origin": header.origin, "destination": header.destination}
    if options.rows == "destination":
        raise source.error(
            f"it is a list of pairs, not a matrix, so {option('rows')} does not apply. "
            f"Name the columns with {option('origin')} and {option('destination')}."
        )
    options = _fitted_to(names, options)
    rows = data_rows(grid, header)
    keep, conditions = select_rows(grid, rows, names, options)
    strata = {n: one_column(n, names, "by", source) for n in options.by if find_name(n, names)}
    used = {*ends.values(), *strata.values(), *conditions}
    if len(used) < 2 + len(strata):
        raise source.error(f"{option('by')} names a column that is already in use.")
    numeric = [c for c in numeric_columns(grid, rows, names) if c not in used]
    unfound = [name for name in options.by if name not in strata and not labels_only]
    across = _strata_across(grid, header, numeric, unfound, options)
    values = {}
    if across and not options.value:
        values = {names[c]: one_column(names[c], names, "value", source) for c in numeric}
    elif not labels_only:
        values = value_columns(grid, rows, names, numeric, options)
    if clash := used & set(values.values()):
        raise source.error(f"column {names[clash.pop()]!r} cannot be both labels and values.")
    if is_counted := not (values or labels_only):
        grid.with_gaps = tuple(c for c in ends.values() if _follows_itself(grid.codes[rows, c]))
    keep &= ~_grand_totals(grid, header, rows, keep, next(iter(values.values()), None))
    if not keep.any():
        raise source.error("it has totals but no pairs. Export the table in full.")
    if is_counted or options.repeats == "sum" or not options.flows:
        keep &= ~_without_an_end(grid, header, rows, keep, is_counted, options)
    keys = {name: key_labels(grid, rows, keep, c, name) for name, c in (strata | ends).items()}
    rows = rows[keep]
    unread = {c: n for c, n in enumerate(names) if n and c not in used | set(values.values())}
    if not labels_only:
        elsewhere = {c for name in options.read_elsewhere for c in find_name(name, names)}
        _note_unread(grid, rows, {c: name for c, name in unread.items() if c not in elsewhere})
    if is_counted:
        if options.repeats != "count":
            check_rows_are_trips(grid, rows, names, list(unread), list(keys.values()))
        source.note(f"Counted each of the {len(rows):,} rows as one trip or person.")
        grid.unlisted_are_zero = "rows were counted"
    totals = _described_totals(grid, rows, keys, [c for c in unread if c not in numeric])
    columns = {name: np.broadcast_to(np.int32(c), rows.shape) for name, c in values.items()}
    if across:
        period, position = np.divmod(np.arange(len(values) * len(rows)), len(rows))
        keys = {name: labels.take(position) for name, labels in keys.items()}
        keys[across] = Labels(list(values), period)
        rows, columns = rows[position], {"value": np.array(list(values.values()))[period]}
    return Entries(
        grid,
        {name: keys[name] for name in (*options.by, *ends) if name in keys},
        rows,
        columns,
        f"from column {quote(names[header.origin])} to column {quote(names[header.destination])}",
        is_matrix=False,
        headings=unread,
        numeric=numeric,
        totals=totals,
        derive=(lambda needed: {"count": np.ones(needed.sum())}) if is_counted else None,
    )


def _fitted_to(names: list[str], options: Options) -> Options:
    """Accept ``a,b`` for two columns, and ``year=2019`` where the years head the columns."""

    def split(given: tuple[str, ...]) -> tuple[str, ...]:
        parts = ([name] if find_name(name, names) else name.split(",") for name in given)
        return tuple(part.strip() for several in parts for part in several)

    value, where = split(options.value), dict(options.where)
    for name, wanted in options.where.items():
        if not value and not find_name(name, names) and wanted in names and are_periods([wanted]):
            value = (where.pop(name),)
    return replace(
        options,
        value=value,
        by=split(options.by),
        where=where,
        read_elsewhere=split(options.read_elsewhere),
    )


def numeric_columns(grid: Grid, rows: np.ndarray, names: list[str]) -> list[int]:
    """The named columns that hold as many numbers as words, or that ought to."""
    found, without_numbers = [], []
    for column, name in enumerate(names):
        counts = np.bincount(grid.kinds[grid.codes[rows, column]], minlength=4)
        is_numeric = counts[NUMBER] >= max(counts[TEXT], 1) or (
            are_periods([name]) and not counts[TEXT]
        )
        if name and (is_numeric or (is_usual_value(name) and counts[NUMBER])):
            found.append(column)
        elif is_usual_value(name):
            without_numbers.append(column)
    # "Trade flow" may hold words beside the values; but an empty "flow" must not be passed over.
    if any(is_usual_value(names[column]) for column in found):
        return found
    return sorted(found + without_numbers)


def data_rows(grid: Grid, header: PairHeader) -> np.ndarray:
    """The rows below the header that are not units, repeated headers, remarks or footnotes."""
    grid.set_aside(grid.filled_rows(0, header.row), "above the header")
    rows = grid.filled_rows(header.first_data_row)
    ends = [header.origin, header.destination]
    repeated = repeats_header(grid, header, rows)
    grid.set_aside(rows[repeated], "repeating the header")
    rows = rows[~repeated]
    if not (np.delete(grid.kinds[grid.codes[rows[:20]]], ends, axis=1) == NUMBER).any():
        rows = without_more_headings(grid, header, rows)  # among numbers, they show by having none
    labels = grid.codes[:, ends][rows]
    kinds = np.delete(grid.kinds[grid.codes[rows]], ends, axis=1)
    has_value = ((kinds == NUMBER) | (kinds == MARKER)).any(axis=1)
    first_cells = np.unique(grid.codes[rows, 0])
    remarks = [code for code in first_cells if REMARK.match(grid.texts[code])]
    is_data = ~np.isin(grid.codes[rows, 0], remarks)
    # A row of units, or a rule drawn under the header, names no places and has no numbers.
    rules = [code for code in pd.unique(labels[:3].ravel()) if not grid.texts[code].strip("-:=")]
    is_data[:3] &= ~np.isin(labels[:3], rules).all(axis=1) | (kinds[:3] == NUMBER).any(axis=1)
    has_value &= is_data
    if not (kinds == NUMBER).any():  # a list of trips, in which a row with one end is a fault
        has_value = is_data & labels.all(axis=1)
        has_value |= is_data & np.isin(labels[:, 0], labels[has_value])
    if has_value.any():
        known = np.zeros(len(grid.texts), bool)
        known[labels[has_value]] = True
        inside = np.maximum.accumulate(has_value) & np.maximum.accumulate(has_value[::-1])[::-1]
        is_blank = (kinds == BLANK).all(axis=1)
        is_full = (
            is_blank if grid.lengths is None else grid.lengths[rows] >= grid.lengths[header.row]
        )
        # A pair without a value is still a pair, if it is among the others or names known places.
        is_pair = labels.all(axis=1) & (inside | known[labels].any(axis=1) | (is_blank & is_full))
        is_pair |= inside & (labels[:, 1] != 0) & known[labels[:, 1]]
        is_data &= has_value | is_pair
    grid.set_aside(rows[~is_data], "of text")
    rows = rows[is_data]
    if not len(rows):
        raise grid.source.error("there are no rows of data below the header.", grid.at(header.row))
    check_row_lengths(grid, rows, header.names)
    return rows


def repeats_header(grid: Grid, header: PairHeader, rows: np.ndarray) -> np.ndarray:
    """Which rows are the header again. Under ``O,D,trips``, the row ``O,D,22`` is not."""
    ends = [header.origin, header.destination]
    labels, own = grid.codes[:, ends][rows], grid.codes[header.row]
    found = (labels == own[ends]).all(axis=1) & (header.first_data_row > header.row)
    if found.any():
        cells = grid.codes[rows[found]]
        are_places = np.isin(own[ends], labels[~found]).all()
        is_copy = (cells == own).all(axis=1) & (np.count_nonzero(own) > 2)
        has_value = ((grid.kinds[cells] == NUMBER) & (grid.kinds[own] == TEXT)).any(axis=1)
        found[found] = is_copy | ~(has_value | are_places)
    return found


def without_more_headings(grid: Grid, header: PairHeader, rows: np.ndarray) -> np.ndarray:
    """The rows, without any first ones that describe the columns or give their types."""
    ends, count = (header.origin, header.destination), 0
    while count < min(3, len(rows) - 2) and rows[count] > header.row:
        verdict = is_second_heading(grid, rows[count], ends)
        if verdict is None:
            raise grid.source.error(
                f"cannot tell whether {quote(grid.line(rows[count]))} is a second header or data. "
                "Delete it; or, if it is data, move it below the next row.",
                grid.at(rows[count]),
            )
        if not verdict:
            break
        count += 1
    grid.set_aside(rows[:count], "of further headings")
    return rows[count:]


def check_row_lengths(grid: Grid, rows: np.ndarray, names: list[str]) -> None:
    """A stray or missing separator moves values into the wrong column."""
    width = max(column for column, name in enumerate(names) if name) + 1
    is_wrong = np.zeros(len(rows), bool)
    if grid.separator and grid.lengths is not None:
        is_wrong = grid.codes[rows, width:].any(axis=1) | (grid.lengths[rows] < width)
        if is_wrong.any():
            row = rows[is_wrong.argmax()]
            raise grid.source.error(
                f"the row has {grid.lengths[row]} fields, but the header names {width}: "
                f"{quote(grid.line(row))}. Give every row one field for each name, and put quotes "
                f"around values that contain {grid.separator!r}.",
                grid.at(row),
            )
    unnamed = [c + 1 for c, name in enumerate(names) if not name and grid.codes[rows, c].any()]
    if unnamed:
        grid.source.note(f"Columns without a heading were not read: {listing(unnamed)}.")


def _strata_across(
    grid: Grid, header: PairHeader, numeric: list[int], unfound: list[str], options: Options
) -> str | None:
    """The stratum, if any, whose values head the columns of numbers: ``2018, 2019``."""
    headings = list(options.value) or [header.names[column] for column in numeric]
    after_backslash = [name.partition("\\")[2] for name in header.names]
    for name in unfound:
        if len(unfound) == 1 and (are_periods(headings) or find_name(name, after_backslash)):
            return name
        if options.flows:
            one_column(name, header.names, "by", grid.source)
        grid.source.note(f"There is no column {name!r}, so the values hold for all its strata.")
    return None


def _grand_totals(
    grid: Grid, header: PairHeader, rows: np.ndarray, keep: np.ndarray, value: int | None
) -> np.ndarray:
    """Rows such as ``Total,,1234``, which name no pair. They are checked and noted."""
    ends = (filled_down(grid, rows, column) for column in (header.origin, header.destination))
    found = np.zeros(len(rows), bool)
    for position in np.flatnonzero(keep & ((next(ends) == 0) | (next(ends) == 0))):
        if not any(map(is_total, grid.row(rows[position]))):
            break  # the row is refused when its labels are read
        found[position] = True
    if found.sum() != 1 or value is None:
        grid.set_aside(rows[found], "of totals")
    else:
        note_grand_total(grid, rows[found][0], rows[keep & ~found], value)
    return found


def _follows_itself(codes: np.ndarray) -> bool:
    """A label that is printed once for its block of rows would not head the next block too."""
    return bool((np.diff(codes[codes != 0]) == 0).any())


def _without_an_end(
    grid: Grid,
    header: PairHeader,
    rows: np.ndarray,
    keep: np.ndarray,
    is_counted: bool,
    options: Options,
) -> np.ndarray:
    """Trips that began or ended nowhere known. They belong to no pair, and are noted."""
    ends = header.origin, header.destination
    codes = np.column_stack([filled_down(grid, rows, column) for column in ends])
    labels = {code: grid.texts[code] for code in pd.unique(codes.ravel())}
    unknown = {""}
    if is_counted or options.repeats:
        # A code for an unknown amount, such as 99, may also be a zone's number.
        unknown |= set(options.missing) if is_counted else set()
        # Among codes of two letters, NA is Namibia.
        are_codes = all(len(x) < 3 and not x.isdigit() for x in labels.values())
        unknown |= _NO_PLACE - ({"NA"} if are_codes else set())
    unknown -= {*options.keep, *options.drop}
    found = keep & np.isin(codes, [c for c, x in labels.items() if x in unknown]).any(axis=1)
    if not (keep & ~found).any():
        raise grid.source.error("no row has both an origin and a destination. Check the columns.")
    grid.set_aside(rows[found], f"of {keep.sum():,} without an origin or a destination")
    return found


def note_grand_total(grid: Grid, total: int, rows: np.ndarray, column: int) -> None:
    """Compare a total with its column, where both are written as bare numbers."""
    codes, counts = np.unique(grid.codes[rows, column], return_counts=True)
    numeric = grid.kinds[codes] == NUMBER
    try:
        stated = float(grid.text(total, column))
        added = grid.texts[codes[numeric]].astype(float) @ counts[numeric]
    except ValueError:
        grid.set_aside([total], "of totals")
        return
    agrees = np.isclose(stated, added, rtol=2e-7)
    verdict = "which agrees with the rows" if agrees else f"but the rows add up to {added:,.10g}"
    grid.source.note(f"Set aside the total in {grid.at(total)}: {stated:,.10g}, {verdict}.")


def _note_unread(grid: Grid, rows: np.ndarray, unread: dict[int, str]) -> None:
    """A column with a single value, such as a unit, says what the numbers are; so show it."""
    described = []
    for column, name in unread.items():
        codes = grid.codes[rows, column]
        constant = codes[0] and (codes == codes[0]).all()
        described.append(quote(name) + (f" ({quote(grid.texts[codes[0]])})" if constant else ""))
    if described:
        grid.source.note(f"Columns not read into this table: {listing(described, 20)}.")


def _described_totals(
    grid: Grid, rows: np.ndarray, keys: dict[str, Labels], columns: list[int]
) -> set[str]:
    """Codes at one end only, which a column of names beside them always calls a total."""
    totals: set[str] = set()
    origins, destinations = keys["origin"], keys["destination"]
    for column in columns:
        names = Labels.of(grid, grid.codes[rows, column])
        says_total = names.among(set(filter(is_total, names.names)))
        for labels, others in ((origins, destinations), (destinations, origins)):
            ordinary = {labels.names[i] for i in np.unique(labels.index[~says_total])}
            if ordinary & set(others.names):
                totals |= set(labels.names) - ordinary - set(others.names)
    return totals
