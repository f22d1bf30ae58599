"""The report's section on who gains and who loses, once prices and incomes respond."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pymc_iot.analysis.equilibrium import MEASURES, assumptions, equilibrium, summarised
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.reporting import style, words
from pymc_iot.reporting.blocks import MOST_ROWS, Block, Cell, Listing, Pictures, Text, note, picture
from pymc_iot.reporting.study import Study

MOST_PLOTTED = 20


def solved(study: Study, arguments: Any) -> xr.Dataset:
    known = list(inspect.signature(equilibrium).parameters)[1:]
    if not (isinstance(arguments, Mapping) and {"substitution"} <= set(arguments) <= set(known)):
        raise InputError(
            "equilibrium must be a mapping like {'substitution': 7, 'covariates': {'border': 0}}. "
            f"It needs substitution, and may have {words.listed(known[1:])}."
        )
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return equilibrium(study.fit, **arguments)


def ranked(result: xr.Dataset) -> pd.DataFrame:
    """The summary by a name to print, from the largest gain to the largest loss."""
    frame = summarised(result)
    lone = [x for x in frame.index.names[:-1] if result.sizes[x] == 1]  # The question names these.
    frame = frame.droplevel(lone)
    if frame.index.nlevels > 1:
        frame.index = [f"{x[-1]} ({', '.join(map(str, x[:-1]))})" for x in frame.index]
    return frame.sort_values("real_income", ascending=False, kind="stable")


def extremes(frame: pd.DataFrame, most: int) -> pd.DataFrame:
    """The largest changes of a ranked frame, with its first and last rows."""
    sizes = frame["real_income"].abs().to_numpy(copy=True)
    sizes[[0, -1]] = np.inf
    return frame.iloc[np.sort(np.argsort(-sizes, kind="stable")[:most])]


def _change(row: pd.Series, name: str) -> tuple[str, str]:
    return words.estimate(row[name], row[f"{name}_lower"], row[f"{name}_upper"], unit="%")


def _sides(frame: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return frame["real_income_lower"] > 0, frame["real_income_upper"] < 0


def _sentences(frame: pd.DataFrame, what: str) -> Iterator[str]:
    gain, loss = _sides(frame)
    unclear = (~gain & ~loss).sum()
    yield (
        f"Of the {len(frame):,} {what}, real income rises in {gain.sum() or 'none'} and falls in "
        f"{loss.sum() or 'none'}{f'; in {unclear} it could go either way' if unclear else ''}."
    )
    for rows, end, kind in ((frame[gain], 0, "gain"), (frame[loss], -1, "loss")):
        if len(rows):
            change = "{} ({})".format(*_change(rows.iloc[end], "real_income"))
            yield f"The largest {kind} is in {rows.index[end]}: {change}."


def _plot(_: Study, ax: Axes, frame: pd.DataFrame) -> Axes:
    ax, (gain, loss) = style.axes(ax), _sides(frame)
    colours, rows = np.select([gain, loss], [style.BLUE, style.RED], style.GREY), range(len(frame))
    ax.axvline(0, color=style.PALE, zorder=0)
    ax.hlines(rows, frame["real_income_lower"], frame["real_income_upper"], colors=list(colours))
    ax.scatter(frame["real_income"], rows, 14, colours)
    style.label_ticks(ax, "y", list(frame.index))
    ax.set(xlabel="change in real income (%)", ylim=(len(frame) - 0.5, -0.5))
    style.title(ax, "Who gains and who loses")
    return ax


def gains_and_losses(study: Study, result: xr.Dataset) -> Iterator[Block]:
    frame, cautions = ranked(result), result.attrs["cautions"]
    what = "places" if len(frame) == result.sizes["place"] else "places and strata"
    question = f"What if: {words.arrows(result.attrs['what_if'])}, and prices and incomes respond."
    # As elsewhere, a number that comes with a caution gets no sentence.
    yield Text(" ".join([question, *([] if cautions else _sentences(frame, what))]))
    yield from (Text(words.arrows(caution), "warning") for caution in cautions)
    plotted = extremes(frame, MOST_PLOTTED)
    caption = "Medians and 90% intervals. Blue gains, red loses, and grey could go either way."
    if len(plotted) < len(frame):
        caption += f" These are {len(plotted)} of {len(frame):,}, with the largest changes."
    yield Pictures([picture(_plot, study, caption, frame=plotted)])
    largest = frame.sort_values("real_income", key=abs, ascending=False)[:MOST_ROWS]
    rows: list[list[Cell]] = [
        [str(place), *(_change(row, name) for name in MEASURES)]
        for place, row in largest.iterrows()
    ]
    headers = ["Place", "Real income", "Exports", "Price of its goods"]
    yield Listing(headers, rows, "lrrr", 6, total=len(frame), elsewhere="pymc-iot equilibrium")
    yield note(
        f"The largest changes come first. This is the structural gravity model's general "
        f"equilibrium, from {result.attrs['draws']:,} draws. {assumptions(result)}"
    )
