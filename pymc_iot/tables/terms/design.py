"""A formula and its columns to covariates, and to the recipe that makes them again."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, C

from pymc_iot.tables.columns import Column, encoded, without_constant_strata
from pymc_iot.tables.formats.frames import cell_text
from pymc_iot.tables.terms.expressions import Evaluator, follows_time, inputs
from pymc_iot.tables.terms.functions import FUNCTIONS
from pymc_iot.tables.terms.recipe import Covariates, Part, Recipe

_MOST_LEVELS = 500
_FILLS_GAPS = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num|combine_first)\b")
_REMEDIES = {
    "offset": "for an offset, add the term and fix its coefficient with a prior of -1",
    "hashed": "hashed merges categories at random. Use C()",
    "ns": "for a natural spline, use cr(x, df=4, constraints='center')",
}
_CODINGS: dict[str, Any] = {
    "C": C,
    "factor": lambda x, levels=None: x if levels is None else x.cat.set_categories(levels),
    "relevel": lambda x, ref: C(x, TRANSFORMS["contr"].treatment(ref)),
}
_PYTHON = {
    **{name: x for name, x in TRANSFORMS.items() if name not in ("lag", "hashed")},
    **{"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs, "TRUE": True, "FALSE": False},
    **{name: FUNCTIONS[name] for name in ("c", "exp10")},
}


def _run(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """Run the user's own Python. A saved formula never comes here."""
    context = {**_PYTHON, **names, **{f"`{name}`": x for name, x in names.items()}}
    context["Q"] = names.__getitem__
    tree = ast.fix_missing_locations(ast.Expression(node))
    return eval(compile(tree, "<formula>", "eval"), context)


class _Author(Evaluator):
    """Also runs Python that `Evaluator` does not know, and keeps the result as a column."""

    def __init__(self, listed: xr.DataArray, columns: Mapping[str, Column]) -> None:
        super().__init__(listed, columns, {})
        self.frozen: dict[str, list[str]] = {}

    def _series(self, name: str, text: str) -> pd.Series:
        series, kind = pd.Series(self.column(name)[self.rows]), self.columns[name].kind
        if kind == "logical":
            return series.astype(float if series.hasnans else bool)
        if kind == "number" and f"{name}.str" in text:
            return series.map(cell_text, na_action="ignore").astype(object)
        return series.astype(object) if kind == "text" else series

    def unknown(self, node: ast.expr) -> Any:
        text = ast.unparse(node)
        if isinstance(node, ast.Call) and (remedy := _REMEDIES.get(ast.unparse(node.func))):
            raise ValueError(remedy)
        if follows_time(node):
            raise ValueError(f"a lag cannot be used inside {text}. Put the lag around it")
        used = sorted(set(inputs(node, self.columns.keys() - self.frozen.keys())))
        frame = pd.DataFrame({name: self._series(name, text) for name in used})
        found = _run(node, dict(frame.items()))
        if not used or np.ndim(found) == 0:
            self.state[text] = np.asarray(found).tolist()
            if np.asarray(found).dtype.kind not in "biufU":
                raise ValueError(f"{text} is neither a column nor a number")
            return self.state[text]
        if np.shape(found) != (len(frame),) or hasattr(found, "__formulaic_metadata__"):
            raise ValueError(f"{text} must give one value for each row, or else stand alone")
        values, kind, levels = encoded(found)
        order = np.random.default_rng(0).permutation(len(frame))
        shuffled = encoded(_run(node, dict(frame.iloc[order].reset_index(drop=True).items())))[0]
        if not np.allclose(shuffled, values[order], equal_nan=True):
            raise ValueError(
                f"{text} depends on the order of the rows, so it would mix pairs. Along time, use "
                "lag(x), lead(x) or diff(x)"
            )
        if not _FILLS_GAPS.search(text):
            values[frame.isna().any(axis=1)] = np.nan
        cells = np.full(self.rows.size, np.nan)
        cells[self.rows] = values
        self.columns[text] = Column(
            self.listed.copy(data=cells.reshape(self.listed.shape)), kind, levels
        )
        self.frozen[text] = used
        return self.column(text)


def _uncoded(node: ast.expr) -> tuple[ast.expr, ast.expr | None]:
    """What lies inside ``C(..., contrasts)``, and the call with the name ``_`` in its place."""
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) in _CODINGS and node.args):
        return node, None
    inner, coding = _uncoded(node.args[0])
    first = coding or ast.Name("_", ast.Load())
    return inner, ast.Call(
        ast.Name(ast.unparse(node.func), ast.Load()), [first, *node.args[1:]], node.keywords
    )


