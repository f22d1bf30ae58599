"""A fit's cost, carried to the rows and columns of places that a what-if adds."""

from collections.abc import Mapping
from copy import copy
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.costs.base import Cost
from pymc_iot.model.costs.distance import DistanceCost
from pymc_iot.model.costs.linear import LinearCost
from pymc_iot.model.costs.pair_effects import PairEffects
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit
from pymc_iot.tables.columns import ENDS, Column
from pymc_iot.tables.messages import listing
from pymc_iot.tables.terms.recipe import Covariates, Recipe

type Points = Mapping[str, tuple[float, float] | None]


def check_extendable(fit: Fit, added: Points) -> None:
    """Refuse a fit whose cost says nothing about a place that it has not seen."""
    spec, terms = fit.spec, fit.spec.terms
    known = LinearCost | DistanceCost | PairEffects
    others = [type(x).__name__ for x in terms if not isinstance(x, known)]
    others += ["PairEffects alone"] * all(x.is_per_pair for x in terms)
    others += ["the exact solver"] * (not spec.solver.entropic)
    others += ["unmatched agents"] * (fit.table.singles is not None)
    if others:
        raise InputError(
            f"A place can be added to a linear or distance cost, and not to a fit with "
            f"{listing(others)}. Fit again with a blank row and column for {listing(added)}, and "
            "then give its totals."
        )
    distances = [x for x in terms if isinstance(x, DistanceCost)]
    for place, point in added.items():
        if point and not distances:
            raise InputError(
                f"Only a DistanceCost uses coordinates. Add {place} by its label alone, and give "
                "its row and column in covariates (--covariates)."
            )
        is_on_globe = not point or (abs(point[0]) <= 360 and abs(point[1]) <= 90)
        if not is_on_globe and any(x.geographic for x in distances):
            raise InputError(f"{place} needs a longitude and then a latitude, not {point}.")


def _distances(
    cost: DistanceCost, old: dict[str, xr.DataArray], table: Table, added: Points
) -> dict[str, np.ndarray]:
    """The covariates from coordinates, with the fit's own bands, and NaN where there are none."""
    given = pd.DataFrame({x: y for x, y in added.items() if y}, cost.coordinates.columns).T
    points = pd.concat([cost.coordinates.drop(given.index, errors="ignore"), given]).astype(float)
    points = points.dropna()
    located = [
        np.flatnonzero(np.isin(x, points.index)) for x in (table.origins, table.destinations)
    ]
    cost, lengths = copy(cost), np.full(table.allowed.shape, np.nan)
    cost.coordinates = points
    lengths[np.ix_(*located)] = cost._distances(table.part(*located))
    if cost.decay == "linear":
        return dict.fromkeys(old, lengths)
    knots = [float(x.max()) for x in old.values()][:-1]
    bands = pairwise([-np.inf, *knots, np.inf])
    return {name: np.log(lengths).clip(*band) for name, band in zip(old, bands, strict=True)}


def _wider(recipe: Recipe, table: Table) -> Recipe:
    """With the added places, which are blank unless the fit's own data had them."""
    columns = {}
    for name, (values, kind, levels) in recipe.columns.items():
        extra = {
            x: [y for y in table.flows[x].values.tolist() if y not in values.indexes[x]]
            for x in ENDS
        }
        values = values.reindex({x: [*values.indexes[x], *extra[x]] for x in ENDS})
        for end in (x for x in ENDS if recipe.ends.get(x) == name and levels):
            # A formula may use the labels themselves, as in origin != destination.
            levels = list(dict.fromkeys([*levels, *values.indexes[end]]))
            codes = values[end].copy(data=pd.Index(levels).get_indexer(values.indexes[end]))
            values = values.fillna(codes).transpose(*values.dims)
        columns[name] = Column(values, kind, levels)
    return recipe.with_columns(columns)


def _from_recipe(recipe: Recipe, old: dict[str, xr.DataArray], fitted: Table, table: Table) -> dict:
    """The covariates that the recipe still gives as they were fitted."""
    found, (height, width) = {}, fitted.allowed.shape
    for name in recipe.terms.keys() & old.keys():
        try:
            made = table.matched(dict(recipe.tables([name]))[name], name).values
        except ValueError:  # As for a category that the fit did not know. It must then be given.
            continue
        gaps = np.abs(made[..., :height, :width] - old[name].values)
        if not ((gaps > 1e-8 * np.abs(old[name].values).max()) & fitted.present).any():
            found[name] = made
    return found


def extended_cost(cost: Cost, fitted: Table, table: Table, added: Points) -> Cost:
    """The same covariates on a larger table. New cells are NaN where the fit cannot tell."""
    if cost.is_per_pair:
        return cost
    old, (height, width) = cost.covariate_tables(fitted), fitted.allowed.shape
    recipes = [_wider(x, table) for x in getattr(cost, "recipes", ())]
    known = _distances(cost, old, table, added) if isinstance(cost, DistanceCost) else {}
    for recipe in recipes:
        known |= _from_recipe(recipe, old, fitted, table)
    tables = {}
    for name, own in old.items():
        made = known.get(name, np.full(table.allowed.shape, np.nan))
        values = made + np.zeros((*own.shape[:-2], 1, 1))
        values[..., :height, :width] = own.values
        labels = {dim: table.flows[dim].values for dim in table.plan_dims[-values.ndim :]}
        tables[name] = xr.DataArray(values, labels, list(labels))
    return LinearCost(Covariates(tables, recipes))
