"""Choose the columns of a list of pairs that hold its values, or find that it lists trips."""

import re

import numpy as np
import pandas as pd

from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import Labels, default_values, is_usual_value, one_column
from pymc_iot.tables.messages import option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import fold, words

_UNIT = (
    r"(?:trip|journey|tour|ride|rental|booking|move|person|pers|individual|respondent|resp|household"
    r"|hh|worker|commuter|migrant|passenger|student|patient|customer|user|vehicle|shipment|order)"
)
_ID_WORDS = {"id", "uuid", "key", "code", "index", "idx", "serial", "fips", "identifier"}
_ID = re.compile(rf"(?:{_UNIT}s?|row|object|record|case|geo|[fopu])(?:id|key)|unnamed\d+|serialno")
# These may be counts too, so the numbers must also be like ids.
_PERHAPS_ID = re.compile(rf"(?:{_UNIT}|row|record|case|obs|seq|line)?(?:no|nr|num|number)?")
_WHEN = re.compile(
    r"(?:ref)?(?:year|quarter|month|week|day|hour|date|period|wave)|time(?:period|stamp)"
)
_WITH_UNIT = re.compile(r"[^\w\s]?\s?\d[\d.,' ]*\s?(?:%|[^\W\d]{1,12}\.?)?")


def value_columns(
    grid: Grid, rows: np.ndarray, names: list[str], numeric: list[int], options: Options
) -> dict[str, int]:
    """The columns to read, by name. There are none if each row is to be counted."""
    source = grid.source
    if options.repeats == "count":
        return {}
    chosen = list(options.value)
    if not chosen and not options.flows:
        if not numeric:
            raise source.error(
                f"no column holds numbers. Add one, or name it with {option('value')}."
            )
        chosen = default_values([names[column] for column in numeric], options, source)
    elif not chosen:
        ids = [c for c in numeric if _is_id(grid, rows, c, names[c])]
        measures = [c for c in numeric if c not in ids and not _WHEN.fullmatch(fold(names[c]))]
        if not measures:
            return {}
        try:
            chosen = default_values([names[column] for column in measures], options, source)
        except InputError as error:
            count = option("repeats", "count")
            raise InputError(f"{error} If each row is one trip, use {count}.") from None
        if not is_usual_value(chosen[0]):
            _check_is_flow(grid, rows, names, names.index(chosen[0]))
    return {name: one_column(name, names, "value", source) for name in chosen}


def _is_id(grid: Grid, rows: np.ndarray, column: int, name: str) -> bool:
    parts = words(name)
    if is_usual_value(name):
        return False
    if _ID.fullmatch(fold(name)) or (_ID_WORDS & set(parts[-1:])) or parts[:1] == ["id"]:
        return not {"per", "by"} & set(parts)
    return bool(_PERHAPS_ID.fullmatch(fold(name))) and is_serial(grid, rows, column)


def is_serial(grid: Grid, rows: np.ndarray, column: int) -> bool:
    """Whether a column numbers the rows: each has its own number, with hardly a gap."""
    texts = grid.distinct(rows[:1000], column)
    if len(texts) < max(len(rows[:1000]), 3) or not all(map(str.isdecimal, texts)):
        return False
    numbers = np.array(texts, float)
    span = np.ptp(numbers) + 1
    is_close = span <= 1.2 * len(texts) and (len(texts) > 20 or numbers.min() > 100 * span)
    return bool(is_close or ((np.diff(numbers) > 0).all() and span <= 1.5 * len(texts)))


def _trip_id(grid: Grid, rows: np.ndarray, names: list[str]) -> str | None:
    """The column, if any, that says that each row is one trip or person."""
    for column, name in enumerate(names):
        if re.match(rf"(?:id)?{_UNIT}", fold(name)) and _is_id(grid, rows, column, name):
            return name
    return None


def _check_is_flow(grid: Grid, rows: np.ndarray, names: list[str], column: int) -> None:
    """The only column of numbers may be a row number, or a traveller's age."""
    name, doubt = names[column], None
    texts = grid.distinct(rows[:1000], column)
    is_coded = len(texts) == len(rows[:1000]) > 3 and len(set(map(len, texts))) == 1
    if is_serial(grid, rows, column) or (is_coded and _PERHAPS_ID.fullmatch(fold(name))):
        doubt = f"{quote(name)} numbers the rows like an id"
    elif trip := _trip_id(grid, rows, names):
        doubt = f"{quote(trip)} suggests a row for each trip, so {quote(name)} may not be a flow"
    if doubt:
        raise grid.source.error(
            f"{doubt}. To count the rows, use {option('repeats', 'count')}; if it does hold the "
            f"flows, {option('value', name)}."
        )
    grid.source.note(f"The flows are {quote(name)}.")


def check_rows_are_trips(
    grid: Grid, rows: np.ndarray, names: list[str], unread: list[int], keys: list[Labels]
) -> None:
    """A list of borders, or one whose flows are unreadable, has no column of flows either."""
    counts = pd.DataFrame(dict(enumerate(labels.index for labels in keys))).value_counts()
    amounts = [
        names[column]
        for column in unread
        if not (_WHEN.fullmatch(fold(names[column])) or _is_id(grid, rows, column, names[column]))
        and (texts := grid.distinct(rows[:1000], column))
        and 2 * sum(bool(_WITH_UNIT.fullmatch(text)) for text in texts) > len(texts)
    ]
    if amounts or (counts.min() == counts.max() and not _trip_id(grid, rows, names)):
        perhaps = f" ({quoted(amounts)} is not plain numbers)" if amounts else ""
        raise grid.source.error(
            f"no column holds numbers that could be flows{perhaps}. Name one with "
            f"{option('value')}; or, if each row is one trip, use {option('repeats', 'count')}."
        )
