"""Entropic transport and its implicit gradient."""

import numpy as np

from pymc_iot.kernels.common import Floats, embed, is_full, is_valid, kernel, occupied, submatrix
from pymc_iot.kernels.elementary import exponentiate
from pymc_iot.kernels.laplacian import solve_schur
from pymc_iot.kernels.newton import TOLERANCE, anneal, refine

# Past this, cells of the kernel that were rounded to zero could matter.
LARGEST_SCALING = 1e60
# Past this ratio of cost to epsilon, rounding in the cost decides the plan.
SHARPEST = 1e13
# The rows of one work array: on small tables, allocating each would take a fifth of the time.
P, Q, POTENTIAL, ROW_SCALE, COLUMN_SCALE, NEXT_SCALE = range(6)


@kernel
def _gibbs_kernel(cost: Floats, epsilon: float, gibbs: Floats, potential: Floats) -> None:
    """exp(-cost / epsilon), shifted so that each row and column has a 1."""
    n, m = cost.shape
    potential.fill(np.inf)
    for i in range(n):
        for j in range(m):
            potential[j] = cost[i, j] if cost[i, j] < potential[j] else potential[j]
    sharpness = 1 / epsilon
    for i in range(n):
        top = -np.inf
        for j in range(m):
            gibbs[i, j] = (potential[j] - cost[i, j]) * sharpness
            top = gibbs[i, j] if gibbs[i, j] > top else top
        if top < 0:
            for j in range(m):
                gibbs[i, j] -= top
    exponentiate(gibbs.ravel())


@kernel
def _scale(gibbs: Floats, work: Floats) -> bool:
    """Sinkhorn's iteration, for as long as it promises to finish sooner than Newton's would."""
    n, m = gibbs.shape
    patience = 100 + 3 * m
    earlier_error = np.inf
    for iteration in range(1, 3 * patience):
        for i in range(n):
            total = 0.0
            for j in range(m):
                total += gibbs[i, j] * work[COLUMN_SCALE, j]
            work[ROW_SCALE, i] = work[P, i] / total
        for j in range(m):
            work[NEXT_SCALE, j] = gibbs[0, j] * work[ROW_SCALE, 0]
        for i in range(1, n):
            scale = work[ROW_SCALE, i]
            for j in range(m):
                work[NEXT_SCALE, j] += gibbs[i, j] * scale
        error, unsafe = 0.0, 0
        for j in range(m):
            scale = work[NEXT_SCALE, j] = work[Q, j] / work[NEXT_SCALE, j]
            error += (work[COLUMN_SCALE, j] / scale - 1) ** 2
            unsafe += not 1 / LARGEST_SCALING < scale < LARGEST_SCALING
        if unsafe:
            return False
        if error <= TOLERANCE**2:
            for i in range(n):
                scale = work[ROW_SCALE, i]
                for j in range(m):
                    gibbs[i, j] *= scale * work[COLUMN_SCALE, j]
            return True
        for j in range(m):
            work[COLUMN_SCALE, j] = work[NEXT_SCALE, j]
        if iteration % 8 == 0:
            if error < 1e-2 and error * (error / earlier_error) ** (patience / 8) > TOLERANCE**2:
                return False
            earlier_error = error
    return False


@kernel
def _solve(p: Floats, q: Floats, cost: Floats, epsilon: float) -> tuple[Floats, bool]:
    """The plan as shares, and whether it converged. No bin is empty, and p is no shorter than q."""
    n, m = cost.shape
    plan, work = np.empty((n, m)), np.empty((6, n))
    supply, demand = p.sum(), q.sum()
    for i in range(n):
        work[P, i] = p[i] / supply
    for j in range(m):
        work[Q, j] = work[COLUMN_SCALE, j] = q[j] / demand
    _gibbs_kernel(cost, epsilon, plan, work[POTENTIAL, :m])
    if _scale(plan, work):
        return plan, True
    if not cost.max() - cost.min() < SHARPEST * epsilon:
        return plan, False
    p, q, potential = work[P], work[Q, :m], work[POTENTIAL, :m]
    for j in range(m):
        potential[j] += epsilon * np.log(work[COLUMN_SCALE, j] / q[j])
    return plan, refine(p, q, cost, epsilon, potential, plan, TOLERANCE, 12) or anneal(
        p, q, cost, epsilon, plan
    )


