"""One side's traits, checked, coded and standardised."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_iot.errors import InputError
from pymc_iot.tables.messages import counted, listing, quoted

MOST_LEVELS = 30


class Traits(NamedTuple):
    names: list[str]
    values: np.ndarray
    """A row for each couple. Each column has mean 0 and standard deviation 1."""
    centre: np.ndarray
    spread: np.ndarray
    notes: list[str]


def as_frame(given: Any, side: str) -> pd.DataFrame:
    if isinstance(given, pd.Series) or (isinstance(given, np.ndarray) and given.ndim in (1, 2)):
        given = pd.DataFrame(given)
    if not isinstance(given, pd.DataFrame) or not given.shape[1]:
        raise InputError(
            f"{side} must be a DataFrame with a row for each couple and a column for each trait."
        )
    frame = given.rename(columns=str)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"{side} has the column {quoted(twice)} twice. Rename or remove one.")
    return frame


def paired(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """`right`, in the order of the couples of `left`."""
    if len(left) != len(right):
        raise InputError(
            f"left has {counted(len(left), 'row')} and right has {len(right):,}. Give each a row "
            "for every couple."
        )
    if left.index.equals(right.index):
        return right
    if left.index.is_unique and left.index.isin(right.index).all():
        return right.loc[left.index]
    raise InputError(
        "Rows are paired by label, and left and right have different indexes. Index both by the "
        "couple or, if their rows are already in step, use .reset_index(drop=True) on both."
    )


def check_complete(*frames: pd.DataFrame) -> None:
    found = []
    for name, column in (item for frame in frames for item in frame.items()):
        blank = column.map(lambda x: isinstance(x, str) and not x.strip()).to_numpy(bool)
        if (lacking := blank | column.isna() | column.isin([np.inf, -np.inf])).any():
            found.append(f"{name!r} in row {listing(column.index[lacking], 4)}")
    if found:
        raise InputError(
            f"Values are missing or infinite: {'; '.join(found[:8])}"
            f"{f'; and in {len(found) - 8} more columns' if found[8:] else ''}. Fill them in, or "
            "leave out those couples or traits."
        )


def _coded(name: str, column: pd.Series, notes: list[str]) -> pd.DataFrame:
    if column.nunique() < 2:
        raise InputError(f"The trait {name!r} is the same for everyone. Leave it out.")
    if column.dtype.kind in "mM":
        raise InputError(f"The trait {name!r} holds times. Give it as a number, such as an age.")
    if not isinstance(column.dtype, pd.CategoricalDtype):
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        if (is_number := np.isfinite(numbers)).all():
            return numbers.to_frame(name)
        if is_number.mean() > 0.5:
            row = is_number.to_numpy().argmin()
            raise InputError(
                f"The trait {name!r} holds numbers, but {column.iloc[row]!r} in row "
                f"{column.index[row]}. Correct it, or make the column categorical."
            )
    texts = column.astype(str)
    counts = texts.value_counts().sort_index()
    if len(counts) > MOST_LEVELS:
        raise InputError(
            f"The trait {name!r} has {len(counts):,} different texts, and the limit is "
            f"{MOST_LEVELS}. Group them, or leave it out."
        )
    baseline = counts.idxmax()
    notes.append(f"Coded {name!r} against its most common value, {baseline!r}.")
    return pd.DataFrame({f"{name}[T.{x}]": texts == x for x in counts.index if x != baseline})


def standardised(frame: pd.DataFrame) -> Traits:
    notes: list[str] = []
    parts = [_coded(str(name), column, notes) for name, column in frame.items()]
    names = [str(name) for part in parts for name in part]
    values = np.hstack([part.to_numpy(float) for part in parts])
    if len(values) < len(names) + 3:
        raise InputError(
            f"{counted(len(values), 'couple')} cannot show the effects of "
            f"{counted(len(names), 'trait')} on one side. Give more couples, or fewer traits."
        )
    centre, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    values = (values - centre) / spread
    _, sizes, axes = np.linalg.svd(values, full_matrices=False)
    if len(null := axes[sizes < 1e-6 * sizes[0]]):
        raise InputError(
            f"The traits {quoted(np.array(names)[np.abs(null).max(axis=0) > 1e-4].tolist())} can "
            "be made from each other, so their effects cannot be told apart. "
            f"Leave out {len(null)}."
        )
    return Traits(names, values, centre, spread, notes)
