"""Open Matrix (OMX) files: HDF5 with matrices under ``data`` and zone labels under ``lookup``."""

import io
from itertools import product
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.checks.dense import QUANTITY, check_size, labelled_array
from pymc_iot.tables.layouts.entries import default_values, find_name
from pymc_iot.tables.layouts.numbers import is_code
from pymc_iot.tables.messages import Source, counted, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import clean


def is_hdf5(data: bytes) -> bool:
    return data.startswith(b"\x89HDF\r\n\x1a\n")


def read_omx(data: bytes, source: Source, options: Options) -> xr.DataArray:
    """The chosen matrices by quantity, origin and destination."""
    import h5py  # slow to import, and seldom needed

    if options.flows and (options.by or options.where):
        raise source.error(f"an OMX file has no columns for {option('by')} or {option('where')}.")
    try:
        with h5py.File(io.BytesIO(data)) as file:
            matrices = _choose(_stored(file, "data", 2), source, options)
            height, width = next(iter(matrices.values())).shape
            check_size(
                {QUANTITY: matrices, "origin": range(height), "destination": range(width)}, source
            )
            lookups = _stored(file, "lookup", 1)
            origins = _zones(lookups, height, options.origin, source)
            destinations = _zones(lookups, width, options.destination or options.origin, source)
            values = np.stack([_values(matrix, source) for matrix in matrices.values()])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise source.error(f"it cannot be read as OMX ({error}). Export it again.") from None
    if options.rows == "destination":
        values, origins, destinations = values.swapaxes(1, 2), destinations, origins
    axes = {QUANTITY: list(matrices), "origin": origins, "destination": destinations}
    return labelled_array(values, axes)


def _stored(file: Any, group: str, ndim: int) -> dict[str, Any]:
    """A group's arrays, leaving out any whose contents are in another file."""
    import h5py

    def is_inside(parent: Any, name: str) -> bool:
        return isinstance(parent.get(name, getlink=True), h5py.HardLink)

    if not is_inside(file, group) or not isinstance(file[group], h5py.Group):
        return {}
    items = {name: file[group][name] for name in file[group] if is_inside(file[group], name)}
    return {
        name: item
        for name, item in items.items()
        if isinstance(item, h5py.Dataset)
        and item.ndim == ndim
        and not (item.external or item.is_virtual)
    }


def _choose(matrices: dict[str, Any], source: Source, options: Options) -> dict[str, Any]:
    names = list(matrices)
    if not names:
        raise source.error("it is an HDF5 file without OMX matrices. Give a table of flows.")
    asked = options.value or (() if options.sheet is None else (str(options.sheet),))
    chosen = {}
    for name in asked or default_values(names, options, source):
        if len(found := find_name(name, names)) != 1:
            raise source.error(
                f"there is no matrix {name!r}. Give {option('value')} one of {quoted(names, 30)}."
            )
        chosen[name] = matrices[names[found[0]]]
    if len({matrix.shape for matrix in chosen.values()}) > 1:
        raise source.error(f"the matrices {quoted(chosen)} differ in shape. Read one at a time.")
    return chosen


def _values(matrix: Any, source: Source) -> np.ndarray:
    values = np.array(matrix, dtype=np.float64)
    for name in ("NA", "_FillValue"):
        codes = np.ravel(matrix.attrs.get(name, matrix.file.attrs.get(name, [])))
        if (marked := is_code(values, codes)).any():
            values[marked] = np.nan
            source.note(
                f"In {counted(marked.sum(), 'cell')}, the file's code means 'not observed'."
            )
    return values


def _zones(lookups: dict[str, Any], size: int, asked: str | None, source: Source) -> list[str]:
    fitting = {
        name: [
            clean(z.decode() if isinstance(z, bytes) else str(z).removesuffix(".0"))
            for z in zones[:]
        ]
        for name, zones in lookups.items()
        if len(zones) == size
    }
    # A lookup that repeats labels groups zones into districts.
    usable = {name: zones for name, zones in fitting.items() if len(set(zones)) == size}
    if asked is not None and asked not in usable:
        raise source.error(f"{asked!r} is not a lookup of zones. Those are: {quoted(usable)}.")
    if not usable:
        source.note("No lookup labels the zones, so they are numbered from 1.")
        return [str(zone + 1) for zone in range(size)]
    name = asked or next(iter(usable))
    if len(usable) > 1:
        source.note(
            f"Labels are from {quote(name)}; {option('origin')} chooses from {quoted(usable)}."
        )
    return usable[name]


def write_omx(frame: pd.DataFrame, target: IO[bytes]) -> None:
    """Write a matrix for each column in each stratum, named like ``flow`` or ``flow_2010``.

    The frame's index ends with origin and destination. A pair that has no row is NaN.
    """
    import h5py

    ends = [frame.index.get_level_values(x) for x in ("origin", "destination")]
    origins, destinations = (x.unique() for x in ends)
    lookups = {"origin": origins, "destination": destinations}
    if set(origins) == set(destinations):
        destinations, lookups = origins, {"zone": origins}
    rows, columns = origins.get_indexer(ends[0]), destinations.get_indexer(ends[1])
    strata = list(frame.index.names[:-2])
    groups = frame.groupby(strata, sort=False).indices if strata else {(): slice(None)}
    with h5py.File(target, "w") as file:
        shape = len(origins), len(destinations)
        file.attrs["OMX_VERSION"], file.attrs["SHAPE"] = np.bytes_("0.2"), np.array(shape, "int32")
        for name, zones in lookups.items():
            # Of fixed length, since PyTables, on which most readers are built, takes no other text.
            file[f"lookup/{name}"] = np.array([str(x).encode() for x in zones])
        for (key, at), column in product(groups.items(), frame.columns):
            labels = [column, *(key if isinstance(key, tuple) else [key])]
            name = "data/" + "_".join(map(str, labels)).replace("/", "-")
            if name in file:
                raise InputError(f"Two matrices would be named {name[5:]}. Write .csv instead.")
            matrix = np.full(shape, np.nan)
            matrix[rows[at], columns[at]] = frame[column].to_numpy()[at]
            file.create_dataset(name, data=matrix, compression="gzip", compression_opts=1)
