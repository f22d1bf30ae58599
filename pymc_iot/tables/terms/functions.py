"""The operations of a formula, cell by cell. As in R, what depends on a missing value is missing.

A value is a constant or a vector: an array of floats, a `BooleanArray` or a `Categorical`.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray

from pymc_iot.tables.formats.frames import cell_text
from pymc_iot.tables.times import read_times


def is_text(value: Any) -> bool:
    return isinstance(value, str | pd.Categorical)


def numbers(value: Any) -> np.ndarray:
    """Floats, with NaN for gaps. A true condition is 1."""
    if isinstance(value, BooleanArray):
        return value.to_numpy(float, na_value=np.nan)
    if isinstance(value, dict):
        raise ValueError("a term with several columns cannot be used inside another")
    try:
        if isinstance(value, pd.Categorical):
            return np.append(np.array(value.categories, float), np.nan)[value.codes]
        return np.asarray(value, float)
    except ValueError:
        held = value.categories[0] if isinstance(value, pd.Categorical) else value
        raise ValueError(f"numbers are needed, not text such as {held!r}") from None


def _condition(truths: Any, gaps: Any) -> Any:
    if np.ndim(truths) == 0:
        return np.nan if gaps else bool(truths)
    return BooleanArray(np.asarray(truths), np.broadcast_to(gaps, np.shape(truths)).copy())


def logical(value: Any) -> Any:
    return _condition(numbers(value) != 0, np.isnan(numbers(value)))


def _ranks(left: Any, right: Any, needs_order: bool) -> list[np.ndarray]:
    """Numbers that compare as two values do, where one of them is text."""
    sides = [
        x if isinstance(x, pd.Categorical) else pd.Categorical(np.ravel(x)) for x in (left, right)
    ]
    texts = [[cell_text(level) for level in x.categories] for x in sides]
    labels = sorted({*texts[0], *texts[1]})
    ranks = dict(zip(labels, range(len(labels)), strict=True))
    if needs_order and (own := [t for t, x in zip(texts, sides, strict=True) if x.ordered]):
        if strangers := [x for x in labels if x not in own[0]]:
            raise ValueError(f"{strangers[0]!r} is not among the ordered categories")
        ranks = {label: k for k, label in enumerate(own[0])}
    elif needs_order and (times := read_times(labels, "The labels that are compared")):
        are_names = not times.is_calendar and all(x[:1].isalpha() for x in labels)
        ranks = ranks if are_names else dict(zip(labels, times.positions, strict=True))
    return [
        np.array([*map(ranks.get, t), np.nan])[x.codes] for t, x in zip(texts, sides, strict=True)
    ]


def compare(how: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Numbers compare as numbers, dates as dates, and ordered categories in their own order."""
    needs_order = how not in (operator.eq, operator.ne)
    sides = None
    if not (is_text(left) and is_text(right)):
        with suppress(ValueError):
            sides = [numbers(left), numbers(right)]
        if sides is None and (needs_order or isinstance(left, str) or isinstance(right, str)):
            raise ValueError("text cannot be compared with numbers. Put a date in quotes")
    a, b = sides or _ranks(left, right, needs_order)
    return _condition(how(a, b), np.isnan(a) | np.isnan(b))


def isin(value: Any, choices: list[Any]) -> Any:
    if not isinstance(choices, list):
        raise ValueError("a list of values is needed after 'in'")
    return reduce(operator.or_, (compare(operator.eq, value, x) for x in choices))


def where(condition: Any, yes: Any, no: Any) -> Any:
    truths = numbers(condition)
    if not (is_text(yes) or is_text(no)):
        return np.where(np.isnan(truths), np.nan, np.where(truths != 0, numbers(yes), numbers(no)))
    chosen = np.where(truths != 0, np.asarray(yes, object), np.asarray(no, object))
    return pd.Categorical(np.where(np.isnan(truths), np.nan, chosen))


