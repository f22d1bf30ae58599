"""The order and the spacing of a drift's strata, and the labels of those to come."""

import logging
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.table import Table
from pymc_iot.tables.messages import listing
from pymc_iot.tables.times import Times, read_times

logger = logging.getLogger(__name__)


def in_order(flows: xr.DataArray, drift: str) -> xr.DataArray:
    """The table with the drift as its first stratum, sorted if its labels have an order."""
    strata = [str(dim) for dim in flows.dims[:-2] if dim != "report"]
    if drift not in strata:
        raise InputError(
            f"drift must name a stratum of the flows ({listing(strata) or 'they have none'}), not "
            f"{drift!r}. Read the file with by={drift!r} (--by {drift})."
        )
    if flows.sizes[drift] < 2:
        raise InputError(f"A drift needs at least two values of {drift}. Leave it out.")
    labels = flows[drift].values
    if (times := read_times(labels, f"The labels of {drift}")) is not None:
        flows = flows.isel({drift: times.order})
    else:
        logger.warning(
            "The labels of %s are not numbers or dates, so the drift takes even steps in the "
            "table's order: %s.",
            drift,
            listing(labels, 12),
        )
    return flows.transpose(*["report"] * ("report" in flows.dims), drift, ...)


def _as_ordered(labels: np.ndarray) -> Times | None:
    """The times of a drift. A saved fit may have labels that a new one would refuse or sort."""
    with suppress(InputError):
        if (times := read_times(labels, "")) and np.diff(times.positions).min() > 0:
            return times
    return None


def spacing(table: Table) -> np.ndarray:
    """The gaps between neighbours along the drift, where the usual gap is 1."""
    labels = table.flows[table.drift].values
    times = _as_ordered(labels)
    return np.ones(len(labels) - 1) if times is None else times.gaps / times.usual_gap


def later_labels(past: np.ndarray, steps: int) -> list[Any]:
    """Numbers and dates go on at their usual spacing. Other labels are counted from the last."""
    ahead, is_numeric = np.arange(1, steps + 1), past.dtype.kind in "iuf"
    if (times := _as_ordered(past)) and times.spell:
        labels = [times.spell(round(x)) for x in times.positions[-1] + times.usual_gap * ahead]
        return np.array(labels).astype(past.dtype).tolist() if is_numeric else labels
    numbers = pd.to_numeric(pd.Series(past), errors="coerce").to_numpy()
    if np.isnan(numbers).any() or (times and times.is_calendar):
        return [f"{past[-1]}+{k}" for k in ahead]
    later = numbers[-1] + np.quantile(np.diff(numbers), 0.5, method="lower") * ahead
    return later.tolist() if is_numeric else [f"{x:.12g}" for x in later]
