"""Rank plots: a histogram for each study, and each quantity's distance from uniform."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from studies.calibration_ranks import LIKELIHOOD, uniformity

BINS = 10
BLUE, ORANGE, GREY = "#2a6f9e", "#d1600a", "#e3e3e3"


def _histogram(axes: Axes, ranks: pd.DataFrame) -> None:
    band = np.array(stats.binom.interval(0.99, len(ranks), 1 / BINS)) * BINS / len(ranks)
    axes.axhspan(*band, color=GREY, label="99% range of one bar, for one quantity")
    for values, colour, label in [
        (ranks.drop(columns=LIKELIHOOD), BLUE, "parameters, pooled"),
        (ranks[LIKELIHOOD], ORANGE, LIKELIHOOD),
    ]:
        heights, edges = np.histogram(values, BINS, (0, 1), density=True)
        axes.stairs(heights, edges, baseline=None, color=colour, linewidth=1.8, label=label)
    axes.set_ylim(0, max(2.2, axes.get_ylim()[1]))


def _distances(axes: Axes, ranks: pd.DataFrame) -> None:
    limit = stats.kstwo.isf(0.05 / ranks.shape[1], len(ranks))
    axes.axhspan(-limit, limit, color=GREY, label="holds every curve, 95% of the time or more")
    grid = np.linspace(0, 1, 101)
    distance = (ranks.to_numpy() <= grid[:, None, None]).mean(axis=1) - grid[:, None]
    lines = axes.plot(grid, distance[:, ranks.columns != LIKELIHOOD], BLUE, lw=0.6, alpha=0.45)
    lines[0].set_label("one parameter")
    axes.plot(grid, distance[:, ranks.columns == LIKELIHOOD], ORANGE, lw=1.8, label=LIKELIHOOD)


def draw(studies: Mapping[str, pd.DataFrame], folder: Path) -> None:
    """`studies` maps a title to its ranks, with one column for each quantity."""
    rows = -(-len(studies) // 3)
    for name, panel, label in [
        ("ranks", _histogram, "density"),
        ("ecdf", _distances, "share of ranks below, less the share expected"),
    ]:
        figure = Figure(figsize=(9.5, 2.3 * rows + 0.8), layout="constrained")
        for k, (title, ranks) in enumerate(studies.items(), 1):
            axes = figure.add_subplot(rows, 3, k, xlim=(0, 1))
            panel(axes, ranks)
            p_value = min(uniformity(ranks).min(), 1)
            verdict = f"p = {p_value:.2g}" if p_value >= 1e-6 else "p < 1e-6"
            axes.set_title(f"{title} ({verdict})", fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
        figure.supxlabel("rank of the true value among the posterior draws", fontsize=10)
        figure.supylabel(label, fontsize=10)
        figure.savefig(folder / f"calibration-{name}.png", dpi=100)
