"""How covariates are made from columns: what a fit keeps, so that a what-if can make them again."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.tables.columns import ENDS, Column
from pymc_iot.tables.formats.frames import cell_text
from pymc_iot.tables.messages import quoted
from pymc_iot.tables.terms.expressions import Evaluator, follows_time, inputs, parsed
from pymc_iot.tables.terms.functions import numbers


class Part(NamedTuple):
    """One factor of a covariate."""

    code: str
    key: str | None = None
    """Which column of a polynomial or a spline."""
    weights: Mapping[Any, float] | None = None
    """For categories, the value of each level that is not zero."""


@dataclass(frozen=True)
class Recipe:
    """Each covariate as a product of expressions in the columns. It holds only data."""

    columns: Mapping[str, Column]
    terms: Mapping[str, Sequence[Part]]
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """The categories that the fit knew, for each expression that has some."""
    state: dict[str, Any] = field(default_factory=dict)
    """As in `Evaluator`."""
    frozen: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The user's own Python, whose values are kept as a column, and the columns that it read."""
    ends: Mapping[str, str] = field(default_factory=dict)
    """The headings of the origins and the destinations in the data."""
    at: Mapping[str, str] = field(default_factory=dict)
    """The stratum of the data, if the fit is of one alone."""

    def saved(self) -> dict[str, Any]:
        return {x.name: getattr(self, x.name) for x in fields(self)}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Recipe:
        columns = {name: Column(*x) for name, x in saved["columns"].items()}
        terms = {name: [Part(*x) for x in parts] for name, parts in saved["terms"].items()}
        return replace(cls(**saved), columns=columns, terms=terms)

    def inputs(self, term: str) -> set[str]:
        """The columns that a covariate is made from, also by way of the user's own Python."""
        read = {x for part in self.terms[term] for x in inputs(parsed(part.code), self.columns)}
        return read | {x for name in read for x in self.frozen.get(name, ())}

    def follows_time(self, term: str) -> bool:
        return any(follows_time(parsed(part.code)) for part in self.terms[term])

    def is_plain(self, term: str) -> bool:
        """Whether a covariate is only a column of numbers, under that column's name."""
        return list(self.terms[term]) == [Part(f"`{term}`")]

    def with_columns(self, columns: Mapping[str, Column]) -> Recipe:
        return replace(self, columns={**self.columns, **columns})

    def values(self, term: str, evaluate: Evaluator) -> np.ndarray:
        """A covariate in the evaluator's cells, with NaN where it has no finite value."""
        product = np.ones(evaluate.rows.size)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for code, key, weights in self.terms[term]:
                value = evaluate.factor(code)
                value = value if key is None else value[key]
                product *= numbers(value) if weights is None else self._coded(code, value, weights)
        return np.where(np.isfinite(product), product, np.nan).reshape(evaluate.listed.shape)

    def _coded(self, code: str, value: Any, weights: Mapping[Any, float]) -> np.ndarray:
        codes, held = pd.factorize(value)
        known = set(self.levels[code])
        if strangers := [x for x in held.tolist() if x not in known]:
            raise ValueError(
                f"{code.strip('`')} has the category {cell_text(strangers[0])!r}, which is not "
                f"among {quoted(map(cell_text, self.levels[code]), 12)}"
            )
        return np.array([*(weights.get(x, 0.0) for x in held.tolist()), np.nan])[codes]

    def tables(
        self, terms: Iterable[str], given: Mapping[str, xr.DataArray] | None = None
    ) -> Iterator[tuple[str, xr.DataArray]]:
        """The covariates made again. `given` has values for some expressions, by their code."""
        columns = {**self.columns, **{code: Column(x) for code, x in (given or {}).items()}}
        labels = {
            dim: x.table[dim].values for x in columns.values() for dim in map(str, x.table.dims)
        }
        labels |= {end: labels.pop(end) for end in ENDS}
        shape = [len(x) for x in labels.values()]
        evaluate = Evaluator(xr.DataArray(np.ones(shape, bool), labels), columns, dict(self.state))
        for term in terms:
            table = evaluate.listed.copy(data=self.values(term, evaluate))
            yield term, table.sel({x: y for x, y in self.at.items() if x in labels}, drop=True)


class Covariates(dict[str, Any]):
    """Tables by name, with the recipes for those that were made from columns."""

    def __init__(self, tables: Any = (), recipes: Iterable[Recipe] = ()) -> None:
        super().__init__(tables)
        self.recipes = list(recipes)

    def __or__(self, other: Any) -> Any:
        return Covariates({**self, **other}, [*self.recipes, *getattr(other, "recipes", ())])

    def __ror__(self, other: Any) -> Any:
        return Covariates({**other, **self}, self.recipes)

    def __ior__(self, other: Any) -> Any:
        self.update(other)
        self.recipes = [*self.recipes, *getattr(other, "recipes", ())]
        return self

    def copy(self) -> Covariates:
        return Covariates(self, self.recipes)
