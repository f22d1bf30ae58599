"""The network of places, with the cost and its uncertainty on each link."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.lines import Line2D

from pymc_iot.analysis import quantities
from pymc_iot.reporting import style, words
from pymc_iot.reporting.positions import Positions, given_positions, laid_out
from pymc_iot.reporting.study import LEARNED, Study, from_data, study_of

MOST_LABELLED = 8
MOST_BOXED = 60
PARTNERS = 2
# As in the heat map of costs, orange is dear and purple is cheap.
_DEAR = ListedColormap(colormaps["YlOrBr"](np.linspace(0.35, 1, 128)))
_CHEAP = ListedColormap(colormaps["Purples"](np.linspace(1, 0.4, 128)))
# Each grade's width, as a share of the widest, its dashes, and its colour in the legend.
_LINES: tuple[tuple[float, Any, str], ...] = (
    (1.0, "solid", style.INK),
    (0.7, (0, (2.5, 1)), style.INK),
    (0.4, (0, (1, 1.5)), style.GREY),
)
_GRADES = ("learned", "partly learned", "not from the data")


@dataclass(frozen=True)
class Links:
    ends: list[tuple[str, str]]
    costs: np.ndarray
    """Rows of each link's mean cost, the ends of its interval, and its grade."""
    title: str
    meaning: str


def _averaged(estimates: xr.Dataset, *kept: str) -> np.ndarray:
    """The rows of `Links.costs`, as means over the strata."""
    grade = 2 - from_data(estimates).astype(int) - (estimates["verdict"] == LEARNED)
    rows = estimates.assign(grade=grade)[["mean", "lower", "upper", "grade"]].to_dataarray("row")
    others = [dim for dim in rows.dims if dim not in ("row", *kept)]
    return rows.mean(others, skipna=False).transpose("row", *kept).values


def border_ends(study: Study) -> dict[str, tuple[str, str]]:
    """The two places of each border that has a round trip. A name may itself hold an arrow."""
    return quantities.border_ends(study.spec)


def _borders(study: Study) -> Links:
    trips = study.estimates("round_trip")
    return Links(
        list(border_ends(study).values()),
        _averaged(trips, "border"),
        "Cost of crossing each border and back",
        f"round trip, in {trips.attrs['units']}",
    )


def _closest(study: Study) -> Links:
    """Without a graph, join each origin to its cheapest destinations."""
    table = study.view.table
    costs = _averaged(study.estimates("net_cost"), "origin", "destination")
    costs = (costs + costs.swapaxes(1, 2)) / 2 if table.same_places else costs
    order = np.argsort(np.where(table.stayers, np.inf, costs[0]), axis=1)
    cheapest = order[:, : min(PARTNERS, order.shape[1] - 1)]
    pairs = {(i, int(j)) for i, row in enumerate(cheapest) for j in row}
    if table.same_places:
        pairs = {(min(pair), max(pair)) for pair in pairs}
    rows, columns = np.array(sorted(pairs)).T
    return Links(
        [(table.origins[i], table.destinations[j]) for i, j in zip(rows, columns, strict=True)],
        costs[:, rows, columns],
        "Each place's cheapest links",
        "net cost, mean of both ways" if table.same_places else "net cost",
    )


def _colour_scale(ax: Axes, costs: np.ndarray, meaning: str) -> ScalarMappable:
    many = len(costs) > 40
    low, high = np.quantile(costs, [0.02, 0.98] if many else [0, 1])
    # A scale that takes in zero does not make much of small differences.
    scale = ScalarMappable(Normalize(min(low, 0), max(high, 0)), _DEAR if low > 0 else _CHEAP)
    extend = ("max" if low > 0 else "min") if many else "neither"
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.8, aspect=25, extend=extend)
    bar.set_label(meaning, fontsize=style.SMALL)
    bar.ax.tick_params(labelsize=style.SMALL)
    return scale


def _draw_links(ax: Axes, links: Links, positions: Positions) -> list[Line2D]:
    mean, grades = links.costs[0], np.ceil(links.costs[3] - 0.49).astype(int)
    segments = np.array([[positions[a], positions[b]] for a, b in links.ends])
    width = float(np.clip(26 / np.sqrt(len(mean)), 1.6, 5))
    colours = to_rgba_array([style.GREY] * len(mean))
    if (known := grades < 2).any():
        colours[known] = _colour_scale(ax, mean[known], links.meaning).to_rgba(mean[known])
    lines = LineCollection(
        list(segments),
        colors=colours,
        linewidths=[width * _LINES[grade][0] for grade in grades],
        linestyles=[_LINES[grade][1] for grade in grades],
        zorder=1,
    )
    ax.add_collection(lines)
    if len(mean) <= MOST_LABELLED:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.9}
        for (x, y), (_, lower, upper, _) in zip(segments.mean(axis=1), links.costs.T, strict=True):
            text = f"{words.number(lower, 2)} to {words.number(upper, 2)}"
            ax.text(x, y, text, fontsize=7.5, ha="center", va="center", bbox=box, zorder=2)
    return [
        Line2D([], [], color=colour, linewidth=3.5 * share, linestyle=dashes, label=label)
        for label, (share, dashes, colour) in zip(_GRADES, _LINES, strict=True)
    ]


