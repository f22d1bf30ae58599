"""Recognise totals and groups among the places, and check them."""

import re
import shlex
from contextlib import suppress

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.groups import Match, Rows, rounding_unit
from pymc_iot.tables.messages import Source, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import fold, words
from pymc_iot.tables.text.direction import OTHER_END
from pymc_iot.tables.text.places import is_total

# An unnamed total, such as a country above its regions, may leave out a small territory.
_NEAR = 0.01
_FEWEST_PARTS = 4
_MOST_CELLS, _MOST_SUSPECTS = 1000, 300
_SMALLEST_UNNAMED_TOTAL = 100
# Odds against chance, in bits, at which a sum is mentioned, and at which it is believed.
_SUGGESTIVE, _SURE = 6, 13
_OUTSIDE = r"(?:ext|extra|non|n|outside|restof|other)"
_BLOC = re.compile(
    rf"(?:{_OUTSIDE}|int|intra)?(?:(?:eu|ea)(?:1[0-9]|2[0-8])(?:20\d\d)?(?:for)?|efta|oecd|asean|eurozone"
    r"|euroarea\w*|europeanunion\w*)"
)


def named_totals(origins: list[str], destinations: list[str]) -> set[str]:
    """Labels that say they are totals. ALL and SUM may be codes, if they sit among such codes."""
    labels = {*origins, *destinations}
    found = set(filter(is_total, labels))
    if all(len(label) == 3 and label.isupper() for label in labels):
        return found - (set(origins) & set(destinations))
    return found


