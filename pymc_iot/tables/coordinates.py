"""Read where the places are."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.files import File, load, read_grid
from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid
from pymc_iot.tables.layouts.entries import key_labels, one_column
from pymc_iot.tables.layouts.numbers import read_numbers
from pymc_iot.tables.layouts.pair_header import likely_header
from pymc_iot.tables.layouts.pair_list import REMARK, check_row_lengths
from pymc_iot.tables.messages import quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import NUMBER, TEXT, words
from pymc_iot.tables.text.places import is_total, match_spellings

_GEOGRAPHIC = ({"longitude", "lon", "long", "lng"}, {"latitude", "lat"})
_PLANAR = ({"x", "easting"}, {"y", "northing"})
_PLACE_NAMES = ("place", "node", "zone", "label", "name", "code", "id")


def read_coordinates(
    path: File,
    *,
    place: str | None = None,
    labels: Iterable[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read each place's position, for drawing maps.

    Parameters
    ----------
    path : str or path
        A text file, workbook or Parquet file, with columns named longitude and latitude, lon and
        lat, or x and y.
    place : str, optional
        The column of labels. By default the one with a usual name, or else the first.
    labels : list of str, optional
        The places that are needed. The column that holds most of them is then the default.
    sheet, encoding, decimal
        As in `read_flows`.

    Returns
    -------
    pandas.DataFrame
        Indexed by place, with columns ``x`` and ``y``. ``attrs["notes"]`` has a line for each
        thing set aside or decided. ``attrs["geographic"]`` is True if ``x`` is longitude and
        ``y`` latitude.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous.
    """
    options = Options(sheet=sheet, encoding=encoding, decimal=decimal, flows=False)
    data, source = load(path)
    grid = read_grid(data, source, options)
    header, axes, is_geographic = _header(grid)
    column = _place_column(
        grid, header, axes, place, set(map(str, () if labels is None else labels))
    )
    rows = _data_rows(grid, header, axes, column)
    found = key_labels(grid, rows, np.ones(len(rows), bool), column, "place")
    if len(found.names) < len(rows):
        again = rows[pd.Index(found.index).duplicated().argmax()]
        raise source.error(
            f"{quote(grid.text(again, column))} is given twice. Delete one.", grid.at(again)
        )
    values = read_numbers(
        grid, np.repeat(rows, 2), np.tile(axes, len(rows)), options, may_be_missing=False
    ).reshape(-1, 2)
    faulty = ~(np.abs(values) <= ((360, 90) if is_geographic else np.inf))
    if faulty.any():
        row, axis = np.argwhere(faulty)[0]
        raise source.error(
            f"{quote(grid.text(rows[row], axes[axis]))} is not a possible "
            f"{grid.text(header, axes[axis])}. Correct it, or delete the row.",
            grid.at(rows[row], axes[axis]),
        )
    places, _ = match_spellings(found.names, found.names, source)
    frame = pd.DataFrame(values, pd.Index(places, name="place"), ["x", "y"])
    frame.attrs.update(source.attrs().items(), geographic=is_geographic)
    return frame


def _header(grid: Grid) -> tuple[int, list[int], bool]:
    for row in grid.filled_rows(0, HEADER_SEARCH_ROWS):
        headings = [set(words(text)) for text in grid.row(row)]
        for system in (_GEOGRAPHIC, _PLANAR):
            x, y = ([c for c, parts in enumerate(headings) if parts & axis] for axis in system)
            if len(x) == len(y) == 1 and x != y:
                return row, x + y, system is _GEOGRAPHIC
    row = likely_header(grid)
    raise grid.source.error(
        f"cannot tell which of {quoted(grid.row(row), 20)} are the coordinates. Name one column "
        "longitude and one latitude, or x and y.",
        grid.at(row),
    )


def _place_column(
    grid: Grid, header: int, axes: list[int], place: str | None, wanted: set[str]
) -> int:
    names = grid.row(header)
    if place is not None:
        return one_column(place, names, "place", grid.source)
    others = [c for c in range(grid.width) if c not in axes and grid.codes[header + 1 :, c].any()]
    if not others:
        raise grid.source.error("no column names the places. Add one.", grid.at(header))
    usual = [c for name in _PLACE_NAMES for c in others if words(names[c]) == [name]]
    ranked = [*usual, *(c for c in others if names[c]), *others]
    column = max(ranked, key=lambda c: len(wanted & set(grid.distinct(slice(header + 1, None), c))))
    if len(others) > 1:
        grid.source.note(f"Places are labelled by {quote(names[column])}; place= chooses another.")
    return column


def _data_rows(grid: Grid, header: int, axes: list[int], column: int) -> np.ndarray:
    grid.set_aside(grid.filled_rows(0, header), "above the header")
    rows = grid.filled_rows(header + 1)
    kinds = grid.kinds[grid.codes[:, axes][rows]]
    is_data = (kinds == NUMBER).any(axis=1)
    # Words in both coordinates are a fault, except in a row of units or a footnote.
    inside = np.maximum.accumulate(is_data) & np.maximum.accumulate(is_data[::-1])[::-1]
    is_data |= inside & (kinds == TEXT).all(axis=1)
    labels = grid.texts[grid.codes[rows, column]]
    is_data &= np.array(
        [not (REMARK.match(t) or (len(t) > 3 and is_total(t))) for t in labels], bool
    )
    grid.set_aside(rows[~is_data], "without a place's coordinates")
    if not is_data.any():
        raise grid.source.error("there are no coordinates below the header.", grid.at(header))
    names = grid.row(header)
    names[column] = names[column] or "place"
    check_row_lengths(grid, rows[is_data], names)
    return rows[is_data]
