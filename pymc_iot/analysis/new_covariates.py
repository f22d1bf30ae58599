"""New values of columns, carried through a fit's formulas to every covariate made from them."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis import new_columns
from pymc_iot.analysis.new_columns import with_text_labels
from pymc_iot.errors import InputError
from pymc_iot.model.costs.base import Cost, Pair
from pymc_iot.model.periods import later_labels
from pymc_iot.model.table import Table
from pymc_iot.tables.columns import ENDS, Column, encoded
from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.messages import listing
from pymc_iot.tables.terms.dummies import dummy_recipe
from pymc_iot.tables.terms.recipe import Recipe
from pymc_iot.tables.times import read_times

type Locate = Callable[[Any, str], tuple[Pair, np.ndarray]]
"""From a pair as it was given, and what it is for, to its labels and its cells."""

_UNRECORDED = "(the baseline)"


class FittedCovariates:
    """A fit's covariates, and the columns that they were made from.

    Attributes
    ----------
    tables : dict of DataArray
        The covariates, in the order of the flows.
    columns : dict of Column
        Everything that a what-if may name.
    """

    def __init__(self, terms: list[Cost], table: Table) -> None:
        self.table = table
        self.tables = {x: y for term in terms for x, y in term.covariate_tables(table).items()}
        self.recipes: list[Recipe] = [x for term in terms for x in getattr(term, "recipes", ())]
        self.at = {dim: label for x in self.recipes for dim, label in x.at.items()}
        self.recipes += list(self._from_dummies())
        self.columns = {name: Column(with_text_labels(x)) for name, x in self.tables.items()}
        for recipe in self.recipes:
            self.columns |= recipe.columns

    def _from_dummies(self) -> Iterator[Recipe]:
        """Categories that were coded elsewhere, or by a release that kept no recipes."""
        free = [x for x in self.tables if not any(x in y.terms for y in self.recipes)]
        for column, names in new_columns.dummies_of(free).items():
            present = self.table.present
            dummies = {
                level: self.table.like_plan(self.tables[name]).where(present)
                for level, name in names.items()
            }
            if column not in self.tables and (
                recipe := dummy_recipe(column, _UNRECORDED, dummies, list(names.values()))
            ):
                yield recipe

    def read(self, path: Readable, strata: Any = None) -> tuple[dict[str, Any], list[str]]:
        """The columns of a file or a frame that the fit uses, and cautions."""
        strata = self.table.strata if strata is None else strata
        return new_columns.read_changes(path, self.columns, self.recipes, strata)

    def check_name(self, name: str) -> None:
        if not self.tables:
            raise InputError(
                "Only a linear cost, or one that holds tables of pairs, has covariates, so "
                f"{name} cannot be changed."
            )
        if name not in self.columns:
            raise InputError(
                f"The fit has no covariate {name}. It has {listing(self.columns, 12)}."
            )


class NewCovariates:
    """The covariates under a what-if, or in the strata of a forecast.

    Parameters
    ----------
    fitted : FittedCovariates
    given : mapping or DataFrame
        As `predict` takes them.
    locate : callable, optional
        Needed if single pairs may be given.
    chosen : ndarray of bool, optional
        The strata in which the columns change.
    future : Table, optional
        The strata to come. Columns that are not given keep their last values there.
    may_be_partial : bool, default False
        Whether a table may leave out pairs or strata, which then keep their values.

    Attributes
    ----------
    tables : dict of DataArray
        The covariates that change, with the labels of the flows or of `future`.
    described, cautions : list of str
    """

    def __init__(
        self,
        fitted: FittedCovariates,
        given: Any,
        locate: Locate | None = None,
        chosen: np.ndarray | None = None,
        future: Table | None = None,
        may_be_partial: bool = False,
    ) -> None:
        self.may_be_partial = may_be_partial
        self.fitted, self.locate, self.future = fitted, locate, future
        self.target, self.chosen = future or fitted.table, chosen
        self.described: list[str] = []
        self.cautions: list[str] = []
        if isinstance(given, pd.DataFrame):
            given, self.cautions = fitted.read(given)
        if not isinstance(given, Mapping):
            raise InputError(
                "covariates must be a mapping, such as {'distance': table}, or a DataFrame with a "
                "row for each pair."
            )
        # Where a fit did not record a baseline, a full set of its dummies says more than a column.
        exact = {x: y for x, y in fitted.columns.items() if not self._has_all_dummies(x, given)}
        self.edits = {x: self._edit(x, y) for x, y in new_columns.as_columns(given, exact).items()}
        self.tables = {
            name: self._checked(name, self._edited(name, Column(with_text_labels(old))).table)
            for name, old in fitted.tables.items()
            if name in self.edits and not self._is_remade(name)
        }
        for recipe in fitted.recipes:
            self.tables |= self._followed(recipe)
        self._caution_about_relatives()

    def _has_all_dummies(self, column: str, given: Mapping[Any, Any]) -> bool:
        unrecorded = (
            x for x in self.fitted.recipes if x.levels.get(f"`{column}`", [])[:1] == [_UNRECORDED]
        )
        return any(recipe.terms.keys() <= given.keys() for recipe in unrecorded)

    def _is_remade(self, name: str) -> bool:
        return any(name in x.columns and name in x.terms for x in self.fitted.recipes)

    def _edit(self, name: str, values: Any) -> tuple[Column, xr.DataArray]:
        """The new values, and where they hold."""
        self.fitted.check_name(name)
        old, what, table = self.fitted.columns[name], f"The covariate {name}", self.target
        places = {"origin": table.origins, "destination": table.destinations}
        if isinstance(values, Mapping):
            if not (values and self.locate):
                raise InputError(
                    f"{what} needs a table{', a number or some pairs' * bool(self.locate)}."
                )
            index, items = np.full(table.allowed.shape, -1), list[Any]()
            for key, value in values.items():
                pair, cells = self.locate(key, what)
                cell, index[cells] = f"{name} of {'->'.join(pair)}", len(items)
                items.append(_one_value(value, f"The {cell}", old))
                self.described.append(f"{cell} set to {_shown(value)}")
            numbers, kind, levels = encoded(np.array(items, object))
            new = Column(xr.DataArray(np.append(numbers, np.nan)[index], places), kind, levels)
            return new, new.table.notnull()
        if not isinstance(values, Column) and np.ndim(values) == 0:
            numbers, kind, levels = encoded([_one_value(values, what, old)])
            self.described.append(f"{name} set to {_shown(values)} for every pair")
            return Column(xr.DataArray(numbers[0]), kind, levels), xr.DataArray(True)
        new = new_columns.new_column(name, values, bool(old.levels))
        if self.may_be_partial:
            both = {
                dim: list(dict.fromkeys([*labels, *map(str, table.flows.indexes.get(dim, ()))]))
                for dim, labels in new.table.indexes.items()
            }
            new = new._replace(table=new.table.reindex(both))
        table.matched(self._in_own_stratum(new.table), what)
        for dim, labels in new.table.indexes.items():
            known = {
                *old.table.indexes.get(dim, ()),
                *map(str, table.flows.indexes.get(dim, labels)),
            }
            extra = listing(x for x in labels if x not in known)
            caution = f"The fit has no {dim} {extra}, so the new values there were not used."
            if extra and caution not in self.cautions:
                self.cautions.append(caution)
        self.described.append(f"new values of {name}")
        return new, new.table.notnull() if self.may_be_partial else xr.ones_like(new.table, bool)

    def _carried(self, table: xr.DataArray, with_past: bool) -> xr.DataArray:
        """A column along the strata to come, and with its past if a lag will look there."""
        assert self.future is not None
        drift = str(self.future.drift)
        last = str(self.fitted.table.flows[drift].values[-1])
        later = self.future.flows[drift].values.astype(str).tolist()
        if drift not in table.dims:
            return table.expand_dims({drift: later})
        labels, past = table.indexes[drift], list[str]()
        if with_past and (times := read_times(labels, f"The labels of {drift}")):
            past = labels[times.positions <= times.positions[labels.get_loc(last)]].tolist()
        return table.sel({drift: past + [last] * len(later)}).assign_coords({drift: past + later})

    def _edited(self, name: str, old: Column, recipe: Recipe | None = None) -> Column:
        """The column, with any new values in place."""
        is_timed = bool(recipe and any(map(recipe.follows_time, recipe.terms)))
        table = self._carried(old.table, is_timed) if self.future else old.table
        if name not in self.edits:
            return old._replace(table=table)
        new, where = self.edits[name]
        new = new_columns.recoded(name, new, old)
        strata = {x: self.target.flows[x].values.astype(str) for x in self.target.strata}
        if self.future or (is_timed and self.chosen is not None and not self.chosen.all()):
            chosen = np.ones(self.target.seen.shape[:-2], bool) if self.future else self.chosen
            where = where & xr.DataArray(chosen, strata)
        labels: dict[Any, Any] = dict(strata)
        for column in recipe.columns.values() if recipe else ():
            labels |= {
                x: y
                for x, y in column.table.indexes.items()
                if x != self.target.drift or not self.future
            }
        labels |= table.indexes
        if recipe is None:
            new = new._replace(table=self._in_own_stratum(new.table))
            where = self._in_own_stratum(where)
        labels = {**new.table.indexes, **labels}
        values = new.table.reindex({x: labels[x] for x in new.table.dims}, copy=False)
        where = where.reindex({x: labels[x] for x in where.dims}, fill_value=False, copy=False)
        return new._replace(table=xr.where(where, values, table).transpose(..., *ENDS))

    def _in_own_stratum(self, table: xr.DataArray) -> xr.DataArray:
        """A fit of one stratum may be given the file of all."""
        at = {x: y for x, y in self.fitted.at.items() if y in table.indexes.get(x, ())}
        return table.sel(at, drop=True)

    def _checked(self, name: str, values: xr.DataArray) -> xr.DataArray:
        matched = self.target.matched(values, f"The covariate {name}")
        self.target.align(matched, f"The covariate {name}")
        return matched

    def _followed(self, recipe: Recipe) -> Iterator[tuple[str, xr.DataArray]]:
        """Each of a recipe's covariates that the new values reach."""
        columns = {name: self._edited(name, x, recipe) for name, x in recipe.columns.items()}
        changed = {
            name
            for name in columns.keys() & self.edits.keys()
            if self.future or not columns[name].table.broadcast_equals(recipe.columns[name].table)
        }
        # A term that is given directly, such as log(km), is also a factor of its interactions.
        direct = [x for x in recipe.terms if x in self.edits and x not in recipe.columns]
        factors = {
            parts[0].code: self._edited(x, Column(dict(recipe.tables([x]))[x]), recipe).table
            for x in direct
            if len(parts := recipe.terms[x]) == 1 and parts[0][1:] == (None, None)
            if any(
                parts[0].code in part.code
                for y in recipe.terms.keys() - {x}
                for part in recipe.terms[y]
            )
        }
        reached = [
            x
            for x, parts in recipe.terms.items()
            if x in self.fitted.tables and x not in direct
            if recipe.inputs(x) & changed
            or any(code in part.code for code in factors for part in parts)
            or (self.future and recipe.follows_time(x))
        ]
        for term in reached:
            for code in recipe.inputs(term) & recipe.frozen.keys() - self.edits.keys():
                if moved := changed & set(recipe.frozen[code]):
                    raise InputError(
                        f"{term} is made from {listing(sorted(moved))} by Python code, which is "
                        f"not run again. Give new values of {term} too, or fit with a column that "
                        f"holds {code}."
                    )
        new = self._with_baseline(recipe, columns, changed).with_columns(
            self._held_on(recipe, columns)
        )
        try:
            for (term, before), (_, after) in zip(
                recipe.tables(reached), new.tables(reached, factors), strict=True
            ):
                yield term, self._remade(term, before, after, recipe)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"The new values of {listing(sorted(changed or direct))} cannot be put through the "
                f"fit's formula: {str(error).rstrip('.')}. The fit says nothing about such values."
            ) from None
        for term in direct:
            kin = [x for x in recipe.terms if recipe.inputs(x) & recipe.inputs(term)]
            self._caution_left(term, [x for x in kin if x not in (*reached, *direct)])

    def _with_baseline(
        self, recipe: Recipe, columns: dict[str, Column], changed: set[str]
    ) -> Recipe:
        """The one category without a dummy stands for a baseline that the fit did not record."""
        for name in (x for x in changed if _UNRECORDED in columns[x].levels):
            if len(extra := columns[name].levels[len(recipe.columns[name].levels) :]) == 1:
                self.cautions.append(
                    f"The fit does not record the baseline of {name}, so that was taken to be "
                    f"{extra[0]!r}, which has no coefficient."
                )
                return replace(recipe, levels={f"`{name}`": columns[name].levels})
        return recipe

    def _held_on(self, recipe: Recipe, columns: dict[str, Column]) -> dict[str, Column]:
        """Beyond a forecast, where a lead looks, each column keeps its last values."""
        if not (self.future and any(map(recipe.follows_time, recipe.terms))):
            return columns
        drift = str(self.future.drift)
        past, steps = self.fitted.table.flows[drift].values, self.future.flows.sizes[drift]
        spare = [str(x) for x in later_labels(past, steps + len(past))[steps:]]
        held = {}
        for name, column in columns.items():
            labels = column.table[drift].values.tolist()
            table = column.table.sel({drift: labels + labels[-1:] * len(spare)})
            held[name] = column._replace(table=table.assign_coords({drift: labels + spare}))
        return held

    def _remade(
        self, term: str, before: xr.DataArray, after: xr.DataArray, recipe: Recipe
    ) -> xr.DataArray:
        """The new covariate, once the recipe has been seen to give the fitted one."""
        table, what = self.fitted.table, f"The covariate {term}"
        fitted, before = self.fitted.tables[term], table.matched(before, what)
        scale = np.nanmax(abs(fitted.values))
        if ((abs(before.values - fitted.values) > 1e-8 * scale) & table.present).any():
            raise InputError(
                f"{what} was altered after it was made from its columns, so a change to them "
                f"cannot be followed. Give new values of {term} itself."
            )
        if self.future:
            return self._checked(term, after)
        after = table.matched(after, what)
        if (unlisted := np.isnan(before.values) & np.isnan(after.values) & table.present).any():
            after = table.like_plan(after).where(~unlisted, fitted)
        if recipe.follows_time(term) and self.chosen is not None:
            moved = (abs(after.values - before.values) > 1e-8 * scale) & table.present
            if (moved.any(axis=(-2, -1)) & ~self.chosen).any():
                self.cautions.append(
                    f"{term} also changes in strata that were not chosen, and the answer leaves "
                    "those as fitted. To see them, give a table with the change, and no strata."
                )
        return self._checked(term, after)

    def _caution_about_relatives(self) -> None:
        """Without a recipe, only their names show that covariates belong together."""
        settled = {*self.tables, *(x for recipe in self.fitted.recipes for x in recipe.terms)}
        free = [x for x in self.fitted.tables if x not in settled]
        for name in self.edits:
            mention = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
            kin = [x for x in free if re.search("[:(*^]", x) and mention.search(x)]
            self._caution_left(name, kin)

    def _caution_left(self, name: str, others: list[str]) -> None:
        if others:
            self.cautions.append(
                f"{name} changed, but {listing(others)} did not. If they are made from the same "
                "column, change that column, or give them new values too."
            )


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{float(value):g}"


def _one_value(value: Any, what: str, old: Column) -> Any:
    """A finite number, or text where that can be a category or a truth value."""
    if isinstance(value, str) and value and (old.levels or value.lower() in ("true", "false")):
        return value
    if not isinstance(value, int | float | np.integer | np.floating | np.bool_) or not np.isfinite(
        value
    ):
        kind = "a category" if old.levels else "a finite number"
        raise InputError(f"{what} must be {kind}, not {value!r}.")
    return float(value)
