"""A sheet of a workbook (xlsx, xls, xlsb, ods) to a grid."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from python_calamine import CalamineWorkbook

from pymc_iot import limits
from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid, grid_from_rows
from pymc_iot.tables.messages import Source, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import NUMBER, fold, kind_of

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>')
_CHUNK_BYTES = 1 << 22


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"PK\x03\x04"):
        return b"xl/workbook." in data or b"opendocument.spreadsheet" in data[:200]
    return data.startswith(b"\xd0\xcf\x11\xe0")


def read_workbook(data: bytes, options: Options, source: Source) -> Grid:
    """Read the named sheet, or the only one that holds a table."""
    with _damage_reported(source):
        _check_extents(data, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = options.sheet
        name = (
            _only_table(book, options.flows, source)
            if sheet is None
            else _named(book, sheet, source)
        )
        if len(book.sheet_names) > 1:
            source.note(f"Read sheet {quote(name)} of {len(book.sheet_names)}.")
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    return grid_from_rows(source, ([_text(cell) for cell in row] for row in rows))


@contextmanager
def _damage_reported(source: Source) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the parser is not an Exception
        raise source.error(
            f"the workbook cannot be opened ({error}). Save it again, without a password."
        ) from None


def _check_extents(data: bytes, source: Source) -> None:
    """One stray cell in a far corner would have the whole rectangle allocated."""
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            height, last = 0, b"A"
            with archive.open(name) as member:
                while chunk := member.read(_CHUNK_BYTES):
                    if cells := _FILLED_CELL.findall(chunk):
                        letters, numbers = zip(*cells, strict=True)
                        last = max({last, *letters}, key=lambda text: (len(text), text))
                        height = max(height, *map(int, set(numbers)))
            width = sum((c - 64) * 26**power for power, c in enumerate(reversed(last)))
            if height * width > limits.MAX_SHEET_CELLS:
                raise source.error(
                    f"a sheet reaches to {last.decode()}{height}, which makes {height * width:,} "
                    f"cells, and the limit is {limits.MAX_SHEET_CELLS:,}. Clear any stray cells, "
                    "or save the table as CSV."
                )


def _named(book: CalamineWorkbook, sheet: str | int, source: Source) -> str:
    sheets = book.sheet_names
    if str(sheet) in sheets:
        return str(sheet)
    alike = [name for name in sheets if fold(name) == fold(str(sheet))]
    if len(alike) == 1:
        return alike[0]
    raise source.error(
        f"there is no sheet {sheet!r}. Give {option('sheet')} one of {quoted(sheets, 30)}."
    )


def _only_table(book: CalamineWorkbook, needs_numbers: bool, source: Source) -> str:
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    filled, numeric = [], []
    for name in book.sheet_names:
        rows = book.get_sheet_by_name(name).to_python(nrows=HEADER_SEARCH_ROWS)
        kinds = [[kind_of(_text(cell)) for cell in row[:50] if cell != ""] for row in rows]
        if sum(len(row) > 1 for row in kinds) > 1:
            filled.append(name)
        if needs_numbers and sum(len(row) > 2 and NUMBER in row for row in kinds) > 1:
            numeric.append(name)
    tables = numeric or filled or book.sheet_names
    if len(tables) != 1:
        raise source.error(
            f"several sheets could be the table: {quoted(tables, 30)}. "
            f"Choose one with {option('sheet')}."
        )
    return tables[0]


def _text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A stored 1.234 is not in doubt, so must not look like a thousands separator.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)
