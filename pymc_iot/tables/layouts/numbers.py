"""Cells to numbers."""

import re
from collections.abc import Sequence

import numpy as np

from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.messages import counted, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import BLANK, DASHES, MARKER, NUMBER, number_parts

_SPELLING = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:(?:[ '{group}]\d{{3}})+|(?:,\d\d)+{indian}))(?:[{mark}]\d*)?"
    )
    for mark, group, indian in ((".", ",", r",\d{3}"), (",", ".", "(?!)"))
}


def read_numbers(
    grid: Grid,
    rows: np.ndarray,
    columns: np.ndarray,
    options: Options,
    *,
    needed: np.ndarray | bool = True,
    siblings: Sequence[int] = (),
    may_be_missing: bool = True,
) -> np.ndarray:
    """The cells' values, with NaN for blanks and markers.

    An unreadable cell is an error where `needed`. `siblings` are other columns of numbers, which
    may show what the decimal mark is.
    """
    codes = grid.codes[rows, columns]
    used = _used(grid, codes)
    declared = np.zeros(len(grid.texts), bool)
    if options.missing:
        declared[used] = [text in options.missing for text in grid.texts[used]]
    numeric = used[(grid.kinds[used] == NUMBER) & ~declared[used]]
    mark = options.decimal or grid.decimal or _decimal_mark(grid, numeric, rows, siblings)
    lookup = np.full(len(grid.texts), np.nan)
    lookup[numeric] = [_value(text, mark) for text in grid.texts[numeric]]
    lookup[np.isinf(lookup)] = np.nan
    marker = (grid.kinds == MARKER) | declared
    unreadable = (np.isnan(lookup) & ~marker & (grid.kinds != BLANK))[codes] & needed
    if unreadable.any():
        first = unreadable.argmax()
        text = grid.texts[codes[first]]
        remedy = "delete the row"
        if may_be_missing:
            remedy = f"if it means 'not observed' use {option('missing', text[:40])}"
        if grid.kinds[codes[first]] == NUMBER:
            remedy = f"if the decimal mark is not {mark!r} use {option('decimal')}"
        raise grid.source.error(
            f"{quote(text)} is not a number ({counted(unreadable.sum(), 'such cell')}). "
            f"Correct it, or {remedy}.",
            grid.at(rows[first], columns[first]),
        )
    _note_markers_and_flags(grid, _used(grid, codes[needed]), marker, options)
    return lookup[codes]


def _used(grid: Grid, codes: np.ndarray) -> np.ndarray:
    seen = np.zeros(len(grid.texts), bool)
    seen[codes] = True
    return np.flatnonzero(seen)


def _value(text: str, mark: str) -> float:
    if text.isdigit() or (mark == "." and text.replace(".", "", 1).isdigit()):
        return float(text)
    parts = number_parts(text)
    if not parts or not _SPELLING[mark].fullmatch(parts["digits"]):
        return np.nan
    digits = re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(",", ".")
    return float(parts["sign"] + digits + (parts["exponent"] or ""))


def _evidence(grid: Grid, codes: np.ndarray) -> tuple[str | None, int | None]:
    """The decimal mark shown by the first number that shows one; else a number in doubt."""
    doubtful = None
    for code in codes:
        text = grid.texts[code]
        if text.isdigit() or not (parts := number_parts(text)):
            continue
        fits = [mark for mark in ".," if _SPELLING[mark].fullmatch(parts["digits"])]
        if len(fits) == 1:
            return fits[0], None
        if fits and doubtful is None and re.search("[.,]", parts["digits"]):
            doubtful = code
    return None, doubtful


def _decimal_mark(grid: Grid, codes: np.ndarray, rows: np.ndarray, siblings: Sequence[int]) -> str:
    mark, doubtful = _evidence(grid, codes)
    if doubtful is not None:
        text = grid.texts[doubtful]
        mark, _ = _evidence(grid, _used(grid, grid.codes[np.ix_(rows, np.array(siblings, int))]))
        if mark is None and (grid.separator != "," or _points_may_group(grid.texts[codes])):
            raise grid.source.error(
                f"{quote(text)} could have a decimal mark or a thousands separator, and no other "
                f"number shows which. Use {option('decimal', '.')} or {option('decimal', ',')}.",
                grid.at(*np.argwhere(grid.codes == doubtful)[0]),
            )
        if mark != "," and "," in text:
            grid.source.note(
                f"Commas in numbers such as {quote(text)} separate thousands. "
                f"If they do not, use {option('decimal', ',')}."
            )
    if mark == ",":
        grid.source.note("The decimal mark is a comma, and points separate thousands.")
    return mark or "."


def _points_may_group(texts: np.ndarray) -> bool:
    """No program writes the decimal 1.200 beside a bare 35: it would write 1.2, or 35.000."""
    is_padded = any(re.fullmatch(r"\d+\.\d\d0", text) for text in texts)
    return is_padded and any(text.isdigit() and text != "0" for text in texts)


def _note_markers_and_flags(
    grid: Grid, used: np.ndarray, marker: np.ndarray, options: Options
) -> None:
    # What a dash means among flows is decided, and noted, later.
    markers = [
        text
        for text in grid.texts[used[marker[used]]]
        if not options.flows or text not in DASHES or text in options.missing
    ]
    if markers:
        grid.source.note(f"Cells marked {quoted(markers)} are not observed.")
    numbers = grid.texts[used[(grid.kinds[used] == NUMBER) & ~marker[used]]]
    if flagged := [text for text in numbers if not text[-1].isdigit() and text[-1] not in ".,"]:
        grid.source.note(f"Flags after numbers were ignored, as in {quoted(flagged, 3)}.")
