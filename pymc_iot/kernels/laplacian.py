"""The linear system behind both Newton's method for Sinkhorn and its gradient."""

import numpy as np

from pymc_iot.kernels.common import Floats, kernel


@kernel
def solve_schur(plan: Floats, p: Floats, ridge: Floats, right: Floats) -> Floats:
    """Solve (diag(q) - plan.T diag(1 / p) plan + diag(ridge)) x = right.

    The matrix is a graph Laplacian plus the ridge. Each pivot is taken as the sum of the weights
    that remain (Grassmann, Taksar and Heyman 1985), so nothing cancels however weakly the columns
    are linked. The ridge must be positive.
    """
    n, m = plan.shape
    scaled = np.empty((n, m))
    for i in range(n):
        root = 1 / np.sqrt(p[i])
        for j in range(m):
            weight = plan[i, j] * root
            scaled[i, j] = weight if weight > 1e-140 else 0.0
    links = np.dot(scaled.T, scaled)
    ground, x, pivots = ridge.copy(), right.copy(), np.empty(m)

    # Eliminating from the last row upwards keeps the inner loops starting at zero.
    for k in range(m - 1, -1, -1):
        pivot = ground[k]
        for j in range(k):
            pivot += links[k, j]
        pivots[k] = pivot
        for i in range(k):
            share = links[k, i] / pivot
            if share > 1e-100:
                ground[i] += share * ground[k]
                x[i] += share * x[k]
                for j in range(i):
                    links[i, j] += share * links[k, j]
    for k in range(m):
        value = x[k]
        for j in range(k):
            value += links[k, j] * x[j]
        x[k] = value / pivots[k]
    return x
