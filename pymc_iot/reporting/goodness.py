"""The section on how well the model fits the table."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from pymc_iot.reporting import partial_findings, words
from pymc_iot.reporting.blocks import Block, Cell, Listing, Pictures, Text, heading, picture
from pymc_iot.reporting.resemblance import cells_in_range, comparisons
from pymc_iot.reporting.study import Study
from pymc_iot.reporting.table_plots import plot_fit, plot_residuals

WORST_SHOWN = 6
MOST_REPORTS_DRAWN = 5


def _overview(study: Study) -> str:
    within, cells = cells_in_range(study)
    observed, fitted = (study.residuals[name].values for name in ("observed", "fitted"))
    text = (
        f"{within:,} of {cells:,} observed flows ({words.percent(within / cells)}) lie in the "
        "range where the model expects 90% of them."
    )
    if within > 0.96 * cells:
        text += " More than 90% is no fault in itself: the model was fitted to these same flows."
    moved = observed > 0
    ratios = fitted[moved].clip(1e-300) / observed[moved]
    factor = np.exp(np.median(np.abs(np.log(ratios))))
    if factor > 1000:
        return f"{text} The model gives next to nothing to most of the flows that were observed."
    miss = f"{factor - 1:.0%}" if factor < 1.5 else f"a factor of {words.number(factor, 2)}"
    zeros = ", leaving zeros aside" if (observed == 0).any() else ""
    return f"{text} The fit typically misses a flow by {miss}{zeros}."


def _pictures(study: Study) -> Pictures:
    fit = "Each mark is a cell of the table. Marks on the line are fitted exactly."
    residuals = (
        "Red cells hold more flow than the model expects, and blue ones less; grey ones were not "
        "observed. "
    )
    if study.table.strata:
        residuals += "A strong colour is a miss that the strata share."
    else:
        residuals += "Chance puts about one in twenty beyond 2 either way, with no pattern."
    layers = [{"report": name} for name in study.table.sources[:MOST_REPORTS_DRAWN]] or [{}]
    maps = [
        picture(plot_residuals, study, "The same, for this report." if k else residuals, select=x)
        for k, x in enumerate(layers)
    ]
    return Pictures([picture(plot_fit, study, fit), *maps])


def _worst(study: Study) -> Listing:
    cells = study.residuals
    size = np.nan_to_num(np.abs(cells["residual"].values), nan=-1).ravel()
    error = abs(cells["observed"] - cells["fitted"]).values.ravel()
    rows: list[list[Cell]] = []
    for position in np.lexsort([-error, -size])[: min(WORST_SHOWN, (size >= 0).sum())]:
        index = tuple(map(int, np.unravel_index(position, cells["residual"].shape)))
        observed, *fitted, residual = (
            cells[name].values[index]
            for name in ("observed", "fitted", "lower", "upper", "residual")
        )
        name, score = words.cell(cells["residual"], index), words.number(residual, 2)
        rows.append([name, words.recorded(observed), words.estimate(*fitted), score])
    return Listing(["Move", "Observed", "Expected", "Residual"], rows, "lrrr")


def _hidden_pairs(study: Study) -> Iterator[Block]:
    if not (scores := study.group("cross_validation")):
        return
    yield heading("Predicting hidden pairs")
    yield Text(
        "Pairs were hidden in turn, in both directions, and predicted from the rest: by this "
        "model, and by the Poisson gravity regression (PPML) on the same covariates. The naive "
        "prediction knows only how much each place sends and receives. A good model has the "
        "smallest error, by more than it varies between folds, and 90% intervals that hold about "
        "90% of the hidden flows."
    )
    rows: list[list[Cell]] = [
        [
            f"{x.cells} ({x.hidden:,.0f})",
            x.model,
            words.number(x.absolute_error),
            words.number(x.fold_spread, 2) if "fold_spread" in scores else "",
            words.number(x.log_error, 2),
            words.percent(x.coverage),
        ]
        for x in cast(Any, scores.to_dataframe(["cells", "model"]).reset_index().itertuples())
    ]
    yield Listing(
        ["Flows", "Model", "Mean error", "Its spread", "Error in logs", "Coverage"], rows, "llrrrr"
    )


def goodness_of_fit(study: Study) -> Iterator[Block]:
    yield from partial_findings.section(study)
    if not study.has_fair_cells:
        if study.table.counted.any():
            yield Text(
                "Flows were published only if they were large, so near that limit they lie above "
                "the fit even if it is right.",
                "note",
            )
            yield _pictures(study)
        yield from _hidden_pairs(study)
        return
    yield Text(_overview(study))
    if study.window_note:
        yield Text(f"This section covers {study.window_note}.", "note")
    yield _pictures(study)
    yield from _hidden_pairs(study)
    yield heading("The most surprising flows")
    yield Text(
        "Chance puts about one residual in 370 beyond 3 either way. Check those far beyond it for "
        "an error in the table."
    )
    yield _worst(study)
    yield heading("Tables simulated from the fit")
    yield Text(
        "If the model is right, tables that it simulates should look like yours. A statistic is "
        "off if under 1% of them are as high, or as low."
    )
    rows: list[list[Cell]] = [
        [
            words.sentence(x.subject)[:-1],
            words.number(x.observed),
            f"{words.number(x.lower)} to {words.number(x.upper)}",
            x.verdict,
        ]
        for x in comparisons(study)
    ]
    yield Listing(["Statistic", "Yours", "90% of simulated", "Verdict"], rows, "lrrl", shown=7)
