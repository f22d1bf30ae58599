"""What the report says of a table that was seen only in part, and its checks of such a fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_iot.analysis.checks import RARE
from pymc_iot.analysis.draws import INTERVAL, affordable, at_most
from pymc_iot.model.table import Table
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import MOST_ROWS, Block, Cell, Listing, Text, heading
from pymc_iot.reporting.study import Study

REPLICATES = 300


class Simulated(NamedTuple):
    """Some numbers of the table's, and their values in tables drawn from the fit."""

    names: list[str]
    observed: np.ndarray
    drawn: np.ndarray

    @property
    def interval(self) -> np.ndarray:
        return np.quantile(self.drawn, INTERVAL, axis=0)

    @property
    def within(self) -> np.ndarray:
        lower, upper = self.interval
        return (lower <= self.observed) & (self.observed <= upper)

    @property
    def is_off(self) -> np.ndarray:
        shares = (self.drawn >= self.observed).mean(0), (self.drawn <= self.observed).mean(0)
        return np.minimum(*shares) < RARE


def _replicates(study: Study) -> np.ndarray:
    if "replicates" not in study.work:
        fit = at_most(affordable(study.fit), REPLICATES)
        study.work["replicates"] = fit.replicate(np.random.default_rng(0))
    return study.work["replicates"]


def known_sums(study: Study) -> Simulated | None:
    """The blocks, in tables that were not brought to them. Totals have effects of their own."""
    partial = study.table.partial
    if partial is None or study.table.sources:
        return None
    if not (blocks := np.flatnonzero([x.startswith("block") for x in partial.names])).size:
        return None
    drawn = _replicates(study)[:, partial.in_sums] @ partial.members[blocks].T
    return Simulated([partial.names[k] for k in blocks], partial.sums[blocks], drawn)


def suppression(study: Study) -> Simulated | None:
    """What would be published of simulated tables, if one range was suppressed throughout."""
    table, partial = study.table, study.table.partial
    if partial is None or not partial.has_range.any() or not table.observed.any():
        return None
    lower, upper = (x[partial.has_range] for x in (partial.lower, partial.upper))
    shown = table.values[table.observed]
    if (
        np.ptp(lower)
        or upper.min() < upper.max()
        or ((lower[0] <= shown) & (shown <= upper[0])).any()
    ):
        return None
    drawn = _replicates(study)[:, table.observed | partial.has_range]
    is_hidden = (lower[0] <= drawn) & (drawn <= upper[0])
    return Simulated(
        ["the number of suppressed flows", "the sum of the published flows"],
        np.array([len(lower), shown.sum()]),
        np.column_stack([is_hidden.sum(axis=1), (drawn * ~is_hidden).sum(axis=1)]),
    )


def known(table: Table) -> str:
    """Such as "their bounds and 24 known sums", or nothing."""
    if (partial := table.partial) is None:
        return ""
    kinds = ["their bounds"] * bool(partial.has_range.any())
    return words.listed(
        kinds + [words.counted(len(partial.sums), "known sum")] * bool(partial.names)
    )


def method(study: Study) -> Iterator[str]:
    if (partial := study.table.partial) is None:
        return
    if count := partial.has_range.sum():
        yield f"We treated {words.counted(count, 'flow')} as censored, within known bounds."
    if partial.names:
        yield (
            f"{words.counted(len(partial.sums), 'known sum')} of the unobserved flows entered by a "
            "composite negative binomial likelihood, and each imputed table was calibrated to them."
        )


def section(study: Study) -> Iterator[Block]:
    for title, found in (
        ("Suppressed flows", suppression(study)),
        ("Known blocks", known_sums(study)),
    ):
        if found is None:
            continue
        yield heading(title)
        yield Text(
            "These set what is known against tables simulated from the fit, before those are made "
            f"to agree with it. {found.within.sum():,} of {len(found.names):,} lie in the range "
            "where the model expects 90% of them."
        )
        lower, upper = found.interval
        order = np.lexsort([-found.observed, found.within, ~found.is_off])[:MOST_ROWS]
        rows: list[list[Cell]] = [
            [
                words.sentence(words.arrows(found.names[k]))[:-1],
                words.recorded(found.observed[k]),
                f"{words.number(lower[k])} to {words.number(upper[k])}",
                "off" if found.is_off[k] else "consistent",
            ]
            for k in order
        ]
        headers = ["Statistic", "Yours", "90% of simulated", "Verdict"]
        yield Listing(headers, rows, "lrrl", 7, title.lower(), len(found.names), "iot.predict")
