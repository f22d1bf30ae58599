"""Totals and coarse tables, as sums of a table's cells."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.table import Table
from pymc_iot.tables.labelled import PLACE_DIMS, labelled
from pymc_iot.tables.messages import listing

TOTALS = {"outflows": ("origin", "outflow of"), "inflows": ("destination", "inflow to")}


class Partition(NamedTuple):
    """Sums that share no cell."""

    argument: str
    of_cell: np.ndarray
    """The number of each cell's sum, shaped like the plan."""
    values: np.ndarray
    """NaN where a sum is not known."""
    names: list[str]

    def summed(self, cells: np.ndarray) -> np.ndarray:
        weights = np.broadcast_to(cells, self.of_cell.shape).ravel()
        return np.bincount(self.of_cell.ravel(), weights, len(self.values))


def _partition(
    argument: str,
    table: Table,
    values: xr.DataArray,
    positions: Mapping[str, np.ndarray],
    noun: str,
) -> Partition:
    """`positions` has, for each dim of `values`, where each of the table's labels falls on it."""
    numbers = xr.DataArray(np.arange(values.size).reshape(values.shape), dims=values.dims)
    numbers = numbers.isel({x: xr.DataArray(y, dims=x) for x, y in positions.items()})
    others = {x: table.flows.sizes[x] for x in table.plan_dims if x not in values.dims}
    places = sum(x in PLACE_DIMS for x in values.dims)
    names = [
        f"{noun} {'->'.join(x[-places:])}" + f" in {', '.join(x[:-places])}" * (len(x) > places)
        for x in product(*(values[dim].values.astype(str) for dim in values.dims))
    ]
    for k in np.flatnonzero(np.isinf(flat := values.values.ravel()) | (flat < 0)):
        raise InputError(
            f"In {argument}, the {names[k]} is {flat[k]:g}. Give a number that is not negative, or "
            "leave it out."
        )
    of_cell = numbers.expand_dims(others).transpose(*table.plan_dims).values
    return Partition(argument, of_cell, flat, names)


def of_totals(argument: str, given: Any, table: Table, refuse_blanks: bool = False) -> Partition:
    """From ``outflows`` or ``inflows``, as `build_model` and `predict` take them."""
    dim, noun = TOTALS[argument]
    dims = (*table.strata, dim)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if "report" in getattr(given, "dims", ()):
        raise InputError(
            f"Each report has its own {argument}, and known totals must be those of the true "
            f"flows. Give one set as {argument}=, or read one report."
        )
    if isinstance(given, xr.DataArray) and given.ndim:
        scalars = [x for x in table.strata if x in given.coords and x not in given.dims]
        given = given.expand_dims(scalars).to_series()
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{argument} must give totals by place, such as {{'DE': 50_000}}.")
    series = pd.Series(given)
    if series.index.nlevels != len(dims):
        raise InputError(f"Label each of the {argument} by {' and '.join(dims)}.")
    numbers = pd.to_numeric(series, errors="coerce")
    for label, value in series[numbers.isna() & (series.notna() | refuse_blanks)].items():
        raise InputError(
            f"{argument} has {value!r} for {label}. Give a number that is not negative, or leave "
            "the place out."
        )
    values = table.by_place(numbers, dim, argument, only_known=True)
    array = xr.DataArray(values, {x: table.flows[x].values for x in dims}, dims)
    return _partition(argument, table, array, {}, noun)


def _of_blocks(groups: Any, coarse: Any, table: Table) -> Partition:
    is_by_dim = isinstance(groups, Mapping) and all(
        isinstance(x, Mapping | pd.Series) for x in groups.values()
    )
    mappings = dict(groups) if is_by_dim else dict.fromkeys(PLACE_DIMS, groups)
    coarse = labelled(coarse, "The coarse table of blocks")
    if extra := [x for x in (*coarse.dims, *mappings) if x not in table.plan_dims]:
        raise InputError(f"blocks varies by {listing(extra)}, which is not a stratum of the flows.")
    positions = {}
    for dim in map(str, coarse.dims):
        labels = table.flows[dim].values.astype(str).tolist()
        if (mapping := mappings.get(dim)) is not None:
            known = {str(x): str(y) for x, y in mapping.items() if not pd.isna(y)}
            if lacking := [x for x in labels if x not in known]:
                raise InputError(f"blocks has no group for {listing(lacking)}. Give each one.")
            labels = [known[x] for x in labels]
        coarse[dim] = coarse[dim].astype(str)
        filled = coarse.notnull().any([x for x in coarse.dims if x != dim])
        if unknown := [x for x in coarse[dim].values[filled.values] if x not in labels]:
            raise InputError(
                f"The coarse table of blocks has the {dim} {listing(unknown)}, to which nothing in "
                f"the flows belongs. They have {listing(dict.fromkeys(labels), 12)}."
            )
        coarse = coarse.reindex({dim: list(dict.fromkeys(labels))})
        positions[dim] = coarse.indexes[dim].get_indexer(pd.Index(labels))
    return _partition("blocks", table, coarse, positions, "block")


def partitions(table: Table, outflows: Any, inflows: Any, blocks: Any) -> Iterator[Partition]:
    """From the arguments of `build_model`."""
    for argument, given in zip(TOTALS, (outflows, inflows), strict=True):
        if given is not None:
            yield of_totals(argument, given, table)
    is_several = isinstance(blocks, list) and all(isinstance(x, tuple) for x in blocks)
    for pair in blocks if is_several else [blocks] * (blocks is not None):
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and isinstance(pair[0], Mapping | pd.Series | None)):
            raise InputError(
                "blocks must be a pair: a Series with each place's group, and a table of the flows "
                "between groups. For the same places in coarser strata, the first is None."
            )
        yield _of_blocks(pair[0], pair[1], table)
