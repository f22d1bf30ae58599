"""Plots of the draws themselves. They work for models written by hand too."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from pymc_iot.errors import InputError
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.reporting import style, words
from pymc_iot.reporting.study import Study, by_element, study_of
from pymc_iot.results.convergence import element_names

MOST_DENSITIES = 20
MOST_LANES = 8
MOST_POINTS = 400
BINS = 40
_DASHES = ("solid", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))
_NOT_PARAMETERS = ("misfit",)


def _variable(study: Study, name: str | None) -> xr.DataArray:
    names = [str(x) for x in study.posterior]
    name = name or str(next(iter([*study.of_cost("finding"), *study.of_cost("raw"), *study.shown])))
    if name not in names:
        raise InputError(f"The posterior has no {name}. Choose from {words.listed(names, 20)}.")
    return study.posterior[name]


def _chain_look(chain: int) -> dict[str, Any]:
    return {"color": style.COLOURS[chain % 6], "linestyle": _DASHES[chain % 4], "linewidth": 1.1}


def _chain_legend(ax: Axes, chains: int) -> None:
    keys = [Line2D([], [], label=f"chain {k + 1}", **_chain_look(k)) for k in range(chains)]
    if 1 < chains <= 8:
        style.legend_below(ax, keys)


def _ridges(draws: np.ndarray, limits: tuple[float, float], logarithmic: bool) -> list[np.ndarray]:
    """For each column, the outline of its histogram, standing on its own row.

    Each has its own bins, since the prior's would smear a narrow posterior over values it excludes.
    """
    outlines = []
    for row, column in enumerate(draws.T):
        low, high = np.quantile(column, [0.001, 0.999]).clip(*limits)
        edges = (np.geomspace if logarithmic else np.linspace)(low, high, BINS + 1)
        edges = np.maximum.accumulate(edges)  # Rounding can disorder a range of no width.
        counts = np.convolve(np.histogram(column, edges)[0], [1, 2, 1], "same").astype(float)
        counts[[0, -1]] *= 4 / 3
        heights = np.r_[0, counts[0], counts, counts[-1], 0] / (counts.max() or 1)
        x = np.r_[edges[0], edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1], edges[-1]]
        outlines.append(np.column_stack([x, row + 0.4 - 0.8 * heights]))
    return outlines


def plot_prior_posterior(
    idata: xr.DataTree, ax: Axes | None = None, *, var_name: str | None = None
) -> Axes:
    """Draw each element's posterior over its prior. Where they match, the data said nothing.

    Of a long variable, 20 elements are shown, evenly spread from the lowest to the highest. A
    result without a ``prior`` group gives the posterior alone.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    var_name : str, optional
        The variable to show. By default the cost's, such as ``beta`` or ``f``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = iot.plot_prior_posterior(idata, var_name="p")
    >>> ax.figure.savefig("prior_posterior.svg")
    """
    study = study_of(idata)
    array, prior = _variable(study, var_name), study.group("prior")
    name, size = str(array.name), array[0, 0].size
    groups = [by_element(x).reshape(-1, size) for x in (array, prior.get(name)) if x is not None]
    shown = np.arange(size)
    if size > MOST_DENSITIES:
        ranks = np.linspace(0, size - 1, MOST_DENSITIES).round().astype(int)
        shown = np.argsort(np.median(groups[0], axis=0))[ranks]
    groups = [draws[:, shown] for draws in groups]

    axis_label = name
    if name in study.coefficients and size > 1:
        # Coefficients are in different units, so they share no axis as they are.
        unit = np.sqrt((groups[-1] ** 2).mean(axis=0))
        groups = [draws / np.where(unit > 0, unit, 1) for draws in groups]
        axis_label = (
            f"{name}, as a multiple of its typical size{' in the prior' * (len(groups) - 1)}"
        )
    low = min(np.quantile(draws, 0.005, axis=0).min() for draws in groups)
    high = max(np.quantile(draws, 0.995, axis=0).max() for draws in groups)
    skewed = np.median(groups[-1]) < (low + high) / 5
    logarithmic = skewed and all((draws > 0).all() for draws in groups)
    if logarithmic:
        low = max(low, min(np.median(groups[0], axis=0).min() / 10, np.median(groups[-1]) / 100))
    if low == high:
        low, high = low - 0.5, high + 0.5

    ax = style.axes(ax)
    looks: list[dict[str, Any]] = [
        {"label": "posterior: after the data", "facecolor": style.SKY, "edgecolor": style.BLUE},
        {"label": "prior: before the data", "facecolor": (style.GREY, 0.2), "edgecolor": "0.35"},
    ]
    del looks[len(groups) :]
    for draws, look in zip(groups, looks, strict=True):
        outlines = _ridges(draws, (low, high), logarithmic)
        ax.add_collection(PolyCollection(outlines, linewidth=0.7, **look))
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter() if high > 10 * low else "{x:g}")
    ax.set(xlim=(low, high), ylim=(len(shown) - 0.5, -0.6), xlabel=style.plain(axis_label, 70))
    names = element_names(array)
    style.label_ticks(ax, "y", [words.arrows(words.inside(names[k]) or name) for k in shown])
    ax.spines["left"].set_visible(False)
    style.legend_below(ax, [Patch(**look) for look in looks])
    part = f" ({len(shown)} of {size:,})" if len(shown) < size else ""
    what = "Prior and posterior" if len(groups) > 1 else "Posterior"
    style.title(ax, f"{what} of {style.plain(name)}{part}")
    return ax


def _least_settled(array: xr.DataArray, most: int) -> list[tuple[float, str, np.ndarray]]:
    """The elements whose chains' means lie farthest apart, with their draws."""
    draws = by_element(array)
    spread = draws.std(axis=(0, 1))
    varies = np.ptp(draws, axis=(0, 1)) > 0
    # The halves of a single chain can disagree too.
    halves = [x.mean(axis=1) for x in np.array_split(draws, 2, axis=1) if x.size]
    apart = np.concatenate(halves).std(axis=0) / np.where(varies, spread, np.inf)
    names = element_names(array)
    return [(apart[k], names[k], draws[..., k]) for k in np.argsort(-apart, kind="stable")[:most]]


