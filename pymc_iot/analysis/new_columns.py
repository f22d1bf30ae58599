"""What a user gives as new covariates, in any form, as columns by name."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.columns import Column, encoded, read_columns, without_constant_strata
from pymc_iot.tables.covariates import read_covariates
from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.formats.frames import cell_text
from pymc_iot.tables.labelled import labelled
from pymc_iot.tables.layouts.entries import is_usual_value
from pymc_iot.tables.messages import listing, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.terms.dummies import category_recipes
from pymc_iot.tables.terms.recipe import Recipe


def with_text_labels(table: xr.DataArray) -> xr.DataArray:
    labels = {dim: table[dim].values.astype(str) for dim in table.dims}
    return xr.DataArray(table.values, labels, table.dims)


def read_changes(
    path: Readable, old: Mapping[str, Column], recipes: list[Recipe], strata: Collection[str]
) -> tuple[dict[str, Any], list[str]]:
    """The columns of a file or a frame that the fit has in `old`, and a caution about the rest."""
    ends = next((x.ends for x in recipes if x.ends), {})
    by = tuple(dict.fromkeys([*strata, *(dim for x in recipes for dim in x.at)]))
    keys = {*ends.values(), *by}
    read = read_columns(
        path, lambda x: x in old and x not in keys, Options(by=by, flows=False), ends
    )
    others = [x for x in read.names if x and x not in {*read.found, *read.keys, *keys}]
    if read.listed is None:
        if read.ends and not any(x[:4].isdigit() for x in others):  # Years may head the columns.
            raise read.source.error(
                f"the fit uses none of its columns, {quoted(others, 12)}. Name them as among "
                f"{listing(old, 12)}."
            )
        return dict(read_covariates(path, by=by or None)), []
    found = {}
    for name, column in read.found.items():
        table = without_constant_strata(column.table, read.listed)
        # What is the same throughout stays so, even where a stratum does not list a pair.
        is_plain = table.ndim == old[name].table.ndim == 2 and min(column.table.shape) > 1
        found[name] = column._replace(table=table) if is_plain else column
    unused = [x for x in others if not is_usual_value(x)]
    caution = f"{read.source.name} has columns that the fit does not use: {quoted(unused, 12)}."
    return found, [caution] * bool(unused)


def as_columns(given: Mapping[Any, Any], old: Mapping[str, Column]) -> dict[str, Any]:
    """Covariates that were made from other data, as their columns.

    Their own baselines, centres and knots need not be the fit's.
    """
    found = {str(name): x for name, x in given.items()}
    for recipe in [*getattr(given, "recipes", ()), *category_recipes(given)]:
        is_known = recipe.columns.keys() <= old.keys() and recipe.terms.keys() <= found.keys()
        if is_known and all(_agree(given[x], y) for x, y in recipe.tables(recipe.terms)):
            found = {x: y for x, y in found.items() if x not in recipe.terms} | {**recipe.columns}
    return found


def _agree(given: Any, made: xr.DataArray) -> bool:
    """Whether a table is still as its recipe made it."""
    if not isinstance(given, xr.DataArray):
        return False
    ours, theirs = (x.variable for x in xr.align(with_text_labels(given), made, join="left"))
    return not (abs(ours - theirs) > 1e-9 * abs(theirs)).any()


def dummies_of(names: Collection[str]) -> dict[str, dict[str, str]]:
    """For each column that is known only by its dummies, their names by level."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        if parts := re.fullmatch(r"(?:C\((\w+)\)|([^:()\[]+))\[T\.([^\]]+)\]", name):
            found.setdefault(parts[1] or parts[2], {})[parts[3]] = name
    return found


def new_column(name: str, values: Any, has_levels: bool) -> Column:
    """A table of numbers or of categories, in any form that `LinearCost` takes."""
    what = f"The covariate {name}"
    if isinstance(values, pd.Series) and values.index.nlevels > 1:
        values = values.to_frame(name).reset_index()
    if isinstance(values, pd.DataFrame) and name in values.columns:
        values = read_columns(values, name.__eq__, Options(flows=False)).found.get(name, values)
    if isinstance(values, Column):
        return values._replace(table=with_text_labels(values.table))
    kind, levels = "number", list[Any]()
    if has_levels and isinstance(values, xr.DataArray | pd.DataFrame | np.ndarray):
        cells, kind, levels = encoded(np.ravel(np.asarray(values, object)))
        cells = cells.reshape(values.shape)
        if isinstance(values, pd.DataFrame):
            values = pd.DataFrame(cells, values.index, values.columns)
        else:
            values = values.copy(data=cells) if isinstance(values, xr.DataArray) else cells
    return Column(with_text_labels(labelled(values, what)), kind, levels)


def _number(text: str) -> float:
    return float({"true": "1", "false": "0"}.get(text.lower(), text))


def recoded(name: str, new: Column, old: Column) -> Column:
    """The new values in the terms of the old column: as numbers, or with its levels first."""
    if not (old.levels or new.levels):
        is_logical = old.kind == "logical" and np.isin(np.nan_to_num(new.table), (0, 1)).all()
        return new._replace(kind="logical" if is_logical else "number")
    cells, held = pd.factorize(new.decoded().values.ravel())
    levels, positions = list(old.levels), {}
    for k, level in enumerate(levels):
        with suppress(ValueError):  # The command line gives the category "01" as a number.
            positions[cell_text(_number(cell_text(level)))] = k
    positions |= {cell_text(level): k for k, level in enumerate(levels)}
    lookup: list[float] = []
    for value in held.tolist():
        text = cell_text(value)
        if not levels:
            try:
                lookup.append(_number(text))
            except ValueError:
                raise InputError(f"The covariate {name} must be a number, not {text!r}.") from None
            continue
        if text not in positions:
            if old.kind == "ordered":
                known = quoted(map(cell_text, levels), 12)
                raise InputError(f"{name} has no category {text!r}. It has {known}.")
            positions[text] = len(levels)
            levels.append(text if isinstance(levels[0], str) else value)
        lookup.append(positions[text])
    table = new.table.copy(data=np.array([*lookup, np.nan])[cells].reshape(new.table.shape))
    return Column(table, old.kind, levels) if levels else recoded(name, Column(table), old)
