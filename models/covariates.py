"""A cost made of covariates: how much do distance and a shared language matter?

The table holds simulated counts, so the noise is negative binomial. This is the model that
`iot.build_model(flows, iot.LinearCost(covariates), noise=iot.NegativeBinomial(),
margins="uniform")` makes, with its own priors.
"""

import arviz as az
import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_iot as iot

N_PLACES = 10
PENALTY = 1000.0  # The cost of staying: so high that everyone moves.
TRUTH = {"beta": [2.0, -0.7], "alpha": 20, "total": 100_000}

rng = np.random.default_rng(1)
sites = rng.uniform(size=(N_PLACES, 2))
language = rng.integers(3, size=N_PLACES)
covariates = {"distance": cdist(sites, sites), "same_language": np.equal.outer(language, language)}
flows = iot.simulate(
    iot.LinearCost(covariates),
    noise=iot.NegativeBinomial(),
    margins="uniform",
    values=TRUTH,
    random_seed=rng,
)["flow"]

X = np.stack(list(covariates.values()), axis=-1)  # By origin, destination and covariate.
moves = ~np.eye(N_PLACES, dtype=bool)

coords = {"origin": range(N_PLACES), "destination": range(N_PLACES), "covariate": list(covariates)}
with pm.Model(coords=coords) as model:
    # The share of movers who leave each place, and the share who arrive at each.
    u = pm.Uniform("u", 0, 1, dims="origin")
    v = pm.Uniform("v", 0, 1, dims="destination")
    p = pm.Deterministic("p", u / u.sum(), dims="origin")
    q = pm.Deterministic("q", v / v.sum(), dims="destination")

    # A positive coefficient deters: one more unit of its covariate divides a flow by exp(beta).
    beta = pm.Normal("beta", 0, 3, dims="covariate")
    cost = (X * beta).sum(axis=-1) + PENALTY * np.eye(N_PLACES)

    # Only cost / epsilon shapes the plan, so fix epsilon and let beta carry the scale.
    plan = iot.ops.sinkhorn(p, q, cost, epsilon=1.0)

    # Large counts stray from their mean by a share of about 1 / sqrt(alpha).
    total = pm.LogNormal("total", np.log(100_000), 1.5)
    alpha = pm.LogNormal("alpha", np.log(5), 1.5)
    pm.NegativeBinomial("flow", mu=total * plan[moves], alpha=alpha, observed=flows.values[moves])

if __name__ == "__main__":
    # The Sinkhorn plan has a gradient, so this runs NUTS.
    idata = iot.sample(model, random_seed=1)
    summary = az.summary(idata, var_names=list(TRUTH), round_to=3)
    summary.insert(0, "truth", np.hstack(list(TRUTH.values())))
    print(summary.to_string())
