"""Read tables of what might explain the cost of each pair."""

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import QUANTITY, UNLISTED
from pymc_iot.tables.checks.table import only_quantity
from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.options import Conditions, Names, given_options
from pymc_iot.tables.pairs import read_pairs


def read_covariates(
    path: Readable,
    columns: Names = None,
    *,
    origin: str | None = None,
    destination: str | None = None,
    by: Names = None,
    where: Conditions = None,
    sheet: str | None = None,
    table: int | str | None = None,
    rows: str | None = None,
    drop: Names = None,
    keep: Names = None,
    missing: Names = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, xr.DataArray]:
    """Read covariates of pairs, such as distance, from a list of pairs or a matrix.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        A file in any format that `read_flows` takes; it may be the file of flows itself.
    columns : str or list of str, optional
        The columns to read. By default, all columns of numbers but one named like a flow.
        A column of text gives a table of ones and zeros for each category but the first.
        A matrix holds one covariate, named after the file.
    origin, destination, by, where, sheet, table, rows, drop, keep, missing, encoding, decimal
        As in `read_flows`, except that `by`, `where` and `drop` may name what this file lacks.

    Returns
    -------
    dict of str to xarray.DataArray
        Dimensions ``([strata], origin, destination)``. Pairs that are not listed are NaN.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous.

    Examples
    --------
    >>> pairs = pd.DataFrame({"origin": ["A", "B"], "destination": ["B", "A"], "km": [120, 125]})
    >>> pairs.to_csv("pairs.csv", index=False)
    >>> iot.read_covariates("pairs.csv", "km")["km"].sel(origin="B", destination="A").item()
    125.0
    """
    layout = {k: v for k, v in locals().items() if k not in ("path", "columns")}
    found, source = read_pairs(path, given_options(layout | {"value": columns}, flows=False))
    found.attrs.pop("zero", None)
    found.values[found.values == UNLISTED] = np.nan
    return {
        name: only_quantity(found, position).rename(name).assign_attrs(source.attrs())
        for position, name in enumerate(found[QUANTITY].values)
    }
