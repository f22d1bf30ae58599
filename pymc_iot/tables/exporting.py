"""Write a table of results in the format that its file's name asks for."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from pymc_iot.atomic import atomic
from pymc_iot.errors import InputError
from pymc_iot.tables.omx import write_omx
from pymc_iot.tables.writing import write_csv, write_excel

TABLES = (".csv", ".csv.gz", ".tsv", ".xlsx", ".parquet")
MATRICES = (*TABLES, ".omx")
"""For results that have a row for each pair of places."""
_UNSPECIFIC = (".txt", ".dat", ".out")


def extension(path: Path, known: Collection[str] = TABLES) -> str:
    """Which of the `known` formats a name asks for. One that asks for none gets the first."""
    if found := [x for x in known if path.name.lower().endswith(x)]:
        return found[0]
    # What follows the point in "scale_0.9" is no extension.
    if not path.suffix[1:2].isalpha() or (".csv" in known and path.suffix.lower() in _UNSPECIFIC):
        return next(iter(known))
    raise InputError(
        f"-o {path}: this result cannot be written as {path.suffix}. End the name with "
        f"{' or '.join(known)}."
    )


def export(frame: pd.DataFrame, path: Path, digits: int = 8) -> None:
    """Write a frame whose index holds its labels. Text formats keep so many significant digits."""
    kind, rows = extension(path, MATRICES), frame.reset_index(allow_duplicates=True)
    with atomic(path) as temporary, temporary.open("w+b") as file:
        if kind == ".omx":
            write_omx(frame, file)
        elif kind == ".xlsx":
            write_excel(rows, file, index=False)
        elif kind == ".parquet":
            rows.to_parquet(file, index=False)
        else:
            # Without a name of its own, the archive would unpack to the temporary one.
            packed = {"method": "gzip", "filename": path.stem} if kind == ".csv.gz" else None
            sep = "\t" if kind == ".tsv" else ","
            write_csv(rows, file, float_format=f"%.{digits}g", sep=sep, compression=packed)
