"""Write CSV files that are safe to open in a spreadsheet."""

import re
from os import PathLike
from typing import IO, Any

import pandas as pd

# Text that already starts with the guard gets one more, so that reading can always remove one.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def guard(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(
    frame: pd.DataFrame, file: str | PathLike[str] | IO[str], *, index: bool = False, **options: Any
) -> None:
    """Write a table as CSV in which text stays text and numbers stay numbers.

    Text that starts with ``=``, ``+``, ``-`` or ``@`` gets a leading apostrophe, which the
    package's readers remove again.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. It is not changed.
    file : path or text file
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
