"""Find a matrix's labels among its titles and other headings."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid
from pymc_iot.tables.text.cells import BLANK, NUMBER, TEXT
from pymc_iot.tables.text.direction import has_usual_names, roles
from pymc_iot.tables.text.places import loose_key, match_spellings, without_direction

_MOST_LABEL_COLUMNS = 8
_MOST_HEADER_CANDIDATES = 30
_SAMPLE_ROWS = 12_000


@dataclass
class Frame:
    """The row that labels the columns, and the column that labels the rows."""

    row: int
    column: int
    matches: int = 0


def matching_frames(grid: Grid) -> list[Frame]:
    """Rows and columns that name the same places around a block of numbers, the best first."""
    frames = []
    kinds = grid.kinds[grid.codes[:_SAMPLE_ROWS]]
    for row in _header_candidates(grid, kinds):
        below = kinds[row + 1 : row + HEADER_SEARCH_ROWS]
        texts = (below == TEXT).sum(axis=0)
        heads_numbers = (kinds[row] != BLANK) & (texts <= np.maximum((below == NUMBER).sum(0), 1))
        for column in range(min(_MOST_LABEL_COLUMNS, grid.width - 2)):
            across = column + 1 + np.flatnonzero(heads_numbers[column + 1 :])
            if len(across) > 1 and (matches := _matches(grid, kinds, row, column, across)):
                frames.append(Frame(row, column, matches))
    return sorted(frames, key=lambda frame: -frame.matches)


def with_labels_first(grid: Grid) -> Grid:
    """The grid, with its last column moved to the start if that labels the rows of a matrix."""
    kinds = grid.kinds[grid.codes[:_SAMPLE_ROWS]]
    first, last = ((kinds[:, column] == TEXT).sum() for column in (0, -1))
    if last <= first or grid.width < 3:
        return grid
    sample = replace(grid, codes=np.roll(grid.codes[:_SAMPLE_ROWS], 1, axis=1))
    if not any(frame.column == 0 for frame in matching_frames(sample)):
        return grid
    return replace(grid, codes=np.roll(grid.codes, 1, axis=1), shift=1)


def _header_candidates(grid: Grid, kinds: np.ndarray) -> list[int]:
    """Rows with several cells, up to the first few of those that look like data."""
    top = kinds[:HEADER_SEARCH_ROWS]
    rows = np.flatnonzero((top != BLANK).sum(axis=1) > 1)
    filled = (top[rows] != BLANK).sum(axis=1)
    is_data = (top[rows] == NUMBER).any(axis=1) & (2 * filled > filled.max(initial=0))
    # In a sparse matrix no row looks like data, and the header is the fullest by far.
    early = np.flatnonzero(np.cumsum(is_data) <= 4)
    fullest = early[np.argsort(filled[early], kind="stable")[-_MOST_HEADER_CANDIDATES:]]
    candidates = rows[np.sort(fullest)].tolist()
    for position, row in enumerate(candidates):
        # Under a full header with "from" and "to" come pairs, whatever their labels look like.
        names = set(grid.row(row)) - {""}
        if len(names) == filled.max() > 2 and has_usual_names(names):
            return candidates[: position + 1]
    return candidates


def _matches(grid: Grid, kinds: np.ndarray, row: int, column: int, across: np.ndarray) -> int:
    is_named_above = np.isin(grid.codes[row + 1 : len(kinds), column], grid.codes[row, across])
    has_cells = (kinds[row + 1 :, across] != BLANK).any(axis=1)
    body = row + 1 + np.flatnonzero(has_cells | is_named_above)
    top = list(dict.fromkeys(grid.texts[grid.codes[row, across]]))
    are_codes = 2 * (kinds[row, across] == NUMBER).sum() > len(across)
    if are_codes and kinds[row, column] == NUMBER:
        return 0
    side = grid.distinct(body, column)
    if are_codes:
        # Counts can equal numeric labels by chance, so nearly all must match, each once.
        shared = len(set(map(loose_key, side)) & set(map(loose_key, top)))
        enough = shared >= max(len(side), len(top)) * 0.8 - 1 and 2 * shared > len(top)
        return shared if shared > 1 and enough and 2 * len(top) >= len(across) else 0
    if not _could_overlap(side, top):
        return 0
    one, other = map(set, match_spellings(side, top))
    shared = len(one & other)
    return shared if shared > 1 and 2 * shared >= min(len(one), len(other)) else 0


def _could_overlap(side: list[str], top: list[str]) -> bool:
    """A cheap test that spares full matching for a column of values."""
    starts = {loose_key(label)[:2] for label in without_direction(top)[0]}
    return any(loose_key(label)[:2] in starts for label in without_direction(side[:500])[0])


def rectangular_frame(grid: Grid, is_declared: bool) -> Frame | None:
    """A matrix whose rows and columns are different places: one label a row, then numbers."""
    kinds = grid.kinds[grid.codes[:_SAMPLE_ROWS]]
    numbers = (kinds == NUMBER).sum(axis=1)
    filled = (kinds != BLANK).sum(axis=1)
    data = np.flatnonzero((numbers > 0) & (filled > 2))
    if not len(data):
        return None
    column = int((kinds[data] != BLANK).any(axis=0).argmax())
    headers = np.flatnonzero(2 * filled[: data[0]] > filled[data].max())
    if len(headers):
        distinct = [len(set(grid.codes[row, column + 1 :]) - {0}) for row in headers]
        row = int(headers[np.argmax(distinct)])
    else:
        row, data = int(data[0]), data[1:]
        corner = grid.text(row, column)
        if corner and not roles(corner) and not (is_declared and kinds[row, column] == TEXT):
            return None
    if not len(data):
        return None
    is_text = 2 * (kinds[data] == TEXT).sum(axis=0) > len(data)
    # A printed table repeats its row labels on each page.
    texts = np.flatnonzero(is_text)
    is_text[texts] = ~pd.DataFrame(grid.codes[np.ix_(data, texts)].T).duplicated()
    if is_declared and is_text.any():
        column = int(np.flatnonzero(is_text)[-1])
        between = kinds[data, texts[0] : column]
        if ((between == NUMBER).any(axis=0) & ~(between == TEXT).any(axis=0)).sum() > 2:
            raise grid.source.error(
                "this column of text stands after columns of numbers. If it repeats the row "
                "labels, spell them alike; otherwise delete it.",
                grid.at(data[0], column),
            )
    corner = grid.text(row, column)
    has_labels = is_declared or is_text[column] or not corner or roles(corner)
    is_unique = is_declared or len(grid.distinct(data, column)) == len(data)
    is_block = (
        np.count_nonzero(grid.codes[row, column + 1 :]) > 1 and not is_text[column + 1 :].any()
    )
    return Frame(row, column) if has_labels and is_unique and is_block else None
