"""What costs, solvers and noise models share: they are saved with a fit, and made again from it."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm

SAVED = "saved_"


class Component:
    """One of a model's choices. Its attributes are saved as numbers and text, never as a pickle."""

    meaning: ClassVar[str] = ""

    @classmethod
    def describe(cls) -> str:
        """A phrase for the report: by default, the first line of the docstring."""
        line = inspect.cleandoc(vars(cls).get("__doc__") or "").partition("\n")[0]
        return vars(cls).get("meaning") or ("" if line.startswith(cls.__name__ + "(") else line)

    def saved_fields(self) -> dict[str, Any]:
        """What makes it again. Priors are left out: their draws are what is saved."""
        own = {} if is_shipped(type(self)) else getattr(self, "__dict__", {})
        names: list[str] = [x.name for x in fields(self)] if is_dataclass(self) else []
        return {
            x: None if x == "prior" else getattr(self, x) for x in dict.fromkeys([*names, *own])
        }

    @classmethod
    def from_saved(cls, saved: dict[str, Any], stored: xr.Dataset) -> Any:
        component = object.__new__(cls)  # Its arguments need not be its attributes.
        for name, value in saved.items():
            object.__setattr__(component, name, value)
        return component


def is_shipped(kind: type) -> bool:
    return kind.__module__.startswith("pymc_iot.")


def record(component: Component) -> dict[str, Any]:
    """The component as JSON. Its arrays become data of the model."""
    kind = type(component)
    name = kind.__name__ if is_shipped(kind) else f"{kind.__module__}:{kind.__qualname__}"
    saved = {
        field: _encoded(value, f"{kind.__name__}.{field}")
        for field, value in component.saved_fields().items()
    }
    return {"kind": name} | (saved if is_shipped(kind) else {"fields": saved})


def restore(saved: Mapping[str, Any], stored: xr.Dataset) -> Any:
    kind = _class_named(saved["kind"])
    own = {x: y for x, y in saved.items() if x != "kind"} if is_shipped(kind) else saved["fields"]
    return kind.from_saved({name: _decoded(x, stored) for name, x in own.items()}, stored)


def _descendants(kind: Any) -> Iterator[Any]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _class_named(name: str) -> Any:
    """The latest class of that name, from its own module if need be. A file imports nothing."""
    module, _, own = name.rpartition(":")
    kinds = [x for x in _descendants(Component) if is_shipped(x) != bool(module)]
    kinds = [x for x in kinds if x.__qualname__ == own]
    if len({x.__module__ for x in kinds}) > 1:
        kinds = [x for x in kinds if x.__module__ == module]
    if not kinds:
        where = f", from {module}" if module else ""
        raise InputError(f"This fit used {own}{where}. Import or define that class first.")
    return kinds[-1]


def _kept(values: np.ndarray) -> str:
    name = f"{SAVED}{sum(x.startswith(SAVED) for x in pm.modelcontext(None).named_vars)}"
    pm.Data(name, values.ravel())
    return name


def _encoded(value: Any, where: str) -> Any:
    def tagged(tag: str, *parts: Any) -> dict[str, Any]:
        return {tag: [_encoded(part, where) for part in parts]}

    match value:
        case np.generic():
            return _encoded(value.item(), where)
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [_encoded(x, where) for x in value]
        case tuple():
            return tagged("tuple", *value)
        case set() | frozenset():
            return tagged("set", *sorted(value, key=str))
        case Component():
            return {"component": [record(value)]}
        case Mapping():
            return tagged("dict", *value.items())
        case np.ndarray() if value.dtype.kind in "biuf" and value.size:
            gaps = _kept(np.isnan(value).astype("int8")) if np.isnan(value).any() else None
            numbers = np.where(np.isnan(value), 0, value).astype(float)
            return tagged("numbers", _kept(numbers), gaps, value.shape, value.dtype.name)
        case pd.Index():
            return tagged("index", value.tolist(), list(value.names))
        case np.ndarray():
            return tagged("array", value.tolist(), value.dtype.kind == "O")
        case pd.Series():
            return tagged("series", value.to_numpy(), value.index, value.name)
        case pd.DataFrame():
            plain = value.dtypes.nunique() == 1
            parts = value.to_numpy() if plain else [x.to_numpy() for _, x in value.items()]
            return tagged("frame", parts, value.index, value.columns)
        case xr.DataArray():
            coords = {x: value[x].values.tolist() for x in value.dims if x in value.coords}
            return tagged("table", value.values, coords, value.dims)
        case nx.Graph() if not value.is_multigraph():
            parts = list(value.nodes(data=True)), list(value.edges(data=True))
            return tagged("graph", value.is_directed(), *parts)
    raise InputError(
        f"{where} holds a {type(value).__name__}, which cannot be saved with a fit. Keep numbers, "
        "text, arrays, tables or graphs in attributes, and make anything else in a method."
    )


def _decoded(value: Any, stored: xr.Dataset) -> Any:
    if isinstance(value, list):
        return [_decoded(x, stored) for x in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    if tag == "component":
        return restore(parts[0], stored)
    match tag, _decoded(parts, stored):
        case "numbers", [name, gaps, shape, dtype]:
            numbers = np.where(stored[gaps].values if gaps else 0, np.nan, stored[name].values)
            return numbers.reshape(shape).astype(dtype)
        case "array", [items, mixed]:
            return np.array(items, object if mixed else None)
        case "index", [labels, names]:
            return pd.Index(labels).set_names(names)
        case "series", [values, index, name]:
            return pd.Series(values, index, name=name)
        case "frame", [values, index, columns]:
            values = dict(enumerate(values)) if isinstance(values, list) else values
            return pd.DataFrame(values, index).set_axis(columns, axis=1)
        case "table", parts:
            return xr.DataArray(*parts)
        case "graph", [directed, nodes, edges]:
            graph = nx.DiGraph() if directed else nx.Graph()
            graph.update(edges, nodes)
            return graph
        case _, parts:
            return {"tuple": tuple, "set": set, "dict": dict}[tag](parts)
