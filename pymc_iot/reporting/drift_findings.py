"""What changed along a drift."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from pymc_iot.analysis.quantities import quantities
from pymc_iot.formats import SAMPLE_DIMS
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
from pymc_iot.reporting.cost_findings import step_of
from pymc_iot.reporting.study import INTERVAL, Study

MOST_PLOTS = 6
NET = "net_cost"
MOST_VALUES = 10_000_000
FALSE_ALARMS = 0.1
ODD = 3.0
"""A residual beyond this may be an error in the table."""


class Change(NamedTuple):
    """Of one cost along the drift."""

    name: str
    parameter: str
    position: tuple[int, ...]
    """Its position among the parameter's elements, in any one period."""
    ends: np.ndarray
    """Its mean in the first period and in the last."""
    change: np.ndarray
    """From first to last: the mean, and the 90% interval."""
    is_clear: bool


class Changes(NamedTuple):
    clearest: list[Change]
    clear: int
    total: int
    paths: list[np.ndarray]
    """For the first few, draws with shape (draws, drift)."""


def _drifting(study: Study) -> list[xr.DataArray]:
    """The cost's findings that drift or, if it has none, the net costs of moves."""
    drift, names = str(study.table.drift), study.of_cost("finding")
    arrays = [study.posterior[name] for name in names if not name.endswith("_stratum")]
    if not (arrays := [x for x in arrays if drift in x.dims]):
        draws = int(np.clip(MOST_VALUES // study.table.seen.size, 100, 1000))
        arrays = [quantities(study.fit, max_draws=draws)[NET].where(~study.view.table.stayers)]
    return [x.transpose(*SAMPLE_DIMS, drift, ...) for x in arrays]


def _names(study: Study, array: xr.DataArray) -> list[str]:
    one, name = array[0, 0, 0], str(array.name)
    if name == NET:
        return list(words.cells(one, np.ndindex(one.shape)))
    labels = [", ".join(map(str, x)) for x in product(*(one[dim].values for dim in one.dims))]
    if name in study.coefficients:
        return [f"the effect of “{x}”" for x in labels]
    return [(study.declared[name].label or name) + f" ({x})" * bool(x) for x in labels]


def _find_changes(study: Study) -> Changes:
    arrays = _drifting(study)
    names = [name for x in arrays for name in _names(study, x)]
    owners = [(str(x.name), index) for x in arrays for index in np.ndindex(x.shape[3:])]
    parts = [x.values.reshape(x.shape[0] * x.shape[1], x.shape[2], -1) for x in arrays]
    paths = np.concatenate(parts, axis=2)
    # The change from first to last, in standard deviations, against chance among so many.
    moves = paths[:, -1] - paths[:, 0]
    scores = np.nan_to_num(np.abs(moves.mean(axis=0)) / moves.std(axis=0).clip(1e-12), nan=-1)
    count = int((scores >= 0).sum())
    is_clear = scores > -ndtri(FALSE_ALARMS / 2 / count)
    order = np.argsort(-scores, kind="stable")[: min(count, MOST_ROWS)]
    ends = paths[:, [0, -1]].mean(axis=0).T
    changes = np.column_stack([moves.mean(axis=0), *np.quantile(moves, INTERVAL, axis=0)])
    clearest = [
        Change(names[k], owners[k][0], owners[k][1], ends[k], changes[k], is_clear[k])
        for k in order
    ]
    plotted = [paths[..., k].copy() for k in order[:MOST_PLOTS]]
    return Changes(clearest, int(is_clear.sum()), count, plotted)


def changes(study: Study) -> Changes:
    if "changes" not in study.work:
        study.work["changes"] = _find_changes(study)
    return study.work["changes"]


def _in_flow(change: np.ndarray, step: float = 1.0) -> tuple[str, str]:
    """What a change in cost multiplies the flow by."""
    return words.estimate(*np.exp(np.clip(-step * change[[0, 2, 1]], -700, 700)).tolist())


def _ends(flows: xr.DataArray, position: tuple[int, ...]) -> np.ndarray:
    return np.array([flows.values[k][position] for k in (0, -1)])


def _clearest(study: Study, x: Change, first: str, last: str) -> str:
    if x.parameter == NET:
        times, interval = _in_flow(x.change)
        text = (
            f"The clearest is {x.name}: allowing for the sizes of the places, it carries {times} "
            f"times the flow that it did ({interval})."
        )
        flows = study.view.table.flows
        if flows.ndim == 1 + len(x.position) and np.isfinite(own := _ends(flows, x.position)).all():
            text += " The table has {} in {first} and {} in {last}.".format(
                *map(words.recorded, own), first=first, last=last
            )
            residuals = _ends(study.residuals["residual"].transpose(*flows.dims), x.position)
            if odd := [y for y, z in zip((first, last), residuals, strict=True) if abs(z) > ODD]:
                text += f" The figure for {words.listed(odd)} is far from the fit, so check it."
        return text
    if x.parameter in study.coefficients:
        array = study.posterior[x.parameter]
        step = step_of(study, x.parameter, str(array[array.dims[-1]].values[x.position[-1]]))
        before, after = map(words.number, np.exp(np.clip(-step.size * x.ends, -700, 700)))
        return words.sentence(
            f"{step.subject} {before} times the flow in {first}, and {after} times in {last}: "
            + "a ratio of {} ({})".format(*_in_flow(x.change, step.size))
        )
    before, after = map(words.number, x.ends)
    change = words.with_interval(*x.change)
    return words.sentence(f"{x.name} went from {before} to {after}, a change of {change}")


def sentence(study: Study) -> str:
    found, labels = changes(study), study.table.flows[study.table.drift].values
    span, first = f"From {labels[0]} to {labels[-1]}", found.clearest[0]
    if not found.clear:
        return f"{span}, no cost clearly changed, of the {found.total:,} that could."
    tally = f"{found.clear:,} of {found.total:,} moves clearly became easier or harder"
    if first.parameter != NET:
        which = words.listed([x.name for x in found.clearest[: found.clear]], 4)
        tally = f"{found.clear:,} of {found.total:,} costs clearly changed: {which}"
    return f"{span}, {tally}. {_clearest(study, first, labels[0], labels[-1])}"


def time_axis(ax: Axes, study: Study, later: list[str]) -> np.ndarray:
    """Lay the drift along the horizontal axis, with its true spacing."""
    times = np.cumsum([0, *spacing(study.table), *[1] * len(later)])
    labels = [*map(str, study.table.flows[study.table.drift].values), *later]
    step = -(-sum(len(label) + 2 for label in labels) // 55)
    ax.set_xticks(times[::step], [style.plain(label, 12) for label in labels[::step]])
    ax.set_xlabel(style.plain(study.table.drift))
    return times


def fan(ax: Axes, times: np.ndarray, draws: np.ndarray) -> list[object]:
    handles: list[object] = []
    for share, alpha in ((0.9, 0.25), (0.5, 0.45)):
        low, high = np.quantile(draws, [0.5 - share / 2, 0.5 + share / 2], axis=0)
        handles.append(
            ax.fill_between(
                times, low, high, color=style.SKY, alpha=alpha, lw=0, label=f"{share:.0%}"
            )
        )
    return handles + ax.plot(times, np.median(draws, axis=0), color=style.BLUE, label="median")


def _plot_path(name: str, draws: np.ndarray, study: Study, ax: Axes) -> Axes:
    style.legend_below(ax, fan(style.axes(ax), time_axis(ax, study, []), draws))
    ax.set_ylabel("cost")
    style.title(ax, style.plain(name, 50))
    return ax


def paths(study: Study) -> Iterator[Block]:
    found = changes(study)
    yield heading(f"What changed with {study.table.drift}")
    yield Text(
        "A cost clearly changed if it moved from its first value to its last by more than chance "
        "would move any of them. A change is often better known than the level, so the bands can "
        "overlap even then. A higher cost means less flow. The clearest come first."
    )
    verdicts = {True: "clearly changed", False: "no clear change"}
    yield Pictures(
        [
            picture(partial(_plot_path, x.name, draws), study, words.sentence(verdicts[x.is_clear]))
            for x, draws in zip(found.clearest, found.paths, strict=False)
        ]
    )
    rows: list[list[Cell]] = [
        [x.name, words.estimate(*x.change.tolist()), verdicts[x.is_clear]] for x in found.clearest
    ]
    headers = ["Cost", "Change, first to last", "Verdict"]
    yield Listing(headers, rows, "lrl", 6, "changes in cost", found.total)
