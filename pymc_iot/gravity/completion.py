"""Bring cells to known sums of any pattern, within bounds: generalised proportional fitting."""

import numpy as np
from scipy import linalg, optimize, sparse, special
from scipy.sparse.csgraph import connected_components

from pymc_iot.gravity.regression import NotConvergedError

MOST_STEPS = 200
WEIGHT_RANGE = 50
"""No weight is further than this factor from their mean."""
TRACE = 1e-3
"""The share of its usual size that a cell at a bound keeps in hand, so that any sums can be met."""


def nearest_sums(
    members: sparse.csr_array, sums: np.ndarray, room: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest sums that cells between 0 and `room` can have, and their moves beyond `slack`.

    `members` has a row for each sum and a column for each cell. This is a linear program, in which
    a move within the slack is nearly free.
    """
    cells, unit, axes = members.shape[1], slack.max(), sparse.eye_array(len(sums))
    limits = np.concatenate([room, slack, slack, np.full(2 * len(sums), np.inf)]) / unit
    found = optimize.linprog(
        np.repeat([0, 1, 1000], [cells, 2 * len(sums), 2 * len(sums)]),
        A_eq=sparse.hstack([members, axes, -axes, axes, -axes]),
        b_eq=sums / unit,
        bounds=np.column_stack([0 * np.isinf(limits), limits]),
    )
    if not found.success:
        raise NotConvergedError
    excess = found.x[-2 * len(sums) :].reshape(2, -1).sum(axis=0)
    return members @ found.x[:cells].clip(0) * unit, excess * unit


class _Group:
    """Sums that are tied together by the cells which they share."""

    def __init__(self, members: sparse.csr_array, sums: np.ndarray, room: np.ndarray) -> None:
        self.members, self.sums = members, sums
        self.of_cells = members.T.tocsr()
        # From a weight for each cell to ``members @ diag(weights) @ members.T``, flattened.
        cell, own = self.of_cells.nonzero()
        entry, other = self.of_cells[cell].nonzero()
        at = own[entry].astype(np.int64) * len(sums) + other, cell[entry]
        self.overlaps = sparse.csc_array((np.ones(entry.size), at), (len(sums) ** 2, len(room)))
        self.room = np.minimum(room, 1e6 * sums.sum())
        self.tolerance = 1e-9 * sums + 1e-10 * sums.max()

    def __call__(self, start: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Newton's method on the dual, whose gradient is the error in the sums."""
        odds, scales = special.logit(start / self.room), self.room / weights
        for _ in range(MOST_STEPS):
            cells = self.room * special.expit(odds)
            if (np.abs(left := self.sums - self.members @ cells) <= self.tolerance).all():
                return cells
            slopes = weights * cells * (1 - cells / self.room)
            curvature = (self.overlaps @ slopes).reshape(len(left), -1)
            # Sums that imply each other make it singular, and a ridge that fades does no harm.
            diagonal = np.einsum("kk->k", curvature)
            diagonal += 1e-11 * diagonal + 1e-2 * (np.abs(left) + self.tolerance)
            factor = linalg.cho_factor(curvature.T, overwrite_a=True, check_finite=False)
            step = linalg.cho_solve(factor, left, check_finite=False)
            shifts, before = weights * (self.of_cells @ step), special.softplus(odds)
            for length in 0.5 ** np.arange(30):
                if length * np.abs(shifts).max() < 0.1:
                    break
                rise = scales @ (special.softplus(odds + length * shifts) - before)
                if rise < length * step @ (self.sums - left / 4):
                    break
            odds += length * shifts
        raise NotConvergedError


class Completion:
    """Moves cells ``x`` as little as possible until ``members @ x == sums`` and ``0 <= x <= room``.

    The odds ``x / (room - x)`` of each cell are multiplied by ``exp(w * sum_g lambda_g)``, over the
    sums g that hold it. With no room to respect and equal weights w, that is iterative proportional
    fitting (Deming and Stephan, 1940); the bounded form is the logit calibration of Deville and
    Sarndal (1992), "Calibration estimators in survey sampling".
    """

    def __init__(self, members: sparse.csr_array, sums: np.ndarray, room: np.ndarray) -> None:
        # Cells that a sum leaves no choice are settled first: no finite factor would get there.
        self.settled, self.room = np.where(room > 0, np.nan, 0), room
        while True:
            is_open = np.isnan(self.settled)
            left = sums - members @ np.nan_to_num(self.settled)
            most, tiny = members @ np.where(is_open, room, 0), 1e-9 * sums.max(initial=0)
            empty, full = (members.T @ x > 0 for x in (left <= tiny, left >= most - tiny))
            if not (is_open & (empty | full)).any():
                break
            self.settled[is_open & full] = room[is_open & full]
            self.settled[is_open & empty] = 0
        own = members @ sparse.diags_array(is_open * 1.0)
        own.eliminate_zeros()
        group = connected_components(own @ own.T, directed=False)[1]
        self.groups = []
        for rows in (np.flatnonzero(group == k) for k in np.unique(group[own.sum(axis=1) > 0])):
            cells = np.unique(own[rows].indices)
            self.groups.append((cells, _Group(own[rows][:, cells], left[rows], room[cells])))

    def __call__(self, cells: np.ndarray, usual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`usual` is each cell's mean, and cells with larger `weights` move by a larger share."""
        found = np.where(np.isnan(self.settled), cells, self.settled)
        for at, group in self.groups:
            trace = TRACE * usual[at].clip(1e-12 * group.sums.max(), group.room)
            start = cells[at].clip(trace, group.room - trace)
            found[at] = group(
                start, (weights[at] / weights[at].mean()).clip(1 / WEIGHT_RANGE, WEIGHT_RANGE)
            )
        return found
