"""Choo and Siow's equilibrium, in which agents may stay unmatched, and its gradient.

With u and v the logs of the roots of the numbers unmatched, the plan is exp(u_i + v_j - C_ij), and
(u, v) minimises the convex function sum(plan) + sum(unmatched) / 2 - p.u - q.v.
"""

import numpy as np

from pymc_iot.kernels.common import Floats, kernel
from pymc_iot.kernels.laplacian import solve_schur

TOLERANCE = 1e-11
MOST_STEPS = 500
LONGEST_STEP = 50.0
FEWEST_UNMATCHED = 1e-14
"""A smaller share of those available is lost to rounding."""


@kernel
def _respond(p: Floats, cost: Floats, v: Floats, u: Floats, plan: Floats) -> None:
    """Set u, and the plan, so that every row adds up: the root of a quadratic, in logs."""
    for i in range(p.size):
        least = np.log(4 * p[i]) / 2 if p[i] > 0 else 0.0
        top, offers = least, 0.0
        for j in range(v.size):
            top = max(top, v[j] - cost[i, j])
        for j in range(v.size):
            plan[i, j] = np.exp(v[j] - cost[i, j] - top)
            offers += plan[i, j]
        factor = 2 * p[i] / (offers + np.sqrt(offers**2 + np.exp(2 * (least - top))))
        u[i] = np.log(factor) - top
        for j in range(v.size):
            plan[i, j] *= factor


@kernel
def _objective(p: Floats, q: Floats, u: Floats, v: Floats) -> tuple[float, float]:
    """The convex function less a constant, once the rows add up, and the size of its rounding."""
    value = size = 0.0
    for available, roots, sign in ((p, u, -1.0), (q, v, 1.0)):
        for k in range(roots.size):
            if available[k] > 0:
                value += sign * np.exp(2 * roots[k]) / 2 - available[k] * roots[k]
                size += available[k] * (1 + abs(roots[k]))
    return value, 1e-14 * size


@kernel
def _solve_columns(p: Floats, q: Floats, plan: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Solve with the Hessian in v, once u is eliminated. Also gives the Hessian's diagonal in u."""
    n, m = plan.shape
    diagonal, ridge, taken = np.ones(n), np.zeros(m), np.zeros(m)
    for i in range(n):
        if p[i] > 0:
            single = max(p[i] - plan[i].sum(), FEWEST_UNMATCHED * p[i])
            diagonal[i] = p[i] + single
            for j in range(m):
                ridge[j] += plan[i, j] * 2 * single / diagonal[i]
                taken[j] += plan[i, j]
    for j in range(m):
        ridge[j] += 2 * max(q[j] - taken[j], FEWEST_UNMATCHED * q[j]) if q[j] > 0 else 1.0
    return solve_schur(plan, diagonal, ridge, right), diagonal


@kernel
def _is_valid(p: Floats, q: Floats, cost: Floats) -> bool:
    if cost.shape[0] != p.size or cost.shape[1] != q.size:
        raise ValueError("The cost must have one row for each entry of p and one column for q.")
    faults = 0
    for available in (p, q):
        for number in available:
            faults += not 0 <= number < np.inf
    for value in cost.ravel():
        faults += not value > -np.inf
    return faults == 0


@kernel
def unbalanced_plan(p: Floats, q: Floats, cost: Floats) -> tuple[Floats, bool]:
    """A sweep of scaling, then a Newton step, until the columns add up too."""
    n, m = cost.shape
    plan, turned, turned_cost = np.empty((n, m)), np.empty((m, n)), cost.T.copy()
    u, v, trial = np.empty(n), np.empty(m), np.empty(m)
    reached, excess, valid = np.empty(m), np.empty(m), _is_valid(p, q, cost)
    if valid:
        for j in range(m):
            v[j] = np.log(q[j]) / 2
        _respond(p, cost, v, u, plan)
    for _ in range(MOST_STEPS * valid):
        _respond(q, turned_cost, u, v, turned)
        _respond(p, cost, v, u, plan)
        unmet = 0
        for j in range(m):
            reached[j] = np.exp(2 * v[j]) + plan[:, j].sum()
            excess[j] = reached[j] - q[j]
            unmet += not abs(excess[j]) <= TOLERANCE * q[j]
        if not unmet:
            return plan, False
        step, longest = _solve_columns(p, reached, plan, excess)[0], LONGEST_STEP
        for j in range(m):
            longest = max(longest, abs(step[j]))
        length, (before, rounding) = LONGEST_STEP / longest, _objective(p, q, u, v)
        for _ in range(60):
            for j in range(m):
                trial[j] = v[j] - length * step[j]
            _respond(p, cost, trial, u, plan)
            if _objective(p, q, u, trial)[0] <= before + rounding:
                break
            length /= 2
    return np.full((n, m), np.nan), True


@kernel
def unbalanced_pullback(
    p: Floats, q: Floats, plan: Floats, cotangent: Floats
) -> tuple[Floats, Floats, Floats]:
    """The gradients in p, q and the cost, by the implicit function theorem."""
    n, m = plan.shape
    by_row, right, by_cost = np.zeros(n), np.zeros(m), np.empty((n, m))
    for i in range(n):
        if p[i] > 0:
            for j in range(m):
                by_row[i] += plan[i, j] * cotangent[i, j]
            mean = by_row[i] / (2 * p[i] - plan[i].sum())
            for j in range(m):
                right[j] += plan[i, j] * (cotangent[i, j] - mean)
    by_column, diagonal = _solve_columns(p, q, plan, right)
    for i in range(n):
        for j in range(m):
            by_row[i] -= plan[i, j] * by_column[j]
        by_row[i] /= diagonal[i]
        for j in range(m):
            by_cost[i, j] = plan[i, j] * (by_row[i] + by_column[j] - cotangent[i, j])
    return by_row, by_column, by_cost