def plot_running_means(
    idata: xr.DataTree, ax: Axes | None = None, *, var_name: str | None = None
) -> Axes:
    """Draw each chain's running mean, for the eight elements on which the chains differ most.

    Each element has a lane, which spans at least one posterior standard deviation. In a good run
    the chains meet on its centre line.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    var_name : str, optional
        The variable to show. By default the two least settled elements of every variable compete.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = iot.plot_running_means(idata, var_name="f")
    >>> ax.figure.savefig("running_means.svg")
    """
    study = study_of(idata)
    if var_name is None:
        arrays = [x for name, x in study.shown.items() if name not in _NOT_PARAMETERS]
        most = max(2, -(-MOST_LANES // len(arrays)))
        lanes = [lane for array in arrays for lane in _least_settled(array, most)]
    else:
        lanes = _least_settled(_variable(study, var_name), MOST_LANES)
    lanes = sorted(lanes, key=lambda lane: -lane[0])[:MOST_LANES]
    chains, length = (study.posterior.sizes[dim] for dim in SAMPLE_DIMS)
    kept = np.unique(np.linspace(0, length - 1, MOST_POINTS // 2).round().astype(int))

    ax = style.axes(ax)
    for row, (_, _, draws) in enumerate(lanes):
        running = (draws.cumsum(axis=1) / np.arange(1, length + 1))[:, kept] - draws.mean()
        reach = max(draws.std() / 2, 1.1 * np.abs(running[:, len(kept) // 4 :]).max()) or 1.0
        heights = np.where(np.abs(running) <= reach, row - 0.45 * running / reach, np.nan)
        lines = [np.column_stack([kept + 1, height]) for height in heights]
        looks = [_chain_look(chain) for chain in range(chains)]
        by_line: dict[str, Any] = {key: [look[key] for look in looks] for key in looks[0]}
        ax.add_collection(LineCollection(lines, **by_line))
    ax.hlines(range(len(lanes)), 0, length, style.GREY, linewidth=0.5, zorder=0)
    ax.set(xlim=(0, length), ylim=(len(lanes) - 0.5, -0.5), xlabel="draws so far")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    style.label_ticks(ax, "y", [name for _, name, _ in lanes])
    ax.spines["left"].set_visible(False)
    _chain_legend(ax, chains)
    style.title(ax, "Running means, least settled first")
    return ax


def _misfit(study: Study) -> tuple[str, np.ndarray, np.ndarray | None]:
    """What the misfit is here, and its draws after and during warm-up."""
    for group, name, sign, label in (
        ("sample_stats", "misfit", 1, "misfit"),
        ("posterior", "misfit", 1, "misfit"),
        ("sample_stats", "lp", -1, f"{words.MINUS}log posterior density"),
    ):
        if name in study.group(group):
            kept, warmup = study.group(group)[name], study.group(f"warmup_{group}").get(name)
            if warmup is None or study.attrs.get("warmup_only"):
                return label, sign * by_element(kept)[..., 0], None
            return label, sign * by_element(kept)[..., 0], sign * by_element(warmup)[..., 0]
    raise InputError("This result records neither misfit nor lp. Keep its sample_stats group.")


def has_misfit(study: Study) -> bool:
    return "misfit" in study.posterior or "lp" in study.group("sample_stats")


def plot_misfit(idata: xr.DataTree, ax: Axes | None = None) -> Axes:
    """Draw each chain's misfit against the sampler's steps, with the warm-up if it was kept.

    With Gaussian noise the misfit is the sum of squared errors over ``2 * sigma**2``. Otherwise
    minus the log posterior density takes its place.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = iot.plot_misfit(idata)
    >>> ax.figure.savefig("misfit.svg")
    """
    study = study_of(idata)
    label, values, warmup = _misfit(study)
    thin = study.attrs.get("warmup_thin" if study.attrs.get("warmup_only") else "thin", 1)
    steps = int(thin) * np.arange(1, values.shape[1] + 1)
    ax = style.axes(ax)
    if warmup is not None and warmup.size:
        early = int(study.attrs.get("warmup_thin", 1)) * np.arange(1, warmup.shape[1] + 1)
        steps, values = np.r_[early, early[-1] + steps], np.hstack([warmup[: len(values)], values])
        ax.axvspan(0, early[-1], color=style.PALE, alpha=0.5, linewidth=0)
        place = ax.get_xaxis_transform()
        ax.text(early[-1] / 2, 0.98, "warm-up", transform=place, ha="center", va="top")
    shown = np.unique(np.searchsorted(steps, np.linspace(0, steps[-1], MOST_POINTS)))
    for chain, trace in enumerate(values):
        look = _chain_look(chain)
        look.update(linewidth=0.7, marker="." if len(shown) < 20 else "")
        ax.plot(steps[shown], trace[shown], alpha=0.85, **look)
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.margins(x=0, y=0.1)
    ax.set(xlabel="steps of the sampler", ylabel=f"{label} (lower is better)")
    _chain_legend(ax, len(values))
    style.title(ax, "Misfit along each chain")
    return ax
