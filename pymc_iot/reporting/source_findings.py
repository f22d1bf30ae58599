"""What the fit says about several reports of one table: who counts how much, and the level."""

from collections.abc import Iterator

import numpy as np

from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import Block, Cell, Listing, Text, heading
from pymc_iot.reporting.study import Study, median_and_interval


def _reporting(study: Study) -> np.ndarray:
    """For each report and place, whether that place supplied a figure."""
    table = study.table
    seen = table.observed.reshape(len(table.sources), -1, *table.allowed.shape).any(axis=1)
    rows = []
    for report, cells in zip(table.sources, seen, strict=True):
        side = study.spec.reporters[report]
        labels, axis = (table.origins, 1) if side == "origin" else (table.destinations, 0)
        rows.append(np.isin(table.places, np.array(labels)[cells.any(axis)]) | (side is None))
    return np.array(rows)


def _coverage(study: Study) -> np.ndarray:
    return 100 * median_and_interval(study.posterior["coverage"].transpose(..., "report", "place"))


def _reporter(study: Study, report: int, place: int) -> str:
    name = study.table.sources[report]
    whole = study.spec.reporters[name] is None
    return f"“{name}”" if whole else f"{study.table.places[place]} in “{name}”"


def _contrast(study: Study) -> str:
    """Ratios of coverage, unlike its level, do not rest on the anchor."""
    middle = np.where(_reporting(study), _coverage(study)[..., 0], np.nan)
    low, high = (
        divmod(int(pick(middle)), middle.shape[1]) for pick in (np.nanargmin, np.nanargmax)
    )
    draws = study.posterior["coverage"].transpose(..., "report", "place")
    ratio = median_and_interval(draws[..., *high] / draws[..., *low])
    if ratio[1] <= 1:
        return "The data show no clear difference in how much of the flows each report records."
    times, interval = words.estimate(*ratio)
    return (
        f"The reports count differently. Of flows of the same true size, {_reporter(study, *high)} "
        f"records {times} times as much ({interval}) as {_reporter(study, *low)}."
    )


def sentences(study: Study) -> Iterator[str]:
    if "coverage" in study.posterior:
        yield _contrast(study)
    if "total" in study.posterior:
        total = median_and_interval(study.posterior["total"].sum(study.table.strata))
        yield (
            f"The true flows add up to about {words.with_interval(*total)}, if the report "
            f"“{study.spec.anchor}” is complete on average. The data cannot check that."
        )


def coverage(study: Study) -> Iterator[Block]:
    table, sides = study.table, study.spec.reporters
    yield heading("How much each place records")
    yield Text(
        "Coverage is what a place records, as a share of the true flow. The reports show only how "
        "they differ from each other, so the level is anchored: the report "
        f"“{study.spec.anchor}” is taken to record 100% on average, with large places counting "
        "most. Above 100% means more than that average. Another --anchor would scale every "
        "coverage and true flow alike."
    )
    shares, reporting = _coverage(study), _reporting(study)
    places = table.places if any(sides.values()) else ["every place"]
    rows: list[list[Cell]] = [
        [
            place,
            *(
                words.estimate(*shares[r, k], unit="%") if reporting[r, k] else "no figures"
                for r in range(len(table.sources))
            ),
        ]
        for k, place in sorted(enumerate(places), key=lambda x: not reporting[:, x[0]].any())
    ]
    headers = [f"{x}, counted at the {sides[x]}" if sides[x] else x for x in table.sources]
    yield Listing(["Place", *headers], rows, "l" + "r" * len(headers))