def check_totals(
    table: xr.DataArray, named: set[str], dropped: set[str], options: Options, source: Source
) -> set[str]:
    """Compare the named totals with their parts, and return them with any that have no name."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        ends = {end: _End(table, end, named, options) for end in OTHER_END}
        settled = named | dropped | set(options.keep)
        groups = _groups(ends, settled, source) - named - set(options.keep)
        groups |= _sums_of_all(ends, named | groups, settled, source)
        remainders = _remainders(ends, groups, settled, source)
        _refuse_blocs(ends, settled | groups | remainders, source)
        if all(side.is_cut_short for side in ends.values()):
            source.note(
                "The table is too large for a full search for groups, such as regions beside their "
                f"parts. Leave any out with {option('drop')}."
            )
        for end, side in ends.items():
            for label in (label for label in side.labels if label in named):
                if "world" in words(label) and label not in dropped:
                    _refuse_double_count(side, label, named | groups | dropped, options, source)
                verdict = side.verdict(label, named | groups, dropped)
                source.note(f"Set aside the total {quote(label)} among the {end}s; {verdict}.")
    return named | groups | remainders


class _End:
    """The origins or the destinations: which are sums of others, and how totals compare."""

    def __init__(self, table: xr.DataArray, end: str, named: set[str], options: Options) -> None:
        self.labels, self.others = table.indexes[end], table.indexes[OTHER_END[end]]
        values = table.values.reshape(-1, *table.shape[-2:])
        self.values = values if end == "origin" else values.swapaxes(1, 2)
        home = self.others.get_indexer(self.labels)
        rows = Rows(self.values, home, self.others.isin(named), options.absent != "missing")
        usable = ~self.labels.isin(named)
        self.sums, self.copies = (
            {self.labels[row]: match for row, match in found.items()} for found in rows.sums(usable)
        )
        self.margins, self.is_cut_short = rows.totals, rows.is_cut_short
        blocs = [k for k, label in enumerate(self.labels) if _BLOC.fullmatch(fold(label))]
        self.large_blocs = {self.labels[k] for k in blocs if len(rows.within(k, usable)) > 1}

    def parts(self, match: Match) -> list[str]:
        return self.labels[match.parts].tolist()

    def allows(self, label: str, parts: list[str]) -> bool:
        """Whether a label could be the sum of these parts here too, for all that is observed."""
        if label not in self.labels or not self.margins[self.labels.get_loc(label)]:
            return True
        stated = self.values[:, self.labels.get_loc(label)]
        block = self.values[:, self.labels.isin(parts)]
        excess = stated - block.sum(axis=1, where=np.isfinite(block))
        is_whole = np.isfinite(block).all(axis=1)
        used = np.isfinite(stated) & ~self.others.isin([label, *parts])
        errors = np.where(is_whole, np.abs(excess), -excess).clip(0)[used]
        return bool(errors.sum() <= _NEAR * stated[used].sum())

    def compare(self, label: str, totals: set[str]) -> tuple[np.ndarray, np.ndarray]:
        """A total's cells, and the sums of its parts: with stayers or without, as fits best."""
        stated, sums = self._sums(label, totals)
        return stated, min(sums, key=lambda parts: np.abs(parts - stated).sum())

    def _sums(self, label: str, totals: set[str]) -> tuple[np.ndarray, list[np.ndarray]]:
        is_part = ~self.labels.isin(totals)
        stated = self.values[:, self.labels.get_loc(label)]
        added = self.values.sum(axis=1, where=np.isfinite(self.values) & is_part[:, None])
        home = self.labels.get_indexer(self.others)
        stayers = self.values[:, home, np.arange(len(home))]
        stayers = np.where(np.isfinite(stayers) & (home >= 0) & is_part[home], stayers, 0)
        counts = np.isfinite(stated) & ~self.others.isin(totals)
        return stated[counts], [added[counts], (added - stayers)[counts]]

    def verdict(self, label: str, totals: set[str], dropped: set[str]) -> str:
        # A dropped place may be a part of the total, or a group that would count twice.
        stated, added = min(
            (self.compare(label, aside) for aside in (totals, totals | dropped)),
            key=lambda pair: _gap(*pair),
        )
        if not len(stated):
            return "it has no numbers to check"
        if np.allclose(stated, added, rtol=2e-7, atol=0):
            return self._corner(label, totals) or "it agrees with the flows"
        if (match := self.sums.get(label)) and match.bits > 0 and _gap(stated, added) > _NEAR:
            return (
                f"it is the sum of {quoted(self.parts(match))}, but does not agree with the whole "
                f"table, giving {stated.sum():,.10g} where the flows add up to {added.sum():,.10g}"
                f". If a group counts some twice, leave it out with {option('drop')}"
            )
        worst = np.abs(stated - added).max()
        unit = rounding_unit(self.values)
        if worst <= unit * (1 + np.sqrt(len(self.labels))) and _gap(stated, added) <= _NEAR:
            return f"it differs from the flows by at most {worst:,.6g}, which may be rounding"
        if np.isclose(stated.sum(), added.sum(), rtol=1e-9):
            return "it does not agree with the flows place by place"
        if (stated >= added).all() and self._has_gaps(label, totals):
            return (
                f"it gives {stated.sum():,.10g} where the observed flows add up to "
                f"{added.sum():,.10g}. To fill the gaps from it, use {option('totals', label)}"
            )
        return (
            f"it does not agree with the flows, giving {stated.sum():,.10g} where they add up to "
            f"{added.sum():,.10g}. If it is a place, use {option('keep', label)}"
        )

    def _has_gaps(self, label: str, totals: set[str]) -> bool:
        places = ~self.labels.isin([label, *totals])[:, None] & ~self.others.isin(totals)
        moves = places & (self.labels.to_numpy()[:, None] != self.others.to_numpy())
        return bool((np.isnan(self.values) & moves).any())

    def surplus(self, label: str, aside: set[str]) -> list[str]:
        """Places that make the table exceed this total, and without which the two agree."""
        from scipy.optimize import nnls  # slow to import

        stated, added = self.compare(label, aside)
        if added.sum() <= (1 + _NEAR) * stated.sum():
            return []
        counts = np.isfinite(self.values[:, self.labels.get_loc(label)]) & ~self.others.isin(aside)
        cells = np.argsort(-added)[:_MOST_CELLS]
        layer, column = np.argwhere(counts)[cells].T
        rows = np.nan_to_num(self.values[layer, :, column], neginf=0).T
        scale = added[cells].clip(1e-300)
        for total in self._sums(label, aside)[1]:
            excess = (total - stated)[cells]
            fits = (rows - excess).clip(0).sum(axis=1) <= _NEAR * stated.sum()
            chosen = np.flatnonzero(fits & ~self.labels.isin(aside))
            chosen = np.sort(chosen[np.argsort(-rows[chosen].sum(axis=1))[:_MOST_SUSPECTS]])
            if not len(chosen):
                continue
            with suppress(RuntimeError, ValueError):  # no convergence, or numbers near the largest
                weights = nnls((rows[chosen] / scale).T, excess / scale)[0]
                found = self.labels[chosen[weights > 0.5]].tolist()
                if _gap(*self.compare(label, aside | set(found))) <= _NEAR:
                    return found
        return []

    def _corner(self, label: str, totals: set[str]) -> str | None:
        """What is wrong with the grand total, where a total's row and column meet."""
        if label not in self.others:
            return None
        row = self.values[:, self.labels.get_loc(label)]
        corner, cells = row[:, self.others.get_loc(label)], row[:, ~self.others.isin(totals)]
        added = cells.sum(axis=1)
        wrong = np.isfinite(corner + added) & (corner > 0) & ~np.isclose(corner, added, rtol=2e-7)
        if not wrong.any():
            return None
        return (
            f"its grand total is {corner[wrong][0]:,.10g}, "
            f"but the flows add up to {added[wrong][0]:,.10g}"
        )


def _gap(stated: np.ndarray, added: np.ndarray) -> float:
    size = max(stated.sum(), added.sum())
    return np.abs(added - stated).sum() / size if size else np.inf


