"""The report's sections for couples with continuous traits."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from pymc_iot.analysis.attraction import attraction
from pymc_iot.matching.build import SETTINGS
from pymc_iot.matching.priors import DIMS, FREEDOM
from pymc_iot.reporting import style, words
from pymc_iot.reporting.advice import Advice
from pymc_iot.reporting.blocks import (
    Block,
    Bullets,
    Cell,
    Facts,
    Listing,
    Pictures,
    Text,
    heading,
    note,
    picture,
)
from pymc_iot.reporting.concerns import Concern
from pymc_iot.reporting.diagnostics import chains
from pymc_iot.reporting.explorer.bundle import table_scripts
from pymc_iot.reporting.methods import methods
from pymc_iot.reporting.study import Study, median_and_interval
from pymc_iot.reporting.trust import Trust, assess

SIGNIFICANT = 0.05
MOST_DIMENSIONS = 4
SURE, LIKELY, UNSURE = "sure", "likely", "not sure"
_PRIORS = {
    "wide": f"Student's t, with {FREEDOM} degrees of freedom and a scale of 1",
    "sparse": "a spike and slab",
    "low-rank": "a matrix Cauchy distribution, which favours a low rank",
}


def _settings(study: Study) -> dict[str, Any]:
    return json.loads(str(study.group("constant_data")[SETTINGS].values[0]))


def _affinity(idata: xr.DataTree) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    draws = idata["posterior"]["affinity"].transpose("chain", "draw", *DIMS)
    return draws, *_signs(draws)


def _signs(draws: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Medians and intervals, and how sure each sign is."""
    numbers = median_and_interval(draws)
    # Among many entries some look clear by chance, so "sure" allows for their number.
    scores = np.abs(draws.values.mean((0, 1))) / draws.values.std((0, 1)).clip(1e-300)
    clear = numbers[..., 1] * numbers[..., 2] > 0
    sure = clear & (scores > stats.norm.isf(SIGNIFICANT / 2 / scores.size))
    return numbers, np.select([sure, clear], [SURE, LIKELY], UNSURE)


