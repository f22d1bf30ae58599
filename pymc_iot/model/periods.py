"""The order and the spacing of a drift's strata, and the labels of those to come."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.table import Table
from pymc_iot.tables.labelled import natural_order
from pymc_iot.tables.messages import listing


def _dates(labels: np.ndarray) -> np.ndarray | None:
    try:
        return pd.to_datetime(labels, format="ISO8601").to_julian_date().to_numpy()
    except ValueError:
        return None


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
    if (order := natural_order(flows[drift].values)) is not None:
        flows = flows.isel({drift: order})
    return flows.transpose(*["report"] * ("report" in flows.dims), drift, ...)


def spacing(table: Table) -> np.ndarray:
    """The gaps between neighbours along the drift, where the usual gap is 1."""
    labels = table.flows[table.drift].values
    numbers = [re.search(r"\d+(\.\d+)?", str(label)) for label in labels]
    leading = np.array([float(x[0]) if x else np.nan for x in numbers])
    for times in [labels] if labels.dtype.kind in "iuf" else [_dates(labels), leading]:
        if times is not None and (gaps := np.diff(times.astype(float))).min() > 0:
            return gaps / np.quantile(gaps, 0.5, method="lower")
    return np.ones(len(labels) - 1)


def later_labels(past: np.ndarray, steps: int) -> list[Any]:
    """Numbers go on at their usual spacing, and other labels are counted from the last."""
    numbers = pd.to_numeric(pd.Series(past), errors="coerce").to_numpy()
    if np.isnan(numbers).any():
        return [f"{past[-1]}+{k}" for k in range(1, steps + 1)]
    later = numbers[-1] + np.quantile(np.diff(numbers), 0.5, method="lower") * np.arange(
        1, steps + 1
    )
    return later.tolist() if past.dtype.kind in "iuf" else [f"{x:.12g}" for x in later]
