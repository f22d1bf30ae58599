"""Entropic transport by damped Newton steps, for the problems on which scaling stalls.

Rows are normalised exactly and in logs, so nothing underflows, and the unknowns are the columns'
potentials. Margins here are positive and sum to 1.
"""

import numpy as np

from pymc_iot.kernels.common import Floats, kernel
from pymc_iot.kernels.elementary import exponentiate
from pymc_iot.kernels.laplacian import solve_schur

# The largest relative error in any margin of a converged plan.
TOLERANCE = 1e-11
# As a last resort, the largest error in any margin as a share of the total.
ROUNDING = 1e-10
STAGE_TOLERANCE = 1e-3
COOLING = 4.0
LONGEST_STEP = 30.0


@kernel
def _balance_rows(
    logits: Floats, shift: Floats, p: Floats, q: Floats, plan: Floats, mass: Floats
) -> tuple[float, float]:
    """Fill `plan` and its column sums; return the dual objective and the columns' worst error."""
    n, m = plan.shape
    objective = 0.0
    for i in range(n):
        top = -np.inf
        for j in range(m):
            top = max(top, logits[i, j] + shift[j])
        for j in range(m):
            plan[i, j] = logits[i, j] + shift[j] - top
        objective -= p[i] * top
    exponentiate(plan.ravel())
    mass.fill(0.0)
    for i in range(n):
        total = 0.0
        for j in range(m):
            total += plan[i, j]
        objective -= p[i] * np.log(total)
        for j in range(m):
            plan[i, j] *= p[i] / total
            mass[j] += plan[i, j]
    error = 0.0
    for j in range(m):
        objective += q[j] * shift[j]
        error = max(error, abs(mass[j] / q[j] - 1))
    return objective, error if np.isfinite(objective) else np.inf


@kernel
def refine(
    p: Floats,
    q: Floats,
    cost: Floats,
    epsilon: float,
    potential: Floats,
    plan: Floats,
    tolerance: float,
    steps: int,
) -> bool:
    """Improve `potential` (in units of cost) and `plan` in place; return whether they converged."""
    n, m = cost.shape
    # With the starting potentials absorbed, the remaining shift is small and keeps its precision.
    logits = np.empty((n, m))
    log_q = np.log(q)
    for i in range(n):
        top = -np.inf
        for j in range(m):
            top = max(top, potential[j] - cost[i, j])
        for j in range(m):
            logits[i, j] = (potential[j] - cost[i, j] - top) / epsilon + log_q[j]

    shift, trial, mass = np.zeros(m), np.empty(m), np.empty(m)
    ridge, shortfall = np.empty(m), np.empty(m)
    objective, error = _balance_rows(logits, shift, p, q, plan, mass)
    for _ in range(steps):
        if error <= tolerance:
            break
        if error > 0.1:
            # Sinkhorn's own step mends columns too light for the objective to notice.
            for j in range(m):
                shift[j] += min(np.log(q[j] / mass[j]), 300.0)
            objective, error = _balance_rows(logits, shift, p, q, plan, mass)
        for j in range(m):
            # This ridge bounds the step, and vanishes as the error does.
            ridge[j] = q[j] * max(error, tolerance) / LONGEST_STEP
            shortfall[j] = q[j] - mass[j]
        direction = solve_schur(plan, p, ridge, shortfall)
        length = 1.0
        rounding = 1e-14 * (1 + abs(objective))
        for _ in range(12):
            for j in range(m):
                trial[j] = shift[j] + length * direction[j]
            new_objective, new_error = _balance_rows(logits, trial, p, q, plan, mass)
            gain = new_objective - objective
            if gain > rounding or (gain > -rounding and new_error < error):
                break
            length /= 3
        shift, trial = trial, shift
        objective, error = new_objective, new_error

    level = 0.0
    for j in range(m):
        potential[j] += epsilon * shift[j]
        level += q[j] * potential[j]
    for j in range(m):
        potential[j] -= level
    return error <= tolerance


@kernel
def anneal(p: Floats, q: Floats, cost: Floats, epsilon: float, plan: Floats) -> bool:
    """Follow the solution down from an epsilon as large as the cost's range."""
    potential = np.zeros(q.size)
    stage = min(cost.max() - cost.min(), 1e300)
    while stage > epsilon:
        refine(p, q, cost, stage, potential, plan, STAGE_TOLERANCE, 50)
        stage /= COOLING
    if refine(p, q, cost, epsilon, potential, plan, TOLERANCE, 500):
        return True
    # When a few cells hold nearly all the mass, rounding in them outweighs the minute margins.
    missed = 0
    for j in range(q.size):
        missed += not abs(plan[:, j].sum() - q[j]) <= TOLERANCE * q[j] + ROUNDING
    return missed == 0
