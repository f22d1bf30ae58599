"""What a fit with unmatched agents says about the surplus, and about who stays single."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_iot.gravity.blocks import margins
from pymc_iot.model.costs.level import NAME as LEVEL
from pymc_iot.model.singles import VARIABLES
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import Block, Cell, Listing, Text, heading
from pymc_iot.reporting.cost_findings import as_rows, latest_effects, step_of
from pymc_iot.reporting.study import FROM_DATA, LEARNED, Study, median_and_interval

PURPLE = (
    "Purple pairs gain by matching, and orange ones lose: "
    "the surplus is \N{MINUS SIGN}2 times this cost."
)


def _coefficients(study: Study) -> Iterator[tuple[str, tuple[str, str], str]]:
    for name in [LEVEL] * (LEVEL in study.posterior) + list(study.coefficients):
        rows: list[Any] = list(as_rows(study.estimates(name)).itertuples())
        for x in rows:
            label = f"the constant {x.name}".strip() if name == LEVEL else x.name
            yield label, words.estimate(-2 * x.mean, -2 * x.upper, -2 * x.lower), x.verdict


def sentences(study: Study) -> Iterator[str]:
    """The covariates lead. The constant alone says little, so it is left to the table."""
    for name in study.coefficients:
        for row in latest_effects(study, name).head(8).itertuples():
            yield _sentence(study, name, row)
    singles = study.table.singles
    assert singles is not None
    yield (
        f"The table has {words.recorded(study.table.counted.sum())} matches. "
        + "{} on the origins' side and {} on the destinations' were recorded as unmatched.".format(
            *(words.recorded(x.sum()) for x in singles.sides(singles.counted))
        )
    )


def _sentence(study: Study, parameter: str, row: Any) -> str:
    if row.verdict not in FROM_DATA or (parameter, row.label) in study.doubted:
        return f"The table does not show the effect of “{row.name}”, so do not quote it."
    step, costs = step_of(study, parameter, row.label), np.array([row.mean, row.upper, row.lower])
    times, interval = words.estimate(*np.exp(np.clip(-step.size * costs, -700, 700)))
    return words.sentence(
        f"with the numbers of singles held, {step.subject} {times} times as many matches "
        f"({interval}){'' if row.verdict == LEARNED else ' (only partly learned)'}. Each unit of "
        f"“{row.name}” changes what a couple gains by matching, its joint surplus, by "
        f"{words.with_interval(*-2 * costs)}"
    )


def _surplus(study: Study) -> Iterator[Block]:
    yield heading("The joint surplus")
    yield Text(
        "Matches are the square root of the two sides' numbers of singles, times exp(-cost). So "
        "what a couple gains over staying single is minus twice its cost. Here a net cost is the "
        "whole cost, and a multiple of flow holds the numbers of singles still."
    )
    if rows := [list[Cell](row) for row in _coefficients(study)]:
        yield Listing(["Covariate", "Surplus for each unit", "Verdict"], rows, "lrl")


def section(study: Study) -> Iterator[Block]:
    if (singles := study.table.singles) is None:
        return
    yield from _surplus(study)
    if not set(VARIABLES) <= set(study.posterior):
        return
    table = study.table
    fitted = np.concatenate([median_and_interval(study.posterior[x]) for x in VARIABLES], axis=-2)
    columns = (singles.names(table), margins(table.counted), singles.values)
    rows: list[list[Cell]] = [
        [str(name), words.recorded(matched), words.recorded(single), words.estimate(*own)]
        for name, matched, single, own in zip(
            *(x.ravel() for x in columns), fitted.reshape(-1, 3), strict=False
        )
    ]
    yield heading("Who stays unmatched")
    yield Listing(["Type", "Matched", "Unmatched", "As fitted"], rows, "lrrr", shown=0)
