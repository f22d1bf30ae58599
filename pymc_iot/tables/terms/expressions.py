"""Work out an expression over tables of pairs, by walking its syntax tree.

No text is run as code, so the expressions in a saved fit are safe to read.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial, reduce
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.tables.columns import Column
from pymc_iot.tables.formats.frames import cell_text
from pymc_iot.tables.messages import listing, option
from pymc_iot.tables.terms import functions
from pymc_iot.tables.terms.functions import compare, logical, numbers, on_numbers
from pymc_iot.tables.times import REMEDY, read_times

QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`)""")
SHIFTS = {"lag": 1, "l": 1, "lead": -1, "f": -1, "diff": 0, "d": 0}
"""The functions that follow time, and the way that each looks. Zero is a difference."""

_TRANSFORMS = ("scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc")
_CONSTANTS = {
    **{"TRUE": True, "T": True, "FALSE": False, "F": False, "NA": np.nan, "Inf": np.inf},
    **{"pi": np.pi, "np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "np.nan": np.nan},
    **{kind: kind for kind in ("int", "float", "bool")},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: on_numbers(np.add),
    ast.Sub: on_numbers(np.subtract),
    ast.Mult: on_numbers(np.multiply),
    ast.Div: on_numbers(np.divide),
    ast.FloorDiv: on_numbers(np.floor_divide),
    ast.Mod: on_numbers(np.mod),
    ast.Pow: on_numbers(np.power),
    ast.UAdd: numbers,
    ast.USub: lambda x: -x if isinstance(x, int | float) else -numbers(x),
    ast.Invert: lambda x: compare(operator.eq, x, 0),
    ast.BitAnd: lambda a, b: logical(a) & logical(b),
    ast.BitOr: lambda a, b: logical(a) | logical(b),
    ast.Eq: partial(compare, operator.eq),
    ast.NotEq: partial(compare, operator.ne),
    ast.Lt: partial(compare, operator.lt),
    ast.LtE: partial(compare, operator.le),
    ast.Gt: partial(compare, operator.gt),
    ast.GtE: partial(compare, operator.ge),
    ast.In: functions.isin,
    ast.NotIn: lambda a, b: ~functions.isin(a, b),
}


def parsed(text: str) -> ast.expr:
    """The syntax tree of Python in which a name may stand in backticks, and keeps them."""
    parts, names = QUOTED.split(text), {}
    for k, part in enumerate(parts):
        if k % 2 and part.startswith("`"):
            names[f"_quoted_{k}"], parts[k] = part, f" _quoted_{k} "
    tree = ast.parse("".join(parts).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _column_name(node: ast.AST) -> str:
    match node:
        case ast.Name(name):
            return name.strip("`")
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return ast.unparse(node)


def inputs(node: ast.AST, columns: Collection[str]) -> Iterator[str]:
    """The columns that an expression reads."""
    if not isinstance(node, ast.Constant) and _column_name(node) in columns:
        yield _column_name(node)
        return
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
            yield from inputs(child, columns)


def follows_time(node: ast.AST) -> bool:
    return any(isinstance(x, ast.Call) and ast.unparse(x.func) in SHIFTS for x in ast.walk(node))


class Evaluator:
    """The value of expressions in each cell of `listed`, as flat vectors.

    `state` holds what was learned from all the rows, such as a mean or a spline's knots. It is
    filled in when first needed, so that changed columns are later put through the same function.
    """

    def __init__(
        self, listed: xr.DataArray, columns: Mapping[str, Column], state: dict[str, Any]
    ) -> None:
        self.listed, self.columns, self.state = listed, dict(columns), state
        self.rows = listed.values.ravel()
        self._factors: dict[str, Any] = {}

    def factor(self, code: str) -> Any:
        """The value of an expression's text, which several covariates may share."""
        if code not in self._factors:
            self._factors[code] = self(parsed(code))
        return self._factors[code]

    def column(self, name: str) -> Any:
        table, kind, levels = self.columns[name]
        values = table.variable.set_dims(dict(self.listed.sizes)).values.ravel()
        values = values if self.rows.all() else np.where(self.rows, values, np.nan)
        if kind in ("number", "logical"):
            return values if kind == "number" else logical(values)
        codes = np.nan_to_num(values, nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, pd.Index(levels), kind == "ordered")

    def unknown(self, node: ast.expr) -> Any:
        """What to do with anything but the operations named here."""
        raise ValueError(f"{ast.unparse(node)} is not an operation of formulas")

    def __call__(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        if (name := _column_name(node)) in self.columns:
            return self.column(name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        match node:
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return [self(x) for x in items]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                sides = self(left), self(right)
                if isinstance(sign, ast.Add) and any(map(functions.is_text, sides)):
                    return self.unknown(node)  # Python joins text, as in C(origin + destination).
                return _OPERATORS[type(sign)](*sides)
            case ast.Compare(left, signs, others) if all(type(x) in _OPERATORS for x in signs):
                values = [self(x) for x in (left, *others)]
                steps = (_OPERATORS[type(x)](*values[k : k + 2]) for k, x in enumerate(signs))
                return reduce(operator.and_, steps)
            case ast.Call() if found := self._function(node):
                function, arguments = found
                options = {str(x.arg): self(x.value) for x in node.keywords}
                return function(*map(self, arguments), **options)
        return self.state[name] if name in self.state else self.unknown(node)

    def _function(self, node: ast.Call) -> tuple[Callable[..., Any], list[ast.expr]] | None:
        """The function that is called, and its arguments with any object of a method first."""
        name, key = ast.unparse(node.func), ast.unparse(node)
        short, function = name.removeprefix("np."), functions.FUNCTIONS.get(name)
        if name in SHIFTS:
            function = partial(self._shifted, SHIFTS[name])
        elif name in _TRANSFORMS:
            function = partial(self._transformed, name, key)
        elif name == "i":
            function = partial(self._indicators, key)
        elif short in functions.SUMMARIES:
            summary = np.std if name == "np.std" else functions.SUMMARIES[short]
            function = partial(self._summary, summary, key)
        elif short != name and isinstance(vars(np).get(short), np.ufunc):
            function = on_numbers(vars(np)[short])
        if function:
            return function, node.args
        if short != name or not isinstance(node.func, ast.Attribute):
            return None
        method, arguments = node.func.attr, [node.func.value, *node.args]
        if method in functions.SUMMARIES and "groupby" not in name:
            return partial(self._summary, functions.SUMMARIES[method], key), arguments
        if method == "astype" and not re.search(r"\('?(int|float|bool)'?\)$", key):
            return None
        if method not in functions.METHODS:
            return None
        known = signature(functions.METHODS[method]).parameters
        is_known = len(arguments) <= len(known) and all(x.arg in known for x in node.keywords)
        return (functions.METHODS[method], arguments) if is_known else None

    def _summary(self, function: Any, key: str, value: Any, *more: Any, **options: Any) -> Any:
        if more and function is not np.quantile:
            raise ValueError(f"{key} is one number for all rows. For each row, use pmin or pmax")
        if key not in self.state:
            values = numbers(value)
            self.state[key] = function(values[np.isfinite(values)], *more, **options).tolist()
        return self.state[key]

    def _transformed(self, name: str, key: str, value: Any, *more: Any, **options: Any) -> Any:
        """One of formulaic's transforms, which a single gap or log(0) would spoil."""
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.cast import as_columns

        known = np.isfinite(values := numbers(value))
        state = self.state.setdefault(key, {})
        found = as_columns(TRANSFORMS[name](values[known], *more, **options, _state=state))

        def spread(part: np.ndarray) -> np.ndarray:
            whole = np.full(len(values), np.nan)
            whole[known] = part
            return whole

        if not isinstance(found, dict):
            return spread(found)
        return {str(label): spread(part) for label, part in found.items()}

    def _indicators(self, key: str, value: Any, var: Any = None, ref: Any = None) -> Any:
        """As fixest's ``i``: a column for each level but `ref`, times `var` if that is given."""
        held = pd.Categorical(value).remove_unused_categories().categories.tolist()
        levels = self.state.setdefault(key, held)
        left_out = ref if isinstance(ref, list) else [ref] if ref is not None else []
        if strangers := [x for x in (*held, *left_out) if x not in levels]:
            raise ValueError(f"{strangers[0]!r} is not among the levels of {key}")
        if var is not None and np.ndim(var) == 0:
            raise ValueError(f"in {key}, name the baseline with ref=")
        kept = levels[1:] if var is None and not left_out else levels
        return {
            cell_text(x): numbers(compare(operator.eq, value, x))
            * numbers(1 if var is None else var)
            for x in kept
            if x not in left_out
        }

    def _time_axis(self, along: str | None) -> tuple[str, Any]:
        strata = [str(dim) for dim in self.listed.dims[:-2] if along in (None, dim)]
        if not strata:
            raise ValueError(
                f"a lag needs a stratum of time{f' called {along!r}' if along else ''}, with "
                f"several periods. Name its column with {option('by')}"
            )
        times = {
            x: read_times(self.listed[x].values, f"For a lag, the labels of {x}") for x in strata
        }
        if not (timed := [dim for dim in strata if times[dim]]):
            raise ValueError(f"a lag needs {listing(strata)} to hold several periods. {REMEDY}")
        if len(timed) > 1:
            raise ValueError(
                f"a lag could follow {' or '.join(timed)}. Choose as in lag(x, 1, "
                f"along={timed[0]!r}), or join the columns into one date"
            )
        return timed[0], times[timed[0]]

    def _shifted(
        self, way: int, value: Any, *count: Any, along: Any = None, fill: Any = None, **named: Any
    ) -> Any:
        """The same pair's value some periods earlier or later, or its change since then."""
        periods, *extra = [*count, *named.values()] or [1]
        is_whole = isinstance(periods, int | float) and periods % 1 == 0
        if extra or not is_whole or named.keys() - {"k", "n", "offset"}:
            raise ValueError("a lag takes one whole number of periods, then fill= or along=")
        if isinstance(value, dict) or np.ndim(value) != 1:
            raise ValueError("a lag needs one column, as in lag(tariff)")
        dim, times = self._time_axis(along)
        axis, earlier = self.listed.get_axis_num(dim), times.earlier((way or 1) * periods)
        spread = partial(np.expand_dims, axis=tuple(range(1, self.listed.ndim - axis)))
        cells = np.arange(self.rows.size).reshape(self.listed.shape).take(earlier, axis)
        cells = np.where(spread(earlier < 0), -1, cells).ravel()
        found = pd.api.extensions.take(value, cells, allow_fill=True)
        found = found if way else numbers(value) - numbers(found)
        if fill is not None:
            beyond = spread(times.is_beyond((way or 1) * periods))
            found = functions.where(np.broadcast_to(beyond, self.listed.shape).ravel(), fill, found)
        # Only a listed cell has a value, so that no mean counts the others.
        return pd.api.extensions.take(
            found, np.where(self.rows, np.arange(self.rows.size), -1), allow_fill=True
        )
