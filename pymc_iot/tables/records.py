"""Read chosen columns of a file that has a row for each couple, or for each type of agent."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.files import Readable, load, open_grid, read_grid
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import find_name
from pymc_iot.tables.layouts.header import likely_header
from pymc_iot.tables.layouts.numbers import merge_spellings, read_categories, read_numbers
from pymc_iot.tables.layouts.pair_list import REMARK, check_row_lengths
from pymc_iot.tables.messages import quote, quoted
from pymc_iot.tables.omx import is_hdf5
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import DASHES, NUMBER


def _header(grid: Grid) -> int:
    """R and pandas leave the heading of the row labels blank, so the header is one cell short."""
    row = likely_header(grid)
    if row and NUMBER in grid.kinds[grid.codes[row]]:
        above = grid.codes[row - 1]
        if not above[0] and above[1:].all():
            return row - 1
    return row


def headings_among(
    path: Readable, names: Sequence[str], sheet: str | None, encoding: str | None
) -> list[str]:
    """Those of the names that head a column of the file."""
    data, source = load(path)
    if not names or is_hdf5(data):
        return []
    grid = read_grid(data, source, Options(sheet=sheet, encoding=encoding))
    return [name for name in names if find_name(name, grid.row(_header(grid)))]


class Records:
    """A file's rows under one row of headings, indexed by their numbers in the file."""

    def __init__(self, path: Readable, options: Options) -> None:
        self.grid, self.options = open_grid(path, options), options
        header = _header(self.grid)
        self.grid.set_aside(self.grid.filled_rows(0, header), "above the headings")
        self.names, self.rows = self.grid.row(header), self.grid.filled_rows(header + 1)
        self._set_aside_text()
        if not len(self.rows):
            raise self.grid.source.error("it has no rows under its headings. Export it again.")
        check_row_lengths(self.grid, self.rows, self.names)

    def _set_aside_text(self) -> None:
        """Remarks, and a rule of dashes under the headings."""
        grid, cells = self.grid, self.grid.codes[self.rows]
        remarks = [code for code in np.unique(cells[:, 0]) if REMARK.match(grid.texts[code])]
        is_text = np.isin(cells[:, 0], remarks) & ~cells[:, 1:].any(axis=1)
        is_text[:1] |= set(grid.texts[cells[:1].ravel()]) <= {"", *DASHES}
        grid.set_aside(self.rows[is_text], "of text")
        self.rows = self.rows[~is_text]

    def matching(self, patterns: Sequence[str], flag: str) -> list[str]:
        """The headings that these names, or patterns such as ``wife_*``, stand for."""
        chosen = []
        for pattern in patterns:
            found = [x for x in self.names if x and (x == pattern or fnmatchcase(x, pattern))]
            found = found or [
                x for x in self.names if x and fnmatchcase(x.lower(), pattern.lower())
            ]
            if not found:
                raise self.grid.source.error(
                    f"{flag} {quote(pattern)} matches no column of {quoted(self.names, 30)}."
                )
            chosen += found
        return list(dict.fromkeys(chosen))

    def _position(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise self.grid.source.error(f"two columns are named {quote(name)}. Rename one.")
        return self.names.index(name)

    def texts(self, name: str) -> np.ndarray:
        return self.grid.texts[self.grid.codes[self.rows, self._position(name)]]

    def numbers(self, name: str) -> np.ndarray:
        columns = np.full(len(self.rows), self._position(name))
        return read_numbers(self.grid, self.rows, columns, self.options)

    def categories(self, name: str) -> np.ndarray:
        """The texts, with one spelling for EAST and east."""
        levels, codes = self.grid.texts.copy(), self.grid.codes[self.rows, self._position(name)]
        merge_spellings(levels, codes, self.grid.source)
        return levels[codes]

    def frame(self, names: Sequence[str]) -> pd.DataFrame:
        """Each column as numbers or as categories, with NaN for its gaps."""
        columns = {}
        for name in names:
            levels = read_categories(self.grid, self.rows, self._position(name), self.options)
            columns[name] = self.numbers(name) if levels is None else pd.Categorical(levels)
        frame = pd.DataFrame(columns, self.rows + self.grid.first_row)
        frame.attrs.update(self.grid.source.attrs().items())
        return frame
