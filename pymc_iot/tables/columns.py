"""The columns of a list of pairs as tables, the same whether they come from a file or a frame."""

import io
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot import limits
from pymc_iot.resources import within_memory
from pymc_iot.tables.checks.dense import QUANTITY, UNLISTED
from pymc_iot.tables.checks.table import only_quantity, tabulate
from pymc_iot.tables.formats.files import Readable, load, open_grid, read_grid
from pymc_iot.tables.formats.frames import cell_text, reading
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.formats.r_data import R_DATA
from pymc_iot.tables.formats.stata import STATA
from pymc_iot.tables.layouts.choice import one_table
from pymc_iot.tables.layouts.entries import Entries, Labels, one_column
from pymc_iot.tables.layouts.header import likely_header
from pymc_iot.tables.layouts.matrix.frame import matching_frames, with_labels_first
from pymc_iot.tables.layouts.numbers import read_categories, read_numbers
from pymc_iot.tables.layouts.pair_header import find_pair_header
from pymc_iot.tables.layouts.pair_list import pair_entries
from pymc_iot.tables.messages import Source, option, quoted
from pymc_iot.tables.omx import is_hdf5
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import are_periods, clean

ENDS = ("origin", "destination")
_LISTED = "<listed>"
_TRUTHS = {"true": True, "false": False}


class Column(NamedTuple):
    """A value for each pair in each stratum, or NaN. Categories are positions among `levels`."""

    table: xr.DataArray
    kind: str = "number"
    """Or "logical"; or with levels, "text", "category" (which has its own order) or "ordered"."""
    levels: Sequence[Any] = ()

    def decoded(self) -> xr.DataArray:
        """The table with each category's own label."""
        if not self.levels:
            return self.table
        codes = np.nan_to_num(self.table.values, nan=-1).astype(int)
        return self.table.copy(data=np.array([*self.levels, np.nan], object)[codes])


@dataclass
class Columns:
    """What was read from a list of pairs. A matrix, or an unclear layout, gives nothing."""

    source: Source
    names: list[str] = field(default_factory=list)
    """The headings, whether or not their columns were read."""
    found: dict[str, Column] = field(default_factory=dict)
    listed: xr.DataArray | None = None
    """The cells that have a row."""
    ends: dict[str, str] = field(default_factory=dict)
    """The headings of the origins and the destinations."""
    keys: set[str] = field(default_factory=set)
    """The headings of the places and the strata."""


def encoded(values: Any) -> tuple[np.ndarray, str, list[Any]]:
    """One value for each row as numbers, with the kind and the levels of their `Column`."""
    series = pd.Series(values).reset_index(drop=True)
    if not (is_own := isinstance(series.dtype, pd.CategoricalDtype)):
        series = series.infer_objects()
        held = "text" if series.dtype.kind not in "biuf" else "number"
        if pd.api.types.infer_dtype(series) == "boolean":
            held = "logical"
        if held != "text":
            numbers = series.to_numpy(float, na_value=np.nan)
            return np.where(np.isfinite(numbers), numbers, np.nan), held, []
        series = series.map(cell_text, na_action="ignore").astype("category")
    used = series.cat.remove_unused_categories().cat
    levels = [
        x if isinstance(x, int | float) else clean(cell_text(x)) for x in used.categories.tolist()
    ]
    kind = "ordered" if used.ordered else "category" if is_own else "text"
    return np.where(used.codes < 0, np.nan, used.codes), kind, levels


def without_constant_strata(table: xr.DataArray, listed: xr.DataArray) -> xr.DataArray:
    """Pairs that a stratum does not list do not count as a change; missing values do."""
    if table.ndim == 2:
        return table
    if table.dims != listed.dims:
        table = table.broadcast_like(listed).transpose(*listed.dims)
    values, constant = np.where(listed.values, table.values, UNLISTED), {}
    for axis, dim in enumerate(table.dims[:-2]):
        highest, is_unlisted = values.max(axis, keepdims=True), values == UNLISTED
        is_empty = (np.isnan(values) | is_unlisted).all(axis, keepdims=True)
        if ((values == highest) | is_unlisted | is_empty).all():
            values, constant[dim] = highest, 0
    table = table.isel(constant, drop=True)
    return table.copy(data=np.where(values == UNLISTED, np.nan, values).reshape(table.shape))


