"""Tell a list of pairs from a matrix."""

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import Grid, grid_from_codes
from pymc_iot.tables.layouts.entries import Entries, one_column
from pymc_iot.tables.layouts.header import likely_header
from pymc_iot.tables.layouts.matrix.entries import matrix_entries
from pymc_iot.tables.layouts.matrix.frame import (
    Frame,
    matching_frames,
    rectangular_frame,
    with_labels_first,
)
from pymc_iot.tables.layouts.pair_header import find_pair_header
from pymc_iot.tables.layouts.pair_list import pair_entries
from pymc_iot.tables.layouts.stacked import Section, choice_of, chosen_table, sections
from pymc_iot.tables.messages import option, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import NUMBER, TEXT


def find_entries(grid: Grid, options: Options) -> Entries:
    """The entries of the only table in the grid, or of the chosen one."""
    grid, found = one_table(grid, options)
    entries = _entries(grid, options)
    if len(found) > 1:
        entries.stacked = choice_of(found)
        # Two matrices under the same header repeat their pairs; two lists need not.
        if not entries.is_matrix and any(section.has_new_title for section in found):
            raise _several(grid, found)
    return entries


def one_table(grid: Grid, options: Options) -> tuple[Grid, list[Section]]:
    """The chosen table; or else the whole grid, and its sections if they share a header."""
    if options.table == "all":
        return grid, []
    found = sections(grid)
    if options.table is not None:
        return chosen_table(grid, found, options.table), []
    if any(section.has_new_header for section in found):
        raise _several(grid, found)
    return grid, found


def _several(grid: Grid, found: list[Section]) -> InputError:
    return grid.source.error(
        f"{choice_of(found)} If they are parts of one, use {option('table', 'all')}.",
        grid.at(found[1].start),
    )


def _entries(grid: Grid, options: Options) -> Entries:
    """Try the layouts, from the one with the clearest signs to the one with the fewest."""
    grid = with_labels_first(grid)
    frames = matching_frames(grid)
    header = None
    if not frames or (options.origin and options.destination):
        header = find_pair_header(grid, options)
    if header:
        return pair_entries(grid, header, options)
    if frames:
        return matrix_entries(grid, frames, options)
    if options.rows and is_bare_square(grid):
        return matrix_entries(numbered(grid), [Frame(0, 0, grid.width)], options)
    is_named = options.origin or options.destination
    if not is_named and (frame := rectangular_frame(grid, options.rows is not None)):
        return matrix_entries(grid, [frame], options)
    raise _no_layout(grid, options)


def is_bare_square(grid: Grid) -> bool:
    """Whether the grid is a square of numbers without labels."""
    kinds = grid.kinds[grid.codes[grid.filled_rows()]]
    return len(kinds) == grid.width > 1 and not (kinds == TEXT).any()


def numbered(grid: Grid) -> Grid:
    """A bare square with its places numbered from 1."""
    codes = np.pad(grid.codes[grid.filled_rows()], ((1, 0), (1, 0)))
    codes[0, 1:] = codes[1:, 0] = len(grid.texts) + np.arange(grid.width)
    labels = [str(place + 1) for place in range(grid.width)]
    grid.source.note("The matrix has no labels, so its places are numbered from 1.")
    labelled = grid_from_codes(grid.source, codes, [*grid.texts, *labels])
    labelled.first_row, labelled.decimal = (
        0,
        grid.decimal or ("." if grid.separator == "," else None),
    )
    return labelled


def _no_layout(grid: Grid, options: Options) -> InputError:
    row = likely_header(grid)
    names = grid.row(row)
    for end, name in (("origin", options.origin), ("destination", options.destination)):
        if name is not None:
            one_column(name, names, end, grid.source)
    remedy = f"Name them with {option('origin')} and {option('destination')}."
    if (grid.kinds[grid.codes[row]] == NUMBER).any():
        remedy += " If that row is data, add a header row, or call them column1, column2 and so on."
    return grid.source.error(
        "cannot tell which columns are the origins and the destinations among "
        f"{quoted(filter(None, names), 30)}. {remedy} For a matrix, use {option('rows')}.",
        grid.at(row),
    )
