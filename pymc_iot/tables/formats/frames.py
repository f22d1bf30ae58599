"""A Parquet file to a grid."""

import io

import numpy as np
import pandas as pd

from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import Grid, check_cell_count, grid_from_codes
from pymc_iot.tables.messages import Source


def read_parquet(data: bytes, source: Source) -> Grid:
    """Lay the columns out under their names, with a stored index first."""
    import pyarrow.parquet  # slow to import, and seldom needed

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_cell_count(source, file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
        if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
            frame = frame.reset_index(names=[name or "" for name in frame.index.names])
        columns = [(name, *pd.factorize(column)) for name, column in frame.items()]
    except InputError:
        raise
    except Exception as error:  # the stored description of the frame can fail in any way
        raise source.error(
            f"it cannot be read as a flat Parquet table ({error}). Export it again."
        ) from None
    codes = np.zeros((len(frame) + 1, len(columns)), np.int32)
    texts = [""]
    for position, (name, found, values) in enumerate(columns):
        codes[0, position] = len(texts)
        codes[1:, position] = np.where(found < 0, 0, found + len(texts) + 1)
        texts += [str(name), *map(_text, values.tolist())]
    grid = grid_from_codes(source, codes, texts)
    grid.decimal, grid.first_row = ".", 0
    return grid


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).removesuffix(" 00:00:00")
