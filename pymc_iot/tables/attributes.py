"""Read what is known of each place: its attributes, or its total."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.resources import within_memory
from pymc_iot.tables.checks.dense import check_size
from pymc_iot.tables.checks.totals import named_totals
from pymc_iot.tables.columns import ENDS, Column, encoded, read_column
from pymc_iot.tables.coordinates import PLACE_NAMES
from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.layouts.entries import find_name, key_labels, one_column
from pymc_iot.tables.messages import option, quote, quoted
from pymc_iot.tables.options import Names, Options, names
from pymc_iot.tables.records import Records
from pymc_iot.tables.text.cells import NUMBER, TEXT, fold
from pymc_iot.tables.text.places import match_spellings


@within_memory("Reading the table", "Save only the rows and columns that you need")
def read_attributes(
    path: Readable,
    *,
    place: str | None = None,
    by: Names = None,
    columns: Names = None,
    labels: Iterable[str] | None = None,
    sheet: str | None = None,
    missing: Names = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read attributes of places, such as population, for `push` and `pull`.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        A table with a row for each place, in each stratum.
    place : str, optional
        The column of labels. By default the one with a usual name, or else the first.
    by : str or list of str, optional
        The columns of strata, such as ``"year"``. Those that the file lacks are passed over.
    columns : str or list of str, optional
        Columns, or terms of a formula such as ``"log(population)"``. A column of text gives ones
        and zeros for each category but the first. By default, every column of numbers.
    labels : list of str, optional
        The places that are needed. The column that holds most of them is then the default.
    sheet, missing, encoding, decimal
        As in `read_flows`.

    Returns
    -------
    pandas.DataFrame
        Numbers, with NaN for gaps. The index is ``place``, as text, after any strata.
        ``attrs["notes"]`` has a line for each thing set aside or decided.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous.

    Examples
    --------
    >>> from pymc_iot.tables import read_attributes
    >>> zones = pd.DataFrame({"zone": ["01", "02"], "jobs": [100, 1000]})
    >>> read_attributes(zones, columns="log10(jobs)").loc["02"].to_dict()
    {'log10(jobs)': 3.0}
    """
    options = Options(
        sheet=sheet, missing=names(missing), encoding=encoding, decimal=decimal, flows=False
    )
    records = Records(path, options)
    source, headings = records.grid.source, records.names
    strata = {x: one_column(x, headings, "by", source) for x in names(by) if find_name(x, headings)}
    wanted = set(map(str, () if labels is None else labels))
    if place is None:
        column = _place_column(records, set(strata.values()), wanted)
    else:
        column = one_column(place, headings, "place", source)
    index = _index(records, strata, column, wanted)
    found: dict[str, np.ndarray] = {}
    for term in names(columns) or _of_numbers(records, {column, *strata.values()}):
        found |= _values(records, term, index)
    frame = pd.DataFrame(found, index if strata else index.get_level_values(0))
    for name in frame.columns[frame.isna().all()]:
        raise source.error(f"{quote(name)} has no finite value. Check the columns that it uses.")
    frame.attrs.update(source.attrs().items())
    return frame


def _place_column(records: Records, strata: set[int], wanted: set[str]) -> int:
    grid, rows, headings = records.grid, records.rows, records.names
    columns = [c for c in range(grid.width) if c not in strata and grid.codes[rows, c].any()]
    if len(columns) < 2:
        raise grid.source.error("it needs a column of places, and one of numbers. Add one.")
    # A column without a heading may only count the rows, as R and pandas write them.
    counters = [[str(k + start) for k in range(len(rows))] for start in (0, 1)]
    if len(columns) > 2 and not headings[0] and grid.distinct(rows, 0) in counters:
        columns.sort(key=lambda c: c == 0)
    usual = [c for name in (*PLACE_NAMES, *ENDS) for c in columns if fold(headings[c]) == name]
    column = max([*usual, *columns], key=lambda c: len(wanted.intersection(grid.distinct(rows, c))))
    if column not in usual[:1]:
        grid.source.note(
            f"Places are labelled by {quote(headings[column])}; place= chooses another."
        )
    return column


