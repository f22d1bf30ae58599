"""Stata's data to a grid."""

import io
import re

import pandas as pd

from pymc_iot.tables.formats.frames import cell_text, grid_from_frame, reading
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.messages import Source, listing, option, quote
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import DASHES, MARKER, kind_of, range_parts

STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_LIKE_A_CODE = re.compile(r"-.*|9+[6-9]|8{3,}|7{3,}")


def read_stata(data: bytes, options: Options, source: Source) -> Grid:
    """Value labels stand in for the codes of places and categories, but not for amounts."""
    with reading("a Stata file", source):
        try:
            frame = pd.read_stata(io.BytesIO(data))
        except ValueError:
            frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
            source.note("Value labels are not unique, so their numbers were read instead.")
        if converted := list(frame.select_dtypes(["category", "datetime"])):
            stored = pd.read_stata(
                io.BytesIO(data), columns=converted, convert_dates=False, convert_categoricals=False
            )
            for name, numbers in stored.items():
                if isinstance(frame[name].dtype, pd.CategoricalDtype):
                    frame[name] = _labelled(frame[name], numbers, options, source)
                elif frame[name].dt.year.astype(float).equals(numbers.astype(float)):
                    frame[name] = numbers  # The format %ty, whose number is the year.
        return grid_from_frame(frame, source)


def _labelled(shown: pd.Series, numbers: pd.Series, options: Options, source: Source) -> pd.Series:
    """A column's labels if most values have one. Otherwise its numbers, apart from any codes."""
    name, first = str(shown.name), numbers.dropna().drop_duplicates().index
    cells = dict(zip(numbers[first].tolist(), shown[first].tolist(), strict=True))
    labels = {number: cell for number, cell in cells.items() if isinstance(cell, str)}
    is_key = name in (options.origin, options.destination, *options.by, *options.where)
    is_flow = options.flows and name in options.value
    if is_key or (2 * len(labels) > len(cells) and not is_flow):
        return shown
    passed = {n: label for n, label in labels.items() if not _is_code(n, label, options)}
    if passed:
        listed = listing((f"{cell_text(n)} ({quote(label)})" for n, label in passed.items()), 4)
        source.note(
            f"In {quote(name)}, labelled values were read as numbers: {listed}. If one means 'not "
            f"observed', give it to {option('missing')}."
        )
    return shown.astype(object).where(~numbers.isin(list(passed)), numbers.astype(object))


def _is_code(number: float, label: str, options: Options) -> bool:
    """Whether the label must stand, to be read as a gap or a range, or else refused."""
    if cell_text(number) in options.missing:
        return False
    means_zero = number == 0 and (label.casefold() == "none" or label in DASHES)
    is_gap = label in options.missing or (kind_of(label) == MARKER and not means_zero)
    is_gap |= options.flows and bool(range_parts(label))
    return is_gap or bool(_LIKE_A_CODE.fullmatch(cell_text(number)))
