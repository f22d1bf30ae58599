"""Tables already in memory, brought to the form that the readers give."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.messages import listing

PLACE_DIMS = ("origin", "destination")

_NUMBERED = re.compile(
    r"(?P<before>\D*?)(?P<number>(?:(?<![^\s(\[])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?P<after>.*)"
)
_BELOW = re.compile(r"[<≤]=?|-inf|(?<![a-z])(?:under|below|less than|up to|lt|le)(?![a-z])")
_ABOVE = re.compile(r"[>≥]=?|(?<![a-z])(?:over|above|more than|gt|ge)(?![a-z])")


def natural_order(labels: Iterable[object]) -> np.ndarray | None:
    """The positions that sort labels such as ``10``, ``5-9``, ``<5``, ``85+`` or ``age 10``.

    None unless each label has its own number, after the same words.
    """
    keys, prefixes = [], set()
    for label in labels:
        text = str(label).strip().casefold()
        text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text)
        if not (parts := _NUMBERED.fullmatch(text)):
            return None
        before = parts["before"]
        side = -1 if _BELOW.search(before) else 1 if _ABOVE.search(before) else 0
        prefix = re.sub(r"[\W_]", "", _ABOVE.sub("", _BELOW.sub("", before)))
        if prefix or not side:  # "under 5" may stand beside "age 5-9"
            prefixes.add(prefix)
        later = re.findall(r"\d+(?:\.\d+)?", parts["after"])
        keys.append((float(parts["number"]), side, *map(float, later)))
    if len(prefixes) > 1 or len(set(keys)) < len(keys):
        return None
    # In "Q1 2020" and "01/2020" the first number is not the one that counts most.
    if len({key[-1] for key in keys if len(key) > 2 and key[0] <= 53 and key[-1] >= 1800}) > 1:
        if any(len(key) != 3 for key in keys):
            return None
        keys = [key[::-1] for key in keys]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def cell_name(table: xr.DataArray, index: Iterable[int]) -> str:
    """A cell's label, such as ``DE->PL`` or ``sender|2010|DE->PL``."""
    *rest, origin, destination = (
        str(table[dim].values[i]) for dim, i in zip(table.dims, index, strict=True)
    )
    return "|".join([*rest, f"{origin}->{destination}"])


def _as_data_array(table: Any, what: str) -> xr.DataArray:
    if isinstance(table, xr.DataArray):
        return table
    if isinstance(table, pd.DataFrame):
        flipped = (table.index.name, table.columns.name) == PLACE_DIMS[::-1]
        table = table.T if flipped else table
        if table.index.nlevels > 1 or table.columns.nlevels > 1:
            raise InputError(f"{what}: give strata and reports as dimensions of a DataArray.")
        if {str(column).lower() for column in table.columns} >= set(PLACE_DIMS):
            raise InputError(
                f"{what}: this DataFrame lists pairs, but a matrix is needed. "
                "Use frame.pivot(index='origin', columns='destination', values=...)."
            )
        labels = {"origin": list(table.index), "destination": list(table.columns)}
        return xr.DataArray(np.where(table.isna(), np.nan, table.to_numpy()), labels, PLACE_DIMS)
    if isinstance(table, np.ma.MaskedArray):
        table = np.ma.filled(table.astype(float), np.nan)
    if np.ndim(table) != 2:
        raise InputError(
            f"{what} must be a matrix, or a DataArray with dimensions origin and destination. "
            "Read a file with read_flows."
        )
    return xr.DataArray(np.asarray(table), dims=PLACE_DIMS)


def labelled(table: Any, what: str) -> xr.DataArray:
    """A float DataArray with dims ([report], strata..., origin, destination) and text places."""
    array = _as_data_array(table, what)
    if not set(PLACE_DIMS) <= set(array.dims):
        raise InputError(
            f"{what} has dimensions {listing(array.dims)}. Rename two of them to origin and "
            "destination, so that the direction is certain."
        )
    first = ["report"] if "report" in array.dims else []
    array = array.reset_coords(drop=True).transpose(*first, ..., *PLACE_DIMS)
    try:
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers, with NaN for gaps: {error}.") from None
    for dim in array.dims:
        labels = array[dim].values
        if dim in (*PLACE_DIMS, "report") or labels.dtype.kind not in "iuf":
            labels = np.array([str(label) for label in array.get_index(dim)], dtype=str)
        array = array.assign_coords({dim: labels})
        repeated = array.get_index(dim)[array.get_index(dim).duplicated()]
        if len(repeated):
            raise InputError(f"{what} lists {dim} {listing(repeated)} twice. Merge or rename them.")
    return array
