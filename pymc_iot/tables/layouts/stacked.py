"""Several tables, one below another in a file or a sheet."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid
from pymc_iot.tables.layouts.header import likely_header
from pymc_iot.tables.messages import listing, option, quote
from pymc_iot.tables.text.cells import BLANK, MARKER, NUMBER, TEXT, are_periods
from pymc_iot.tables.text.direction import has_usual_names

_CONTINUED = re.compile(
    r"\b(?:continu\w+|cont(?:'?d)?|con\.|page|suite|fortsetzung|seite)(?!\w)", re.I
)


@dataclass
class Section:
    """The rows from one header's title up to the next one's."""

    start: int
    title: str
    has_new_header: bool = False
    has_new_title: bool = False


def sections(grid: Grid) -> list[Section]:
    """Divide the grid wherever a header comes between rows of numbers."""
    kinds = grid.kinds[grid.codes]
    filled = (kinds != BLANK).sum(axis=1, dtype=np.int32)
    has_values = ((kinds == NUMBER) | (kinds == MARKER)).any(axis=1)
    # A wider table further down must not hide the first one's header.
    is_full = (has_values & (filled > 2))[:HEADER_SEARCH_ROWS]
    runs = np.flatnonzero(is_full[:-2] & is_full[1:-1] & is_full[2:])
    header = likely_header(replace(grid, codes=grid.codes[: runs[0] + 3]) if len(runs) else grid)
    own, is_word = grid.codes[header], kinds[header] == TEXT
    is_like = np.zeros(grid.height, bool)
    if is_word.sum() > 1:  # the same words, perhaps over another year
        is_like = (grid.codes[:, is_word] == own[is_word]).all(axis=1)
    elif grid.width > 3 and kinds[header, 0] != NUMBER:  # a matrix of numbered places
        is_like = (grid.codes == own).all(axis=1)
    for row in np.flatnonzero(is_like & has_values)[:1000]:
        changed = grid.texts[grid.codes[row, grid.codes[row] != own]].tolist()
        is_like[row] = not changed or are_periods(
            [*changed, *grid.texts[own[grid.codes[row] != own]]]
        )
    is_like &= is_like.sum() <= grid.height / 2
    is_data = has_values & (filled > 2) & ~is_like
    is_data[: header + 1] = False
    found = [Section(0, _title(grid, 0, header))]
    if not is_data.any():
        return found
    first = is_data.argmax()
    edges = first + 1 + np.flatnonzero(is_data[first:-1] != is_data[first + 1 :])
    label_column = int((kinds[first] != BLANK).argmax())
    is_label = np.zeros(len(grid.texts), bool)
    is_label[grid.codes[is_data, label_column]] = True
    is_label[0] = False
    may_head = is_like | ((filled > 1) & ~has_values & ~is_label[grid.codes[:, label_column]])
    top = {grid.line(row) for row in grid.filled_rows(0, first)[:200]}
    for start, stop in zip(edges[::2], edges[1::2], strict=False):
        for row in start + np.flatnonzero(may_head[start:stop]):
            is_copy = (grid.codes[:first, 1:] == grid.codes[row, 1:]).all(axis=1).any()
            is_apart = (filled[start:row] < 2).any() or has_usual_names(grid.row(row))
            heads = ((kinds[row] == TEXT) & (kinds[stop] == NUMBER)).any()
            if is_like[row] or (heads and (is_copy or (is_apart and filled[row] > 2))):
                begin = _title_start(filled, start, row)
                title = _title(grid, begin, row)
                is_new = bool(title) and title not in top and not _CONTINUED.search(title)
                found.append(Section(begin, title, not is_copy, is_new))
                break
    return found


def _title_start(filled: np.ndarray, start: int, header: int) -> int:
    """The first row of the paragraph above the header."""
    row = header
    while row > start and not filled[row - 1]:
        row -= 1
    while row > start and filled[row - 1]:
        row -= 1
    return row


def _title(grid: Grid, start: int, header: int) -> str:
    return next((grid.line(row) for row in grid.filled_rows(start, header)), "")


def choice_of(found: list[Section]) -> str:
    """Ask the user to choose."""
    titles = (f"{k} ({quote(s.title)})" if s.title else k for k, s in enumerate(found, 1))
    return f"it holds several tables: {listing(titles)}. Choose one with {option('table', '1')}."


def chosen_table(grid: Grid, found: list[Section], wanted: str) -> Grid:
    """The section with this number, or with these words in its title."""
    numbers = [str(number + 1) for number in range(len(found))]
    titled = [k for k, section in enumerate(found) if wanted.casefold() in section.title.casefold()]
    matching = [numbers.index(wanted)] if wanted in numbers else titled
    if len(matching) != 1:
        problem = choice_of(found) if found[1:] else f"it holds one. Leave out {option('table')}."
        raise grid.source.error(f"cannot tell which table is {wanted!r}; {problem}")
    position = matching[0]
    starts = [*(section.start for section in found), grid.height]
    rows = slice(starts[position], starts[position + 1])
    width = np.flatnonzero(grid.codes[rows].any(axis=0))[-1] + 1
    grid.source.note(f"Read table {position + 1} of {len(found)}, from {grid.at(rows.start)}.")
    # What is said above the first table, or below the last, may hold for all.
    outer = [*grid.filled_rows(0, likely_header(grid)), *grid.filled_rows()[-20:]]
    return replace(
        grid,
        codes=grid.codes[rows, :width],
        lengths=None if grid.lengths is None else grid.lengths[rows],
        first_row=grid.first_row + rows.start,
        remarks=[grid.line(row) for row in outer if np.count_nonzero(grid.codes[row]) < 3],
    )