def _levels(name: str, value: Any, rows: np.ndarray) -> list[Any]:
    held = pd.Categorical(value[rows]).remove_unused_categories().categories.tolist()
    if _MOST_LEVELS < len(held) > rows.sum() / 2:
        raise ValueError(f"{name!r} would be categories, with {len(held):,} different values")
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in held]


def _stand_in(value: Any, count: int) -> Any:
    """Like a category's dummies, a spline's columns that sum to one lose the first of them."""
    if not isinstance(value, dict):
        return np.ones(count)
    spans = not (abs(sum(value.values()) - np.ones(1)) > 1e-9).any()
    parts = dict.fromkeys(value, np.ones(count))
    return FactorValues(
        parts, kind="numerical", spans_intercept=spans, drop_field=next(iter(parts))
    )


def _structure(terms: Any, factors: Mapping[str, ast.expr], evaluate: _Author) -> Recipe:
    """Formulaic chooses the columns and their names, from a few rows that hold every level."""
    codes, values, codings, levels = {}, {}, {}, {}
    for name, node in factors.items():
        inner, codings[name] = _uncoded(node)
        codes[name] = ast.unparse(inner)
        values[name] = value = evaluate.factor(codes[name])
        if not isinstance(value, dict) and np.shape(value) != evaluate.rows.shape:
            raise ValueError(f"{name} must give one value for each row")
        if codings[name] or isinstance(value, pd.Categorical):
            levels[name] = _levels(name, value, evaluate.rows)
    count = max([1, *map(len, levels.values())])
    stand_ins = {name: _stand_in(x, count) for name, x in values.items()}
    for name, held in levels.items():
        series = pd.Series(pd.Categorical.from_codes(np.arange(count) % len(held), pd.Index(held)))
        coded = _run(coding, _CODINGS | {"_": series}) if (coding := codings[name]) else series
        stand_ins[name] = coded if hasattr(coded, "__formulaic_metadata__") else C(coded)
    rows = pd.DataFrame(index=range(count))
    spec = terms.get_model_matrix(rows, context=stand_ins, na_action="ignore").model_spec
    contrasts = {factor.expr: x for factor, x in spec.factor_contrasts.items()}

    def choices(name: str, reduced: bool) -> Iterator[Part]:
        if name not in contrasts:
            keys = list(values[name])[reduced:] if isinstance(values[name], dict) else [None]
            yield from (Part(codes[name], key) for key in keys)
            return
        known = list(contrasts[name].levels)
        matrix = contrasts[name].contrasts.apply(
            pd.DataFrame(np.eye(len(known))), known, reduced, "numpy"
        )
        for column in np.asarray(matrix, float).T.tolist():
            yield Part(codes[name], None, {x: y for x, y in zip(known, column, strict=True) if y})

    parts: dict[str, list[Part]] = {}
    for term, scoped_terms, names in (x for x in spec.structure if x.term.degree):
        if not names:
            raise ValueError(f"{term} has only one level, or repeats another term")
        made = [
            [*reversed(chosen), *[Part(repr(x.scale))] * (x.scale != 1)]
            for x in scoped_terms
            for chosen in product(*(choices(f.factor.expr, f.reduced) for f in x.factors[::-1]))
        ]
        parts |= zip((re.sub(r"(?<=\d)\.0\]", "]", x) for x in names), made, strict=True)
    known = {codes[name]: list(x.levels) for name, x in contrasts.items()}
    return Recipe(evaluate.columns, parts, known, evaluate.state, evaluate.frozen)


def design(
    terms: Any, factors: Mapping[str, ast.expr], columns: Mapping[str, Column], listed: xr.DataArray
) -> Covariates:
    """The covariates of `formula_terms`, without the strata in which each does not vary."""
    evaluate = _Author(listed, columns)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        recipe = _structure(terms, factors, evaluate)
    tables = {
        name: without_constant_strata(
            listed.copy(data=np.where(listed, recipe.values(name, evaluate), np.nan)), listed
        )
        for name in recipe.terms
    }
    # A column that is a covariate and nothing else need not be kept twice.
    needed = {x for name in tables if not recipe.is_plain(name) for x in recipe.inputs(name)}
    kept = {name: x for name, x in recipe.terms.items() if recipe.inputs(name) <= needed}
    columns = {name: x for name, x in recipe.columns.items() if name in needed}
    if any(map(recipe.follows_time, kept)):
        shaped = {x: y.table.where(listed).transpose(*listed.dims) for x, y in columns.items()}
    else:
        shaped = {x: without_constant_strata(y.table, listed) for x, y in columns.items()}
    columns = {name: x._replace(table=shaped[name]) for name, x in columns.items()}
    return Covariates(tables, [replace(recipe, columns=columns, terms=kept)])