@within_memory("Reading the table", "Save only the rows and columns that you need")
def read_columns(
    path: Readable,
    wanted: Callable[[str], bool],
    options: Options,
    likely_ends: Mapping[str, str] | None = None,
) -> Columns:
    """The columns whose headings are `wanted`. `likely_ends` are used if the file has both."""
    data = b""
    if isinstance(path, pd.DataFrame):
        grid = open_grid(_without_measures(path), options)
    else:
        data, source = load(path)
        if is_hdf5(data):
            return Columns(source)
        grid = one_table(read_grid(data, source, options), options)[0]
    source, names = grid.source, grid.row(likely_header(grid))
    if likely_ends and set(likely_ends.values()) <= set(names):
        options = replace(options, origin=likely_ends[ENDS[0]], destination=likely_ends[ENDS[1]])
    is_matrix = not (options.origin and options.destination) and matching_frames(
        with_labels_first(grid)
    )
    if is_matrix or not (header := find_pair_header(grid, options)):
        return Columns(source, names)
    ends = {"origin": header.names[header.origin], "destination": header.names[header.destination]}
    if not (used := [name for name in header.names if name and wanted(name)]):
        return Columns(source, header.names, ends=ends)
    entries = pair_entries(grid, header, options, labels_only=True)
    if not options.by:
        entries.keys = _strata(entries) | entries.keys
    frame = path if isinstance(path, pd.DataFrame) else _typed_columns(data, used, options, source)
    kinds: dict[str, tuple[str, list[Any]]] = {}

    def derive(needed: np.ndarray) -> dict[str, np.ndarray]:
        rows, numbers = entries.rows[needed], {_LISTED: np.ones(needed.sum())}
        for name in used:
            position = one_column(name, header.names, "formula", source)
            values = _stored(frame, name, rows) if frame is path else None
            if values is None and (end := next((x for x in ends if ends[x] == name), None)):
                values = _places(entries.keys[end].take(needed), may_count=frame is not path)
            values = read_column(grid, rows, position, options) if values is None else values
            values = values if frame is path else _as_typed(values, frame.get(name))
            numbers[name], kind, levels = encoded(values)
            kinds[name] = kind, levels
        return numbers

    table = tabulate(replace(entries, derive=derive), options).drop_attrs(deep=False)
    table.values[table.values == UNLISTED] = np.nan
    tables = {x: only_quantity(table, k) for k, x in enumerate(table[QUANTITY].values)}
    found = {name: Column(tables[name], *kinds[name]) for name in used}
    keys = {*ends.values(), *(x for x in header.names if x not in entries.headings.values())}
    return Columns(
        source, header.names, found, tables[_LISTED].notnull(), ends, keys | {*entries.keys}
    )


def _without_measures(frame: pd.DataFrame) -> pd.DataFrame:
    """Numbers too varied to be labels are taken from the frame itself, and need not become text."""
    frame = frame.copy(deep=False)
    for position, (name, column) in enumerate(frame.items()):
        is_plain = isinstance(name, str) and clean(name) == name and column.dtype.kind == "f"
        if is_plain and column.nunique() > limits.MAX_PLACES:
            frame.isetitem(position, 0)
    return frame


