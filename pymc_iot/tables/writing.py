"""Write CSV files and workbooks that are safe to open in a spreadsheet."""

import re
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_iot.atomic import atomic
from pymc_iot.errors import InputError

EXCEL_ROWS = 1_048_576
# Text that already starts with the guard gets one more, so that reading can always remove one.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def guard(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(
    frame: pd.DataFrame, file: str | PathLike[str] | IO[Any], *, index: bool = False, **options: Any
) -> None:
    """Write a table as CSV in which text stays text and numbers stay numbers.

    Text that starts with ``=``, ``+``, ``-`` or ``@`` gets a leading apostrophe, which the
    package's readers remove again.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. It is not changed.
    file : path or file
        Where to write.
    index : bool, default False
        Write the index as the first columns.
    **options
        Passed to `pandas.DataFrame.to_csv`, such as ``float_format`` or ``header``.
    """
    guarded = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            guarded.isetitem(position, frame.iloc[:, position].map(guard))
    guarded = guarded.rename(columns=guard).rename_axis(columns=guard)
    if index:
        guarded = guarded.rename(index=guard).rename_axis(index=guard)
    if "index_label" in options:
        options["index_label"] = guard(options["index_label"])
    guarded.to_csv(file, index=index, **{"lineterminator": "\n", **options})


def write_excel(frame: pd.DataFrame, file: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
    """Write a sheet in which text stays text, to a path, a binary file or an open `ExcelWriter`.

    Left to itself, openpyxl stores ``=A1`` as a formula and ``#N/A`` as an error.
    """
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) >= EXCEL_ROWS:
        raise InputError(
            f"A sheet of Excel holds {EXCEL_ROWS - 1:,} rows, and this table has {len(frame):,}. "
            "Write .parquet or .csv instead."
        )
    with ExitStack() as stack:
        if not isinstance(file, pd.ExcelWriter):
            if isinstance(file, str | PathLike):
                if (path := Path(file).expanduser()).suffix.lower() != ".xlsx":
                    raise InputError(f"The name of a workbook ends with .xlsx. Rename {path}.")
                file = stack.enter_context(stack.enter_context(atomic(path)).open("wb"))
            file = stack.enter_context(pd.ExcelWriter(file, engine="openpyxl"))
        if file.engine != "openpyxl":
            raise InputError("To keep labels as text, open the ExcelWriter with engine='openpyxl'.")
        earlier = file.sheets[sheet_name].iter_rows() if sheet_name in file.sheets else ()
        formulas = {(x.coordinate, x.value) for row in earlier for x in row if x.data_type == "f"}
        try:
            pd.DataFrame(frame).to_excel(file, sheet_name=sheet_name, **options)
        except IllegalCharacterError:
            raise InputError(
                "A label has a control character, which Excel cannot hold. Write .csv instead."
            ) from None
        for row in file.sheets[sheet_name].iter_rows():
            for cell in row:
                if cell.data_type in "fe" and (cell.coordinate, cell.value) not in formulas:
                    cell.data_type, cell.quotePrefix = "s", True
