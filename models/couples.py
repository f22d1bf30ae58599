"""Dupuy and Galichon's couples: which of his traits attract which of hers?

Each person is a type of their own, and the plan matches everyone once. This is the model of
`iot.build_matching(left, right, likelihood="exact")`, whose default avoids a solve for each step.
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_iot as iot

N_COUPLES = 80
TRAITS = ["education", "height"]
CORRELATIONS = np.array([0.6, 0.2])
# Between standard normal traits, a correlation r is an affinity of r / (1 - r^2).
TRUTH = {"affinity": np.diag(CORRELATIONS / (1 - CORRELATIONS**2)).ravel()}

rng = np.random.default_rng(1)
his, other = rng.normal(size=(2, N_COUPLES, len(TRAITS)))
hers = CORRELATIONS * his + np.sqrt(1 - CORRELATIONS**2) * other

with pm.Model(coords={"left_trait": TRAITS, "right_trait": TRAITS}) as model:
    affinity = pm.Normal("affinity", 0, 1, dims=("left_trait", "right_trait"))
    everyone = np.full(N_COUPLES, 1 / N_COUPLES)
    plan = iot.ops.sinkhorn(everyone, everyone, -(his @ affinity @ hers.T), epsilon=1.0)

    # Row k of each table is one couple, so the matches that happened are on the diagonal.
    evidence = pm.math.log(plan.diagonal()).sum()
    pm.CustomDist("couples", evidence, logp=lambda _, logp: logp, observed=N_COUPLES)

if __name__ == "__main__":
    idata = iot.sample(model, draws=500, tune=500, random_seed=1)
    summary = az.summary(idata, var_names=list(TRUTH), round_to=3)
    summary.insert(0, "truth", np.hstack(list(TRUTH.values())))
    print(summary.to_string())
