"""Cells to numbers."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.messages import Source, counted, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import BLANK, DASHES, MARKER, NUMBER, TEXT, number_parts

_AMOUNT = re.compile(r"[$€£]\s?\d[\d.,' ]*|-?\d[\d.,' ]*(?:%|[$€£]| ?(?:km|mi|miles|m|min|h|t|kg))")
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
    mark = options.decimal or grid.decimal or decimal_mark(grid, numeric, rows, siblings)
    lookup = np.full(len(grid.texts), np.nan)
    lookup[numeric] = [number_value(text, mark) for text in grid.texts[numeric]]
    declared |= is_code(lookup, options.missing)
    lookup[np.isinf(lookup) | declared] = np.nan
    note_unused_codes(declared.any(), options, grid.source)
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


def is_code(values: np.ndarray, codes: Iterable[object]) -> np.ndarray:
    """Which values equal one of the codes, also as it comes back from single precision."""
    found = np.zeros(values.shape, bool)
    for code in codes:
        with suppress(ValueError), np.errstate(over="ignore", invalid="ignore"):
            number = float(code.decode() if isinstance(code, bytes) else str(code))
            found |= values == number
            narrowed = float(np.float32(number))
            if narrowed != number and np.isfinite(narrowed):
                found |= np.isclose(
                    values, narrowed, rtol=1e-8 * bool(number % 1 or abs(number) > 2**53), atol=0
                )
            if abs(number) > 2**53:  # the largest single is quoted to seven digits or fewer
                found |= np.isclose(values, number, rtol=1e-6, atol=0)
    return found


def note_unused_codes(is_used: bool | np.bool_, options: Options, source: Source) -> None:
    if options.flows and not is_used and set(options.missing) - {"none"} and len(options.value) < 2:
        source.note(f"No flow is marked {quoted(options.missing)}, given as {option('missing')}.")


def read_categories(
    grid: Grid, rows: np.ndarray, column: int, options: Options
) -> np.ndarray | None:
    """The cells' texts, with None for gaps; or None if the column is meant to hold numbers."""
    codes = grid.codes[rows, column]
    declared = (
        np.isin(grid.texts, options.missing) if options.missing else np.zeros(len(grid.texts), bool)
    )
    kinds = np.where(declared, BLANK, grid.kinds)
    held = grid.texts[[code for code in _used(grid, codes) if kinds[code] == TEXT]]
    counts = np.bincount(kinds[codes], minlength=4)
    if counts[TEXT] <= counts[NUMBER] or all(_AMOUNT.fullmatch(text) for text in held):
        return None
    # Among categories, "none", "C" and "x" are categories too; and NA is one among such codes.
    are_codes = all(len(text) == 2 and text.isupper() for text in held)
    levels = grid.texts.copy()
    gaps = [
        code
        for code in _used(grid, codes)
        if kinds[code] == MARKER
        and not re.fullmatch("(?i:none|[a-z])" + "|NA" * are_codes, grid.texts[code])
    ]
    if gaps:
        grid.source.note(f"Cells marked {quoted(grid.texts[gaps])} are not observed.")
    levels[gaps] = levels[kinds == BLANK] = None
    merge_spellings(levels, codes, grid.source)
    return levels[codes]


def merge_spellings(levels: np.ndarray, codes: np.ndarray, source: Source) -> None:
    """EAST beside east would be a category of its own. Short codes, such as Aa and AA, may be."""
    uses, usual = np.bincount(codes), dict[str, str]()
    for code in sorted(np.flatnonzero(uses), key=lambda code: (-uses[code], levels[code] or "")):
        if (text := levels[code]) and len(text) > 3:
            key = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
            levels[code] = usual.setdefault(key, text)
            if levels[code] != text:
                source.note(f"Read the category {quote(text)} as {quote(levels[code])}.")


def _used(grid: Grid, codes: np.ndarray) -> np.ndarray:
    seen = np.zeros(len(grid.texts), bool)
    seen[codes] = True
    return np.flatnonzero(seen)


def number_value(text: str, mark: str) -> float:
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


def decimal_mark(grid: Grid, codes: np.ndarray, rows: np.ndarray, siblings: Sequence[int]) -> str:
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
