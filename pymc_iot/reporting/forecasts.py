"""The flows that may come next, for a fit with a drift."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from pymc_iot.analysis.forecast import forecast
from pymc_iot.reporting import style, words
from pymc_iot.reporting.blocks import MOST_ROWS, Block, Cell, Listing, Pictures, Text, picture
from pymc_iot.reporting.drift_findings import MOST_VALUES, fan, time_axis
from pymc_iot.reporting.study import Study, median_and_interval

STEPS = 3
MOST_PLOTS = 4


class Outlook(NamedTuple):
    periods: list[str]
    rows: list[list[Cell]]
    """For each flow, largest first: its name, its last record, and a forecast for each period."""
    total: int
    plotted: list[tuple[xr.DataArray, xr.DataArray]]
    """For the first rows: the flow so far, and draws of it to come."""


def _outlook(study: Study) -> Outlook:
    table, drift = study.table, str(study.table.drift)
    draws = int(np.clip(MOST_VALUES // (STEPS * table.values.size), 100, 1000))
    future = forecast(study.fit, STEPS, max_draws=draws)
    last = table.flows.isel({drift: -1}, drop=True)
    numbers = median_and_interval(future.transpose(..., *last.dims, drift))
    sizes = numbers[..., 0, 0]
    known = np.argwhere(np.isfinite(sizes))
    # Stayers would always be the largest, so they come last.
    ranks = np.where(table.stayers, np.inf, -sizes)[np.isfinite(sizes)]
    indices, recorded = known[np.argsort(ranks, kind="stable")[:MOST_ROWS]], last.values
    rows: list[list[Cell]] = [
        [name, words.recorded(recorded[k]), *(words.estimate(*x) for x in numbers[k].tolist())]
        for name, k in zip(words.cells(last, indices), map(tuple, indices), strict=True)
    ]
    cells = [dict(zip(last.dims, k, strict=True)) for k in indices[:MOST_PLOTS]]
    plotted = [(table.flows.isel(x), future.isel(x).copy()) for x in cells]
    return Outlook([str(x) for x in future[drift].values], rows, len(known), plotted)


def outlook(study: Study) -> Outlook | None:
    """None where there is nothing to forecast, as along ages."""
    drift = study.table.drift
    if not drift or study.table.singles is not None or re.search(r"(?<![a-z])age", drift.lower()):
        return None
    if "outlook" not in study.work:
        study.work["outlook"] = _outlook(study)
    return study.work["outlook"]


def sentence(study: Study) -> str:
    if not (found := outlook(study)):
        return ""
    name, last, (middle, interval) = found.rows[0][0], found.rows[0][1], tuple(found.rows[0][2])
    before = study.table.flows[study.table.drift].values[-1]
    since = "" if last == words.MISSING else f", after {last} in {before}"
    return (
        f"The largest flow forecast for {found.periods[0]} is {name}: {middle} ({interval}){since}."
    )


def _plot_forecast(
    past: xr.DataArray, future: xr.DataArray, name: str, study: Study, ax: Axes
) -> Axes:
    count = past.size
    times = time_axis(style.axes(ax), study, [str(x) for x in future[study.table.drift].values])
    draws = future.values.reshape(-1, STEPS)
    if np.isfinite(last := past.values[-1]):
        draws = np.column_stack([np.full(len(draws), last), draws])
    handles = ax.plot(
        times[:count], past, "o-", color=style.INK, markersize=3.5, lw=1, label="observed"
    )
    style.legend_below(ax, handles + fan(ax, times[-draws.shape[1] :], draws))
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    style.title(ax, style.plain(name, 50))
    return ax


def forecasts(study: Study) -> Iterator[Block]:
    if not (found := outlook(study)):
        return
    yield Text(
        f"Each flow for the next {STEPS} periods, largest first, if costs and places go on "
        "changing as much as they have, with no trend and with covariates at their last values. "
        "pymc-iot forecast, or iot.forecast, can also use totals that are already known."
    )
    last = study.table.flows[study.table.drift].values[-1]
    headers = ["Move", f"Recorded in {last}", *(f"Forecast for {x}" for x in found.periods)]
    align = "l" + "r" * (1 + STEPS)
    yield Listing(headers, found.rows, align, 6, "forecast", found.total, "pymc-iot forecast")
    yield Pictures(
        [
            picture(
                partial(_plot_forecast, past, future, str(row[0])),
                study,
                "In {}: {} ({}).".format(found.periods[0], *row[2]),
            )
            for row, (past, future) in zip(found.rows, found.plotted, strict=False)
        ]
    )
