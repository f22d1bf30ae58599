"""A file or a DataFrame to a table of pairs: the steps that flows and covariates share."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.resources import within_memory
from pymc_iot.tables.checks.arrays import settle_values, totals_in
from pymc_iot.tables.checks.dense import QUANTITY, check_size, labelled_array
from pymc_iot.tables.checks.margins import Published, with_margins
from pymc_iot.tables.checks.table import (
    finish,
    given_totals,
    is_symmetric,
    places_of,
    places_to_drop,
    tabulate,
)
from pymc_iot.tables.formats.files import FRAME, Readable, load, read_grid
from pymc_iot.tables.formats.frames import grid_from_frame
from pymc_iot.tables.layouts.choice import find_entries
from pymc_iot.tables.layouts.frame_matrix import matrix_labels, matrix_values
from pymc_iot.tables.layouts.ranges import mark_ranges
from pymc_iot.tables.messages import Source, counted, option
from pymc_iot.tables.omx import is_hdf5, read_omx
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.direction import OTHER_END


@within_memory("Reading the table", "Save only the rows and columns that you need")
def read_pairs(path: Readable, options: Options) -> tuple[xr.DataArray, Source]:
    """Values by quantity, strata, origin and destination; `UNLISTED` where a pair is not given.

    ``attrs["zero"]`` is the reason why such pairs are zero, if there is one.
    """
    if isinstance(path, pd.DataFrame):
        source = Source(FRAME)
        if (matrix := frame_matrix(path, options, source)) is not None:
            return _from_array(matrix, options, source), source
        grid = grid_from_frame(path, source)
    else:
        data, source = load(path)
        if is_hdf5(data):
            table = read_omx(data, source, options)
            table.attrs["direction"] = f"rows are {options.rows or 'origin'}s"
            return _from_array(table, options, source), source
        grid = read_grid(data, source, options)
        del data
    if options.flows:
        mark_ranges(grid)
    entries = find_entries(grid, options)
    if entries.doubt and options.flows:
        raise source.error(entries.doubt)
    table = tabulate(entries, options)
    if entries.doubt and not is_symmetric(table):
        raise source.error(entries.doubt)
    return table.assign_attrs(zero=entries.grid.unlisted_are_zero), source


def frame_matrix(frame: pd.DataFrame, options: Options, source: Source) -> xr.DataArray | None:
    """The frame by quantity, origin and destination, if it is a plain matrix of numbers."""
    if (values := matrix_values(frame, options, source)) is None:
        return None
    for name in ("value", "by", "where", "repeats") if options.flows else ():
        if getattr(options, name):
            raise source.error(f"it is a matrix of one quantity. Leave out {option(name)}.")
    side, top, rows, doubt = matrix_labels(frame, options, source)
    axes = {QUANTITY: [(*options.value, "value")[0]], rows: side, OTHER_END[rows]: top}
    check_size(axes, source)
    table = labelled_array(values[None], axes).transpose(QUANTITY, "origin", "destination")
    if doubt and not is_symmetric(table):
        raise source.error(doubt)
    gaps = np.isnan(table.values) & (table["origin"].values[:, None] != table["destination"].values)
    if options.flows and gaps.any():
        meaning = f"not observed; if it means zero, use {option('absent', 'zero')}"
        if options.absent == "zero":
            table.values[gaps], meaning = 0, "zero, as asked"
        source.note(f"In {counted(gaps.sum(), 'cell')}, NaN was read as {meaning}.")
    return table.assign_attrs(direction=f"rows are {rows}s and columns are {OTHER_END[rows]}s")


def _from_array(table: xr.DataArray, options: Options, source: Source) -> xr.DataArray:
    dropped = places_to_drop(*places_of(table), source, options)
    is_dropped = table["origin"].isin(list(dropped)) | table["destination"].isin(list(dropped))
    np.copyto(table.values, np.nan, where=is_dropped.values & ~(table.values >= 0))
    settle_values(table, options, source)
    given_totals(*places_of(table), source, options)
    totals = totals_in(table, dropped, options, source)
    found = finish(table, dropped | totals, True, source).assign_attrs(table.attrs)
    if not options.totals:
        return found
    published = Published(table, totals, dropped, options.absent == "zero")
    return with_margins(found, published, options, source)
