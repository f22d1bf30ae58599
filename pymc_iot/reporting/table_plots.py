"""Plots with a mark for each cell of the table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator

from pymc_iot.errors import InputError
from pymc_iot.reporting import style, words
from pymc_iot.reporting.study import from_data, study_of

MOST_ANNOTATED = 10
MOST_INTERVALS = 150
MOST_VECTOR_MARKS = 300
RESIDUAL_RANGE = 3.0


def one_matrix(array: xr.DataArray, select: Mapping[str, Any] | None) -> tuple[xr.DataArray, str]:
    """The chosen report and strata, averaged over the others, and words that say so."""
    layers = [str(dim) for dim in array.dims if dim not in ("origin", "destination")]
    notes = []
    for dim, label in (select or {}).items():
        if dim not in layers:
            raise InputError(f"This varies by {words.listed(layers) or 'pair alone'}, not {dim}.")
        labels = [str(x) for x in array[dim].values]
        if str(label) not in labels:
            raise InputError(f"There is no {dim} {label!r}. Choose from {words.listed(labels)}.")
        array = array.isel({dim: labels.index(str(label))}, drop=True)
        notes.append(f"{dim}: {label}")
    if others := [dim for dim in layers if dim in array.dims]:
        array = array.sum(others) / array.count(others).where(lambda count: count > 0)
        notes.append(f"mean over {words.listed(others)}")
    note = f" ({style.plain(', '.join(notes), 36)})" if notes else ""
    return array.transpose("origin", "destination"), note


def _heat_map(
    ax: Axes, matrix: xr.DataArray, limit: float, colours: str, meaning: str, doubtful: np.ndarray
) -> None:
    values = matrix.values
    image = ax.imshow(
        values,
        colormaps[colours].with_extremes(bad=style.PALE),
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="none",
    )
    clipped = (np.abs(values) > limit).any()
    bar = ax.figure.colorbar(image, ax=ax, extend="both" if clipped else "neither", aspect=28)
    bar.set_label(meaning, fontsize=style.SMALL)
    bar.ax.tick_params(labelsize=style.SMALL)
    for axis, dim, set_label in (
        ("x", "destination", ax.set_xlabel),
        ("y", "origin", ax.set_ylabel),
    ):
        step = style.label_ticks(ax, axis, matrix[dim].values.tolist())
        set_label(dim if step == 1 else f"{dim} (one in {step} is named)")
    ax.grid(False)
    annotated = max(matrix.shape) <= MOST_ANNOTATED
    if doubtful.any():
        rows, columns = np.nonzero(doubtful)
        shift, size = 0.33 * annotated, float(np.clip(90 / max(values.shape), 0.5, 4))
        look: dict[str, Any] = {"color": style.INK, "markersize": size, "markeredgewidth": 0}
        ax.plot(
            columns + shift, rows - shift, "o", rasterized=rows.size > MOST_VECTOR_MARKS, **look
        )
        label = "mostly from the prior, or not determined"
        style.legend_below(ax, [Line2D([], [], ls="", marker="o", c=style.INK, ms=4, label=label)])
    ax.spines[:].set_visible(False)
    if annotated:
        decimals = int(np.clip(1 - np.floor(np.log10(limit)), 0, 4))
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            ax.text(
                column,
                row,
                f"{value:z.{decimals}f}".replace("-", words.MINUS),
                color="white" if abs(value) > 0.6 * limit else style.INK,
                fontsize=min(9, 290 / values.shape[1] / (decimals + 3)),
                ha="center",
                va="center",
                in_layout=False,
            )


def plot_cost(
    idata: xr.DataTree, ax: Axes | None = None, *, select: Mapping[str, Any] | None = None
) -> Axes:
    """Draw a heat map of the net cost: the cost with origin and destination effects removed.

    That is all of a cost matrix that flows can show. A dot marks a cost that the data did not
    determine, and cells outside the model are grey.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    select : mapping, optional
        The stratum to show, such as ``{"year": 2010}``, if the cost varies. By default their mean.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = iot.plot_cost(idata)
    >>> ax.figure.savefig("cost.svg")
    """
    study = study_of(idata)
    costs = study.estimates("net_cost")
    matrix, note = one_matrix(costs["mean"], select)
    doubtful = (one_matrix(from_data(costs), select)[0].values < 0.5) & study.view.table.allowed
    limit = np.nanquantile(np.abs(matrix), 1 if matrix.size < 500 else 0.995) or 1.0
    ax = style.axes(ax)
    meaning = "\N{LEFTWARDS ARROW} cheaper | dearer \N{RIGHTWARDS ARROW}"
    _heat_map(ax, matrix, limit, "PuOr_r", meaning, doubtful)
    style.title(ax, f"Net cost of each move{note}")
    return ax


def plot_residuals(
    idata: xr.DataTree, ax: Axes | None = None, *, select: Mapping[str, Any] | None = None
) -> Axes:
    """Draw a heat map of the residuals, on a standard normal scale.

    Cells that were not observed are grey.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    select : mapping, optional
        The report or stratum to show, such as ``{"report": "sender"}``. By default their mean.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = iot.plot_residuals(idata, select={"report": "sender"})
    >>> ax.figure.savefig("residuals.svg")
    """
    matrix, note = one_matrix(study_of(idata).residuals["residual"], select)
    ax = style.axes(ax)
    meaning = "\N{LEFTWARDS ARROW} less than fitted | more than fitted \N{RIGHTWARDS ARROW}"
    _heat_map(ax, matrix, RESIDUAL_RANGE, "RdBu_r", meaning, np.zeros(matrix.shape, bool))
    style.title(ax, f"Residuals{note}")
    return ax


def log_axes(ax: Axes, floor: float, top: float, has_zeros: bool) -> None:
    """Equal log axes whose lowest tick may stand for everything at or below it."""
    powers = np.arange(np.ceil(np.log10(floor) + 0.5 * has_zeros), np.log10(top) + 0.2)
    ticks = 10.0 ** powers[:: -(-len(powers) // 6) or 1]
    if len(ticks) < 2:
        round_ = np.outer(10.0 ** (np.floor(np.log10(floor)) + np.arange(-1, 4)), [1, 2, 5]).ravel()
        ticks = round_[(round_ >= floor * (1.5 if has_zeros else 0.63)) & (round_ <= top * 1.6)]

    def name(value: float, _: Any) -> str:
        if has_zeros and value == floor:
            return "\N{ALMOST EQUAL TO}0"
        for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
            if value >= size:
                return f"{value / size:g}{suffix}"
        return f"{value:g}"

    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks([floor, *ticks] if has_zeros else ticks)
        axis.set_major_formatter(FuncFormatter(name))
        axis.set_minor_locator(NullLocator())
    ax.set(xlim=(floor / 1.6, top * 1.6), ylim=(floor / 1.6, top * 1.6))


def plot_fit(idata: xr.DataTree, ax: Axes | None = None) -> Axes:
    """Draw observed against fitted flows, on log axes in the data's units.

    Flows outside their 90% predictive interval are marked. Zeros are drawn at the axes' edge.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = iot.plot_fit(idata)
    >>> ax.figure.savefig("fit.svg")
    """
    cells = study_of(idata).residuals
    seen = cells["residual"].notnull().values
    values = np.array([cells[x].values[seen] for x in ("observed", "fitted", "lower", "upper")])
    outside = (values[0] < values[2]) | (values[0] > values[3])
    floor, top = values[0][values[0] > 0].min() / 4, values[:2].max()
    has_zeros = bool((values[:2] <= floor).any())
    floor = floor if has_zeros else values[:2].min()
    observed, fitted, lower, upper = values.clip(floor if has_zeros else floor / 2)

    ax = style.axes(ax)
    log_axes(ax, floor, top, has_zeros)
    ax.plot([floor, top], [floor, top], color=style.INK, linewidth=0.8, zorder=3)
    handles: list[Any] = []
    if observed.size <= MOST_INTERVALS:
        handles.append(ax.vlines(fitted, lower, upper, style.PALE, label="90% range"))
    for chosen, colour, marker, label in (
        (~outside, style.BLUE, "o", "within its range"),
        (outside, style.RED, "X", "outside it"),
    ):
        handles += ax.plot(
            fitted[chosen],
            observed[chosen],
            marker,
            color=colour,
            markersize=np.clip(16 / observed.size**0.22, 1.6, 6),
            markeredgewidth=0,
            alpha=0.85 if observed.size <= 1000 else 0.45,
            rasterized=observed.size > MOST_VECTOR_MARKS,
            label=f"{label} ({chosen.sum():,})",
        )
    ax.set(xlabel="fitted flow", ylabel="observed flow")
    for key in style.legend_below(ax, handles).get_lines():
        key.set(markersize=6, alpha=1)
    style.title(ax, "Observed against fitted")
    return ax
