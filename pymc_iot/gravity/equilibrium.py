"""The structural gravity model's general equilibrium, in changes from a baseline.

With baseline sales X, outputs Y = X 1, spending E = X' 1, the trade elasticity theta, and a change
in costs that multiplies each flow by T at given prices, the changes p in prices solve

    P_j^-theta = sum_i (X_ij / E_j) T_ij p_i^-theta           (price indices)
    X*_ij      = X_ij T_ij (p_i / P_j)^-theta k p_j           (demand)
    Y_i p_i    = sum_j X*_ij                                  (markets clear)

where k, common to all places, makes the world spend what it earns. This is the full endowment
equilibrium of Yotov, Piermartini, Monteiro and Larch (2016), "An Advanced Guide to Trade Policy
Analysis", chapter 2. Tables have the shape (problems, origins, destinations).
"""

from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-11
"""Of the log of each place's sales over the value of its output."""
MOST_STEPS, MOST_HALVINGS = 200, 30


class Changes(NamedTuple):
    """After over before, for each problem and place, with the value of world output held."""

    price: np.ndarray
    price_index: np.ndarray
    exports: np.ndarray


@np.errstate(all="ignore")
def solve(baseline: np.ndarray, log_shock: np.ndarray, theta: float) -> Changes:
    """Newton's method on log p. A problem that does not converge is NaN."""
    baseline = baseline / baseline.sum(axis=(1, 2), keepdims=True)
    output, spending = baseline.sum(axis=2), baseline.sum(axis=1)
    logs = np.log(baseline / spending[:, None]) + log_shock
    top = logs.max(axis=1)
    kernel, own = np.exp(logs - top[:, None]), np.eye(baseline.shape[1])

    def market(x: np.ndarray) -> tuple[np.ndarray, ...]:
        weights = kernel * np.exp(-theta * x)[..., None]
        access = weights.sum(axis=1)
        # World spending is 1, so clearing every market also fixes the level of prices.
        budgets = spending * np.exp(x)
        budgets /= budgets.sum(axis=1, keepdims=True)
        shares = weights / access[:, None]
        flows = shares * budgets[:, None]
        return np.log(flows.sum(axis=2) / output) - x, flows, shares, budgets, access

    x = np.zeros(output.shape)
    excess, flows, shares, budgets, access = market(x)
    for _ in range(MOST_STEPS):
        if not (active := np.abs(excess).max(axis=1) > TOLERANCE).any():
            break
        sold = (flows / flows.sum(axis=2, keepdims=True))[active]
        slope = theta * (sold @ shares[active].mT - own) + sold - own - budgets[active, None]
        step = np.zeros(x.shape)
        try:
            step[active] = -np.linalg.solve(slope, excess[active, :, None])[..., 0]
        except np.linalg.LinAlgError:  # Some places no longer trade, so nothing links their prices.
            break
        step /= np.maximum(1, theta * np.abs(step).max(axis=1, keepdims=True) / 2)
        size = np.linalg.norm(excess, axis=1)
        for _ in range(MOST_HALVINGS):
            excess, flows, shares, budgets, access = market(x + step)
            if not (worse := active & ~(np.linalg.norm(excess, axis=1) < size)).any():
                break
            step[worse] /= 2
        else:
            excess[worse] = np.nan
            break
        x += step
    exports = (flows * (1 - own)).sum(axis=2) / (baseline * (1 - own)).sum(axis=2)
    found = np.exp(x), np.exp(-(np.log(access) + top) / theta), exports
    solved = np.abs(excess).max(axis=1, keepdims=True) <= TOLERANCE
    return Changes(*(np.where(solved, values, np.nan) for values in found))
