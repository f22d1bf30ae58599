"""A sheet of a workbook (xlsx, xls, xlsb, ods) to a grid."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from python_calamine import CalamineWorkbook

from pymc_iot import limits
from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid, grid_from_rows
from pymc_iot.tables.messages import Source, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import NUMBER, fold, kind_of

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>')
_OLD_EXCEL = re.compile(rb"\xd0\xcf\x11\xe0|\x09[\0\x02\x04\x08][\x04\x06\x08\x10]\0")
_CHUNK_BYTES = 1 << 22

# For each sheet, a function that gives its first rows, or all of them.
type Sheets = dict[str, Callable[[int | None], list[list[Any]]]]


class _Damaged(InputError):
    """The parser failed, as opposed to the user's choice of a sheet."""


def is_workbook(data: bytes) -> bool:
    if not data.startswith(b"PK\x03\x04"):
        return bool(_OLD_EXCEL.match(data))
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    is_open_document = "mimetype" in members and "content.xml" in members
    return is_open_document or any(name.startswith("xl/workbook.") for name in members)


def read_workbook(data: bytes, options: Options, source: Source) -> Grid:
    """Read the named sheet, or the only one that holds a table."""
    try:
        return _read(_calamine_sheets, data, options, source)
    except _Damaged:
        if data.startswith(b"PK"):
            raise
    return _read(_xlrd_sheets, data, options, source)


def _read(opener: Callable[[bytes], Sheets], data: bytes, options: Options, source: Source) -> Grid:
    with _damage_reported(source):
        _check_extents(data, source)
        book, sheet = opener(data), options.sheet
        name = (
            _only_table(book, options.flows, source)
            if sheet is None
            else _named(book, sheet, source)
        )
        rows = book[name](None)
    if len(book) > 1:
        source.note(f"Read sheet {quote(name)} of {len(book)}.")
    return grid_from_rows(source, ([_text(cell) for cell in row] for row in rows))


def _calamine_sheets(data: bytes) -> Sheets:
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(name: str, most: int | None) -> list[list[Any]]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        return sheet.to_python(skip_empty_area=most is not None, nrows=most)

    return {name: partial(rows, name) for name in book.sheet_names}


def _xlrd_sheets(data: bytes) -> Sheets:
    """xlrd reads Excel 2 to 4, and the slightly irregular files that other programs write."""
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), ignore_workbook_corruption=True
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any, most: int | None) -> list[list[Any]]:
        return [list(map(value, row)) for row in islice(sheet.get_rows(), most)]

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


@contextmanager
def _damage_reported(source: Source) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, MemoryError, SystemExit, DeprecationWarning):
        raise  # None of these says that the file is damaged.
    except BaseException as error:  # a panic in the parser is not an Exception
        raise _Damaged(
            f"{source.name}: the workbook cannot be opened ({error}). Save it again, without a "
            "password."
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


def _named(book: Sheets, sheet: str | int, source: Source) -> str:
    sheets = list(book)
    if str(sheet) in sheets:
        return str(sheet)
    alike = [name for name in sheets if fold(name) == fold(str(sheet))]
    if len(alike) == 1:
        return alike[0]
    raise source.error(
        f"there is no sheet {sheet!r}. Give {option('sheet')} one of {quoted(sheets, 30)}."
    )


def _only_table(book: Sheets, needs_numbers: bool, source: Source) -> str:
    if len(book) == 1:
        return next(iter(book))
    filled, numeric = [], []
    for name, read in book.items():
        rows = read(HEADER_SEARCH_ROWS)
        kinds = [[kind_of(_text(cell)) for cell in row[:50] if cell != ""] for row in rows]
        if sum(len(row) > 1 for row in kinds) > 1:
            filled.append(name)
        if needs_numbers and sum(len(row) > 2 and NUMBER in row for row in kinds) > 1:
            numeric.append(name)
    tables = numeric or filled or list(book)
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
