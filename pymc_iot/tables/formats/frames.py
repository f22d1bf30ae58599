"""Data frames to a grid: those in memory, and those stored by Parquet."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import Grid, check_cell_count, grid_from_codes
from pymc_iot.tables.messages import Source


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
def reading(kind: str, source: Source) -> Iterator[None]:
    """Refuse a file that another library fails to read."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes and encodings that are not used
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged description of the frame can fail in any way
        raise source.error(f"it cannot be read as {kind} ({error}). Export it again.") from None


def read_parquet(data: bytes, source: Source) -> Grid:
    import pyarrow.parquet  # slow to import, and seldom needed

    with reading("a flat Parquet table", source):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_cell_count(source, file.metadata.num_rows * file.metadata.num_columns)
        return grid_from_frame(file.read().to_pandas(), source)
