"""A graph cost: each border crossing has a weight, and a move costs its shortest path.

The data are migrations between six European countries, as their destinations counted them.
`iot.build_model(flows, iot.GraphCost(borders), iot.Exact(), iot.Gaussian(SIGMA))` makes the same
model.
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_iot as iot

SIGMA = 0.04  # The noise in each cell, as a share of all moves.
PENALTY = 10.0  # The cost of staying: so high that everyone moves.

flows = iot.read_flows(iot.example_path("six_countries.csv"), value="receiver")
borders = iot.read_graph(iot.example_path("six_countries_borders.csv"))

countries = flows["origin"].values.tolist()
shares = (flows / flows.sum()).fillna(0).values  # The file has no stayers: count them as zero.

# Each border can be crossed both ways. The Op takes its ends as row numbers of the table.
crossings = sorted(borders.to_directed().edges)
edges = [(countries.index(a), countries.index(b)) for a, b in crossings]
edge_names = [f"{a}->{b}" for a, b in crossings]

with pm.Model(coords={"origin": countries, "destination": countries, "edge": edge_names}) as model:
    # The share of movers who leave each country, and the share who arrive in each.
    u = pm.Uniform("u", 0, 1, dims="origin")
    v = pm.Uniform("v", 0, 1, dims="destination")
    p = pm.Deterministic("p", u / u.sum(), dims="origin")
    q = pm.Deterministic("q", v / v.sum(), dims="destination")

    # Scaling every cost alike leaves the plan as it is, so make them sum to 1.
    f = pm.Uniform("f", 0, 1, dims="edge")
    lengths = iot.ops.shortest_paths(f, edges)
    cost = lengths / lengths.sum() + PENALTY * np.eye(len(countries))

    plan = iot.ops.emd(p, q, cost)
    pm.Normal("flow", plan, SIGMA, observed=shares, dims=("origin", "destination"))

if __name__ == "__main__":
    # The exact plan has no gradient, so this runs block Metropolis.
    idata = iot.sample(model, random_seed=1)
    summary = az.summary(idata, var_names=["p", "q", "f"], round_to=3)
    print(summary.to_string())
