"""Tables of ones and zeros, back to the column of categories that they code."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_iot.tables.columns import Column
from pymc_iot.tables.terms.recipe import Part, Recipe

CATEGORIES = "categories"
"""The attribute in which `read_covariates` gives a dummy's column, and then all its levels."""


def dummy_recipe(
    column: str, baseline: str, dummies: Mapping[str, Any], terms: Sequence[str]
) -> Recipe | None:
    """The recipe of the covariates `terms`, which are the `dummies` of each level but the first."""
    try:
        tables = xr.align(*dummies.values(), join="exact")
    except ValueError:
        return None
    if len({x.dims for x in tables}) > 1 or tables[0].dims[-2:] != ("origin", "destination"):
        return None
    stack = np.array([x.values for x in tables], float)
    if not (np.isin(stack, (0, 1)) | np.isnan(stack)).all() or (stack.sum(axis=0) > 1).any():
        return None
    codes = np.tensordot(np.arange(1, len(stack) + 1), stack, 1)
    labels = {dim: tables[0][dim].values.astype(str) for dim in tables[0].dims}
    code, levels = f"`{column}`", [baseline, *dummies]
    return Recipe(
        {column: Column(xr.DataArray(codes, labels), "text", levels)},
        {term: [Part(code, None, {x: 1.0})] for term, x in zip(terms, dummies, strict=True)},
        {code: levels},
    )


def category_recipes(tables: Mapping[Any, Any]) -> Iterator[Recipe]:
    """A recipe for each column whose dummies, from `read_covariates`, are all here."""
    marks = (getattr(x, "attrs", {}).get(CATEGORIES) for x in tables.values())
    for column, baseline, *levels in map(json.loads, dict.fromkeys(filter(None, marks))):
        terms = [f"{column}[T.{level}]" for level in levels]
        dummies = {level: tables.get(term) for level, term in zip(levels, terms, strict=True)}
        is_whole = all(isinstance(x, xr.DataArray) for x in dummies.values())
        if is_whole and (recipe := dummy_recipe(column, baseline, dummies, terms)):
            yield recipe
