"""One complete table with intervals, from a table with gaps or from conflicting reports."""

import numpy as np
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.table import Table
from pymc_iot.results.filling import affordable_draws, filled
from pymc_iot.results.fit import Fit, Result
from pymc_iot.results.tables import tables_of
from pymc_iot.waiting import announced

MOST_VALUES = 20_000_000
"""Large tables use fewer draws, to keep within this many numbers."""


@announced("Estimating the true flows.")
def harmonise(idata: Result, prob: float = 0.9, random_seed: int | None = 0) -> xr.Dataset:
    """Estimate the true table, cell by cell.

    With several reports, each cell is the true flow that they share, at the level of the anchor
    report. With one, observed cells stay as they are, and each gap gets the posterior predictive
    distribution of what would have been recorded there. Each keeps to any bounds, and the means add
    up to any known totals and blocks. Medians do not add up.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    prob : float, default 0.9
        The probability within the equal-tailed intervals.
    random_seed : int, default 0
        Seeds the noise drawn for gaps.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``median``, ``lower`` and ``upper`` in the data's units, and ``reports``, the
        number of observations of the cell. An excluded diagonal is NaN.

    Examples
    --------
    >>> cell = iot.harmonise(idata).sel(origin="PL", destination="DE")
    >>> bool(cell["lower"] < cell["median"] < cell["upper"]), int(cell["reports"])
    (True, 2)
    """
    if not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, not {prob}.")
    whole = Fit(idata)
    most = affordable_draws(whole.table) or max(400, MOST_VALUES // whole.table.values.size)
    fit, rng = Fit(whole, max_draws=most), np.random.default_rng(random_seed)
    table, probabilities = fit.table, [0.5, (1 - prob) / 2, (1 + prob) / 2]

    def summaries(draws: np.ndarray) -> list[np.ndarray]:
        mean, levels = (
            draws.mean(axis=0),
            np.quantile(draws, probabilities, 0, overwrite_input=True),
        )
        is_scaled_count = table.partial and table.is_counts and not table.sources
        return [mean, *(levels.round() if is_scaled_count else levels)]

    if table.sources:
        return _labelled(table, summaries(filled(fit, rng)), table.observed.sum(axis=0), prob)
    arrays, gaps = (
        [table.counted.copy() for _ in range(4)],
        np.flatnonzero(table.present & ~table.seen),
    )
    for cells, draws in tables_of(fit).recorded(gaps, rng):
        for array, values in zip(arrays, summaries(draws), strict=True):
            array.flat[cells] = values
    return _labelled(table, arrays, table.observed, prob)


def _labelled(table: Table, arrays: list[np.ndarray], seen: np.ndarray, prob: float) -> xr.Dataset:
    summaries = zip(("mean", "median", "lower", "upper"), arrays, strict=True)
    return xr.Dataset(
        {name: (table.plan_dims, np.where(table.present, x, np.nan)) for name, x in summaries}
        | {"reports": (table.plan_dims, seen.astype("int32"))},
        coords={dim: table.flows[dim].values for dim in table.plan_dims},
        attrs={"prob": prob},
    )
