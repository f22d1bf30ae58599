"""HiGHS, made to hold at any scale.

Its tolerances are absolute, so one huge cost or limit hides the small ones. Limits are therefore
tried in finer and finer units until the solution meets each. Costs are refined: the solution's
prices are taken off them, and what is left is magnified (Gleixner, Steffy and Wolter 2016).
"""

import threading
from fractions import Fraction
from typing import Any

import numpy as np

from pymc_iot.kernels.common import Floats
from pymc_iot.kernels.ties import tie_pattern

COST_SIZE = 1e4
"""Costs of this size put the tie pattern far above the tolerances."""
MAGNIFICATION = 1e5
FEASIBLE = 1e-9
"""The most that a row may be missed by, as a share of its own terms."""
UNIT_BITS = 13
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_local = threading.local()
_exact: Any = np.frompyfunc(Fraction, 1, 1)


def _loaded(matrix: Floats, sums: Floats, lower: Floats, upper: Floats) -> Any:
    """This thread's solver, holding ``matrix @ x == sums`` and the bounds, or None."""
    if not hasattr(_local, "solver"):  # Making one takes longer than a small solve.
        import highspy

        _local.solver = highspy.Highs()
        for name, value in _OPTIONS.items():
            _local.solver.setOptionValue(name, value)
    solver, (rows, columns) = _local.solver, np.nonzero(matrix)
    # Clearing drops the last basis, so that the answer never depends on an earlier solve.
    solver.clearModel()
    starts = np.searchsorted(rows, np.arange(sums.size)).astype(np.int32)
    entries = rows.size, starts, columns.astype(np.int32), matrix[rows, columns]
    added = (
        solver.addVars(lower.size, lower, upper),
        solver.addRows(sums.size, sums, sums, *entries),
    )
    return None if any(status.name == "kError" for status in added) else solver


def _run(solver: Any, cost: Floats) -> Floats | None:
    solver.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), COST_SIZE * cost)
    solver.run()
    optimal = solver.getModelStatus().name == "kOptimal"
    return np.array(solver.getSolution().col_value) if optimal else None


def _cheapest(solver: Any, cost: Floats, matrix: Floats, pattern: Floats) -> Floats | None:
    sizes = np.abs(cost[cost != 0]) if cost.any() else np.ones(1)
    scale, reduced = sizes.max(), cost
    while True:
        scaled = reduced.astype(float).clip(-scale, scale) / scale
        # The pattern could tilt a level, endless edge downhill; without it, such a tie is finite.
        untied, best = _run(solver, scaled + pattern), _run(solver, scaled)
        if best is None:
            return None
        if scale / MAGNIFICATION <= sizes.min():
            if untied is None:
                return best
            moved = np.abs(untied - best) > 1e-13 * (np.abs(untied) + np.abs(best))
            excess = (cost / sizes.max() * (untied - best))[moved]
            if excess.sum() <= 1e-14 * np.abs(excess).sum():
                return untied
            if scale < 1e-9 * sizes.min():
                return best
        # In fractions, since the small costs must survive the subtraction of huge prices.
        prices = _exact(np.array(solver.getSolution().row_dual) / COST_SIZE) * Fraction(scale)
        (rows, columns), reduced = np.nonzero(matrix), _exact(reduced)
        np.subtract.at(reduced, columns, _exact(matrix[rows, columns]) * prices[rows])
        scale /= MAGNIFICATION


def _power_of_two(sizes: Any) -> Any:
    return np.ldexp(1.0, np.frexp(sizes)[1] - 1)


def _balance(matrix: Floats) -> tuple[Floats, Floats]:
    """Units for the rows and the columns that bring the entries near 1, unless they already are."""
    present = matrix != 0
    logs = np.log2(np.abs(matrix), where=present, out=np.zeros(matrix.shape))
    rows, columns = np.zeros((len(matrix), 1)), np.zeros(matrix.shape[1])
    for _ in range(20 if np.abs(logs).max(initial=0) > 10 else 0):
        rows = ((logs + columns) * present).sum(1, keepdims=True)
        rows /= present.sum(1, keepdims=True).clip(1)
        columns = ((rows - logs) * present).sum(0) / present.sum(0).clip(1)
    return 2.0 ** rows[:, 0].round(), 2.0 ** columns.round()


def minimise(
    cost: Floats, matrix: Floats, low: Floats, high: Floats, lower: Floats, upper: Floats
) -> Floats | None:
    """The best x with ``low <= matrix @ x <= high`` within its bounds; None if there is none."""
    row_unit, column_unit = _balance(matrix)
    low, high, size = low / row_unit, high / row_unit, cost.size
    # Each inequality gets a variable of its own, which can carry a reduced cost.
    loose = low < high
    slack = np.zeros((low.size, loose.sum()))
    slack[loose, np.arange(loose.sum())] = -1
    matrix = np.hstack([matrix / row_unit[:, None] * column_unit, slack])
    sums, free = np.where(loose, 0, high), np.zeros(loose.sum())
    lower = np.concatenate([lower / column_unit, low[loose]])
    upper = np.concatenate([upper / column_unit, high[loose]])
    cost, pattern = (np.concatenate([x, free]) for x in (cost * column_unit, tie_pattern(size)))

    limits = np.abs(np.concatenate([sums, lower, upper]))
    limits = limits[(limits > 0) & (limits < np.inf)]
    top = _power_of_two(limits.max()) if limits.size else 1.0
    steps = ((np.log2(top) - np.log2(limits)) // UNIT_BITS).clip(0).astype(int)
    found = None
    for step in sorted({0, *steps, *(steps + 1)}):
        unit = np.ldexp(top, -UNIT_BITS * step)
        with np.errstate(over="ignore"):
            solver = _loaded(matrix, sums / unit, lower / unit, upper / unit)
        if solver is None or (x := _cheapest(solver, cost, matrix, pattern)) is None:
            break
        x = (x * unit).clip(lower, upper)
        terms = np.abs(matrix) @ np.abs(x) + np.abs(sums)
        missed = (np.abs(matrix @ x - sums) - FEASIBLE * terms).max(initial=0)
        # Rows that repeat each other agree only to the rounding of the largest.
        if missed <= 1e-15 * terms[~loose].max(initial=0):
            found = x[:size] * column_unit
        if missed <= 0:
            break
    return found
