"""Read tables of what might explain the cost of each pair."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import QUANTITY, UNLISTED
from pymc_iot.tables.checks.table import only_quantity
from pymc_iot.tables.columns import read_columns
from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.options import Conditions, Names, Options, given_options
from pymc_iot.tables.pairs import read_pairs
from pymc_iot.tables.terms.dummies import CATEGORIES
from pymc_iot.waiting import announced

_FALSE = {"True": "False", "TRUE": "FALSE", "true": "false"}


@announced("Reading the covariates.")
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
    options = given_options(layout | {"value": columns}, flows=False)
    found, source = read_pairs(path, options)
    found.attrs.pop("zero", None)
    found.values[found.values == UNLISTED] = np.nan
    tables = {
        name: only_quantity(found, position).rename(name).assign_attrs(source.attrs())
        for position, name in enumerate(found[QUANTITY].values)
    }
    _mark_categories(tables, path, options)
    return tables


def _mark_categories(tables: dict[str, xr.DataArray], path: Readable, options: Options) -> None:
    """Dummies do not name their baseline, which a what-if needs."""
    dummies = {x: x.partition("[T.") for x in tables if "[T." in x and x not in options.value}
    if not (dummies and options.value):
        return
    wanted = {column for column, _, _ in dummies.values()}
    read = read_columns(path, wanted.__contains__, replace(options, value=()))
    for name, column in read.found.items():
        own = {x: level[:-1] for x, (stem, _, level) in dummies.items() if stem == name}
        levels = list(map(str, column.levels))
        if column.kind == "logical":
            levels = [_FALSE.get(x, x) for x in own.values()]
        if len(baseline := set(levels) - set(own.values())) == 1:
            for dummy in own:
                tables[dummy].attrs[CATEGORIES] = json.dumps([name, *baseline, *own.values()])
