"""Tables already in memory, brought to the form that the readers give."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.checks.arrays import totals_in
from pymc_iot.tables.checks.codes import refuse_undeclared_codes
from pymc_iot.tables.checks.dense import RANGE
from pymc_iot.tables.checks.margins import MARGINS, SUMMED
from pymc_iot.tables.checks.table import only_quantity, places_of
from pymc_iot.tables.covariates import read_covariates
from pymc_iot.tables.flows import flows_from
from pymc_iot.tables.formats.files import FRAME
from pymc_iot.tables.messages import Source, listing, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.pairs import frame_matrix
from pymc_iot.tables.text.direction import OTHER_END
from pymc_iot.tables.times import natural_order as natural_order

PLACE_DIMS = ("origin", "destination")

MOST_COPIED = 1_000_000
"""A larger table of floats is used where it lies."""

_TEXT_REMEDY = (
    "{what} must hold numbers, with NaN for gaps. For categories, use "
    'LinearCost.from_formula("C({name})", frame), where frame has a row for each pair.'
)


def cell_name(table: xr.DataArray, index: Iterable[int]) -> str:
    """A cell's label, such as ``DE->PL`` or ``sender|2010|DE->PL``."""
    *rest, origin, destination = (
        str(table[dim].values[i]) for dim, i in zip(table.dims, index, strict=True)
    )
    return "|".join([*rest, f"{origin}->{destination}"])


def _from_frame(frame: pd.DataFrame, what: str, flows: bool) -> xr.DataArray:
    """The frame, through the readers' checks. A matrix keeps its own shape and order."""
    source, options = Source(what), Options(flows=flows)
    try:
        if (matrix := frame_matrix(frame, options, source)) is not None:
            totals = list(totals_in(matrix, set(), options, source))
            kept = {dim: ~matrix[dim].isin(totals).values for dim in PLACE_DIMS}
            table = matrix.isel(kept) if totals else matrix
            if flows:
                refuse_undeclared_codes(table, options, source)
                origins, destinations = map(set, places_of(table))
                if 0 < len(lone := origins ^ destinations) <= len(origins & destinations):
                    source.note(f"Rows are not the same places as columns: {quoted(sorted(lone))}.")
            table = only_quantity(table, 0)
        elif flows:
            table = flows_from(frame, Options(may_be_blank=True))
        else:
            table = _one_covariate(frame, what)
    except InputError as error:
        reader = "read_flows" if flows else "read_covariates"
        problem = str(error).replace(FRAME, what, 1)
        hint = f" Options go to {reader}, which takes this DataFrame: a matrix or a list of pairs."
        raise InputError(problem + hint * ("--" in problem)) from None
    source.notes += table.attrs.get("notes", "").splitlines()
    source.log()
    return table.assign_attrs(notes="\n".join(source.notes), source=FRAME)


def _one_covariate(frame: pd.DataFrame, what: str) -> xr.DataArray:
    name = what.removeprefix("The covariate ")
    try:
        found = read_covariates(frame, name if name in frame.columns else None)
    except InputError:
        if not any(dtype.kind in "biuf" for dtype in frame.dtypes):
            raise InputError(_TEXT_REMEDY.format(what=what, name=name)) from None
        raise
    if any(key.startswith(f"{name}[T.") for key in found):
        raise InputError(_TEXT_REMEDY.format(what=what, name=name))
    if len(found) > 1:
        raise InputError(
            f"{what} is a list of pairs with the columns {listing(found)}. Keep one, or pass "
            "read_covariates(frame) for all of them."
        )
    return next(iter(found.values()))


def _as_data_array(table: Any, what: str, flows: bool) -> xr.DataArray:
    if isinstance(table, xr.DataArray):
        return table
    if isinstance(table, pd.Series) and table.index.nlevels > 1:
        table = table.to_frame("value")
    if isinstance(table, pd.DataFrame):
        return _from_frame(table, what, flows)
    if isinstance(table, np.ma.MaskedArray):
        table = np.ma.filled(table.astype(float), np.nan)
    if np.ndim(table) != 2:
        raise InputError(
            f"{what} must be a matrix, or a DataArray with dimensions origin and destination. "
            "Read a file with read_flows."
        )
    return xr.DataArray(np.asarray(table), dims=PLACE_DIMS)


def _check_margins(flows: xr.DataArray, what: str) -> None:
    """Coordinates come through a selection or a renaming, after which a total is another's."""
    for name in MARGINS.keys() & flows.coords.keys():
        other = OTHER_END[MARGINS[name]]
        size = flows.sizes[other]
        if other in flows[name].dims or flows[name].attrs.get(SUMMED, size) != size:
            raise InputError(
                f"The {other}s of {what} have changed since its {name} were read, so those no "
                "longer hold. Leave places out with read_flows(drop=), or forget the totals with "
                f".drop_vars({name!r})."
            )


def with_labels(array: xr.DataArray, dim: Hashable, labels: np.ndarray) -> xr.DataArray:
    """The array with these labels on a dim. It often has them, and assigning them is slow."""
    own = array.coords.variables.get(dim)
    is_alike = own is not None and own.dtype == labels.dtype and not own.attrs
    if is_alike and np.array_equal(own, labels):
        return array
    return array.assign_coords({dim: labels})


def labelled(table: Any, what: str, *, flows: bool | None = None) -> xr.DataArray:
    """A float DataArray with dims ([report], strata..., origin, destination) and text places.

    `what` names the table in messages. Only `flows` have totals; by default that is the table
    called "flows". They keep the ranges and the totals that `read_flows` gives as coordinates.
    """
    flows = what == "flows" if flows is None else flows
    array = _as_data_array(table, what, flows)
    if not set(PLACE_DIMS) <= set(array.dims):
        raise InputError(
            f"{what} has dimensions {listing(array.dims)}. Rename two of them to origin and "
            "destination, so that the direction is certain."
        )
    first = ["report"] if "report" in array.dims else []
    kept = {*array.indexes, *((*RANGE, *MARGINS) if flows else ())}
    array = array.drop_vars(array.coords.keys() - kept).transpose(*first, ..., *PLACE_DIMS)
    _check_margins(array, what)
    try:
        array = array.astype(np.float64, copy=array.size <= MOST_COPIED)
    except (TypeError, ValueError) as error:
        if not flows:
            name = what.removeprefix("The covariate ")
            raise InputError(_TEXT_REMEDY.format(what=what, name=name)) from None
        raise InputError(f"{what} must hold numbers, with NaN for gaps: {error}.") from None
    texts = {dim: [str(label) for label in array.get_index(dim).tolist()] for dim in array.dims}
    places = {label for dim in PLACE_DIMS for label in texts[dim]}
    for dim in array.dims:
        labels = array[dim].values
        if dim in (*PLACE_DIMS, "report") or labels.dtype.kind not in "iuf":
            labels = np.array(texts[dim], dtype=str)
        if dim in PLACE_DIMS:  # 1.0 at one end is the 1 at the other
            whole = [label.removesuffix(".0") for label in labels.tolist()]
            is_respelled = np.array([short in places for short in whole], bool)
            labels = (
                np.where(is_respelled & ~np.isin(whole, labels), whole, labels) if whole else labels
            )
        array = with_labels(array, dim, labels)
        if not (index := array.get_index(dim)).is_unique:
            repeated = listing(index[index.duplicated()])
            raise InputError(f"{what} lists {dim} {repeated} twice. Merge or rename them.")
    return array
