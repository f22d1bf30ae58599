"""Covariates from a formula over the columns of a list of pairs."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import Any

import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.columns import ENDS, Column, Columns, read_columns
from pymc_iot.tables.covariates import read_covariates
from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.layouts.entries import one_column
from pymc_iot.tables.messages import option, quote, quoted
from pymc_iot.tables.options import Names, Options, given_options
from pymc_iot.tables.terms.expressions import inputs
from pymc_iot.tables.terms.recipe import Covariates


def formula_covariates(
    formula: str,
    data: pd.DataFrame,
    *,
    origin: str | None = None,
    destination: str | None = None,
    by: Names = None,
) -> Covariates:
    """Make covariates of pairs from a formula.

    Parameters
    ----------
    formula : str
        The right-hand side of a formula, as in R. It may run Python, so do not take one from a
        stranger. Categories are coded against their first level, and there is no intercept, which
        the margins would absorb.
    data : pandas.DataFrame
        A row for each pair, in each stratum.
    origin, destination : str, optional
        The columns of places, if they do not have usual names.
    by : str or list of str, optional
        The columns of strata. By default those that tell repeated pairs apart, if that is clear.

    Returns
    -------
    dict of str to xarray.DataArray
        Dimensions ``([strata], origin, destination)``, without the strata in which a term does not
        vary. Values that are missing or not finite, and pairs that are not listed, are NaN.

    Examples
    --------
    >>> import pandas as pd
    >>> from pymc_iot.tables.formulas import formula_covariates
    >>> pairs = pd.DataFrame({"from": ["A", "B"], "to": ["B", "A"], "km": [10, 100]})
    >>> list(formula_covariates("log10(km)", pairs))
    ['log10(km)']
    """
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"A formula needs a DataFrame with a row for each pair, not a {type(data).__name__}."
        )
    return read_formula(data, formula, origin=origin, destination=destination, by=by)


def read_formula(path: Readable, formula: str, **layout: Any) -> Covariates:
    """As `formula_covariates`, from a list of pairs in a file, with the options of `read_flows`."""
    return formula_on_files(path, formula, {}, layout)[0]


def formula_columns(
    path: Readable, formula: str, columns: Names = None, **layout: Any
) -> tuple[dict[str, Column], dict[str, xr.DataArray]]:
    """The columns of a further file that a formula may use, and its `read_covariates`."""
    from pymc_iot.tables.terms.syntax import mentions

    read = read_columns(path, partial(mentions, formula), given_options(layout, flows=False))
    is_all_text = read.found and all(x.levels for x in read.found.values())
    has_no_more = is_all_text and {*filter(None, read.names)} <= {*read.found, *read.keys}
    tables = {} if has_no_more and not columns else read_covariates(path, columns, **layout)
    matrices = {name: Column(x) for name, x in tables.items()}
    return matrices | read.found, tables


def formula_on_files(
    path: Readable, formula: str, others: Mapping[str, Column], layout: Mapping[str, Any]
) -> tuple[Covariates, set[str]]:
    """The covariates, and which of `others` were used: columns for the names that `path` lacks."""
    from pymc_iot.tables.terms.design import design  # Formulaic is slow to import.
    from pymc_iot.tables.terms.syntax import formula_terms, mentions

    if not isinstance(formula, str):
        raise InputError("The formula must be text, such as 'log(distance) + border'.")
    unused = ("value", "absent", "repeats")
    options = given_options({k: v for k, v in layout.items() if k not in unused}, flows=False)
    read = read_columns(path, partial(mentions, formula), options)
    source = read.source
    if not (read.ends or others):
        raise _not_a_list(read, options)
    for name in options.by if isinstance(path, pd.DataFrame) else ():
        one_column(name, read.names, "by", source)
    columns = {**others, **read.found}
    terms, factors = formula_terms(formula, columns)
    used = {name for node in factors.values() for name in inputs(node, columns)}
    try:
        tables = design(
            terms, factors, *_on_one_grid({x: columns[x] for x in columns if x in used}, read)
        )
    except MemoryError:
        raise
    except Exception as error:  # the formula is the user's own code
        problem = str(error).partition("\n")[0].rstrip(".")
        if unknown := re.search(r"name '`?(.+?)`?' is not defined", problem):
            names = dict.fromkeys(filter(None, [*(read.names if read.ends else ()), *others]))
            problem = (
                f"there is no column or function {unknown[1]!r}. The columns are "
                f"{quoted(names, 30)}; put `backticks` around a name with spaces"
            )
        raise source.error(f"the formula cannot be worked out: {problem}.") from None
    (recipe,) = tables.recipes
    for name in (name for name, table in tables.items() if table.isnull().all()):
        if name in recipe.terms and recipe.follows_time(name):
            raise source.error(
                f"no pair has a period that far away for {quote(name)}. Shorten the lag."
            )
        raise source.error(f"{quote(name)} has no finite value. Check the columns that it uses.")
    if isinstance(path, pd.DataFrame):
        source.log()
    return Covariates(
        {name: x.rename(name).assign_attrs(source.attrs()) for name, x in tables.items()},
        [replace(recipe, ends=read.ends)],
    ), used - read.found.keys()


def _not_a_list(read: Columns, options: Options) -> InputError:
    for end, name in zip(ENDS, (options.origin, options.destination), strict=True):
        if name is not None:
            one_column(name, read.names, end, read.source)
    return read.source.error(
        "a formula needs a list of pairs, but it is not clear which columns are the origins and "
        f"the destinations among {quoted(filter(None, read.names), 30)}. Name them with "
        f"{option('origin')} and {option('destination')}. If the flows are a matrix, give the "
        "formula's columns as files, with --covariates."
    )


def _on_one_grid(
    columns: dict[str, Column], read: Columns
) -> tuple[dict[str, Column], xr.DataArray]:
    """The columns with the same labels, and the cells that some file lists."""
    if read.listed is not None and columns.keys() <= read.found.keys():
        return columns, read.listed
    if not columns:  # so that the formula's unknown name is found and reported
        return columns, xr.DataArray([[True]], dims=ENDS)
    tables = xr.align(*(x.table.drop_attrs() for x in columns.values()), join="outer")
    listed = reduce(or_, (x.notnull() for x in tables)).transpose(..., *ENDS)
    return {
        x: y._replace(table=z) for (x, y), z in zip(columns.items(), tables, strict=True)
    }, listed
