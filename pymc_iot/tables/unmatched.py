"""Read how many of each type stayed unmatched, for the types of a table of matches."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.labelled import PLACE_DIMS
from pymc_iot.tables.messages import listing, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.records import Records
from pymc_iot.tables.text.cells import words
from pymc_iot.tables.text.places import is_total

_SINGLE = {"single", "singles", "unmatched", "unmarried"}
_NOT_SINGLE = {"available", "total", "population", "matched", "married"}
_SIDES = ({"origin", "origins", "left", "row"}, {"destination", "destinations", "right", "column"})


def _ends(options: Sequence[str], given: Sequence[str | None]) -> list[str] | None:
    """The two options that name the origins and the destinations, if that is clear."""
    found = []
    for name, usual in zip(given, _SIDES, strict=True):
        alike = [x for x in options if x.casefold() == str(name).casefold()]
        alike = alike or [x for x in options if name and set(words(name)) <= set(words(x))]
        alike = alike or [x for x in options if usual & set(words(x))]
        alike = [x for x in alike if not _NOT_SINGLE & set(words(x))]
        found += alike if len(alike) == 1 else []
    return found if len(set(found)) == 2 else None


def read_unmatched(
    flows: xr.DataArray,
    path: Readable,
    *,
    origin: str | None = None,
    destination: str | None = None,
    label: str | None = None,
    value: str | None = None,
    missing: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[pd.Series, ...]:
    """The file has a row for each type of each side, or a column for each side.

    `origin` and `destination` are the file's words for the two sides, and `label` and `value` are
    its columns of types and of numbers.
    """
    reading = Options(
        sheet=sheet, encoding=encoding, decimal=decimal, missing=tuple(missing), flows=False
    )
    records = Records(path, reading)
    source, strata = records.grid.source, [str(d) for d in flows.dims[:-2] if d != "report"]
    named = [x for x in (*strata, label, value) if x is not None]
    if lacking := [x for x in named if x not in records.names]:
        raise source.error(f"it has no column {quoted(lacking)}, only {quoted(records.names)}.")
    texts = {x: records.texts(x) for x in records.names if x and x not in strata}
    types = [set(map(str, flows[dim].values)) for dim in PLACE_DIMS]
    if label is None:
        held = {x: len(set(y) & (types[0] | types[1])) for x, y in texts.items() if x != value}
        label = max(held, key=held.__getitem__, default=None)
        if label is None or not held[label]:
            raise source.error(f"no column holds the table's types: {listing(sorted(types[0]))}.")
    totals = [x for x in set(texts[label]) - types[0] - types[1] if is_total(x)]
    is_type = ~np.isin(texts[label], totals)
    records.grid.set_aside(records.rows[~is_type], "of totals")
    records.rows, texts = records.rows[is_type], {x: y[is_type] for x, y in texts.items()}
    labels = texts.pop(label)
    index = pd.MultiIndex.from_arrays([*map(records.texts, strata), labels], names=[*strata, label])

    rows: list[np.ndarray] = []
    for name, column in texts.items():
        if len(set(column)) == 2 and (ends := _ends(list(set(column)), (origin, destination))):
            rows = [column == end for end in ends]
            del texts[name]
            break
    if not rows and (ends := _ends(list(texts), (origin, destination))):
        sides = [pd.Series(records.numbers(end), index) for end in ends]
        source.note(
            f"The unmatched origins are {quote(ends[0])}, and destinations {quote(ends[1])}."
        )
        source.log()
        return tuple(
            x[np.isin(labels, list(y)) | x.notna()] for x, y in zip(sides, types, strict=True)
        )
    if not rows and types[0] & types[1]:
        raise source.error(
            "it is not clear which numbers are the origins' and which the destinations'. Give a "
            "column that says origin or destination, or the file's own words for the two sides "
            "with --origin and --destination."
        )
    rows = rows or [np.isin(labels, list(types[0])), ~np.isin(labels, list(types[0]))]
    if value is None:
        others = [x for x in texts if not _NOT_SINGLE & set(words(x))]
        others = [x for x in others if _SINGLE & set(words(x))] or others
        if len(others) != 1:
            raise source.error(
                f"it is not clear which of {quoted(texts) or 'its columns'} holds the numbers who "
                "stayed unmatched. Call it 'single', or name it with --value."
            )
        value = others[0]
    source.note(f"The unmatched are the column {quote(value)}, by {quote(label)}.")
    numbers = pd.Series(records.numbers(value), index)
    source.log()
    return tuple(numbers[chosen] for chosen in rows)
