"""Covariates from a formula over the columns of a list of pairs."""

import re
import warnings
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot import limits
from pymc_iot.errors import InputError
from pymc_iot.tables.checks.dense import QUANTITY, UNLISTED
from pymc_iot.tables.checks.table import tabulate
from pymc_iot.tables.formats.files import Readable, open_grid
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.choice import one_table
from pymc_iot.tables.layouts.entries import Entries, Labels, one_column
from pymc_iot.tables.layouts.header import likely_header
from pymc_iot.tables.layouts.numbers import read_categories, read_numbers
from pymc_iot.tables.layouts.pair_header import find_pair_header
from pymc_iot.tables.layouts.pair_list import pair_entries
from pymc_iot.tables.messages import Source, option, quote, quoted
from pymc_iot.tables.options import Names, Options, given_options
from pymc_iot.tables.text.cells import are_periods, clean

_FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
_MOST_LEVELS = 500


def formula_covariates(
    formula: str,
    data: pd.DataFrame,
    *,
    origin: str | None = None,
    destination: str | None = None,
    by: Names = None,
) -> dict[str, xr.DataArray]:
    """Make covariates of pairs from a formula.

    Parameters
    ----------
    formula : str
        The right-hand side of a formula in the language of formulaic. It is run as Python, so do
        not take one from a stranger. Categories are coded against their first level, and there is
        no intercept, which the margins would absorb.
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


def read_formula(path: Readable, formula: str, **layout: Any) -> dict[str, xr.DataArray]:
    """As `formula_covariates`, from a list of pairs in a file, with the options of `read_flows`."""
    unused = ("value", "absent", "repeats")
    options = given_options({k: v for k, v in layout.items() if k not in unused}, flows=False)
    terms = _parsed(formula)
    if isinstance(path, pd.DataFrame):
        grid = open_grid(_without_measures(path), options)
    else:
        grid = one_table(open_grid(path, options), options)[0]
    source = grid.source
    if not (header := find_pair_header(grid, options)):
        names = grid.row(likely_header(grid))
        for end, name in (("origin", options.origin), ("destination", options.destination)):
            if name is not None:
                one_column(name, names, end, source)
        raise source.error(
            "a formula needs a list of pairs, but it is not clear which columns are the origins "
            f"and the destinations among {quoted(filter(None, names), 30)}. Name them with "
            f"{option('origin')} and {option('destination')}."
        )
    for name in options.by if isinstance(path, pd.DataFrame) else ():
        one_column(name, header.names, "by", source)
    entries = pair_entries(grid, header, options, labels_only=True)
    if not options.by:
        entries.keys = _strata(entries) | entries.keys
    ends = {header.names[header.origin]: "origin", header.names[header.destination]: "destination"}
    used = [n for n in header.names if n and re.search(rf"(?<!\w){re.escape(n)}(?!\w)", formula)]

    def derive(needed: np.ndarray) -> dict[str, np.ndarray]:
        rows = entries.rows[needed]
        places = {end: entries.keys[end].take(needed).texts() for end in ends.values()}
        columns = {}
        for name in used:
            column = one_column(name, header.names, "formula", source)
            stored = _stored(path, name, rows)
            if stored is None:
                stored = places[ends[name]] if name in ends else _read(grid, rows, column, options)
            columns[name] = pd.Series(stored, dtype=object if stored.dtype == object else None)
        frame = pd.DataFrame(columns, pd.RangeIndex(len(rows)))
        moves = places["origin"] != places["destination"]
        return _design(terms, frame, moves, header.names, source)

    table = tabulate(replace(entries, derive=derive), options)
    if isinstance(path, pd.DataFrame):
        source.log()
    return {
        name: _without_constant_strata(table.sel({QUANTITY: name}, drop=True))
        .rename(name)
        .assign_attrs(source.attrs())
        for name in table[QUANTITY].values
    }


def _without_measures(frame: pd.DataFrame) -> pd.DataFrame:
    """Numbers too varied to be labels are taken from the frame itself, and need not become text."""
    frame = frame.copy(deep=False)
    for position, (name, column) in enumerate(frame.items()):
        is_plain = isinstance(name, str) and clean(name) == name and column.dtype.kind == "f"
        if is_plain and column.nunique() > limits.MAX_PLACES:
            frame.isetitem(position, 0)
    return frame


def _parsed(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula  # slow to import

    example = "such as 'log(distance) + border'"
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, {example}.")
    try:
        parsed = Formula(formula.strip().removeprefix("~"))
    except Exception as error:  # Python's own syntax errors pass through
        problem = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"The formula {formula!r} cannot be read: {problem}.") from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            f"The formula {formula!r} must be only the covariates, {example}, without ~ or |. "
            "Effects of origins and destinations are always in the model."
        )
    terms = [term for term in parsed if term.degree]
    if not terms:
        raise InputError(f"The formula {formula!r} has no covariate. Give some, {example}.")
    # With an intercept, each category loses the level that the margins would absorb.
    return Formula([*Formula("1"), *terms], _ordering="none")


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


def _stored(data: Readable, name: str, rows: np.ndarray) -> Any:
    """A frame's own numbers, or its categories in their own order."""
    if not isinstance(data, pd.DataFrame) or name not in data.columns:
        return None
    column = data[name].iloc[rows - 1]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if pd.api.types.is_bool_dtype(column) and not column.hasnans:
        return column.to_numpy(bool)
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "biuf" else None


