"""A cost that drifts: is distance mattering less as the years pass?

The coefficient takes a normal step each year, and the size of those steps is learned. To let the
margins and pair effects drift too, and to forecast, use `iot.build_model(..., drift="year")`.
"""

import arviz as az
import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_iot as iot

N_PLACES = 10
YEARS = range(2015, 2023)
PENALTY = 1000.0  # The cost of staying: so high that everyone moves.
TRUTH = {"beta": np.array([3.0, 3.0, 2.9, 2.6, 2.2, 2.0, 2.0, 1.9]), "alpha": 30}

rng = np.random.default_rng(1)
sites, sizes = rng.uniform(size=(N_PLACES, 2)), rng.lognormal(4, 0.5, (2, N_PLACES))
distance, moves = cdist(sites, sites), ~np.eye(N_PLACES, dtype=bool)
mean = np.outer(*sizes) * np.exp(-TRUTH["beta"][:, None, None] * distance) * moves
flows = rng.poisson(mean * rng.gamma(TRUTH["alpha"], 1 / TRUTH["alpha"], mean.shape))

with pm.Model(coords={"year": YEARS, "place": range(N_PLACES)}) as model:
    step = pm.LogNormal("step", np.log(0.1), 1)
    beta = pm.GaussianRandomWalk("beta", sigma=step, init_dist=pm.Normal.dist(0, 3), dims="year")
    cost = beta[:, None, None] * distance + PENALTY * np.eye(N_PLACES)

    # Each year has its own margins, and the Op solves all the years at once.
    p, q = (pm.Dirichlet(name, np.ones(N_PLACES), dims=("year", "place")) for name in "pq")
    plan = iot.ops.sinkhorn(p, q, cost, epsilon=1.0)

    total = pm.LogNormal("total", np.log(100_000), 1.5, dims="year")
    alpha = pm.LogNormal("alpha", np.log(5), 1.5)
    expected = total[:, None] * plan[:, moves]
    pm.NegativeBinomial("flow", mu=expected, alpha=alpha, observed=flows[:, moves])

if __name__ == "__main__":
    idata = iot.sample(model, draws=500, tune=500, random_seed=1)
    summary = az.summary(idata, var_names=list(TRUTH), round_to=3)
    summary.insert(0, "truth", np.hstack(list(TRUTH.values())))
    print(summary.to_string())
