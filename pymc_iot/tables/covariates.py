"""Read tables of what might explain the cost of each pair."""

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import QUANTITY, UNLISTED
from pymc_iot.tables.formats.files import File
from pymc_iot.tables.options import Conditions, Names, Options, conditions, names
from pymc_iot.tables.pairs import only_quantity, read_pairs


def read_covariates(
    path: File,
    columns: Names = None,
    *,
    origin: str | None = None,
    destination: str | None = None,
    by: Names = None,
    where: Conditions = None,
    sheet: str | None = None,
    rows: str | None = None,
    drop: Names = None,
    missing: Names = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, xr.DataArray]:
    """Read covariates of pairs, such as distance, from a list of pairs or a matrix.

    Parameters
    ----------
    path : str or path
        A file in any format that `read_flows` takes; it may be the file of flows itself.
    columns : str or list of str, optional
        The columns to read. By default, all columns of numbers but one named like a flow.
        A matrix holds one covariate, named after the file.
    origin, destination, by, where, sheet, rows, drop, missing, encoding, decimal
        As in `read_flows`, except that `by`, `where` and `drop` may name what this file lacks.

    Returns
    -------
    dict of str to xarray.DataArray
        Dimensions ``([strata], origin, destination)``. Pairs that are not listed are NaN.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous.
    """
    options = Options(
        origin=origin,
        destination=destination,
        value=names(columns),
        by=names(by),
        where=conditions(where),
        sheet=sheet,
        rows=rows,
        drop=names(drop),
        missing=names(missing),
        encoding=encoding,
        decimal=decimal,
        flows=False,
    )
    table, source = read_pairs(path, options)
    table.values[table.values == UNLISTED] = np.nan
    return {
        name: only_quantity(table, position).rename(name).assign_attrs(source.attrs())
        for position, name in enumerate(table[QUANTITY].values)
    }
