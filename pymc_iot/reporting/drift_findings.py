"""What changed along a drift, and what may come next."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter
from scipy.special import ndtri

from pymc_iot.analysis.forecast import forecast
from pymc_iot.analysis.identifiability import row_names
from pymc_iot.analysis.quantities import quantities
from pymc_iot.model.periods import spacing
from pymc_iot.reporting import style, words
from pymc_iot.reporting.blocks import (
    MOST_ROWS,
    Block,
    Cell,
    Listing,
    Pictures,
    Text,
    heading,
    picture,
)
from pymc_iot.reporting.study import INTERVAL, Study, by_element

MOST_PLOTS = 6
STEPS = 3
MOST_VALUES = 10_000_000
FALSE_ALARMS = 0.1


class Path(NamedTuple):
    name: str
    draws: np.ndarray
    """With shape (draws, drift)."""
    changed: bool

    @property
    def change(self) -> np.ndarray:
        """From the first stratum to the last: the mean, and the 90% interval."""
        change = self.draws[:, -1] - self.draws[:, 0]
        return np.array([change.mean(), *np.quantile(change, INTERVAL)])


def _find_paths(study: Study) -> list[Path]:
    drift = str(study.table.drift)
    arrays = [
        study.posterior[name] for name in study.of_cost("finding") if not name.endswith("_stratum")
    ]
    if not (arrays := [x for x in arrays if drift in x.dims]):
        draws = int(np.clip(MOST_VALUES // study.table.seen.size, 100, 1000))
        arrays = [quantities(study.fit, max_draws=draws)["net_cost"].where(~study.table.stayers)]
    names = [name for x in arrays for name in row_names(x.isel({drift: 0}, drop=True))]
    parts = [by_element(x.transpose("chain", "draw", drift, ...)) for x in arrays]
    paths = np.concatenate(
        [x.reshape(x.shape[0] * x.shape[1], len(study.table.seen), -1) for x in parts], axis=2
    )
    # The change from first to last, in standard deviations, against chance among so many.
    moves = paths[:, -1] - paths[:, 0]
    scores = np.nan_to_num(np.abs(moves.mean(axis=0)) / moves.std(axis=0).clip(1e-12), nan=-1)
    limit = -ndtri(FALSE_ALARMS / 2 / (scores >= 0).sum())
    order = np.argsort(-scores, kind="stable")[: (scores >= 0).sum()]
    study.work["changed"] = int((scores > limit).sum()), len(order)
    return [
        Path(words.arrows(names[k]), paths[..., k].copy(), scores[k] > limit)
        for k in order[:MOST_ROWS]
    ]


def _paths(study: Study) -> list[Path]:
    if "paths" not in study.work:
        study.work["paths"] = _find_paths(study)
    return study.work["paths"]


def sentence(study: Study) -> str:
    found, labels = _paths(study), study.table.flows[study.table.drift].values
    changed, count = study.work["changed"]
    span = f"From {labels[0]} to {labels[-1]}"
    if not changed:
        return f"{span}, no cost clearly changed, of the {count:,} that could."
    first, ends = found[0], found[0].draws.mean(axis=0)[[0, -1]]
    which = f": {words.listed([x.name for x in found[:changed]])}" if changed <= 4 else ""
    return (
        f"{span}, {changed:,} of {count:,} costs clearly changed{which}. The clearest, "
        f"{first.name}, went from {words.number(ends[0])} to {words.number(ends[1])}, a change of "
        f"{words.with_interval(*first.change)}."
    )


def _axis(ax: Axes, study: Study, later: list[str]) -> np.ndarray:
    """Lay the drift along the horizontal axis, with its true spacing."""
    times = np.cumsum([0, *spacing(study.table), *[1] * len(later)])
    labels = [*map(str, study.table.flows[study.table.drift].values), *later]
    step = -(-sum(len(label) + 2 for label in labels) // 55)
    ax.set_xticks(times[::step], [style.plain(label, 12) for label in labels[::step]])
    ax.set_xlabel(style.plain(study.table.drift))
    return times


def _fan(ax: Axes, times: np.ndarray, draws: np.ndarray) -> list[object]:
    handles: list[object] = []
    for share, alpha in ((0.9, 0.25), (0.5, 0.45)):
        low, high = np.quantile(draws, [0.5 - share / 2, 0.5 + share / 2], axis=0)
        handles.append(
            ax.fill_between(
                times, low, high, color=style.SKY, alpha=alpha, lw=0, label=f"{share:.0%}"
            )
        )
    return handles + ax.plot(times, np.median(draws, axis=0), color=style.BLUE, label="median")


def _plot_path(path: Path, study: Study, ax: Axes) -> Axes:
    style.legend_below(ax, _fan(style.axes(ax), _axis(ax, study, []), path.draws))
    style.title(ax, style.plain(path.name, 50))
    return ax


def paths(study: Study) -> Iterator[Block]:
    found = _paths(study)
    yield heading(f"What changed with {study.table.drift}")
    yield Text(
        "A cost clearly changed if it moved from its first value to its last by more than chance "
        "would move any of them. A change is often better known than the level, so the bands can "
        "overlap even then. The clearest come first."
    )
    verdicts = {True: "clearly changed", False: "no clear change"}
    captions = [words.sentence(verdicts[x.changed]) for x in found]
    yield Pictures(
        [
            picture(partial(_plot_path, x), study, y)
            for x, y in zip(found[:MOST_PLOTS], captions, strict=False)
        ]
    )
    rows: list[list[Cell]] = [
        [x.name, words.estimate(*x.change), verdicts[x.changed]] for x in found
    ]
    yield Listing(["Cost", "Change, first to last", "Verdict"], rows, "lrl", shown=6)


def _plot_forecast(
    past: xr.DataArray, future: xr.DataArray, name: str, study: Study, ax: Axes
) -> Axes:
    count = past.size
    times = _axis(style.axes(ax), study, [str(x) for x in future[study.table.drift].values])
    draws = future.values.reshape(-1, STEPS)
    if np.isfinite(last := past.values[-1]):
        draws = np.column_stack([np.full(len(draws), last), draws])
    handles = ax.plot(
        times[:count], past, "o-", color=style.INK, markersize=3.5, lw=1, label="observed"
    )
    style.legend_below(ax, handles + _fan(ax, times[-draws.shape[1] :], draws))
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    style.title(ax, style.plain(name, 50))
    return ax


def forecasts(study: Study) -> Iterator[Block]:
    table = study.table
    if (
        not table.drift
        or table.singles is not None
        or re.search(r"(?<![a-z])age", table.drift.lower())
    ):
        return
    draws = int(np.clip(MOST_VALUES // (STEPS * table.values.size), 100, 1000))
    future = forecast(study.fit, STEPS, max_draws=draws)
    yield Text(
        f"The largest moves, {STEPS} steps ahead, if costs and places go on changing as much as "
        "they have, with no trend and with covariates at their last values. pymc-iot forecast, or "
        "iot.forecast, gives every flow, and can use totals that are already known."
    )
    sizes = (
        future.median(("chain", "draw"), skipna=False)
        .isel({table.drift: 0}, drop=True)
        .where(~table.stayers)
    )
    pictures = []
    for position in np.argsort(-sizes.fillna(-1).values.ravel(), kind="stable")[
        : min(4, int(sizes.count()))
    ]:
        index = tuple(map(int, np.unravel_index(position, sizes.shape)))
        cell = dict(zip(sizes.dims, index, strict=True))
        own, name = future.isel(cell), words.cell(sizes, index)
        first = own.isel({table.drift: 0})
        estimate = words.with_interval(*np.quantile(first, [0.5, *INTERVAL]))
        caption = f"In {first[table.drift].item()}: {estimate}."
        pictures.append(
            picture(partial(_plot_forecast, table.flows.isel(cell), own, name), study, caption)
        )
    yield Pictures(pictures)
