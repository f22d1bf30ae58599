"""R's data frames, matrices and tables to a grid."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.tables.formats.frames import grid_from_frame, reading
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.messages import Source, option, quote, quoted

R_DATA = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\s")

type Attributes = Mapping[str, Any]


def read_r(data: bytes, name: str | int | None, source: Source) -> Grid:
    """The named data frame, matrix or array, or else the only one."""
    import rdata

    with reading("R data", source):
        parsed = rdata.parser.parse_data(data)
        _make_names_distinct(parsed.object)
        stored = rdata.conversion.convert(
            parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
        )
        objects = stored if isinstance(stored, dict) else {source.name: stored}
        tables = {str(key): item for key, item in objects.items() if _is_table(item)}
        if not tables:
            raise source.error("it is R data without a data frame or matrix. Save one in it.")
        if str(name) not in tables and (name is not None or len(tables) > 1):
            raise source.error(f"it holds {quoted(tables, 30)}. Choose one with {option('sheet')}.")
        chosen = next(iter(tables)) if name is None else str(name)
        if len(objects) > 1:
            source.note(f"Read {quote(chosen)} of {len(objects)} objects.")
        return grid_from_frame(_as_frame(tables[chosen], source), source)


def _make_names_distinct(root: Any) -> None:
    """A named list becomes a dict, which would merge two columns, or two axes, of one name."""
    waiting = [(root, "")]
    while waiting:
        node, role = waiting.pop()
        if node is None or node.info.type.name not in ("LIST", "VEC", "INT", "REAL", "LGL"):
            continue
        attributes = dict(_tagged(node.attributes))
        children = _tagged(node) if node.info.type.name == "LIST" else []
        if node.info.type.name == "VEC":
            children = [("", child) for child in node.value]
            names = attributes["names"].value if "names" in attributes else []
            texts = [name.value for name in names if name.info.type.name == "CHAR"]
            for k, text in enumerate(texts):
                if role == "dimnames" and (not text or texts.count(text) > 1):
                    names[k].value = b"dim_%d" % k
                elif text in texts[:k]:  # Spaces are cleaned away, so the names are alike again.
                    names[k].value = (text or b"") + b" " * k
        waiting += [(child, tag) for tag, child in (*attributes.items(), *children)]


def _tagged(node: Any) -> list[tuple[str, Any]]:
    """The items of one of R's pair lists, with their names."""
    found = []
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag and (node.tag.referenced_object or node.tag)
        found.append((symbol.value.value.decode("latin-1") if symbol else "", node.value[0]))
        node = node.value[1]
    return found


def _integer64(stored: Any, _: Attributes) -> Any:
    """The bits of each double are those of an integer, and the smallest integer is NA."""
    whole = np.asarray(stored).view(np.int64)
    is_gap = whole == np.iinfo(np.int64).min
    if whole.ndim == 1:
        return pd.arrays.IntegerArray(whole, is_gap)
    return xr.DataArray(stored).copy(data=np.where(is_gap, np.nan, whole))


def _days(stored: Any, _: Attributes) -> pd.DatetimeIndex:
    days = np.floor(np.ma.filled(stored.astype(float), np.nan))
    return pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[s]"))


def _moments(stored: Any, attributes: Attributes) -> pd.DatetimeIndex:
    """By the clock of the column's own time zone, or else by UTC."""
    seconds = np.ma.filled(stored.astype(float), np.nan).astype("datetime64[s]")
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.DatetimeIndex(seconds, tz="UTC").tz_convert(zone).tz_localize(None)


def _months(stored: Any, _: Attributes) -> pd.DatetimeIndex:
    """The zoo package counts months and quarters in fractions of a year."""
    months = np.round(12 * (np.asarray(stored) - 1970))
    return pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[s]"))


def _flat_table(stored: Any, attributes: Attributes) -> xr.DataArray:
    axes = [*attributes["row.vars"].values(), *attributes["col.vars"].values()]
    names = [*attributes["row.vars"], *attributes["col.vars"]]
    names = [name.strip() or f"dim_{k}" for k, name in enumerate(names)]
    values = np.ma.filled(stored.astype(float), np.nan).reshape([len(axis) for axis in axes])
    return xr.DataArray(values, list(zip(names, axes, strict=True)))


_CLASSES: dict[str | bytes, Any] = {
    "integer64": _integer64,
    "Date": _days,
    "POSIXct": _moments,
    "yearmon": _months,
    "yearqtr": _months,
    "ftable": _flat_table,
}


def _is_table(item: Any) -> bool:
    return isinstance(item, pd.DataFrame | xr.DataArray | np.ndarray) and item.ndim > 1


def _as_frame(item: Any, source: Source) -> pd.DataFrame:
    if isinstance(item, pd.DataFrame):
        return item
    if not isinstance(item, xr.DataArray):
        item = xr.DataArray(item)
    numbered = {d: np.arange(1, n + 1) for d, n in item.sizes.items() if d not in item.coords}
    item = item.assign_coords(numbered)
    labelled = item.isel({dim: labels.notna() for dim, labels in item.indexes.items()})
    if labelled.size < item.size:  # as from table(useNA = "ifany")
        source.note("Set aside the cells whose row, column or stratum is NA.")
        item = labelled
    if item.ndim > 2:
        return item.to_series().rename("value").reset_index()
    rows, columns = (None if re.fullmatch(r"dim_\d", str(dim)) else dim for dim in item.dims)
    return item.to_pandas().rename_axis(index=rows, columns=columns)