def isna(value: Any) -> Any:
    return _condition(pd.isna(value), False)


def _log(value: Any, base: Any = None) -> np.ndarray:
    return np.log(numbers(value)) / (1 if base is None else np.log(numbers(base)))


def _cut(value: Any, breaks: Any, right: bool = True) -> pd.Categorical:
    if not isinstance(breaks, list):
        raise ValueError("cut needs its breaks, as in cut(km, c(0, 100, 500, Inf))")
    bands = pd.cut(numbers(value), numbers(breaks), right=right)
    ends = "({}, {}]" if right else "[{}, {})"
    return bands.rename_categories(
        [ends.format(*map(cell_text, pair)) for pair in pairwise(breaks)]
    )


def _clip(value: Any, lower: Any = None, upper: Any = None) -> np.ndarray:
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return np.clip(numbers(value), numbers(low), numbers(high))


def on_numbers(function: Any) -> Callable[..., Any]:
    """One of NumPy's ufuncs. Most keep a NaN, but not the tests, nor a power of zero."""

    def apply(*values: Any) -> Any:
        if len(values) != function.nin:
            raise ValueError(f"{function.__name__} takes {function.nin} arguments")
        found = function(*(inputs := [numbers(x) for x in values]))
        if function in (np.isnan, np.isfinite, np.fmax, np.fmin):
            return _condition(found, False) if found.dtype == bool else found
        gaps = reduce(operator.or_, map(np.isnan, inputs))
        return _condition(found, gaps) if found.dtype == bool else np.where(gaps, np.nan, found)

    return apply


def _astype(value: Any, kind: Any) -> Any:
    casts = {"int": lambda x: np.trunc(numbers(x)), "float": numbers, "bool": logical}
    return casts[kind](value)


_UFUNCS = {
    name: getattr(np, name)
    for name in [
        "log10",
        "log2",
        "log1p",
        "exp",
        "exp2",
        "expm1",
        "sqrt",
        "abs",
        "sign",
        "floor",
        "ceil",
        "sin",
        "cos",
        "tanh",
    ]
} | {"asinh": np.arcsinh, "ceiling": np.ceil, "pmin": np.minimum, "pmax": np.maximum}

METHODS: dict[str, Callable[..., Any]] = {
    "abs": on_numbers(np.abs),
    "astype": _astype,
    "between": lambda x, a, b: compare(operator.ge, x, a) & compare(operator.le, x, b),
    "clip": _clip,
    "fillna": lambda x, value: where(isna(x), value, x),
    "isin": isin,
    "isna": isna,
    "notna": lambda x: ~isna(x),
    "round": lambda x, decimals=0: np.round(numbers(x), int(decimals)),
}
"""Those of pandas' methods that are the same whatever the other rows hold."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: on_numbers(function) for name, function in _UFUNCS.items()},
    **dict.fromkeys(("log", "ln"), _log),
    **dict.fromkeys(("ifelse", "cond", "np.where"), where),
    **dict.fromkeys(("is_na", "missing"), isna),
    **dict.fromkeys(("round", "np.round"), METHODS["round"]),
    "I": lambda x: x,
    "as_integer": partial(_astype, kind="int"),
    "as_numeric": numbers,
    "c": lambda *items: [y for x in items for y in (x if isinstance(x, list) else [x])],
    "cut": _cut,
    "exp10": lambda x: 10.0 ** numbers(x),  # Formulaic's is x ** 10.
    "isin": isin,
    "np.clip": lambda x, a_min=None, a_max=None: _clip(x, a_min, a_max),
    "np.isin": isin,
}

SUMMARIES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("mean", "median", "min", "max", "sum")},
    "std": lambda x, ddof=1: np.std(x, ddof=ddof),
    "sd": lambda x: np.std(x, ddof=1),
    "quantile": np.quantile,
}
"""One number from all the rows. Their argument has no gaps."""
