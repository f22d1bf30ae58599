"""Divide a matrix into its header rows, label columns, rows of data and remarks."""

import numpy as np

from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import (
    Labels,
)
from pymc_iot.tables.layouts.matrix.direction import Headings
from pymc_iot.tables.layouts.matrix.frame import Frame
from pymc_iot.tables.layouts.pair_list import REMARK
from pymc_iot.tables.messages import quoted
from pymc_iot.tables.text.cells import MARKER, NUMBER, TEXT, are_periods, words
from pymc_iot.tables.text.places import (
    is_total,
    loose_key,
    match_spellings,
    without_direction,
)


def _are_years(grid: Grid, rows: np.ndarray, column: int) -> bool:
    """Counts can look like years, but do not repeat as years do."""
    texts = grid.distinct(rows, column)
    return are_periods(texts) and 2 * len(texts) <= len(rows)


class Matrix:
    """The parts of a grid around a frame: header rows, label columns, rows of data, remarks."""

    def __init__(self, grid: Grid, frame: Frame) -> None:
        self.grid, self.frame = grid, frame
        below = grid.filled_rows(frame.row + 1)
        kinds = grid.kinds[grid.codes[below]]
        self.start = self._first_value_column(below, kinds)
        self.rows = self._data_rows(below, kinds[:, self.start :])
        if not len(self.rows):
            raise grid.source.error("there are no numbers below the header.", grid.at(frame.row))
        above = grid.filled_rows(0, self.rows[0])
        self.header = [row for row in above if row >= frame.row or self._is_heading(row)]
        titles = [row for row in above if row not in self.header]
        self.remarks = [*titles, *np.setdiff1d(below, [*self.rows, *self.header])]
        grid.set_aside(titles, "above the header")
        grid.set_aside(self.remarks[len(titles) :], "of text or repeated headings")

    def _is_heading(self, row: int) -> bool:
        codes = self.grid.codes[row]
        return bool(((codes[self.start :] != 0) & (codes[self.start :] != codes[0])).any())

    def _first_value_column(self, below: np.ndarray, kinds: np.ndarray) -> int:
        """Columns of codes, names or years may follow the labels."""
        grid, frame = self.grid, self.frame
        top = grid.row(frame.row)[frame.column + 1 :]
        values = ((kinds == NUMBER) | (kinds == MARKER)).sum(axis=1)
        is_other = (kinds == TEXT) & (grid.codes[below] != grid.codes[below, frame.column, None])
        is_heading = (values == 0) & is_other[:, frame.column + 1 :].any(axis=1)
        side, spelled = match_spellings(grid.distinct(below[~is_heading], frame.column), top)
        places = set(side)
        is_full = 2 * values >= values.max(initial=0)
        sparse = 0  # Columns just passed, whose few numbers are all in rows that have few.
        for column, heading in enumerate(spelled, frame.column + 1):
            if heading in places:
                return column - sparse
            counts = np.bincount(kinds[is_full, column], minlength=4)
            is_label = "code" in words(heading) or _are_years(grid, below[is_full], column)
            if counts[NUMBER] > counts[TEXT] and not is_label:
                return column - sparse
            has_flows = not frame.matches or (kinds[:, column] == NUMBER).any()
            is_label |= bool(counts[TEXT] or {"note", "notes"} & set(words(heading)))
            sparse = sparse + 1 if heading and has_flows and not is_label else 0
        return frame.column + 1

    def _data_rows(self, below: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        grid, frame = self.grid, self.frame
        top = grid.row(frame.row)[self.start :]
        labels = Labels.of(grid, grid.codes[below, frame.column])
        side, top = match_spellings(labels.names, list(filter(None, top)))
        is_place = labels.renamed(side).among(set(top))
        values = ((kinds == NUMBER) | (kinds == MARKER)).sum(axis=1)
        is_full = 2 * values >= max(values.max(initial=0), 1)
        is_named = grid.codes[below, frame.column] != 0
        for position in np.arange(is_place.argmax()):
            # A row of years under the column labels is a heading, though it holds numbers.
            cells = list(filter(None, grid.row(below[position])[self.start :]))
            if are_periods(cells) and 2 * len(set(cells)) <= len(cells) + 1:
                values[position], is_full[position] = 0, False
        for position in np.flatnonzero(is_full & ~is_named):
            # "Total" is often written in the first column, whichever holds the labels.
            codes = grid.codes[below[position]]
            if total := next((c for c in codes[: self.start] if is_total(grid.texts[c])), 0):
                codes[frame.column], is_named[position] = total, True
        is_sure = (is_place & (values > 0)) | (
            is_named & (is_full if frame.matches else values > 0)
        )
        started = np.maximum.accumulate(is_sure | is_place)
        unfinished = np.maximum.accumulate(is_sure[::-1])[::-1]
        is_data = is_sure | is_place | (started & ((unfinished & (values > 0)) | is_full))
        # A last row with few values is still data if it has a field for every column.
        if grid.lengths is not None:
            is_data |= started & is_named & (values > 0) & (grid.lengths[below] >= grid.width)
        is_data &= ~labels.among(set(filter(REMARK.match, labels.names)))
        # A legend explains a marker in words that may be one too: "..", "not available".
        is_legend = grid.kinds[grid.codes[below, frame.column]] == MARKER
        is_data &= ~is_legend | is_place | (kinds == NUMBER).any(axis=1)
        first = below[is_data.argmax()] if is_data.any() else 0
        for row in range(frame.row, first):
            repeats = (grid.codes[below] == grid.codes[row]).all(axis=1)
            is_data &= ~repeats
        return below[is_data]

    def stub_names(self) -> list[str]:
        """The headings of the columns before the numbers; those with none are given one."""
        upwards = [self.grid.row(row) for row in reversed(self.header)]
        names = [next((r[c] for r in upwards if r[c]), "") for c in range(self.start)]
        for column, name in enumerate(names):
            if not name and (texts := self.grid.distinct(self.rows, column)):
                is_year = are_periods(texts) and column != self.frame.column
                names[column] = "year" if is_year else f"column{column + 1}"
        return names

    def column_labels(self, side: list[str]) -> dict[int, str]:
        """The label of each column of numbers."""
        grid, frame = self.grid, self.frame
        own = grid.row(frame.row)
        body = grid.codes[self.rows]
        has_numbers = (grid.kinds[body] == NUMBER).any(axis=0)
        lower = [row for row in self.header if row > frame.row]
        has_subheading = grid.codes[lower].any(axis=0)
        is_words = ~has_numbers & (grid.kinds[body] == TEXT).any(axis=0)
        known = set(map(loose_key, without_direction(side)[0]))
        spelled = without_direction(own)[0]
        labels: dict[int, str] = {}
        unread: list[str] = []
        for column in range(self.start, grid.width):
            stack = [text for row in self.header if (text := grid.text(row, column))]
            if any(
                (body[:, column] == body[:, c]).all() for c in range(self.start) if body[:, c].all()
            ):
                grid.source.note("Set aside columns that repeat the row labels.")
            elif own[column] and is_words[column] and loose_key(spelled[column]) not in known:
                unread.append(own[column])
            elif own[column]:
                labels[column] = self._unwrapped(column, known)
            elif has_subheading[column] and column - 1 in labels and not is_total(stack[0]):
                labels[column] = labels[column - 1]
            elif total := next(filter(is_total, stack), None):
                labels[column] = total
            elif stack or (body[:, column].any() and not has_numbers[column]):
                unread.append(stack[0] if stack else f"column {column + 1}")
            elif has_numbers[column]:
                raise grid.source.error(
                    "this number has no heading above it. Add the heading, or look for a stray "
                    "separator in the row.",
                    grid.at(self.rows[(body[:, column] != 0).argmax()], column),
                )
        if unread:
            grid.source.note(f"Set aside columns of no place: {quoted(dict.fromkeys(unread))}.")
        if not labels:
            raise grid.source.error("no column of numbers has a label.", grid.at(frame.row))
        self._check_lengths(max(labels))
        return labels

    def _check_lengths(self, last_column: int) -> None:
        grid = self.grid
        if grid.separator and grid.lengths is not None:
            lengths = grid.lengths[self.rows]
            is_triangle = (np.diff(lengths) == 1).all()
            if (lengths <= last_column).any() and not is_triangle:
                raise grid.source.error(
                    f"the row has {lengths.min()} fields, but the header has {last_column + 1}. "
                    "Give it one for each column.",
                    grid.at(self.rows[lengths.argmin()]),
                )

    def _unwrapped(self, column: int, known: set[str]) -> str:
        """A long name may be wrapped over two header rows."""
        row = self.frame.row
        own = self.grid.text(row, column)
        for first in (row - 1, row):
            if first in self.header and first + 1 in self.header:
                joined = f"{self.grid.text(first, column)} {self.grid.text(first + 1, column)}"
                if loose_key(joined) in known:
                    return joined.strip()
        return own

    def headings(self, side: list[str], top: list[str], strata: set[int]) -> Headings:
        grid = self.grid
        places = set(side) | set(top)
        near = [row for row in self.remarks if self.frame.row - 2 <= row < self.frame.row]
        short = [row for row in near if len(grid.line(row).split()) <= 3]
        corner = [
            text
            for row in sorted(self.header + short)[::-1]
            for text in grid.row(row)[: self.start]
        ]
        for column in set(range(self.start)) - {self.frame.column} - strata:
            if len(beside := grid.distinct(self.rows, column)) <= 2:
                corner = beside + corner
        over = [
            text
            for row in self.header
            if 2 * len(set(grid.row(row)[self.start :]) - {""}) <= max(len(set(top)), 2)
            for text in grid.row(row)[self.start :]
        ]
        # Above a row that holds only a heading for the labels, the corner may name the columns.
        is_two_storey = any(
            row > self.frame.row
            and grid.kinds[grid.codes[row, self.frame.column]] == TEXT
            and not grid.codes[row, self.start :].any()
            for row in self.header
        )
        upper = [grid.text(self.frame.row, self.start - 1)] if is_two_storey else []
        return Headings(
            side=[text for text in corner if text and text not in places],
            top=[t for t in dict.fromkeys(over) if t and t not in places and t not in corner]
            + upper,
            remarks=[grid.line(row) for row in self.remarks[:200]] + grid.remarks,
            row_labels=side,
            column_labels=top,
        )


def spanned(texts: list[str]) -> list[str]:
    """A heading also covers the blank cells to its right."""
    covered: list[str] = []
    for text in texts:
        covered.append(text or (covered[-1] if covered else ""))
    return covered