@kernel
def _solve_any(p: Floats, q: Floats, cost: Floats, epsilon: float) -> tuple[Floats, bool]:
    rows, supply = occupied(p)
    columns, demand = occupied(q)
    part = submatrix(cost, rows, columns)
    if columns.size > rows.size:
        # Newton's system is as large as the number of columns.
        plan, solved = _solve(demand, supply, part.T.copy(), epsilon)
        plan = plan.T.copy()
    else:
        plan, solved = _solve(supply, demand, part, epsilon)
    return embed(plan, rows, columns, cost.shape), solved


@kernel
def entropic_plan(p: Floats, q: Floats, cost: Floats, epsilon: float) -> tuple[Floats, bool]:
    """The plan with margins p and q and kernel exp(-cost / epsilon), and whether it failed."""
    if not (is_valid(p, q, cost) and 0 < epsilon < np.inf):
        return np.full(cost.shape, np.nan), True
    if p.size >= q.size and is_full(p) and is_full(q):
        plan, solved = _solve(p, q, cost, epsilon)
    else:
        plan, solved = _solve_any(p, q, cost, epsilon)
    factor = p.sum() if solved else np.nan
    flat = plan.ravel()
    for cell in range(flat.size):
        flat[cell] *= factor
    return plan, not solved


@kernel
def _multipliers(plan: Floats, cotangent: Floats) -> tuple[Floats, Floats]:
    """Row and column effects of the cotangent, by least squares with the plan as weights."""
    n, m = plan.shape
    p, row_effect = np.zeros(n), np.zeros(n)
    q, right = np.zeros(m), np.zeros(m)
    for i in range(n):
        for j in range(m):
            p[i] += plan[i, j]
            row_effect[i] += plan[i, j] * cotangent[i, j]
        p[i] = max(p[i], 1e-300)
        row_effect[i] /= p[i]
        for j in range(m):
            q[j] += plan[i, j]
            right[j] += plan[i, j] * (cotangent[i, j] - row_effect[i])
    # The system is singular along the constant direction; a ridge at rounding level settles it.
    ridge = np.empty(m)
    for j in range(m):
        ridge[j] = max(1e-14 * q[j], 1e-300)
    column_effect = solve_schur(plan, p, ridge, right)
    for i in range(n):
        for j in range(m):
            row_effect[i] -= plan[i, j] * column_effect[j] / p[i]
    return row_effect, column_effect


@kernel
def entropic_pullback(
    q: Floats, cost: Floats, epsilon: float, plan: Floats, cotangent: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Gradients for p, q, the cost and epsilon, by the implicit function theorem."""
    n, m = plan.shape
    if m > n:
        column_effect, row_effect = _multipliers(plan.T.copy(), cotangent.T.copy())
    else:
        row_effect, column_effect = _multipliers(plan, cotangent)

    cost_gradient = np.empty((n, m))
    epsilon_gradient = 0.0
    for i in range(n):
        for j in range(m):
            residual = cotangent[i, j] - row_effect[i] - column_effect[j]
            cost_gradient[i, j] = -plan[i, j] * residual / epsilon
            epsilon_gradient -= cost_gradient[i, j] * cost[i, j] / epsilon

    # The plan takes its total from p, and only the shares from q.
    total, level = q.sum(), 0.0
    for j in range(m):
        level += q[j] * column_effect[j] / total
    stretch = plan.sum() / total
    for i in range(n):
        row_effect[i] += level if plan[i].sum() > 0 else 0.0
    for j in range(m):
        column_effect[j] = stretch * (column_effect[j] - level) if q[j] > 0 else 0.0
    return row_effect, column_effect, cost_gradient, epsilon_gradient