def _read(grid: Grid, rows: np.ndarray, column: int, options: Options) -> np.ndarray:
    categories = read_categories(grid, rows, column, options)
    if categories is None:
        return read_numbers(grid, rows, np.full(len(rows), column), options)
    return categories


def _design(
    terms: Any, frame: pd.DataFrame, moves: np.ndarray, names: list[str], source: Source
) -> dict[str, np.ndarray]:
    """Each column of the design matrix, with NaN where it has no finite value."""
    complete = frame.notna().all(axis=1).to_numpy()
    design: dict[str, np.ndarray] = {}
    failure = None
    # One gap, or log(0) on the diagonal, spoils the whole of a term such as scale(log(x)).
    for rows in (np.ones(len(frame), bool), complete, complete & moves):
        try:
            found = _evaluated(terms, frame[rows].reset_index(drop=True))
        except Exception as error:  # the formula is the user's own code
            failure = failure or error
            continue
        for name in list(design or found):
            if (
                name in found
                and np.isnan(design.setdefault(name, np.full(len(frame), np.nan))).all()
            ):
                design[name][rows] = found[name]
        if not (empty := [name for name, values in design.items() if np.isnan(values).all()]):
            return design
    if design:
        raise source.error(
            f"{quote(empty[0])} has no finite value. Check the columns that it uses."
        )
    problem = str(failure).partition("\n")[0].rstrip(".")
    if unknown := re.search(r"`([^`]+)` is not present|name '(\w+)' is not defined", problem):
        problem = f"there is no column or function {unknown[1] or unknown[2]!r}"
    raise source.error(
        f"the formula cannot be worked out: {problem}. The columns are "
        f"{quoted(filter(None, names), 30)}; put `backticks` around a name with spaces."
    )


def _evaluated(terms: Any, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    for name, column in frame.items():
        if column.dtype == object and _MOST_LEVELS < column.nunique() > len(frame) / 2:
            raise ValueError(f"{name!r} is text, with {column.nunique():,} different values")
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        matrix = terms.get_model_matrix(frame, context=_FUNCTIONS, na_action="ignore")
    spec, columns = matrix.model_spec, {}
    for term, positions in spec.term_indices.items():
        if term.degree and not positions:
            raise ValueError(f"{term} has only one level, or repeats another term")
        # A missing category is coded as all zeros, which would make it the baseline.
        coded = [f for f in term.factors if f in spec.factor_contrasts]
        inputs = {str(v) for f in coded for v in spec.factor_variables[f]}
        inputs |= {name.partition(".")[0] for name in inputs}
        gaps = frame[[name for name in frame if name in inputs]].isna().any(axis=1).to_numpy()
        for position in positions if term.degree else ():
            values = matrix.iloc[:, position].to_numpy(float)
            name = re.sub(r"(?<=\d)\.0\]", "]", matrix.columns[position])
            columns[name] = np.where(gaps | ~np.isfinite(values), np.nan, values)
    return columns


def _without_constant_strata(term: xr.DataArray) -> xr.DataArray:
    """Pairs that a stratum does not list do not count as a change; missing values do."""
    for dim in map(str, term.dims[:-2]):
        highest = term.max(dim, skipna=False)
        is_same = (term == highest) | (term == UNLISTED)
        if (is_same | (term.isnull() | (term == UNLISTED)).all(dim)).all():
            term = highest
    return term.where(term != UNLISTED)
