"""Find places that are the sum of some others, as a region is of its parts.

A part is nowhere larger than its group, which leaves few candidates. Non-negative least squares
picks among them, and the sum is then checked cell by cell. Small counts can add up by chance, so
each match is weighed against the number of sets that could have been tried.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_PROBES = 6
_MOST_CANDIDATES = 1500
_MOST_UNSCREENED = 100
_MOST_WITH_GAPS = 60
_MOST_CELLS = 20_000_000
_BUDGET = 3e10  # multiplications in a matrix product, or their like: a second or two for each end
_PASS = 50  # what one pass over a cell costs in those
_NEAR = 0.005
_PRECISION = 1e-6  # of single-precision numbers


@dataclass
class Match:
    """The rows that add up to another, and the odds against chance, in bits."""

    parts: list[int]
    bits: float


def rounding_unit(values: np.ndarray) -> float:
    """The step that the numbers seem to be rounded to, such as 10 or 0.01."""
    sample = values[np.isfinite(values) & (values > 0)][:20_000]
    if not len(sample):
        return 1.0
    for scale in 10.0 ** np.arange(5):
        steps = sample * scale
        if steps.max() < 2**53 and np.allclose(steps, np.round(steps), rtol=2e-7, atol=0):
            return float(np.gcd.reduce(np.round(steps).astype(np.int64))) / scale
    return _PRECISION * float(sample.min())


def _screened(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The rows that plain least squares, which is far quicker, gives a fair share of the target."""
    products = rows @ rows.T
    products[np.diag_indices_from(products)] *= 1 + 1e-9  # groups among them are sums of others
    weights = np.linalg.solve(products, rows @ target)
    is_sum = np.linalg.norm(weights @ rows - target) < _NEAR * np.linalg.norm(target)
    return is_sum & (weights > 0.1)


