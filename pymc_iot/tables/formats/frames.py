"""Data frames to a grid: those in memory, and those stored by Parquet, Stata and R."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import Grid, check_cell_count, grid_from_codes
from pymc_iot.tables.messages import Source, option, quote, quoted

STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
R_DATA = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\s")


def grid_from_frame(frame: pd.DataFrame, source: Source) -> Grid:
    """Lay the columns out under their names, after an index that is more than row numbers."""
    check_cell_count(source, frame.size)
    if frame.empty:
        raise source.error("it is empty. Give a table with rows and columns.")
    named = [(cell_text(name), column) for name, column in flat_columns(frame, source).items()]
    index = frame.index
    if index.name is not None or not isinstance(index, pd.RangeIndex):
        levels = [
            ("" if name is None else str(name), index.get_level_values(level))
            for level, name in enumerate(index.names)
            if name is None or name not in frame.columns
        ]
        if len(levels) == 1 and frame.columns.name not in (None, index.name):
            rows = f"{levels[0][0]} (rows) / " if levels[0][0] else ""
            levels[0] = f"{rows}{frame.columns.name} (columns)", levels[0][1]
        named = levels + named
    codes = np.zeros((len(frame) + 1, len(named)), np.int32)
    texts = [""]
    for position, (name, column) in enumerate(named):
        try:
            found, values = pd.factorize(column)
        except (TypeError, NotImplementedError):  # lists or shapes in the cells
            found, values = pd.factorize(column.map(str, na_action="ignore"))
        codes[0, position] = len(texts)
        codes[1:, position] = np.where(found < 0, 0, found + len(texts) + 1)
        stored = np.asarray(values)
        # Widened to double precision, 9999.99 would read 9999.990234375.
        is_narrow = stored.dtype in (np.float16, np.float32)
        cells = stored.astype(str).astype(float).tolist() if is_narrow else values.tolist()
        texts += [name, *map(cell_text, cells)]
    grid = grid_from_codes(source, codes, texts)
    grid.decimal, grid.first_row = ".", 0
    return grid


def flat_columns(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The frame without levels of its columns that say the same of all, as a pivot leaves."""
    while frame.columns.nlevels > 1:
        levels = range(frame.columns.nlevels)
        constant = [k for k in levels if frame.columns.get_level_values(k).nunique() == 1]
        if not constant:
            raise source.error(
                "its columns have several levels. Stack them into a list of pairs, or give strata "
                "and reports as dimensions of a DataArray."
            )
        frame = frame.droplevel(constant[0], axis="columns")
    return frame


def cell_text(value: object) -> str:
    """A stored value as it would be typed."""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return str(value).removesuffix(" 00:00:00")


@contextmanager
def _reading(kind: str, source: Source) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes and encodings that are not used
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged description of the frame can fail in any way
        raise source.error(f"it cannot be read as {kind} ({error}). Export it again.") from None


def read_parquet(data: bytes, source: Source) -> Grid:
    import pyarrow.parquet  # slow to import, and seldom needed

    with _reading("a flat Parquet table", source):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_cell_count(source, file.metadata.num_rows * file.metadata.num_columns)
        return grid_from_frame(file.read().to_pandas(), source)


def read_stata(data: bytes, source: Source) -> Grid:
    """Value labels stand in for their numbers."""
    with _reading("a Stata file", source):
        try:
            frame = pd.read_stata(io.BytesIO(data))
        except ValueError:
            frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
            source.note("Value labels are not unique, so their numbers were read instead.")
        return grid_from_frame(frame, source)


def read_r(data: bytes, name: str | int | None, source: Source) -> Grid:
    """The named data frame, matrix or array, or else the only one."""
    import rdata

    with _reading("R data", source):
        stored = rdata.conversion.convert(rdata.parser.parse_data(data))
        objects = stored if isinstance(stored, dict) else {source.name: stored}
        tables = {str(key): item for key, item in objects.items() if _is_table(item)}
        if not tables:
            raise source.error("it is R data without a data frame or matrix. Save one in it.")
        if str(name) not in tables and (name is not None or len(tables) > 1):
            raise source.error(f"it holds {quoted(tables, 30)}. Choose one with {option('sheet')}.")
        chosen = next(iter(tables)) if name is None else str(name)
        if len(objects) > 1:
            source.note(f"Read {quote(chosen)} of {len(objects)} objects.")
        return grid_from_frame(_as_frame(tables[chosen]), source)


def _is_table(item: Any) -> bool:
    return isinstance(item, pd.DataFrame | xr.DataArray | np.ndarray) and item.ndim > 1


def _as_frame(item: Any) -> pd.DataFrame:
    if isinstance(item, pd.DataFrame):
        return item
    if not isinstance(item, xr.DataArray):
        item = xr.DataArray(item)
    numbered = {d: np.arange(1, n + 1) for d, n in item.sizes.items() if d not in item.coords}
    item = item.assign_coords(numbered)
    if item.ndim > 2:
        return item.to_series().rename("value").reset_index()
    rows, columns = (None if re.fullmatch(r"dim_\d", str(dim)) else dim for dim in item.dims)
    return item.to_pandas().rename_axis(index=rows, columns=columns)
