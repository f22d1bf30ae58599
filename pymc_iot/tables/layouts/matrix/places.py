"""Settle which of a matrix's labels are places, and what each is called."""

import numpy as np

from pymc_iot.tables.layouts.entries import (
    Labels,
)
from pymc_iot.tables.layouts.matrix.frame import Frame
from pymc_iot.tables.layouts.matrix.parts import Matrix, spanned
from pymc_iot.tables.messages import listing, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import NUMBER, fold
from pymc_iot.tables.text.places import (
    is_margin,
    is_not_a_place,
    is_total,
)


def matched_by_position(
    matrix: Matrix, rows: np.ndarray, side: Labels, top: dict[int, str]
) -> dict[int, str]:
    """Columns may abbreviate the rows' names. An empty diagonal shows that the order is shared."""
    grid = matrix.grid
    first_row = dict(
        zip(side.names, rows[np.unique(side.index, return_index=True)[1]], strict=True)
    )
    first_column = {name: column for column, name in reversed(top.items())}
    down, across = (
        [name for name in dict.fromkeys(axis) if not is_total(name) and not is_not_a_place(name)]
        for axis in (side.names, top.values())
    )
    if len(down) != len(across) or len(down) < 3 or set(down) == set(across):
        return top
    codes = grid.codes[np.ix_([first_row[n] for n in down], [first_column[n] for n in across])]
    is_flow = ((grid.kinds == NUMBER) & (grid.texts != "0") & (grid.texts != "0.0"))[codes]
    unlike = {new: old for old, new in zip(across, down, strict=True) if old != new}
    is_safe = (
        not is_flow.diagonal().any()
        and 2 * is_flow.sum() > is_flow.size
        and not any(old in first_row or new in first_column for new, old in unlike.items())
        and (not matrix.frame.matches or all(map(_abbreviates, unlike, unlike.values())))
    )
    if not is_safe:
        return top
    changes = (f"{quote(old)} as {quote(new)}" for new, old in unlike.items())
    grid.source.note(f"The diagonal is empty, so columns follow the rows: {listing(changes, 4)}.")
    renamed = {old: new for new, old in unlike.items()}
    return {column: renamed.get(name, name) for column, name in top.items()}


def _abbreviates(one: str, other: str) -> bool:
    short, full = sorted((fold(one), fold(other)), key=len)
    letters = iter(full)
    return full.isalpha() and short[0] == full[0] and all(letter in letters for letter in short)


def extras(matrix: Matrix, side: list[str], top: dict[int, str], options: Options) -> set[str]:
    """Labels on one axis of a square matrix that are not places, such as "Net"."""
    if not matrix.frame.matches:
        return set()
    drop = (*options.drop, *options.total_labels)
    lone_rows = set(side) - set(top.values()) - set(drop)
    accounted = {*side, *drop}
    lone_columns = {column: name for column, name in top.items() if name not in accounted}
    groups = [spanned(matrix.grid.row(row)) for row in matrix.header if row < matrix.frame.row]
    found = set(filter(is_not_a_place, lone_rows))
    for column, name in lone_columns.items():
        # A group heading counts unless it also spans the places.
        own = [g[column] for g in groups if g[column] and 2 * g.count(g[column]) < len(g)]
        if is_not_a_place(name) or (not is_total(name) and any(map(is_not_a_place, own))):
            found.add(name)
    if options.totals and (unclear := sorted(x for x in found if not is_margin(x))):
        raise matrix.grid.source.error(
            f"{quoted(unclear)} is not among the places, but the totals may count it. Name it "
            f"with {option('drop')}, so that they can allow for it."
        )
    if found:
        matrix.grid.source.note(f"Set aside {quoted(sorted(found))}: not among the places.")
    rows, columns = (
        [name for name in dict.fromkeys(axis) if name not in found and not is_total(name)]
        for axis in (side, top.values())
    )
    unmatched = set(lone_columns.values())
    for row, heading in zip(rows, columns, strict=False):
        if len(rows) == len(columns) and row in lone_rows and heading in unmatched:
            raise matrix.grid.source.error(
                f"row {quote(row)} and column {quote(heading)} are in the same position but "
                f"have different labels. Spell them alike, or leave them out with "
                f"{option('drop')}."
            )
    return found


def aliases(
    matrix: Matrix, frames: list[Frame], chosen: int | None, rows: np.ndarray, side: Labels
) -> dict[str, str]:
    """Where both axes have names and codes, the names, unless the user chose a column."""
    grid = matrix.grid

    def letters(column: int) -> int:
        return sum(sum(map(str.isalpha, text)) for text in grid.distinct(rows, column))

    columns = sorted({frame.column for frame in frames if frame.column < matrix.start})
    best = max(columns, key=letters) if chosen is None else chosen
    if best == matrix.frame.column:
        return {}
    own = [side.names[i] for i in side.index]
    pairs = {(a, b or a) for a, b in zip(own, grid.texts[grid.codes[rows, best]], strict=True)}
    if not len(pairs) == len(dict(pairs)) == len({alias for _, alias in pairs}):
        if chosen is None:
            return {}
        raise grid.source.error(f"column {best + 1} does not give each place its own label.")
    grid.source.note(f"Places have several labels; those in column {best + 1} are used.")
    return dict(pairs)