def _improved(chosen: np.ndarray, shares: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Add or remove one row at a time. A sum may fall short where one of its parts is not known."""
    chosen = chosen.copy()
    for _ in chosen:
        sign = np.where(chosen, -1, 1)[:, None]
        # The last row of these changes nothing.
        excess = shares[chosen].sum(axis=0) - 1 + np.pad(sign * shares, ((0, 1), (0, 0)))
        gaps = unknown[chosen].sum(axis=0) + np.pad(sign * unknown, ((0, 1), (0, 0)))
        losses = np.abs(np.where((gaps > 0) & (excess < 0), 1e-3 * excess, excess)).sum(axis=1)
        if not losses.min() < losses[-1]:
            break
        chosen[losses.argmin()] ^= True
    return chosen


class Rows:
    """A table seen from one end: a row for each place, with its strata side by side.

    `values` has shape (layers, places, other end), with NaN or -inf for gaps. `home` is each
    place's own column, or -1; `ignored` marks the columns of totals.
    """

    def __init__(
        self, values: np.ndarray, home: np.ndarray, ignored: np.ndarray, unlisted_are_zero: bool
    ) -> None:
        values = values[: max(1, _MOST_CELLS // values[0].size)]
        layers, size, width = values.shape
        self.flows = np.array(values.swapaxes(0, 1), order="C").reshape(size, -1)
        unlisted = np.isneginf(self.flows)
        self.unknown = np.isnan(self.flows) if unlisted_are_zero else ~np.isfinite(self.flows)
        # A full list may leave out a group's flows to its own parts; a sparse one leaves out zeros.
        self.silent = self.unknown if unlisted.mean() > 0.5 else self.unknown | unlisted
        self.flows[self.unknown | unlisted] = 0
        self.ignored = np.tile(ignored, layers)
        self.flows[:, self.ignored] = 0
        self.home = np.where(home[:, None] < 0, -1, home[:, None] + width * np.arange(layers))
        self.stayers = np.zeros(self.home.shape)
        own = np.flatnonzero(home >= 0)[:, None]
        cells = own, self.home[own[:, 0]]
        self.stayers[own[:, 0]] = np.where(
            np.isneginf(values[:, own[:, 0], home[own[:, 0]]]).T | self.unknown[cells],
            np.nan,
            self.flows[cells],
        )
        self.flows[cells], self.unknown[cells] = 0, False
        self.totals = self.flows.sum(axis=1)
        self.unit = rounding_unit(self.flows)
        probes = min(_PROBES, self.flows.shape[1])
        self.largest = np.array(
            [np.argpartition(row, -probes)[-probes:].copy() for row in self.flows]
        )
        self.peaks = np.take_along_axis(self.flows, self.largest, axis=1)
        self.budget = _BUDGET
        self.is_cut_short = False

    def columns(self, group: int) -> np.ndarray:
        """The cells in which a group must equal its parts."""
        used = ~(self.silent[group] | self.ignored)
        used[self.home[group][self.home[group] >= 0]] = False
        return used

    def within(self, group: int, usable: np.ndarray) -> np.ndarray:
        """The rows that are nowhere larger than this one; none if they are too few or too many."""
        used = self.columns(group)
        ceiling = np.where(used, self.flows[group] * (1 + _PRECISION), np.inf)
        rows = np.flatnonzero(usable & (self.peaks <= ceiling[self.largest]).all(axis=1))
        rows = rows[rows != group]
        if 2 * self.totals[rows].sum() + np.nansum(self.stayers[rows]) * 2 < self.totals[group]:
            return rows[:0]
        self.budget -= _PASS * len(rows) * len(ceiling)
        if len(rows) > 1.5 * _MOST_CANDIDATES:
            self.budget -= _BUDGET / 20
            self.is_cut_short = True
            return rows[:0]
        rows = rows[np.array([(self.flows[row] <= ceiling).all() for row in rows], bool)]
        return rows[self.flows[rows] @ used > 0]

    def sums(self, usable: np.ndarray) -> tuple[dict[int, Match], dict[int, Match]]:
        """The rows that are sums of `usable` rows, and those that are copies of one."""
        groups, copies = {}, {}
        for group in map(int, np.argsort(-self.totals, kind="stable")):
            if self.budget < 0:
                self.is_cut_short = True
                break
            used = self.columns(group)
            if np.count_nonzero(self.flows[group] * used) < 3:
                continue
            rows = self.within(group, usable)
            is_copy = self.flows[rows] @ used >= self.totals[group] * (1 - _PRECISION)
            if is_copy.any() and (match := self.weigh(group, rows[is_copy][:1], False)):
                copies[group] = match
            rows = rows[~is_copy]
            self.is_cut_short |= len(rows) > _MOST_CANDIDATES
            if 1 < len(rows) <= _MOST_CANDIDATES and (match := self._sum_among(group, rows)):
                groups[group] = match
        return groups, copies

    def _sum_among(self, group: int, rows: np.ndarray) -> Match | None:
        for with_stayers in (False, True) if (self.stayers[rows] != 0).any() else (False,):
            for chosen in self._guesses(*self._block(group, rows, with_stayers)):
                if chosen.sum() > 1 and (match := self.weigh(group, rows[chosen], with_stayers)):
                    return match
        return None

    def _block(
        self, group: int, rows: np.ndarray, with_stayers: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The group's cells, the rows' cells, and which of those are not known."""
        block, unknown = self.flows[rows], self.unknown[rows]
        if with_stayers:
            own = np.flatnonzero(self.home[rows, 0] >= 0)
            cells, stayers = (own[:, None], self.home[rows[own]]), self.stayers[rows[own]]
            block[cells], unknown[cells] = np.nan_to_num(stayers), np.isnan(stayers)
        used = self.columns(group)
        return self.flows[group, used], block[:, used], unknown[:, used]

    def _guesses(
        self, target: np.ndarray, block: np.ndarray, unknown: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Sets of rows that may add up to the target."""
        from scipy.optimize import nnls  # slow to import

        order = np.lexsort((-target, unknown.any(axis=0)))
        columns = order[target[order] > 0][: 4 * len(block) + 20]
        self.budget -= len(block) ** 2 * len(columns) + 10 * _PASS * block.size
        shares, unknown = block[:, columns] / target[columns], unknown[:, columns]
        filled = np.where(unknown, shares.mean(axis=1, keepdims=True), shares)
        weights = np.sqrt(target[columns] / target.max()) * np.where(unknown.any(axis=0), 0.03, 1)
        filled *= weights
        chosen = np.ones(len(block), bool)
        try:
            if _MOST_UNSCREENED < len(block) < len(columns):
                chosen = _screened(filled, weights)
            if chosen.any():
                self.budget -= _PASS * chosen.sum() ** 2 * len(columns)
                chosen[chosen] = nnls(filled[chosen].T, weights)[0] > 0.5
        except (RuntimeError, ValueError):  # no convergence, or numbers near the largest
            return
        yield chosen
        if unknown.any() and len(block) <= _MOST_WITH_GAPS:
            self.budget -= _PASS * len(block) * shares.size
            yield _improved(chosen, shares, unknown)
            yield _improved(np.ones_like(chosen), shares, unknown)

    def weigh(self, group: int, parts: np.ndarray, with_stayers: bool) -> Match | None:
        """The match, if the parts add up: exactly, up to rounding, or very nearly."""
        target, block, unknown = self._block(group, parts, with_stayers)
        known = ~unknown.any(axis=0)
        excess = target - block.sum(axis=0)
        excess = np.where(known, np.abs(excess), -excess)
        # Where all rows are in proportion, as without any cost, sizes of 1, 2 and 3 add up.
        full = known & (block > 0).all(axis=0)
        shares = block[:, full] / target[full].clip(self.unit)
        if (
            len(parts) > 1
            and full.sum() > 1
            and (np.ptp(shares, axis=1) * target[full].min() <= self.unit * 1e-3).all()
        ):
            return None
        exact = _PRECISION * target
        rounded = exact + self.unit * min(len(parts) / 2 + 0.5, 1 + math.sqrt(len(parts)))
        for slack in (exact, rounded, rounded + _NEAR * target):
            if (excess <= slack).all():
                _, distinct = np.unique(np.where(known, target, 0), return_index=True)
                distinct = distinct[known[distinct] & (target[distinct] > 0)]
                # Two counts with the same mean v differ by about 3.5 sqrt(v); others by more.
                spread = np.maximum(3.5 * np.sqrt(target * self.unit), 0.1 * target)
                odds = (spread / (self.unit + 2 * slack))[distinct].clip(1, 1000)
                size = len(self.flows)
                tried = math.log2(2 * size * math.comb(size - 1, len(parts)))
                bits = float(np.log2(odds).sum()) - tried
                return Match(parts.tolist(), bits) if len(distinct) > 2 else None
        return None
