"""The form that every layout is brought to: which cell holds the value of which pair."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.messages import Source, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import are_periods, fold, words

_USUAL_VALUE = re.compile(
    r"(obs|trade|primary)?value|flows?|counts?|n|number|[ftm]ij|trips|migrants|moves|movers|persons"
    r"|people|commuters|estimate|volume|amount|trade|flux|flujo|wert|anzahl|valeur|valor|aantal"
)
_BOOKKEEPING = re.compile(r"(ref)?(year|date|period)|timeperiod|id|index|unnamed0")
_SEPARATION = re.compile(r"(log)?dist(ance)?(km)?|(travel)?time")


@dataclass
class Labels:
    """A label for each entry."""

    names: list[str]
    index: np.ndarray

    @classmethod
    def of(cls, grid: Grid, codes: np.ndarray) -> "Labels":
        index, distinct = pd.factorize(codes)
        return cls(grid.texts[distinct].tolist(), index.astype(np.int32))

    def renamed(self, names: Sequence[str]) -> "Labels":
        """With a new name for each old one; those that coincide are merged."""
        merged, distinct = pd.factorize(np.array(names, dtype=object))
        return Labels(distinct.tolist(), merged.astype(np.int32)[self.index])

    def take(self, positions: np.ndarray) -> "Labels":
        return Labels(self.names, self.index[positions])

    def texts(self) -> np.ndarray:
        return np.array(self.names, dtype=object)[self.index]

    def among(self, names: set[str]) -> np.ndarray:
        return np.array([name in names for name in self.names], bool)[self.index]


@dataclass
class Entries:
    """One entry for each listed combination of strata, origin and destination."""

    grid: Grid
    keys: dict[str, Labels]  # the strata, then "origin" and "destination"
    rows: np.ndarray
    columns: dict[str, np.ndarray]  # for each quantity read, the column of each entry
    direction: str
    is_matrix: bool
    headings: dict[int, str] = field(default_factory=dict)  # of columns that could be strata
    numeric: Sequence[int] = ()  # all columns of numbers in a list of pairs
    totals: set[str] = field(default_factory=set)  # labels that the file describes as totals
    doubt: str | None = None  # why the direction must be asked for, if it matters
    stacked: str | None = None  # what to say of a repeated pair, if the header is repeated too
    # For quantities that are in no cell: their values, given a mask of the entries that are kept.
    derive: Callable[[np.ndarray], dict[str, np.ndarray]] | None = None


def short_name(name: str) -> str:
    """A column's code, without the description or second dimension that may follow it."""
    return re.split(r"\\|: ", name, maxsplit=1)[0]


def find_name(wanted: str, names: Sequence[str]) -> list[int]:
    """Where a name is: spelled exactly, or else apart from case and punctuation."""
    exact = [position for position, name in enumerate(names) if name == wanted]
    key = fold(str(wanted))
    return exact or [
        position
        for position, name in enumerate(names)
        if name and key in (fold(name), fold(short_name(name)))
    ]


def one_column(wanted: str, names: Sequence[str], argument: str, source: Source) -> int:
    found = find_name(wanted, names)
    if len(found) > 1:
        raise source.error(f"{len(found)} columns are named {wanted!r}. Rename all but one.")
    if not found:
        raise source.error(
            f"there is no column {wanted!r}. Give {option(argument)} one of "
            f"{quoted(dict.fromkeys(filter(None, names)), 30) or 'the headings (there are none)'}."
        )
    return found[0]


def is_usual_value(name: str) -> bool:
    without_unit = re.sub(r" ?[(\[].*", "", name)
    return bool(_USUAL_VALUE.fullmatch(fold(without_unit))) or "flow" in words(name)[-1:]


def default_values(candidates: list[str], options: Options, source: Source) -> list[str]:
    """The quantities to read when the user names none."""
    usual = [name for name in candidates if is_usual_value(name)]
    if not options.flows:
        return [name for name in candidates if name not in usual] or candidates
    measures = [name for name in candidates if not _BOOKKEEPING.fullmatch(fold(name))]
    if len(measures) == 1 and not _SEPARATION.fullmatch(fold(measures[0])):
        return measures
    if len(usual) == 1:
        source.note(f"The flows are {quote(usual[0])}; {option('value')} chooses others.")
        return usual
    remedy = "several are read as reports of one table"
    if are_periods(candidates):
        remedy = f"or read them all as strata with {option('by', 'year')}"
    raise source.error(
        f"the flows could be in {quoted(candidates, 30)}. Choose with {option('value')}; {remedy}."
    )


def filled_down(grid: Grid, rows: np.ndarray, column: int) -> np.ndarray:
    """A column's codes. Where labels are printed only once for a block, they are repeated."""
    codes = grid.codes[rows, column]
    if column in grid.with_gaps:
        return codes
    if len(codes) < 4 or not codes[0] or 2 * np.count_nonzero(codes) > len(codes):
        return codes
    grid.source.note(f"Blanks in column {column + 1} repeat the label above them.")
    return codes[np.maximum.accumulate(np.where(codes != 0, np.arange(len(codes)), 0))]


def select_rows(
    grid: Grid, rows: np.ndarray, names: Sequence[str], options: Options
) -> tuple[np.ndarray, list[int]]:
    """Which rows meet the `where` conditions, and the columns that those name."""
    keep, columns = np.ones(len(rows), bool), []
    for name, wanted in options.where.items():
        if not options.flows and not find_name(name, names):
            continue
        columns.append(one_column(name, names, "where", grid.source))
        labels = Labels.of(grid, filled_down(grid, rows, columns[-1]))
        meets = keep & labels.among({wanted})
        if not meets.any():
            present = [labels.names[i] for i in pd.unique(labels.index[keep])]
            raise grid.source.error(
                f"no row has {wanted!r} in column {name!r}. "
                f"Give {option('where')} one of {quoted(present, 20)}."
            )
        keep = meets
    if columns:
        grid.source.note(f"Read the {keep.sum():,} of {len(rows):,} rows that meet the conditions.")
    return keep, columns


def key_labels(grid: Grid, rows: np.ndarray, keep: np.ndarray, column: int, what: str) -> Labels:
    """The labels in a column that every kept row must fill."""
    codes = filled_down(grid, rows, column)[keep]
    if not codes.all():
        raise grid.source.error(
            f"the row has no {what}. Fill it in, or delete the row.",
            grid.at(rows[keep][codes.argmin()], column),
        )
    return Labels.of(grid, codes)