def _plot_affinity(study: Study, ax: Axes) -> Axes:
    draws, numbers, verdicts = _affinity(study.idata)
    middle = numbers[..., 0]
    reach = np.abs(middle).max()
    image = ax.imshow(middle, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    size = min(8.0, 65 / max(middle.shape))
    for row, column in np.argwhere(verdicts != UNSURE):
        ax.text(
            column,
            row,
            f"{middle[row, column]:.2f}".replace("-", words.MINUS),
            ha="center",
            va="center",
            size=size,
            weight="bold" if verdicts[row, column] == SURE else "normal",
            color="white" if abs(middle[row, column]) > 0.6 * reach else style.INK,
        )
    for axis, dim in zip("yx", DIMS, strict=True):
        style.label_ticks(ax, axis, _short(draws[dim].values.tolist()))
    ax.set(ylabel=style.plain(_prefix(draws[DIMS[0]].values.tolist()).strip("_. ") or "left"))
    ax.set(xlabel=style.plain(_prefix(draws[DIMS[1]].values.tolist()).strip("_. ") or "right"))
    ax.figure.colorbar(image, ax=ax, fraction=0.04)
    style.title(ax, "Which traits attract")
    return ax


def _prefix(names: list[str]) -> str:
    """What all of one side's names start with, such as ``husband_``."""
    first = re.match(r"[^_. ]+[_. ](?=.)", names[0])
    shared = first and all(x.startswith(first[0]) and x != first[0] for x in names)
    return first[0] if first and shared and "[" not in first[0] else ""


def _short(names: list[str]) -> list[str]:
    return [name.removeprefix(_prefix(names)) for name in names]


def _plot_shares(study: Study, ax: Axes, found: xr.Dataset) -> Axes:
    numbers, real = 100 * median_and_interval(found["share"]), found["p_value"] < SIGNIFICANT
    colours, places = np.where(real, style.BLUE, style.GREY), found["dimension"].values
    style.axes(ax).vlines(places, numbers[:, 1], numbers[:, 2], colours.tolist())
    ax.scatter(places, numbers[:, 0], c=colours)
    ax.set(xlabel="dimension", ylabel="share of the attraction (%)", ylim=(0, None))
    ax.set_xticks(places[:: 1 + len(places) // 16])
    style.title(ax, "Dimensions of attraction")
    return ax


def _entries(study: Study, found: xr.Dataset) -> Iterator[Block]:
    draws, numbers, verdicts = _affinity(study.idata)
    left, right = (draws[dim].values.tolist() for dim in DIMS)
    order = sorted(
        np.ndindex(verdicts.shape),
        key=lambda k: ([SURE, LIKELY, UNSURE].index(str(verdicts[k])), -abs(numbers[k][0])),
    )
    sure, likely = (int((verdicts == x).sum()) for x in (SURE, LIKELY))
    yield Text(
        "An affinity says how much two traits attract, with all the others held equal. Traits are "
        "in standard deviations, and a positive affinity means that more of one goes with more of "
        f"the other. Of {words.counted(verdicts.size, 'affinity', 'affinities')}, the sign is sure "
        f"for {sure:,} and likely for {likely:,} more."
    )
    if sure:
        yield Bullets(
            [
                f"{left[i]} and {right[j]} {'attract' if numbers[i, j, 0] > 0 else 'repel'}: "
                f"{words.with_interval(*numbers[i, j])}."
                for i, j in order[: min(sure, 5)]
            ]
        )
    matrix = "Blue attracts and red repels. Bold numbers are sure, plain ones likely."
    shares = "Medians and 90% intervals. Grey dimensions cannot be told from noise."
    yield Pictures(
        [picture(_plot_affinity, study, matrix), picture(_plot_shares, study, shares, found=found)]
    )
    correlation = study.group("constant_data")["correlation"].values
    rows: list[list[Cell]] = [
        [
            left[i],
            right[j],
            words.estimate(*numbers[i, j]),
            f"{correlation[i, j]:.2f}".replace("-", words.MINUS),
            str(verdicts[i, j]),
        ]
        for i, j in order
    ]
    headers = ["Left trait", "Right trait", "Affinity (90% interval)", "Correlation", "Sign"]
    yield Listing(headers, rows, "llrrl", shown=max(sure, 8), name="affinities")
    yield note(
        "“Likely” means that the 90% interval leaves out zero, as one in ten would by chance under "
        "a wide prior. “Sure” allows for the number of affinities. The correlation is the raw one "
        "between partners, which other traits can cause."
    )


def _dimensions(found: xr.Dataset) -> Iterator[Block]:
    real = int((found["p_value"] < SIGNIFICANT).sum())
    yield Text(
        "The affinities split into dimensions: in each, an index of one side's traits attracts an "
        f"index of the other's. The data show {words.counted(real, 'dimension')} of a possible "
        f"{found.sizes['dimension']}, by a test of rank at the 5% level. Where two are about as "
        "strong as each other, their traits mix, and the intervals below are wide."
        + f" The strongest {MOST_DIMENSIONS} follow."
        * (real > MOST_DIMENSIONS)
    )
    for k in range(1, 1 + min(real, MOST_DIMENSIONS)):
        one = found.sel(dimension=k)
        share = words.estimate(*100 * median_and_interval(one["share"]), unit="%")
        yield heading(f"Dimension {k}: {share[0]} of the attraction ({share[1]})")
        rows: list[tuple[float, list[Cell]]] = [
            (
                -abs(x[0]),
                [side, str(name), words.estimate(*x), str(sign)],
            )
            for side, dim in zip(("left", "right"), DIMS, strict=True)
            for name, x, sign in zip(one[dim].values, *_signs(one[f"{side}_loading"]), strict=True)
        ]
        ordered = [row for _, row in sorted(rows, key=lambda row: row[0])]
        yield Listing(
            ["Side", "Trait", "Weight (90% interval)", "Sign"],
            ordered,
            "llrl",
            6,
            f"weights in dimension {k}",
        )


def _what_was_done(study: Study) -> Iterator[Block]:
    settings, posterior = _settings(study), study.posterior
    likelihood = "exact, with a solve at every step"
    if settings["likelihood"] == "normal":
        likelihood = (
            f"normal about its mode. The exact one would move a mean by up to about "
            f"{settings['shift']:.2f} standard deviations, and change a spread by up to about "
            f"{words.percent(settings['stretch'])}"
        )
    yield Facts(
        [
            ("Left traits", words.listed(posterior[DIMS[0]].values, 30)),
            ("Right traits", words.listed(posterior[DIMS[1]].values, 30)),
            ("Prior", settings["prior"]),
            ("Likelihood", likelihood),
            ("Seed", str(study.attrs.get("random_seed", words.MISSING))),
        ]
    )
    if settings["notes"]:
        yield Bullets(settings["notes"])
    if command := study.attrs.get("command"):
        yield Text("This command made the fit:")
        yield Text(str(command), "code")


def trust(study: Study) -> Trust:
    """The verdict on sampling, and on the likelihood's approximation."""
    settings, checks = _settings(study), {}
    if settings["likelihood"] == "normal":
        exact = Advice(
            "Group or leave out those traits, or use the exact likelihood, which is far slower.",
            {"--likelihood": "exact"},
            '`likelihood="exact"`',
        )
        concerns = [Concern(f"{settings['doubt']} Their intervals are rough.", exact)]
        checks["The likelihood is close to normal"] = concerns * bool(settings["doubt"])
    found = assess(study, checks)
    if found.level == "unsound":
        return found
    assumed = (
        "The intervals assume that the couples are a random sample of one market, and that traits "
        "attract through their products. Neither was checked."
    )
    use, avoid = [f"the affinities marked “{SURE}”"], [f"the signs of those marked “{UNSURE}”"]
    return replace(found, limits=[assumed], use=use, avoid=avoid)


def _model(study: Study, couples: int) -> str:
    settings, sizes = _settings(study), study.posterior.sizes
    prior = _PRIORS.get(settings["prior"], "our own [state it here]")
    likelihood = (
        "exact" if settings["likelihood"] != "normal" else "a normal approximation about its mode"
    )
    return (
        f"We estimated the affinity matrix of Dupuy and Galichon (2014) from {couples:,} couples, "
        f"with {sizes[DIMS[0]]} and {sizes[DIMS[1]]} standardised traits. The likelihood was "
        f"{likelihood}, and the prior of the affinities was {prior}."
    )


def contents(study: Study) -> dict[str, Any]:
    """What the page's template needs."""
    found, verdict = attraction(study.idata), trust(study)
    warning = [Text("This fit failed its checks. What follows is provisional.", "warning")]
    count = int(study.group("constant_data")["couple_count"].values[0])
    return {
        "title": f"Who pairs with whom in {_settings(study)['source'] or 'a sample of couples'}",
        "subtitle": "{}, with {} and {} traits".format(
            words.counted(count, "couple"), *(study.posterior.sizes[dim] for dim in DIMS)
        ),
        "trust": verdict,
        "sections": [
            (
                "findings",
                "Findings",
                [*warning * (verdict.level == "unsound"), *_entries(study, found)],
            ),
            ("dimensions", "Dimensions of attraction", list(_dimensions(found))),
            ("diagnostics", "Diagnostics", list(chains(study))),
            ("methods", "Methods", list(methods(study, _model(study, count)))),
            ("data", "What was read and fitted", list(_what_was_done(study))),
        ],
        "scripts": table_scripts(),
    }
