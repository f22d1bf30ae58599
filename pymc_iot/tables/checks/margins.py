"""Keep a file's own totals, as the outflows and inflows of the table that is returned.

A published total may count stayers, and places that are dropped. The file's arithmetic shows which:
a total must lie between the least and the most that its cells can add up to.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import RANGE, UNLISTED
from pymc_iot.tables.checks.groups import rounding_unit
from pymc_iot.tables.messages import Source, counted, listing, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.direction import OTHER_END

MARGINS = {"outflows": "origin", "inflows": "destination"}
SUMMED = "places_summed"
"""The attribute of a margin that counts the places at the other end."""

_PRECISION = 1e-6  # of single-precision numbers


@dataclass
class Published:
    """The table as the file has it, with the labels that are not places."""

    table: xr.DataArray
    totals: set[str]
    dropped: set[str]
    unlisted_are_zero: bool


def with_margins(
    table: xr.DataArray, published: Published, options: Options, source: Source
) -> xr.DataArray:
    """The table, with a coordinate for each end at which the file has a total."""
    whole, found = published.table, {}
    for name, end in MARGINS.items():
        labels = [x for x in whole.indexes[OTHER_END[end]] if x in published.totals]
        labels = [x for x in labels if not options.total_labels or x in options.total_labels]
        if not labels:
            continue
        sums = _Sums(table, published, end)
        fits = {label: sums.fit(label) for label in labels}
        sound = {label: fit for label, fit in fits.items() if not fit.fault}
        if not sound:
            faults = " ".join(fit.fault for fit in list(fits.values())[:3])
            raise source.error(
                f"{faults} Choose another total with --totals LABEL, leave out what it does not "
                f"count with {option('drop')}, or do without {option('totals')}."
            )
        (label, fit), *others = sound.items()
        if any(not np.array_equal(fit.values, x.values, True) for _, x in others):
            raise source.error(
                f"the {name} could be {quoted(sound)}. Choose one, as in {option('totals', label)}."
            )
        verdict = f"Set aside the total {quote(label)} among the {OTHER_END[end]}s"
        source.notes[:] = [note for note in source.notes if not note.startswith(verdict)]
        source.note(f"The {name} are {quote(label)}{fit.account}")
        attrs = {SUMMED: table.sizes[OTHER_END[end]]}
        found[name] = xr.Variable((*table.dims[:-2], end), fit.values, attrs)
    if not found:
        raise source.error(
            "no place is labelled as a total. Name the label, with --totals LABEL (totals= in "
            "Python), or give the totals apart, with --outflows and --inflows."
        )
    return table.assign_coords(found)


@dataclass
class _Fit:
    values: np.ndarray
    account: str = ""
    fault: str = ""


class _Sums:
    """The least and the most that each place's moves, stayers and dropped flows can be."""

    def __init__(self, table: xr.DataArray, published: Published, end: str) -> None:
        self.published, self.end, self.other = published, end, OTHER_END[end]
        self.table = table.transpose(..., end, self.other)
        is_home = self.table[end].values[:, None] == self.table[self.other].values
        cells = self._limits(self.table)
        self.moves = cells.sum(axis=-1, where=~is_home)
        stayers = cells.sum(axis=-1, where=is_home)
        self.has_stayers = bool(np.isfinite(stayers[1]).any() and stayers[0].any())
        places = published.table.indexes[self.other]
        self.dropped = [x for x in places if x in published.dropped - published.totals]
        parts = [self._limits(self._column(label)) for label in self.dropped]
        self.parts = np.array([stayers] * self.has_stayers + parts).reshape(-1, *stayers.shape)
        # Each cell, and the total, may be rounded by half a step.
        self.rounding = rounding_unit(table.values) * (len(places) + 1) / 2

    def _column(self, label: str) -> xr.DataArray:
        column = self.published.table.sel({self.other: label}, drop=True)
        places = {self.end: self.table.indexes[self.end]}
        return column.reindex(places, fill_value={column.name: UNLISTED})

    def _limits(self, cells: xr.DataArray) -> np.ndarray:
        values = cells.values
        if self.published.unlisted_are_zero:
            values = np.where(values == UNLISTED, 0, values)
        low, high = (cells[x].values if x in cells.coords else np.nan for x in RANGE)
        unknown = np.nan_to_num(low), np.where(np.isnan(high), np.inf, high)
        return np.array([np.where(np.isfinite(values), values, x) for x in unknown])

    def _excess(self, stated: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
        low, high = self.moves + self.parts[is_counted].sum(axis=0)
        return np.fmax(np.maximum(low - stated, stated - high) - _PRECISION * stated, 0)

    def _counted(self, stated: np.ndarray) -> np.ndarray:
        """Which parts the total counts: all of them, unless it agrees better without some."""

        def misfit(is_counted: np.ndarray) -> float:
            return float(self._excess(stated, is_counted).sum())

        flips, found = np.eye(len(self.parts), dtype=bool), []
        is_dropped = np.arange(len(flips)) >= self.has_stayers
        for best in (is_dropped | True, is_dropped, ~is_dropped, is_dropped & False):
            while (better := min([best, *(best ^ flips)], key=misfit)) is not best:
                best = better
            found.append(best)
        return min(found, key=misfit)

    def fit(self, label: str) -> _Fit:
        stated = self._column(label).values
        stated = np.where(np.isfinite(stated), stated, np.nan)
        if label in self.published.table.attrs.get("twice", ()):
            return _Fit(stated, fault=f"{quote(label)} is given twice, with different numbers.")
        if np.isnan(stated).all():
            return _Fit(stated, fault=f"{quote(label)} has no numbers.")
        is_counted = self._counted(stated)
        low, high = self.moves + self.parts[is_counted].sum(axis=0)
        if (excess := self._excess(stated, is_counted)).max() > self.rounding:
            cell = np.unravel_index(excess.argmax(), excess.shape)
            labels = [
                self.table[dim].values[k] for dim, k in zip(self.table.dims, cell, strict=False)
            ]
            is_short = stated[cell] < low[cell]
            bound = "" if low[cell] == high[cell] else "at least " if is_short else "at most "
            fault = (
                f"{quote(label)} gives {stated[cell]:,.10g} for the {self.end} "
                f"{quoted(labels[:0:-1])}, whose flows add up to {bound}"
                f"{(low if is_short else high)[cell]:,.10g}."
            )
            return _Fit(stated, fault=fault)
        fit = self._for_table(stated, is_counted, int(((low == high) & (stated >= 0)).sum()))
        names = ["the stayers"] * self.has_stayers + list(map(quote, self.dropped))
        in_doubt = [
            names[k]
            for k, flip in enumerate(np.eye(len(names), dtype=bool))
            if self.parts[k].any() and self._excess(stated, is_counted ^ flip).sum() <= excess.sum()
        ]
        if in_doubt:
            fit.account += (
                f" The numbers do not show whether it counts {listing(in_doubt)}. Check that, and "
                "if it is wrong give the totals apart, with --outflows and --inflows."
            )
        has_gaps = (self.moves[0] < self.moves[1]) & (stated > 0)
        if has_gaps.any() and (stated <= low)[has_gaps].all():
            fit.account += (
                f" It leaves nothing for the gaps, in any of the {has_gaps.sum():,} with some. If "
                f"it omits the hidden flows, they will be filled too low: do without "
                f"{option('totals')}."
            )
        return fit

    def _for_table(self, stated: np.ndarray, is_counted: np.ndarray, checked: int) -> _Fit:
        """The total without dropped places, and with just those stayers that the table holds."""
        known = np.where(self.parts[:, 0] == self.parts[:, 1], self.parts[:, 0], np.nan)
        values, changes = stated - known[is_counted].sum(axis=0), []
        if self.has_stayers:
            values += np.nan_to_num(known[0])
            changes.append("with its stayers" if is_counted[0] else "plus the stayers")
        less = np.array(self.dropped, object)[is_counted[self.has_stayers :]]
        changes += [f"less the flows of {quoted(less)}"] * bool(len(less))
        account = "".join(f", {change}" for change in changes)
        account += f". That adds up for the {checked:,} with no gap." if checked else "."
        if not checked:
            account += " Each has gaps, so check that the file's total counts just these flows."
        if lost := np.count_nonzero(np.isnan(values) & ~np.isnan(stated)):
            account += (
                f" For {counted(lost, 'place')} it is not known, since it counts stayers or "
                "dropped flows that are not observed."
            )
        return _Fit(values.clip(0), account)
