"""What the plots share. Nothing here changes Matplotlib's settings."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, RED = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
)
INK, GREY, PALE = "#1c2430", "#8a929c", "#d5d9de"
SIZE = (5.4, 4.4)
SMALL = 8.5
LONGEST_LABEL = 28
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ufffe\uffff]")


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: Any, longest: int = LONGEST_LABEL) -> str:
    """A user's label as text that Matplotlib will not read as mathematics."""
    text = _UNPRINTABLE.sub(" ", str(text))
    if len(text) > longest:
        # Names that share a beginning, or a pair's two ends, differ towards the end.
        text = f"{text[: longest // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def label_ticks(ax: Axes, axis: str, labels: Sequence[Any], most: int = 50) -> int:
    """Name the positions 0, 1, ..., or every so many if they would not fit. Returns the step."""
    step = -(-len(labels) // most) if len(labels) <= most else -(-len(labels) // 25)
    shown = [plain(label) for label in labels[::step]]
    upright = axis == "y" or len(shown) * (1 + max(map(len, shown))) <= 40
    side = ax.xaxis if axis == "x" else ax.yaxis
    side.set_ticks(range(0, len(labels), step), shown)
    side.set_tick_params(
        length=0, labelsize=min(9, 260 / len(shown)), labelrotation=0 if upright else 90
    )
    return step


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize=10.5)


def legend_below(ax: Axes, handles: Sequence[Any], columns: int = 4) -> Legend:
    """A legend that cannot hide the data."""
    names = [
        len(x.get_text()) * float(x.get_fontsize())
        for x in ax.get_xticklabels()
        if x.get_rotation()
    ]
    drop = 0.47 + max(names, default=0) * 0.55 / 72 if ax.axison else 0.0
    under = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    return ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=under,
        ncols=columns,
        frameon=False,
        fontsize=SMALL,
        handlelength=1.6,
        columnspacing=1.2,
        borderaxespad=0,
    )
