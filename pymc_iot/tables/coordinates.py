"""Read where the places are."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.files import Readable, load, open_grid, read_grid
from pymc_iot.tables.formats.geojson import centres, is_geojson, read_geojson
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import key_labels, one_column
from pymc_iot.tables.layouts.header import Columns, find_header, likely_header
from pymc_iot.tables.layouts.numbers import read_numbers
from pymc_iot.tables.layouts.pair_list import REMARK, check_row_lengths
from pymc_iot.tables.messages import option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import NUMBER, TEXT, words
from pymc_iot.tables.text.places import is_total, match_spellings

_GEOGRAPHIC = ({"longitude", "lon", "long", "lng"}, {"latitude", "lat"})
_PLANAR = ({"x", "easting"}, {"y", "northing"})
_SYSTEMS = (_GEOGRAPHIC, _PLANAR, ({"east"}, {"north"}))
_BEGINS_A_NUMBER = re.compile(r"[NSEW]?\W*\d")
PLACE_NAMES = ("place", "node", "zone", "label", "name", "code", "id")


def read_coordinates(
    path: Readable,
    *,
    place: str | None = None,
    labels: Iterable[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read each place's position, for maps and distances.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        A table with columns named longitude and latitude, lon and lat, or x and y. Or GeoJSON,
        in which an area is placed at its centre.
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

    Examples
    --------
    >>> places = iot.read_coordinates(iot.example_path("six_countries_coordinates.csv"))
    >>> places.loc["DE"].tolist()
    [10.4, 51.2]
    """
    options = Options(sheet=sheet, encoding=encoding, decimal=decimal, flows=False)
    wanted = set(map(str, () if labels is None else labels))
    if isinstance(path, pd.DataFrame):
        return _from_grid(open_grid(path, options), place, wanted, options)
    data, source = load(path)
    if not is_geojson(data):
        return _from_grid(read_grid(data, source, options), place, wanted, options)
    features = read_geojson(data, source)
    grid, rows = features.grid, np.arange(1, features.grid.height)
    places = _places(grid, rows, place_column(grid, 0, rows, [], place, wanted))
    return _frame(centres(features), places, features.is_geographic, grid)


def _from_grid(grid: Grid, place: str | None, wanted: set[str], options: Options) -> pd.DataFrame:
    if not (found := find_header(grid, lambda row: _axes(grid.row(row)))):
        row = likely_header(grid)
        raise grid.source.error(
            f"cannot tell which of {quoted(grid.row(row), 20)} are the coordinates. Name one "
            "column longitude and one latitude, or x and y.",
            grid.at(row),
        )
    header, axes = found[0], list(found[1])
    is_geographic = bool(set(words(grid.text(header, axes[0]))) & _GEOGRAPHIC[0])
    column = place_column(grid, header, grid.filled_rows(header + 1), axes, place, wanted)
    rows = _data_rows(grid, header, axes, column)
    places = _places(grid, rows, column)
    values = read_numbers(
        grid, np.repeat(rows, 2), np.tile(axes, len(rows)), options, may_be_missing=False
    ).reshape(-1, 2)
    faulty = ~(np.abs(values) <= ((360, 90) if is_geographic else np.inf))
    if faulty.any():
        row, axis = np.argwhere(faulty)[0]
        raise grid.source.error(
            f"{quote(grid.text(rows[row], axes[axis]))} is not a possible "
            f"{grid.text(header, axes[axis])}. Correct it, or delete the row.",
            grid.at(rows[row], axes[axis]),
        )
    return _frame(values, places, is_geographic, grid)


def _frame(points: np.ndarray, places: list[str], is_geographic: bool, grid: Grid) -> pd.DataFrame:
    frame = pd.DataFrame(points, pd.Index(places, name="place"), ["x", "y"])
    frame.attrs.update(grid.source.attrs().items(), geographic=is_geographic)
    return frame


def _places(grid: Grid, rows: np.ndarray, column: int) -> list[str]:
    found = key_labels(grid, rows, np.ones(len(rows), bool), column, "place")
    if len(found.names) < len(rows):
        again = rows[pd.Index(found.index).duplicated().argmax()]
        raise grid.source.error(
            f"{quote(grid.text(again, column))} is given twice. Delete one, or label the places "
            f"by another column, with {option('place')}.",
            grid.at(again),
        )
    return match_spellings(found.names, found.names, grid.source)[0]


def _axes(names: list[str]) -> Columns | None:
    headings = [set(words(text)) for text in names]
    for system in _SYSTEMS:
        x, y = ([c for c, parts in enumerate(headings) if parts & axis] for axis in system)
        if len(x) == len(y) == 1 and x != y:
            return x[0], y[0]
    return None


def place_column(
    grid: Grid, header: int, rows: np.ndarray, axes: list[int], place: str | None, wanted: set[str]
) -> int:
    """The column that the user names, that holds the wanted places, or that has a usual name."""
    names = grid.row(header)
    if place is not None:
        return one_column(place, names, "place", grid.source)
    held = {c: grid.distinct(rows, c) for c in range(grid.width) if c not in axes}
    others = [column for column, texts in held.items() if texts]
    if not others:
        raise grid.source.error("no column names the places. Add one.", grid.at(header))
    usual = [c for name in PLACE_NAMES for c in others if words(names[c]) == [name]]
    ranked = [*usual, *(c for c in others if names[c]), *others]
    column = max(
        ranked,
        key=lambda c: (
            len(wanted.intersection(held[c])),
            len(held[c]) == np.count_nonzero(grid.codes[rows, c]) > len(rows) / 2,
        ),
    )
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
    # So are numbers that cannot be read, such as (68.15) or 16°30'S, in any row.
    is_data |= np.array(
        [all(map(_BEGINS_A_NUMBER.match, x)) for x in grid.texts[grid.codes[:, axes][rows]]], bool
    )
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
