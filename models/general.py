"""A general cost: every ordered pair of places has its own, here with the Sinkhorn solver.

One table has fewer cells than this model has unknowns. Expect the margins p and q to be recovered,
and most of f to stay near its uniform prior, whose mean is 0.5 and standard deviation 0.29.
`iot.build_model(flows, iot.GeneralCost(), iot.Sinkhorn(EPSILON), iot.Gaussian(SIGMA))` makes the
same model.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_iot as iot

PLACES = ["A", "B", "C", "D", "E"]
EPSILON = 0.04  # How widely flows spread beyond the cheapest routes, in units of cost.
SIGMA = 0.01  # The noise in each cell, as a share of all moves.
PENALTY = 10.0  # The cost of staying: so high that everyone moves.

truth = iot.simulate(
    iot.GeneralCost(),
    PLACES,
    solver=iot.Sinkhorn(EPSILON),
    noise=iot.Gaussian(SIGMA),
    random_seed=1,
)
flows = truth["flow"]  # Rows are origins.

# Only moves are modelled: empty the diagonal, and scale the rest to sum to 1.
moves = flows.values * (1 - np.eye(len(flows)))
shares = moves / moves.sum()

origins, destinations = np.nonzero(1 - np.eye(len(PLACES)))
pairs = [f"{PLACES[i]}->{PLACES[j]}" for i, j in zip(origins, destinations, strict=True)]

with pm.Model(coords={"origin": PLACES, "destination": PLACES, "pair": pairs}) as model:
    # The share of movers who leave each place, and the share who arrive at each.
    u = pm.Uniform("u", 0, 1, dims="origin")
    v = pm.Uniform("v", 0, 1, dims="destination")
    p = pm.Deterministic("p", u / u.sum(), dims="origin")
    q = pm.Deterministic("q", v / v.sum(), dims="destination")

    # The moves' costs sum to 1, which gives epsilon its meaning. The diagonal keeps the penalty.
    f = pm.Uniform("f", 0, 1, dims="pair")
    cost = pt.full(flows.shape, PENALTY, dtype="float64")[origins, destinations].set(f / f.sum())

    plan = iot.ops.sinkhorn(p, q, cost, EPSILON)
    pm.Normal("flow", plan, SIGMA, observed=shares, dims=("origin", "destination"))

if __name__ == "__main__":
    # The Sinkhorn plan has a gradient, so this runs NUTS.
    idata = iot.sample(model, random_seed=1)
    summary = az.summary(idata, var_names=["p", "q", "f"], round_to=3)
    summary.insert(0, "truth", np.concatenate([truth["p"], truth["q"], truth["f"]]).round(3))
    print(summary.to_string())
