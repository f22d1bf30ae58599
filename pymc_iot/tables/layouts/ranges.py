"""Cells such as ``<10`` and ``1-9``, which hide a flow but say how large it can be."""

import re
from collections.abc import Sequence

import numpy as np

from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.numbers import decimal_mark, number_value
from pymc_iot.tables.messages import counted, listing, quote
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import MARKER, NUMBER, TEXT, range_parts


def _ranges(grid: Grid, codes: np.ndarray) -> dict[int, re.Match[str]]:
    texts = {int(code): grid.texts[code] for code in codes[grid.kinds[codes] != NUMBER]}
    return {code: parts for code, text in texts.items() if (parts := range_parts(text))}


def mark_ranges(grid: Grid) -> None:
    """Let ranges stand for numbers as the layout is found, unless they are labels such as ages."""
    if not (found := _ranges(grid, np.flatnonzero(grid.kinds == TEXT))):
        return
    uses = np.zeros((2, len(grid.texts)), int)
    for column in grid.codes.T:
        codes, counts = np.unique(column, return_counts=True)
        kinds = np.bincount(grid.kinds[codes], minlength=4)
        # A column of nothing but <10 still has a heading.
        uses[int(kinds[TEXT] > kinds[NUMBER] + 2), codes] += counts
    for code, match in found.items():
        if uses[0, code] > max(uses[1, code], bool(match["low"])):
            grid.kinds[code] = MARKER


def read_ranges(
    grid: Grid,
    rows: np.ndarray,
    columns: np.ndarray,
    needed: np.ndarray,
    options: Options,
    siblings: Sequence[int] = (),
) -> np.ndarray | None:
    """Each cell's least and greatest value, or NaN; None if no `needed` cell holds a range."""
    codes = grid.codes[rows, columns]
    counts = np.bincount(codes[needed])
    used = np.flatnonzero(counts)
    if not (found := {c: x for c, x in _ranges(grid, used).items() if x[0] not in options.missing}):
        return None
    numeric = used[grid.kinds[used] == NUMBER]
    mark = options.decimal or grid.decimal or decimal_mark(grid, numeric, rows, siblings)
    flows = (number_value(text, mark) for text in grid.texts[numeric])
    are_counts = not any(flow > 0 and flow % 1 for flow in flows)
    lookup, meanings = np.full((2, len(grid.texts)), np.nan), []
    for code, match in found.items():
        low, high = (number_value(text, mark) for text in (match["low"] or "0", match["high"]))
        # If <1 meant none, the file would say 0: its numbers are rounded.
        high -= bool(match["below"] and are_counts and high > 1 and high % 1 == 0)
        if not low < high < np.inf:
            raise grid.source.error(
                f"{quote(match[0])} is not a number, nor a range from less to more. Correct it.",
                grid.at(*(x[(needed & (codes == code)).argmax()] for x in (rows, columns))),
            )
        lookup[:, code] = low, high
        meanings.append(f"{quote(match[0])} as {low:,.10g} to {high:,.10g}")
    cells = counted(counts[list(found)].sum(), "cell")
    grid.source.note(f"In {cells}, only a range is known. Read {listing(meanings)}.")
    return np.where(needed, lookup[:, codes], np.nan)