def _strata(entries: Entries) -> dict[str, Labels]:
    """The one column, or the one set of columns, that tells the rows of a pair apart."""
    grid, (origins, destinations) = entries.grid, entries.keys.values()
    pairs = pd.factorize(
        origins.index.astype(np.int64) * len(destinations.names) + destinations.index
    )[0]
    most = np.bincount(pairs).max()
    if most == 1:
        return {}
    columns = {n: Labels.of(grid, grid.codes[entries.rows, c]) for c, n in entries.headings.items()}
    few = [n for n, held in columns.items() if 1 < len(held.names) <= 2 * most and all(held.names)]
    for size in (1, 2, 3):
        found = [
            names
            for names in combinations(few[:12], size)
            if not pd.DataFrame(np.column_stack([pairs, *(columns[n].index for n in names)]))
            .duplicated()
            .any()
        ]
        # In a small table, a covariate too may happen to differ between the rows of each pair.
        found = [
            names for names in found if any(are_periods(columns[n].names) for n in names)
        ] or found
        if len(found) > 1:
            raise grid.source.error(
                f"pairs are repeated, and the strata could be {quoted(map(' with '.join, found))}. "
                f"Choose with {option('by')}."
            )
        if found:
            grid.source.note(f"Pairs are repeated, so {quoted(found[0])} makes strata.")
            return {name: columns[name] for name in found[0]}
    return {}


def _stored(frame: pd.DataFrame, name: str, rows: np.ndarray) -> pd.Series | None:
    """A frame's own numbers, or its categories in their own order."""
    if name not in frame.columns:
        return None
    column = frame[name].iloc[rows - 1]
    if column.dtype == np.float32:  # Widened as it stands, 0.1 would exceed 0.1.
        return pd.Series(column.to_numpy().astype(str).astype(float))
    is_own = isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "biuf"
    return column if is_own or pd.api.types.infer_dtype(column) == "boolean" else None


def _places(labels: Labels, may_count: bool) -> np.ndarray:
    """Places such as ages are numbers. Codes such as 01001 are not."""
    names = [labels.names[k] for k in np.unique(labels.index)]
    with suppress(ValueError):
        if may_count and all(cell_text(float(x)) == x for x in names):
            return labels.texts().astype(float)
    return labels.texts()


def read_column(grid: Grid, rows: np.ndarray, column: int, options: Options) -> np.ndarray:
    """A column's cells as numbers, truth values or categories."""
    categories = read_categories(grid, rows, column, options)
    if categories is None:
        return read_numbers(grid, rows, np.full(len(rows), column), options)
    codes, levels = pd.factorize(categories)
    if all(level.lower() in _TRUTHS for level in levels):
        return np.array([*(_TRUTHS[level.lower()] for level in levels), None])[codes]
    return categories


def _typed_columns(data: bytes, names: list[str], options: Options, source: Source) -> pd.DataFrame:
    """The columns as Parquet, Stata or R stores them: a grid of text has lost their types."""
    with reading("a table with types", source):
        if data.startswith(b"PAR1"):
            import pyarrow.parquet

            file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
            return file.read([x for x in names if x in file.schema_arrow.names]).to_pandas()
        if STATA.match(data):
            with suppress(ValueError):  # Labels that are not unique were read as numbers.
                return pd.read_stata(io.BytesIO(data), columns=names)
        elif R_DATA.match(data):
            import rdata

            stored = rdata.conversion.convert(rdata.parser.parse_data(data))
            for name, item in (stored if isinstance(stored, dict) else {"": stored}).items():
                if isinstance(item, pd.DataFrame) and options.sheet in (
                    None,
                    name or options.sheet,
                ):
                    return item
    return pd.DataFrame()


def _as_typed(values: Any, typed: pd.Series | None) -> Any:
    """What was read from the grid, as truth values or categories if the file stores it so."""
    if typed is None:
        return values
    if pd.api.types.infer_dtype(typed) == "boolean":
        return pd.Series(values).astype("boolean")
    if not isinstance(typed.dtype, pd.CategoricalDtype):
        return values
    levels = pd.Index([clean(cell_text(x)) for x in typed.cat.categories])
    texts = pd.Series(values).map(cell_text, na_action="ignore")
    # Stata may label only some of a column's numbers.
    is_named = all(isinstance(x, str) for x in typed.cat.categories) or values.dtype == object
    if is_named and levels.is_unique and texts.dropna().isin(levels).all():
        return pd.Categorical(texts, levels, typed.cat.ordered)
    return values
