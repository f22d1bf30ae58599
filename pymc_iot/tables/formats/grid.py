"""The cells of a file, before any meaning is given to them."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import pandas as pd

from pymc_iot import limits
from pymc_iot.tables.messages import Source, counted, quoted
from pymc_iot.tables.text.cells import BLANK, NUMBER, clean, kind_of

HEADER_SEARCH_ROWS = 200


@dataclass
class Grid:
    """A rectangle of text. Each distinct text is stored, and examined, only once."""

    source: Source
    codes: np.ndarray  # (row, column) -> position in texts; 0 is a blank
    texts: np.ndarray
    kinds: np.ndarray
    separator: str = ""
    lengths: np.ndarray | None = None  # fields in each row of a text file
    decimal: str | None = None  # where the format settles it
    first_row: int = 1
    shift: int = 0  # columns moved from the end to the start
    remarks: list[str] = field(default_factory=list)  # text around the table, if that was cut out
    unlisted_are_zero: str | None = None  # why, where the format settles it
    has_links: bool = False  # each row is a directed edge, whatever its other columns say
    with_gaps: tuple[int, ...] = ()  # columns in which a blank never repeats the label above it

    @property
    def height(self) -> int:
        return self.codes.shape[0]

    @property
    def width(self) -> int:
        return self.codes.shape[1]

    def text(self, row: int, column: int) -> str:
        return self.texts[self.codes[row, column]]

    def row(self, row: int) -> list[str]:
        return self.texts[self.codes[row]].tolist()

    def distinct(self, rows: np.ndarray | slice, column: int) -> list[str]:
        """The texts in part of a column, in order of first appearance, without the blank."""
        codes = pd.unique(self.codes[rows, column])
        return self.texts[codes[codes != BLANK]].tolist()

    def filled_rows(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return start + np.flatnonzero(self.codes[start:stop].any(axis=1))

    def line(self, row: int) -> str:
        return " ".join(dict.fromkeys(filter(None, self.row(row))))

    def at(self, row: int, column: int | None = None) -> str:
        """A position as the user would look for it."""
        place = f"row {row + self.first_row}"
        return (
            place if column is None else f"{place}, column {(column - self.shift) % self.width + 1}"
        )

    def set_aside(self, rows: Sequence[int] | np.ndarray, what: str) -> None:
        """Note rows that are not data."""
        if len(rows):
            shown = quoted((self.line(row) for row in rows[:3]), 3)
            self.source.note(
                f"Set aside {counted(len(rows), 'row')} {what}, from {self.at(rows[0])}: {shown}"
                f"{', ...' if len(rows) > 3 else '.'}"
            )


def check_cell_count(source: Source, cells: int) -> None:
    if cells > limits.MAX_CELLS:
        raise source.error(
            f"it has {cells:,} cells or more, and the limit is {limits.MAX_CELLS:,}. "
            "Save only the rows and columns that you need."
        )


def grid_from_rows(source: Source, rows: Iterable[Sequence[str]]) -> Grid:
    """Collect rows of any lengths."""
    pool: dict[str, int] = defaultdict(count().__next__)
    pool[""]
    flat, sizes, width = array("i"), array("i"), 0
    for height, row in enumerate(rows, 1):
        if len(row) > width or not height % 4096:
            width = max(width, len(row))
            check_cell_count(source, height * width)
        flat.extend(map(pool.__getitem__, row))
        sizes.append(len(row))
    lengths = np.asarray(sizes)
    check_cell_count(source, len(lengths) * width)
    codes = np.zeros((len(lengths), width), np.int32)
    codes[np.arange(width) < lengths[:, None]] = flat
    grid = grid_from_codes(source, codes, list(pool))
    grid.lengths = lengths
    return grid


def grid_from_codes(source: Source, codes: np.ndarray, raw: list[str]) -> Grid:
    """Clean and classify the texts, of which the first must be the blank."""
    texts, kinds = np.array(raw, dtype=object), np.full(len(raw), NUMBER, np.int8)
    # Most distinct texts are bare numbers, which need no work.
    others = [i for i, text in enumerate(raw) if not _is_bare_number(text)]
    texts[others] = [clean(raw[i]) for i in others]
    kinds[others] = [kind_of(text) for text in texts[others]]
    merged, distinct = pd.factorize(texts)
    grid = Grid(source, merged.astype(np.int32)[codes], distinct, np.empty(len(distinct), np.int8))
    grid.kinds[merged] = kinds
    if not grid.codes.any():
        raise source.error("it is empty. Export or download the table again.")
    return grid


def _is_bare_number(text: str) -> bool:
    return text.isascii() and text.replace(".", "", 1).isdigit()