def _index(
    records: Records, strata: dict[str, int], column: int, wanted: set[str]
) -> pd.MultiIndex:
    """The labels of the rows, once those of totals have been taken out of `records`."""
    grid = records.grid
    held = grid.distinct(records.rows, column)
    totals = list(named_totals(held, held) - wanted)
    cells = grid.texts[grid.codes[records.rows]]
    is_total = np.isin(cells[:, column], totals)
    is_total |= (cells[:, column] == "") & [bool(named_totals([x], [])) for x in cells[:, 0]]
    grid.set_aside(records.rows[is_total], "of totals")
    rows = records.rows = records.rows[~is_total]
    if not len(rows):
        raise grid.source.error("it has no row for a place. Export it again.")
    keys = {
        name: key_labels(grid, rows, np.ones(len(rows), bool), position, name)
        for name, position in (strata | {"place": column}).items()
    }
    places = keys["place"]
    keys["place"] = places.renamed(match_spellings(places.names, places.names, grid.source)[0])
    index = pd.MultiIndex.from_arrays([x.texts() for x in keys.values()], names=list(keys))
    if index.has_duplicates:
        again = rows[index.duplicated().argmax()]
        raise grid.source.error(
            f"{quote(grid.text(again, column))} is given twice. Delete one; or name the column of "
            f"strata with {option('by')}, or that of places with {option('place')}.",
            grid.at(again),
        )
    return index


def _of_numbers(records: Records, keys: set[int]) -> list[str]:
    grid = records.grid
    kinds = grid.kinds[grid.codes[records.rows]]
    numbers, texts = (kinds == NUMBER).sum(axis=0), (kinds == TEXT).sum(axis=0)
    others = {c: x for c, x in enumerate(records.names) if c not in keys and numbers[c] + texts[c]}
    chosen = [x for c, x in others.items() if x and numbers[c] >= texts[c]]
    if not chosen:
        raise grid.source.error(
            f"no column but that of places holds numbers. It has {quoted(records.names, 30)}."
        )
    if left_out := [x or f"column {c + 1}" for c, x in others.items() if x not in chosen]:
        grid.source.note(f"Read the numbers in {quoted(chosen)}, and left out {quoted(left_out)}.")
    return chosen


def _encoded(records: Records, name: str) -> tuple[np.ndarray, str, list[Any]]:
    position = one_column(name, records.names, "columns", records.grid.source)
    return encoded(read_column(records.grid, records.rows, position, records.options))


def _values(records: Records, term: str, index: pd.MultiIndex) -> dict[str, np.ndarray]:
    """One column of numbers, or those that a term of a formula makes."""
    source = records.grid.source
    if term in records.names:
        values, _, levels = _encoded(records, term)
        if not levels:
            return {term: values}
        term = f"`{term}`"
    from pymc_iot.tables.terms.design import design  # Formulaic is slow to import.
    from pymc_iot.tables.terms.syntax import formula_terms, mentions

    # As a table of pairs with one destination, so that a lag stays within a place.
    axes = dict(zip([*index.names[:-1], ENDS[0]], index.levels, strict=True)) | {ENDS[1]: [""]}
    check_size(axes, source)
    cells = (*index.codes, 0)

    def table(values: np.ndarray | float) -> xr.DataArray:
        whole = np.full(tuple(map(len, axes.values())), np.nan)
        whole[cells] = values
        return xr.DataArray(whole, {dim: list(x) for dim, x in axes.items()}, list(axes))

    coded = {x: _encoded(records, x) for x in records.names if x and mentions(term, x)}
    columns = {name: Column(table(x), kind, levels) for name, (x, kind, levels) in coded.items()}
    terms, factors = formula_terms(term, columns)
    listed = table(1).notnull()
    try:
        made = design(terms, factors, columns, listed)
    except MemoryError:
        raise
    except Exception as error:  # the term is the user's own code
        problem = str(error).partition("\n")[0].rstrip(".")
        raise source.error(
            f"{quote(term)} cannot be worked out: {problem}. The columns are "
            f"{quoted(filter(None, records.names), 30)}."
        ) from None
    return {x: y.variable.set_dims(dict(listed.sizes)).values[cells] for x, y in made.items()}