def _draw_one_way(ax: Axes, arcs: list[tuple[str, str]], positions: Positions) -> list[Line2D]:
    arrow = {"arrowstyle": "->", "color": style.GREY, "shrinkA": 10, "shrinkB": 10}
    for a, b in arcs:
        ax.annotate("", tuple(positions[b]), tuple(positions[a]), arrowprops=arrow, zorder=1)
    return [Line2D([], [], color=style.GREY, linewidth=1, label="no round trip")] if arcs else []


def _draw_places(ax: Axes, positions: Positions, order: list[str], is_map: bool) -> int:
    """Name the places, in this order, wherever a name has room. Returns how many were named."""
    points = np.array([positions[place] for place in order])
    ax.plot(*points.T, "o", color=style.INK, markersize=2.2, zorder=2)
    ax.set_aspect("equal" if is_map else "auto", adjustable="datalim")
    size = float(np.clip(45 / np.sqrt(len(order)), 6.5, 10))
    longest = 20 if len(order) <= 15 else 12
    widths = np.array([0.62 * size * min(len(place), longest) + 3 for place in order])
    room = np.array([0.85, 0.9]) * np.array(ax.bbox.size) * 72 / ax.figure.dpi
    ax.margins(0.04 + min(0.25, widths.max() / room[0] / 2), 0.06)
    scale = np.ptp(points, axis=0).clip(1e-12) / room
    in_points = points / (scale.max() if is_map else scale)
    box = {"boxstyle": "round,pad=0.22", "facecolor": "white", "edgecolor": style.GREY, "lw": 0.6}
    if len(order) > MOST_BOXED:
        box |= {"boxstyle": "round,pad=0.05", "lw": 0, "alpha": 0.75}
    named: list[int] = []
    for k, place in enumerate(order):
        across, up = np.abs(in_points[named] - in_points[k]).T
        if not ((across < (widths[named] + widths[k]) / 2) & (up < 1.4 * size)).any():
            named.append(k)
            x, y = points[k]
            look: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
            ax.text(x, y, style.plain(place, longest), fontsize=size, bbox=box, zorder=3, **look)
    return len(named)


def _busiest_first(study: Study) -> list[str]:
    table = study.view.table
    flows = table.counted.reshape(-1, *table.allowed.shape).sum(axis=0)
    traffic = dict.fromkeys(table.places, 0.0)
    for places, sums in ((table.origins, flows.sum(axis=1)), (table.destinations, flows.sum(0))):
        for place, total in zip(places, sums, strict=True):
            traffic[place] += total
    return sorted(traffic, key=lambda place: -traffic[place])


def plot_network(idata: xr.DataTree, ax: Axes | None = None, *, coordinates: Any = None) -> Axes:
    """Draw the places, with each link's cost as its colour and its uncertainty as its dashes.

    Dashes give the verdict of `identifiability`, and links that the data did not determine are
    grey. A small network has its 90% intervals too.

    With a graph cost the links are the borders, and the cost is the round trip: flows cannot show
    each direction alone. With other costs each place is joined to its two cheapest partners by
    net cost. Costs that vary by stratum are averaged. Where names would overlap, the busier place
    is named.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    coordinates : DataFrame, mapping or path, optional
        Each place's ``x`` and ``y``, to draw a map. By default those stored with the result, and
        failing that a layout that keeps linked places close.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> places = iot.read_coordinates(iot.example_path("six_countries_coordinates.csv"))
    >>> ax = iot.plot_network(idata, coordinates=places)
    >>> ax.figure.savefig("network.svg")
    """
    study = study_of(idata)
    places, positions = study.view.table.places, given_positions(study, coordinates)
    positions = positions and {place: positions[place] for place in places}
    links, one_way = _borders(study) if border_ends(study) else _closest(study), []
    if border_ends(study):
        drawn = {frozenset(ends) for ends in links.ends}
        one_way = [
            x for term in study.spec.terms for x in term.border_arcs() if set(x) not in drawn
        ]
    is_map = positions is not None
    positions = positions or laid_out(places, links.ends + one_way)

    ax = style.axes(ax)
    ax.set_axis_off()
    keys = _draw_links(ax, links, positions) + _draw_one_way(ax, one_way, positions)
    named = _draw_places(ax, positions, _busiest_first(study), is_map)
    style.legend_below(ax, keys)
    part = f" ({named} of {len(places)} named)" if named < len(places) else ""
    style.title(ax, links.title + part)
    return ax
