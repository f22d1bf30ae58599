"""A DataFrame that is a matrix of numbers. Its values are taken as they are, not through text."""

from itertools import combinations

import numpy as np
import pandas as pd

from pymc_iot.tables.formats.frames import flat_columns, grid_from_frame
from pymc_iot.tables.layouts.header import SAMPLE_ROWS
from pymc_iot.tables.layouts.matrix.direction import Headings, orient
from pymc_iot.tables.layouts.pair_header import find_pair_header
from pymc_iot.tables.messages import Source, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import fold
from pymc_iot.tables.text.direction import (
    DESTINATION,
    ORIGIN,
    USUAL_NAMES,
    column_role,
    plain_roles,
)
from pymc_iot.tables.text.places import loose_key, match_spellings

_WIDEST_LIST = 60


def matrix_values(frame: pd.DataFrame, options: Options, source: Source) -> np.ndarray | None:
    """The frame's numbers; None if it lists pairs, or has labels or words among its columns."""
    if frame.index.nlevels > 1 or frame.empty or options.origin or options.destination:
        return None
    frame = flat_columns(frame, source)
    rows, columns = ({loose_key(str(label)) for label in axis[:SAMPLE_ROWS]} for axis in frame.axes)
    is_square = 2 * len(rows & columns) > len(columns) and len(frame) < 2 * len(columns)
    is_narrow = not is_square and frame.shape[1] <= _WIDEST_LIST
    if is_narrow and find_pair_header(grid_from_frame(frame[:SAMPLE_ROWS], source), options):
        return None
    if any(dtype.kind in "mM" for dtype in frame.dtypes):
        return None
    try:
        values = np.where(frame.isna(), np.nan, frame.to_numpy()).astype(np.float64)
    except (TypeError, ValueError):
        return None
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        first, *others = frame.columns
        held = {loose_key(str(label)) for label in frame.iloc[:, 0]}
        if isinstance(first, str) and held == {loose_key(str(label)) for label in others}:
            return None  # the first column holds the rows' labels
        if is_narrow and options.rows is None:
            _refuse_list_of_pairs(values[:SAMPLE_ROWS], frame.columns, source)
    return values


def _refuse_list_of_pairs(values: np.ndarray, names: pd.Index, source: Source) -> None:
    """Two columns that keep repeating the same few whole numbers are places, not flows."""
    held = {k: set(column) for k, column in enumerate(values.T) if (column % 1 == 0).all()}
    few = [k for k, labels in held.items() if 2 < len(labels) <= len(values) / 2]
    for a, b in combinations(few, 2):
        places = len(held[a] | held[b])
        pairs = np.unique(values[:, [a, b]], axis=0, return_counts=True)[1]
        is_regular = pairs.min() == pairs.max() and 2 * len(pairs) > places * (places - 1)
        is_named = isinstance(names[a], str) and pairs.max() == 1
        if 3 * len(held[a] & held[b]) >= 2 * places and (is_regular or is_named):
            raise source.error(
                f"it seems to be a list of pairs, between {quoted(map(str, names[[a, b]]))}. "
                f"Name those with {option('origin')} and {option('destination')}. If it is a "
                f"matrix, use {option('rows', ORIGIN)}."
            )


def matrix_labels(
    frame: pd.DataFrame, options: Options, source: Source
) -> tuple[list[str], list[str], str, str | None]:
    """The labels of the rows and the columns, what the rows are, and any doubt about that."""
    frame = flat_columns(frame, source)
    side, top = ([str(label) for label in axis] for axis in frame.axes)
    names = ["" if axis.name is None else str(axis.name) for axis in frame.axes]
    names = ["", ""] if names[0] == names[1] else names  # one index used for both says nothing
    ends = [role[0] if (role := column_role(name)) else None for name in names]
    is_plain = any(
        plain_roles(n) or any(fold(n) in pair for pair in USUAL_NAMES[:6]) for n in names
    )
    is_turned = ends == [DESTINATION, ORIGIN] or (
        is_plain and ends in ([DESTINATION, None], [None, ORIGIN])
    )
    rows, doubt = options.rows or ORIGIN, None
    if is_turned and options.rows is None:
        rows = DESTINATION
        source.note(
            f"Rows are destinations, as {' and '.join(map(quote, filter(None, names)))} say."
        )
    elif ends != [ORIGIN, DESTINATION]:
        # That rows are origins is the rule for a frame, so it needs no note.
        is_same = set(side) == set(top)
        labels = ([], []) if is_same else (side, top)
        headings = Headings(
            list(filter(None, names[:1])), list(filter(None, names[1:])), [], *labels
        )
        rows, doubt = orient(headings, options.rows, source if options.rows else Source(""))
    if set(side) != set(top):
        side, top = match_spellings(side, top, source)
    for labels_of_axis in map(pd.Index, (side, top)):
        if len(repeated := labels_of_axis[labels_of_axis.duplicated()]):
            raise source.error(f"it lists {quoted(repeated)} twice. Merge or rename them.")
    return side, top, rows, doubt
