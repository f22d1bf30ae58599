"""What the fit says about several reports of one table: who counts how much, and the level."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pymc_iot.reporting import style, words
from pymc_iot.reporting.blocks import Block, Cell, Listing, Pictures, Text, heading, picture
from pymc_iot.reporting.study import Study, median_and_interval

MOST_DRAWN = 30


def _reporting(study: Study) -> np.ndarray:
    """For each report and place, whether that place supplied a figure."""
    table = study.table
    seen = table.observed.reshape(len(table.sources), -1, *table.allowed.shape).any(axis=1)
    rows = []
    for report, cells in zip(table.sources, seen, strict=True):
        side = study.spec.reporters[report]
        labels, axis = (table.origins, 1) if side == "origin" else (table.destinations, 0)
        rows.append(np.isin(table.places, np.array(labels)[cells.any(axis)]) | (side is None))
    return np.array(rows)


def _coverage(study: Study) -> np.ndarray:
    return 100 * median_and_interval(study.posterior["coverage"].transpose(..., "report", "place"))


def _reporter(study: Study, report: int, place: int) -> str:
    name = study.table.sources[report]
    whole = study.spec.reporters[name] is None
    if whole:
        return f"“{name}”"
    counted = "departures" if study.spec.reporters[name] == "origin" else "arrivals"
    return f"{study.table.places[place]}'s count of {counted} (“{name}”)"


def _contrast(study: Study) -> str:
    """Ratios of coverage, unlike its level, do not rest on the anchor."""
    middle = np.where(_reporting(study), _coverage(study)[..., 0], np.nan)
    low, high = (
        divmod(int(pick(middle)), middle.shape[1]) for pick in (np.nanargmin, np.nanargmax)
    )
    draws = study.posterior["coverage"].transpose(..., "report", "place")
    ratio = median_and_interval(draws[..., *high] / draws[..., *low])
    if ratio[1] <= 1:
        return "The data show no clear difference in how much of the flows each report records."
    times, interval = words.estimate(*ratio)
    return (
        f"The reports count differently: {_reporter(study, *high)} catches {times} times as large "
        f"a share of the true flows ({interval}) as {_reporter(study, *low)}."
    )


def _largest_flow(study: Study, cells: xr.Dataset) -> str:
    table, cells = study.table, cells.transpose(*study.table.plan_dims)
    size = np.where(table.seen & ~table.stayers, cells["median"].values, -np.inf)
    index = np.unravel_index(np.nanargmax(size), size.shape)
    given = [
        f"{words.recorded(values[index])} in “{name}”"
        for name, values in zip(table.sources, table.values, strict=True)
        if np.isfinite(values[index])
    ]
    estimate = words.with_interval(*(cells[x].values[index] for x in ("median", "lower", "upper")))
    return (
        f"The largest flow, {words.cell(cells['median'], map(int, index))}, is recorded as "
        f"{words.listed(given)}; harmonised, it is {estimate}."
    )


def sentences(study: Study) -> Iterator[str]:
    if "coverage" in study.posterior:
        yield _contrast(study)
    if study.harmonised is not None:
        yield _largest_flow(study, study.harmonised)
    if "total" in study.posterior:
        total = median_and_interval(study.posterior["total"].sum(study.table.strata))
        yield (
            f"The true flows add up to about {words.with_interval(*total)}, if the report "
            f"“{study.spec.anchor}” is complete on average. The data cannot check that."
        )


def _intervals(ax: Axes, values: np.ndarray, rows: np.ndarray, colour: str, label: str) -> None:
    ax.hlines(rows, values[:, 1], values[:, 2], color=colour)
    ax.plot(values[:, 0], rows, "o", color=colour, markersize=5, label=label)


def _finish(ax: Axes, labels: list[str], unit: str) -> None:
    """Name the rows, on a log axis with plain numbers."""
    ax.set(xscale="log", ylim=(len(labels) - 0.5, -0.5))
    decades = np.ptp(np.log10(ax.get_xlim()))
    steps = (1,) if decades > 3 else (1, 3) if decades > 1 else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(LogLocator(subs=steps))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}{unit}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    style.label_ticks(ax, "y", labels)
    style.legend_below(ax, ax.get_legend_handles_labels()[0], 3)


def _plot_coverage(study: Study, ax: Axes) -> Axes:
    ax = style.axes(ax)
    table, shares, reporting = study.table, _coverage(study), _reporting(study)
    least = np.where(reporting, shares[..., 0], np.inf).min(axis=0)
    places = np.argsort(least, kind="stable")[: min(MOST_DRAWN, np.isfinite(least).sum())]
    names = [table.places[k] for k in places]
    if not any(study.spec.reporters.values()):
        places, names = places[:1], ["every place"]
    ax.axvline(100, color=style.GREY, linewidth=0.6)
    for k, report in enumerate(table.sources):
        rows = np.flatnonzero(reporting[k, places])
        shift = 0.6 * ((k + 0.5) / len(table.sources) - 0.5)
        colour = style.COLOURS[k % len(style.COLOURS)]
        _intervals(ax, shares[k, places[rows]], rows + shift, colour, style.plain(f"“{report}”"))
    ax.set_xlabel(f"share recorded, if “{style.plain(study.spec.anchor)}” is complete on average")
    _finish(ax, names, "%")
    style.title(ax, "How much of its flows each place records")
    return ax


def _plot_harmonised(study: Study, ax: Axes) -> Axes:
    ax = style.axes(ax)
    assert study.harmonised is not None
    table, cells = study.table, study.harmonised.transpose(*study.table.plan_dims)
    values = np.stack([cells[name].values for name in ("median", "lower", "upper")], axis=-1)
    largest = np.argsort(-values[table.seen][:, 0], kind="stable")[:10]
    rows = np.arange(len(largest))
    _intervals(ax, values[table.seen][largest], rows, style.INK, "harmonised")
    for k, report in enumerate(table.sources):
        given = table.values[k][table.seen][largest]
        colour, label = style.COLOURS[k % len(style.COLOURS)], style.plain(f"“{report}”")
        ax.plot(given[given > 0], rows[given > 0], "x", color=colour, mew=1.8, label=label)
    ax.set_xlabel("flow")
    _finish(ax, [words.cell(cells["median"], x) for x in np.argwhere(table.seen)[largest]], "")
    style.title(ax, "The largest flows, as recorded and harmonised")
    return ax


def pictures(study: Study) -> Pictures:
    order = "Those that record least come first. Lines are 90% intervals."
    crosses = "Crosses are the reports. The estimate also draws on each place's other flows."
    return Pictures(
        [picture(_plot_coverage, study, order), picture(_plot_harmonised, study, crosses)]
    )


def coverage(study: Study) -> Iterator[Block]:
    table, sides = study.table, study.spec.reporters
    yield heading("How much each place records")
    yield Text(
        "Coverage is what a place records, as a share of the true flow. The reports show only how "
        "they differ from each other, so the level is anchored: the report "
        f"“{study.spec.anchor}” is taken to record 100% on average, with large places counting "
        "most. Above 100% means more than that average. Another --anchor would scale every "
        "coverage and true flow alike."
    )
    shares, reporting = _coverage(study), _reporting(study)
    places = table.places if any(sides.values()) else ["every place"]
    rows: list[list[Cell]] = [
        [
            place,
            *(
                words.estimate(*shares[r, k], unit="%") if reporting[r, k] else "no figures"
                for r in range(len(table.sources))
            ),
        ]
        for k, place in sorted(enumerate(places), key=lambda x: not reporting[:, x[0]].any())
    ]
    headers = [f"{x}, counted at the {sides[x]}" if sides[x] else x for x in table.sources]
    yield Listing(["Place", *headers], rows, "l" + "r" * len(headers))
