"""Recognise totals among the places, and check them."""

import numpy as np
import xarray as xr

from pymc_iot.tables.messages import Source, option, quote
from pymc_iot.tables.text.direction import OTHER_END
from pymc_iot.tables.text.places import is_total

_ROUNDING = 0.001
# An unnamed total, such as a country above its regions, may leave out a small territory.
_NEAR = 0.01
_FEWEST_PARTS = 4
_SMALLEST_UNNAMED_TOTAL = 100


def named_totals(origins: list[str], destinations: list[str]) -> set[str]:
    """Labels that say they are totals. ALL and SUM may be codes, if they sit among such codes."""
    labels = {*origins, *destinations}
    found = set(filter(is_total, labels))
    if all(len(label) == 3 and label.isupper() for label in labels):
        return found - (set(origins) & set(destinations))
    return found


def check_totals(table: xr.DataArray, named: set[str], source: Source) -> set[str]:
    """Compare the named totals with their parts, and return them with any that have no name."""
    flows = table.copy(data=np.nan_to_num(table.values, neginf=0))
    labels = {end: table[end].values.tolist() for end in OTHER_END}
    shared = set(labels["origin"]) & set(labels["destination"])
    largest = {end: _sum_of_others(flows, table, end, named) for end in OTHER_END}
    unnamed = set()
    for end, label in largest.items():
        if label is None:
            continue
        if shared and (label not in shared or largest[OTHER_END[end]] == label):
            unnamed.add(label)
            source.note(f"Set aside the {end} {quote(label)}: it is the sum of the others.")
        else:
            source.note(
                f"The {end} {quote(label)} is about the sum of the others. "
                f"If it is a total, use {option('drop', label)}."
            )
    for end in OTHER_END:
        for label in (label for label in labels[end] if label in named):
            gap, stated, added = _compare(flows, table, end, label, named | unnamed)
            verdict = "it agrees with the flows"
            if gap > _ROUNDING:
                verdict = (
                    f"it does not agree with the flows, giving {stated:,.10g} where they add up "
                    f"to {added:,.10g}"
                    if not np.isclose(stated, added)
                    else "it does not agree with the flows place by place"
                )
            source.note(f"Set aside the total {quote(label)} among the {end}s; {verdict}.")
    return named | unnamed


def _sum_of_others(
    flows: xr.DataArray, table: xr.DataArray, end: str, named: set[str]
) -> str | None:
    """The place at this end, if any, that equals all the others together."""
    other = OTHER_END[end]
    margins = flows.sum([d for d in flows.dims if d != end], skipna=False).to_series()
    margins = margins[~margins.index.isin(named)]
    if len(margins) <= _FEWEST_PARTS - 1 or flows.sizes[other] < _FEWEST_PARTS - 1:
        return None
    # A place's margin holds its own total too, so may exceed that of the total.
    for label, margin in margins.nlargest(2).items():
        is_large = margin >= _SMALLEST_UNNAMED_TOTAL
        if is_large and _compare(flows, table, end, label, named | {label})[0] <= _NEAR:
            return label
    return None


def _compare(
    flows: xr.DataArray, table: xr.DataArray, end: str, label: str, totals: set[str]
) -> tuple[float, float, float]:
    """The relative gap between a total and its parts, with or without stayers; and both sums."""
    values, observed = flows.values, table.values
    if end == "destination":
        values, observed = values.swapaxes(-1, -2), observed.swapaxes(-1, -2)
    own, others = table.indexes[end], table.indexes[OTHER_END[end]]
    row, is_part = own.get_loc(label), ~own.isin(totals)
    counts = np.isfinite(observed[..., row, :]) & ~others.isin(totals)
    stated = values[..., row, :] * counts
    added = values.sum(axis=-2, where=is_part[:, None]) * counts
    home = own.get_indexer(others)
    stayers = values[..., home, np.arange(len(others))] * (home >= 0) * counts
    parts = min((added, added - stayers), key=lambda sums: np.abs(sums - stated).sum())
    size = max(stated.sum(), parts.sum())
    return np.abs(parts - stated).sum() / size if size else np.inf, stated.sum(), parts.sum()
