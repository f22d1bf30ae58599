"""Whether the fitted flows add up to the table's, in all and for each place."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pymc_iot.reporting import style, words
from pymc_iot.reporting.blocks import Pictures, picture
from pymc_iot.reporting.study import Study
from pymc_iot.reporting.table_plots import log_axes
from pymc_iot.results.tables import Factored

CLOSE = 0.25
MOST_NAMED = 5
NAME_ROOM = (0.12, 0.03)
"""The width and height that a name keeps to itself, as shares of the axes."""


def _totals(study: Study, dim: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places that have any flow, and their observed and fitted totals on the same cells."""
    if study.window_note:
        side, table = int(dim == "destination"), study.table
        observed = table.counted.reshape(-1, *table.allowed.shape).sum(axis=(0, 2 - side))
        fitted, moved = Factored(study.fit).totals()[side], observed > 0
        return table.flows[dim].values[moved], observed[moved], fitted[moved]
    cells = study.residuals[["observed", "fitted"]]
    sums = cells.sum([other for other in cells["observed"].dims if other != dim])
    sums = sums.isel({dim: sums["observed"].values > 0})
    return sums[dim].values, sums["observed"].values, sums["fitted"].values


class Agreement(NamedTuple):
    observed: float
    fitted: float
    close: list[np.ndarray]
    """For origins and for destinations, whether each place's fitted total is near its own."""
    has_reports: bool

    @property
    def ratio(self) -> float:
        return self.fitted / self.observed

    @property
    def least_close(self) -> float:
        return min(float(x.mean()) for x in self.close)

    def __str__(self) -> str:
        sent, received = (f"{x.sum():,} of {len(x):,}" for x in self.close)
        twice = ", over all reports, so that a move can count more than once" * self.has_reports
        return (
            f"The fitted flows add up to {words.number(self.fitted)}, against "
            f"{words.number(self.observed)} observed ({self.ratio:.0%}){twice}. The fit is within "
            f"{CLOSE:.0%} of the outflow of {sent} places, and of the inflow of {received}."
        )


def agreement(study: Study) -> Agreement:
    if "totals" not in study.work:
        sides = [_totals(study, dim)[1:] for dim in ("origin", "destination")]
        close = [np.abs(fitted / observed - 1) <= CLOSE for observed, fitted in sides]
        observed, fitted = (x.sum() for x in sides[0])
        study.work["totals"] = Agreement(observed, fitted, close, bool(study.table.sources))
    return study.work["totals"]


def _plot(study: Study, ax: Axes, dim: str, noun: str) -> Axes:
    places, observed, fitted = _totals(study, dim)
    fitted = fitted.clip(observed.min() / 100)
    ends = np.array([min(observed.min(), fitted.min()), max(observed.max(), fitted.max())])
    log_axes(style.axes(ax), ends[0], ends[1], has_zeros=False)
    line = ends * [0.5, 2]
    band = ax.fill_between(
        line,
        line * (1 - CLOSE),
        line * (1 + CLOSE),
        color=style.PALE,
        lw=0,
        label=f"within {CLOSE:.0%}",
    )
    ax.plot(line, line, color=style.INK, linewidth=0.6)
    ax.plot(
        observed, fitted, "o", color=style.BLUE, markersize=np.clip(14 / len(places) ** 0.3, 2, 6)
    )
    miss = np.abs(np.log(fitted / observed))
    spots = np.log([observed, fitted]).T / np.log(line[1] / line[0])
    free = np.abs(fitted / observed - 1) > CLOSE
    for k in np.argsort(-miss)[:MOST_NAMED]:
        if free[k]:
            free &= (np.abs(spots - spots[k]) > NAME_ROOM).any(axis=1)
            at = (observed[k], fitted[k])
            ax.annotate(
                style.plain(places[k]), at, (4, 3), textcoords="offset points", fontsize=style.SMALL
            )
    ax.set(xlabel=f"observed {noun}", ylabel=f"fitted {noun}")
    style.legend_below(ax, [band])
    style.title(ax, f"Each place's {noun}, fitted against observed")
    return ax


def pictures(study: Study) -> Pictures:
    caption = "Each mark is a place. Off the band, the model misjudges how much it {}."
    sides = (("origin", "outflow", "sends"), ("destination", "inflow", "receives"))
    return Pictures(
        [
            picture(_plot, study, caption.format(verb), dim=dim, noun=noun)
            for dim, noun, verb in sides
        ]
    )