def _groups(ends: dict[str, _End], settled: set[str], source: Source) -> set[str]:
    """The labels that are sums of others at each end where they have flows."""
    found = set()
    for label in dict.fromkeys(label for side in ends.values() for label in side.sums):
        matched = [side for side in ends.values() if label in side.sums]
        bits = sum(side.sums[label].bits for side in matched)
        members = matched[0].parts(matched[0].sums[label])
        parts = quoted(members)
        is_everywhere = all(
            side in matched or side.allows(label, members) for side in ends.values()
        )
        if bits >= _SURE and (is_everywhere or label in settled):
            found.add(label)
            if label not in settled:
                source.note(
                    f"Set aside {quote(label)}: it is the sum of {parts}. If it is a place of its "
                    f"own, use {option('keep', label)}."
                )
        elif label not in settled and bits >= _SURE:
            raise source.error(f"at one end, {quote(label)} is the sum of {parts}. {_ask([label])}")
        elif label not in settled and bits >= _SUGGESTIVE:
            source.note(
                f"{quote(label)} is the sum of {parts}, perhaps by chance. If it is a group, use "
                f"{option('drop', label)}."
            )
    # Among regions, one may have a single part. The numbers cannot say which of the two it is.
    for side in ends.values() if found else ():
        for label, match in side.copies.items():
            twins = [label, *side.parts(match)]
            if match.bits >= _SURE and not set(twins) & (settled | found):
                raise source.error(
                    f"the table has groups, such as {quote(min(found))}, and {quoted(twins)} have "
                    f"the same flows, so one may be a group of the other. Leave that one out with "
                    f"{option('drop')}; or, if both are places, use {option('keep', label)}."
                )
    return found


def _refuse_double_count(
    side: _End, label: str, aside: set[str], options: Options, source: Source
) -> None:
    """Nothing lies outside the world, so what exceeds it is counted twice."""
    if (found := side.surplus(label, aside)) and not set(found) <= set(options.keep):
        stated, added = side.compare(label, aside)
        raise source.error(
            f"the flows add up to {added.sum():,.10g}, but {quote(label)} gives "
            f"{stated.sum():,.10g}. They agree without {quoted(found)}. {_ask(found)}"
        )


def _ask(labels: list[str]) -> str:
    return (
        f"A group beside its parts would count flows twice: leave it out with --drop "
        f"{shlex.join(labels)} (drop= in Python). For a place of its own, use {option('keep')}."
    )


def _sums_of_all(
    ends: dict[str, _End], totals: set[str], settled: set[str], source: Source
) -> set[str]:
    """The place, if any, that is nearly all the others together."""
    largest = {end: _sum_of_others(side, totals) for end, side in ends.items()}
    shared = set(ends["origin"].labels) & set(ends["destination"].labels)
    found = set()
    for end, label in largest.items():
        if label is None or label in settled:
            continue
        if shared and (label not in shared or largest[OTHER_END[end]] == label):
            found.add(label)
            source.note(
                f"Set aside the {end} {quote(label)}: it is about the sum of the others. If it is "
                f"a place of its own, use {option('keep', label)}."
            )
        else:
            source.note(
                f"The {end} {quote(label)} is about the sum of the others. "
                f"If it is a total, use {option('drop', label)}."
            )
    return found


def _sum_of_others(side: _End, totals: set[str]) -> str | None:
    places = np.flatnonzero(~side.labels.isin(totals))
    if len(places) < _FEWEST_PARTS or len(side.others) < _FEWEST_PARTS - 1:
        return None
    for place in places[np.argsort(-side.margins[places])[:2]]:
        label = side.labels[place]
        if side.margins[place] >= _SMALLEST_UNNAMED_TOTAL:
            stated, added = side.compare(label, totals | {label})
            if _gap(stated, added) <= _NEAR and len(np.unique(stated)) > 2:
                return label
    return None


def _remainders(
    ends: dict[str, _End], groups: set[str], settled: set[str], source: Source
) -> set[str]:
    """What lies outside a group, as EXT_EU27 does, and is given at one end only."""
    lone = set(ends["origin"].labels) ^ set(ends["destination"].labels)
    outside = re.compile(f"{_OUTSIDE}(?:{'|'.join(re.escape(fold(g)) for g in groups) or '(?!)'})")
    found = {label for label in lone - settled - groups if outside.fullmatch(fold(label))}
    if found:
        source.note(
            f"Set aside {quoted(sorted(found))}: the rest of the world beside a group, at one end "
            f"only. To model it, use {option('keep')}."
        )
    return found


def _refuse_blocs(ends: dict[str, _End], settled: set[str], source: Source) -> None:
    """Where some members are missing, EU27 is not the sum of those listed; but it is above each."""
    blocs = sorted(set().union(*(side.large_blocs for side in ends.values())) - settled)
    if blocs:
        raise source.error(
            f"by name and by size, {quoted(blocs)} may be a group (an aggregate or sum) of other "
            f"places in the table. {_ask(blocs)}"
        )
