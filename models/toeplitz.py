"""A Toeplitz cost: places lie in a row, and a move costs according to its signed length.

This is the model of Stuart and Wolfram (2019) with the exact solver, on a simulated table.
`iot.build_model(flows, iot.ToeplitzCost(), iot.Exact(), iot.Gaussian(SIGMA))` makes the same one.
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_iot as iot

N_PLACES = 5
SIGMA = 0.04  # The noise in each cell, as a share of all moves.
PENALTY = 10.0  # The cost of staying: so high that everyone moves.

truth = iot.simulate(iot.ToeplitzCost(), N_PLACES, noise=iot.Gaussian(SIGMA), random_seed=1)
flows = truth["flow"]  # Rows are origins.

# Only moves are modelled: empty the diagonal, and scale the rest to sum to 1.
moves = flows.values * (1 - np.eye(len(flows)))
shares = moves / moves.sum()

# uses_offset[i, j, k] says whether the move from i to j has the k-th offset, j - i.
origin, destination = np.indices(flows.shape)
offsets = [k for k in range(1 - N_PLACES, N_PLACES) if k != 0]
uses_offset = np.equal.outer(destination - origin, offsets)

coords = {"origin": range(N_PLACES), "destination": range(N_PLACES), "offset": offsets}
with pm.Model(coords=coords) as model:
    # The share of movers who leave each place, and the share who arrive at each.
    u = pm.Uniform("u", 0, 1, dims="origin")
    v = pm.Uniform("v", 0, 1, dims="destination")
    p = pm.Deterministic("p", u / u.sum(), dims="origin")
    q = pm.Deterministic("q", v / v.sum(), dims="destination")

    # Scaling every cost alike leaves the plan as it is, so make them sum to 1.
    f = pm.Uniform("f", 0, 1, dims="offset")
    weights = (uses_offset * f).sum(axis=-1)
    cost = weights / weights.sum() + PENALTY * np.eye(N_PLACES)

    plan = iot.ops.emd(p, q, cost)
    pm.Normal("flow", plan, SIGMA, observed=shares, dims=("origin", "destination"))

if __name__ == "__main__":
    # The exact plan has no gradient, so this runs block Metropolis.
    idata = iot.sample(model, random_seed=1)
    summary = az.summary(idata, var_names=["p", "q", "f"], round_to=3)
    summary.insert(0, "truth", np.concatenate([truth["p"], truth["q"], truth["f"]]).round(3))
    print(summary.to_string())
