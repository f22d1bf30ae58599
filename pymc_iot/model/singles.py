"""The numbers who stayed unmatched, put beside a table of matches."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.gravity.effects import normal_matrix, without_effects
from pymc_iot.model.lazy import pm
from pymc_iot.tables.labelled import PLACE_DIMS
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pymc_iot.model.table import Table

logger = logging.getLogger(__name__)

VARIABLES = tuple(f"{dim}_unmatched" for dim in PLACE_DIMS)
"""The model's expected numbers of unmatched agents."""
_STORED = tuple(f"{name}_table" for name in VARIABLES)


@dataclass(frozen=True, eq=False)
class Singles:
    """`values` has the shape ([strata], origins + destinations), and NaN where not observed."""

    values: np.ndarray
    origins: int

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def counted(self) -> np.ndarray:
        return np.nan_to_num(self.values)

    def sides(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, [self.origins], axis=-1)

    def names(self, table: Table) -> np.ndarray:
        """Labels such as ``origin 25`` or ``1970|origin 25``, shaped like `values`."""
        types = [f"{dim} {x}" for dim in PLACE_DIMS for x in table.flows[dim].values]
        labels = product(*(table.flows[dim].values.astype(str) for dim in table.strata), types)
        return np.reshape(["|".join(x) for x in labels], self.values.shape)

    def refuse(self, table: Table, wrong: np.ndarray, remedy: str) -> None:
        if wrong.any():
            name, value = self.names(table)[wrong][0], self.values[wrong][0]
            raise InputError(f"The number unmatched for {name} is {value:g}. {remedy}")

    def free_rank(self, cells: np.ndarray, stratum: tuple[int, ...]) -> int:
        """How many unobserved numbers of singles these cells must be spent on."""
        if not (free := ~self.seen[stratum]).any():
            return 0
        return int(np.linalg.matrix_rank(normal_matrix(cells)[np.ix_(free, free)]))

    def visible(self, cost: np.ndarray, cells: np.ndarray, stratum: tuple[int, ...]) -> np.ndarray:
        """Costs less what unobserved singles could stand in for. Leading axes are batches."""
        free = ~self.seen[stratum]
        return without_effects(cost, cells, free) if free.any() else cost

    def record(self, table: Table) -> None:
        sides = self.sides(np.nan_to_num(self.values, nan=-1))
        for name, dim, values in zip(_STORED, PLACE_DIMS, sides, strict=True):
            pm.Data(name, values, dims=(*table.strata, dim))

    @classmethod
    def restore(cls, stored: xr.Dataset) -> Singles | None:
        if _STORED[0] not in stored:
            return None
        values = np.concatenate([stored[name].values for name in _STORED], axis=-1)
        return cls(np.where(values < 0, np.nan, values), stored.sizes["origin"])


def _as_series(given: Any, dims: tuple[str, ...]) -> pd.Series:
    what = f"unmatched, for the {dims[-1]}s,"
    if isinstance(given, xr.DataArray) and given.ndim:
        given = given.to_series()
    if not isinstance(given, pd.Series | Mapping):
        raise InputError(f"{what} must be a Series by label, not a {type(given).__name__}.")
    series = pd.Series(given)
    if series.index.nlevels != len(dims):
        raise InputError(f"{what} must be labelled by {' and '.join(dims)}.")
    if len(dims) > 1 and set(dims[:-1]) <= set(series.index.names):
        order = [series.index.names.index(dim) for dim in dims[:-1]]
        series = series.reorder_levels(order + [k for k in range(len(dims)) if k not in order])
    try:
        return series.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers, with NaN for gaps: {error}.") from None


def _key(labels: Any) -> str:
    labels = labels if isinstance(labels, tuple) else [labels]
    return "|".join(str(x).removesuffix(".0") for x in labels)


def _side(given: Any, dim: str, table: Table) -> np.ndarray:
    dims, what = (*table.strata, dim), f"unmatched, for the {dim}s,"
    series = _as_series(given, dims)
    series.index = pd.Index([_key(x) for x in series.index])
    if len(twice := series.index[series.index.duplicated()]):
        raise InputError(f"{what} lists {listing(twice.unique())} twice. Keep one.")
    wanted = pd.Index([_key(x) for x in product(*(table.flows[d].values for d in dims))])
    if len(lacking := wanted.difference(series.index, sort=False)):
        raise InputError(
            f"{what} lacks {listing(lacking)}; it has {listing(series.index) or 'nothing'}. Give "
            "the origins' numbers first, with the table's labels, and NaN for any not observed."
        )
    if len(extra := series.index.difference(wanted, sort=False)):
        logger.warning("Leaving out the unmatched of %s: no such %s.", listing(extra), dim)
    return series[wanted].to_numpy().reshape([table.flows.sizes[d] for d in dims])


def existing_types(flows: xr.DataArray, unmatched: Any) -> xr.DataArray:
    """The table less the empty types that the readers add to give both sides the same labels."""
    if not isinstance(unmatched, tuple | list) or len(unmatched) != 2:
        raise InputError(
            "unmatched must be a pair of Series by label, for the origins and the destinations, "
            "such as (single_men, single_women)."
        )
    strata = [str(dim) for dim in flows.dims[:-2] if dim != "report"]
    for given, dim in zip(unmatched, PLACE_DIMS, strict=True):
        index = _as_series(given, (*strata, dim)).index.get_level_values(-1)
        exists = np.isin(list(map(_key, flows[dim].values)), list(map(_key, index)))
        exists |= (flows > 0).any([x for x in flows.dims if x != dim]).values
        if not exists.all():
            absent = listing(flows[dim].values[~exists])
            logger.info("Leaving out the %ss %s, with neither matches nor singles.", dim, absent)
            flows = flows.isel({dim: exists})
    return flows


def singles_of(unmatched: Any, table: Table) -> Singles:
    """The argument ``unmatched`` of `build_model`, in the table's order."""
    sides = [_side(x, dim, table) for x, dim in zip(unmatched, PLACE_DIMS, strict=True)]
    singles = Singles(np.concatenate(sides, axis=-1), len(table.origins))
    singles.refuse(
        table,
        np.isinf(singles.values) | (singles.values < 0),
        "It must be finite and not negative; use NaN for one that was not observed.",
    )
    for dim, side in zip(PLACE_DIMS, sides, strict=True):
        if not (side > 0).any():
            raise InputError(
                f"unmatched has nobody among the {dim}s, so it cannot show what a match is worth. "
                "Give both sides' numbers, or leave it out."
            )
    return singles
