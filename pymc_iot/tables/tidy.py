"""Read tidy CSV files."""

from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError


def _names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given or [])


def _frame(path: Any) -> pd.DataFrame:
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file.")
    return pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])


def _table(frame: pd.DataFrame, column: str, by: list[str]) -> xr.DataArray:
    places = sorted({*frame["origin"], *frame["destination"]})
    table = frame.set_index([*by, "origin", "destination"])[column].astype(float).to_xarray()
    return table.reindex(origin=places, destination=places)


def read_flows(path: Any, *, value: Any = None, by: Any = None, **_: Any) -> xr.DataArray:
    """Read a table of flows."""
    frame, values = _frame(path), _names(value) or ["flow"]
    if not set(values) <= set(frame):
        raise InputError(f"{path}: choose from {list(frame)} with --value.")
    tables = [_table(frame, name, _names(by)) for name in values]
    flows = tables[0] if len(values) == 1 else xr.concat(tables, pd.Index(values, name="report"))
    return flows.rename("flow").assign_attrs(notes="", source=Path(path).name)


def read_covariates(
    path: Any, columns: Any = None, *, by: Any = None, **_: Any
) -> dict[str, xr.DataArray]:
    """Read tables of covariates."""
    frame = _frame(path)
    keys = ["origin", "destination", "flow", *_names(by)]
    names = _names(columns) or [name for name in frame if name not in keys]
    return {name: _table(frame, name, _names(by)) for name in names}


def read_graph(path: Any, *, directed: bool | None = None, **_: Any) -> nx.Graph:
    """Read an edge list."""
    return (nx.DiGraph if directed else nx.Graph)(_frame(path).iloc[:, :2].to_numpy().tolist())


def read_coordinates(path: Any, **_: Any) -> pd.DataFrame:
    """Read the places' coordinates."""
    frame = _frame(path).set_index("place").rename(columns={"longitude": "x", "latitude": "y"})
    return frame[["x", "y"]].astype(float)
