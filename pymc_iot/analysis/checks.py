"""Compare the table with those that the fitted model would give."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_iot.analysis.draws import INTERVAL, affordable, at_most
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit, Result
from pymc_iot.results.tables import in_view

LARGEST_RESIDUAL = 8.0
"""Beyond this, a tail's probability is lost to rounding."""
RESIDUAL_VALUES = 2_000_000
RESIDUAL_DRAWS = 250
MOST_REPLICATES = 1000
RARE = 0.01


def _attrs(fit: Fit) -> dict[Any, Any]:
    return {"draws": fit.count} | ({"cells": fit.note} if fit.note else {})


def residuals(idata: Result, random_seed: int | None = 0) -> xr.Dataset:
    """How far each observed flow lies from the fit.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    random_seed : int, default 0
        Seeds the noise drawn for the intervals.

    Returns
    -------
    xarray.Dataset
        Shaped like the table, and NaN where it was not observed. ``observed``, the posterior mean
        ``fitted``, and the 90% predictive interval from ``lower`` to ``upper`` are in the data's
        units. ``residual`` is the observed flow's place in its predictive distribution, on a
        standard normal scale and cut off at 8 either way: positive means more flow than expected.
        Beyond 500 places it covers only the largest, as its attribute ``cells`` says.

    Examples
    --------
    >>> cells = iot.residuals(idata)
    >>> int((abs(cells["residual"]) > 3).sum())  # No flow is a surprise.
    0
    """
    fit = at_most(affordable(in_view(idata)), MOST_REPLICATES)
    table, unit = fit.table, fit.spec.noise.unit(fit.table)
    replicates = fit.replicate(rng := np.random.default_rng(random_seed))
    lower, upper = np.quantile(replicates, INTERVAL, axis=0, overwrite_input=True)
    del replicates
    fitted = sum(batch.sum(axis=0) for (batch,) in fit.batches("fitted")) / fit.count * unit
    thin = at_most(affordable(fit, RESIDUAL_VALUES, least=50), RESIDUAL_DRAWS)
    below = sum(fit.noise.share_below(*batch, rng).sum(axis=0) for batch in thin.noise_batches())
    residual = ndtri(np.clip(below / thin.count, 0, 1)).clip(-LARGEST_RESIDUAL, LARGEST_RESIDUAL)
    arrays = {"observed": table.values, "fitted": fitted, "lower": lower, "upper": upper}
    return xr.Dataset(
        {
            name: (table.flows.dims, np.where(table.observed, values, np.nan))
            for name, values in (arrays | {"residual": residual}).items()
        },
        coords=table.flows.coords,
        attrs=_attrs(fit),
    )


def _statistics(
    flows: np.ndarray, errors: np.ndarray, cells: np.ndarray, table: Table
) -> dict[str, np.ndarray]:
    """Statistics of a batch of one report's tables, and of their standardised errors."""
    values, typical = flows[:, cells], table.typical
    statistics = {
        "total flow": values.sum(axis=1),
        "largest flow": values.max(axis=1),
        "share of zeros": (values == 0).mean(axis=1),
        # The shift keeps zeros finite, and is small beside the table's usual flow in any unit.
        "spread of log flows": np.log(values + typical / 100).std(axis=1),
        "scatter about the fit": np.abs(errors[:, cells]).mean(axis=1),
    }
    if table.same_places and (pairs := np.triu(cells & cells.swapaxes(-2, -1), 1)).any():
        out, back = flows[:, pairs], flows.swapaxes(-2, -1)[:, pairs]
        moved = (out + back).sum(axis=1)
        statistics["imbalance between directions"] = np.abs(out - back).sum(axis=1) / np.where(
            moved > 0, moved, 1
        )
        agree = (errors[:, pairs] > 0) == (errors.swapaxes(-2, -1)[:, pairs] > 0)
        statistics["pairs that miss alike both ways"] = agree.mean(axis=1)
    return statistics


def _by_report(flows: np.ndarray, errors: np.ndarray, table: Table) -> pd.DataFrame:
    if not table.sources:
        return pd.DataFrame(_statistics(flows, errors, table.observed, table))
    parts = [
        pd.DataFrame(_statistics(flows[:, k], errors[:, k], table.observed[k], table))
        for k in range(len(table.sources))
    ]
    named = (x.add_suffix(f" ({name})") for x, name in zip(parts, table.sources, strict=True))
    return pd.concat(named, axis=1)


def predictive_checks(idata: Result, random_seed: int | None = 0) -> pd.DataFrame:
    """Ask whether tables drawn from the fitted model look like the observed one.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    random_seed : int, default 0
        Seeds the tables.

    Returns
    -------
    pandas.DataFrame
        One row for each statistic of each report. ``lower`` and ``upper`` hold 90% of the drawn
        tables' values, and ``p_value`` is the share that exceed the ``observed`` one, with ties
        counted as half. Below 0.01 the ``verdict`` is "higher than the model expects", above 0.99
        "lower than the model expects", and otherwise "consistent". Beyond 500 places it rests on
        the largest, as its attribute ``cells`` says.

    Examples
    --------
    >>> iot.predictive_checks(idata).loc["total flow (receiver)", "verdict"]
    'consistent'
    """
    fit = at_most(affordable(in_view(idata), 5_000_000), MOST_REPLICATES)
    table, noise, rng = fit.table, fit.spec.noise, np.random.default_rng(random_seed)
    unit = noise.unit(table)
    real: list[pd.DataFrame] = []
    drawn: list[pd.DataFrame] = []
    tables = fit.replicate(rng)
    spread = tables.std(axis=0).clip(1e-6 * table.typical)
    start = 0
    for (mean,) in fit.batches("fitted"):
        replicates = tables[start : (start := start + len(mean))]
        for results, flows in (
            (real, np.broadcast_to(table.counted, mean.shape)),
            (drawn, replicates),
        ):
            results.append(_by_report(flows, (flows - mean * unit) / spread, table))
    observed, replicated = (pd.concat(x, ignore_index=True) for x in (real, drawn))
    p_value = ((replicated > observed).mean() + (replicated >= observed).mean()) / 2
    frame = pd.DataFrame(
        {
            "observed": observed.mean(),
            "lower": replicated.quantile(INTERVAL[0]),
            "upper": replicated.quantile(INTERVAL[1]),
            "p_value": p_value,
            "verdict": np.select(
                [p_value < RARE, p_value > 1 - RARE],
                ["higher than the model expects", "lower than the model expects"],
                "consistent",
            ),
        }
    )
    # Gaussian noise scales the table by its total, so there is nothing to check in that.
    frame = frame.drop("total flow") if noise.on_shares else frame
    frame.attrs = _attrs(fit)
    return frame.rename_axis("statistic")
