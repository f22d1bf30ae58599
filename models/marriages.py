"""Choo and Siow's marriage market: how much does a gap in age cost a match?

The numbers available of each age are known, and the Op finds who marries whom and who stays single.
`iot.build_model(marriages, cost, unmatched=...)` learns those numbers too, and needs no solve.
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_iot as iot

AGES = np.arange(20, 32)
TRUTH = {"beta": np.array([2.5, -1.0, 4.0])}

gap = np.subtract.outer(AGES, AGES) / 10
X = np.stack([np.ones_like(gap), gap, gap**2], axis=-1)

rng = np.random.default_rng(1)
single_men, single_women = rng.uniform(2000, 5000, (2, len(AGES)))
mean = np.sqrt(np.outer(single_men, single_women)) * np.exp(-X @ TRUTH["beta"])
men, women = single_men + mean.sum(axis=1), single_women + mean.sum(axis=0)
marriages = rng.poisson(mean)

with pm.Model(coords={"covariate": ["constant", "gap", "gap_squared"]}) as model:
    # The constant matters here: it sets how many marry at all. The joint surplus is -2 x cost.
    beta = pm.Normal("beta", 0, 5, dims="covariate")
    matches = iot.ops.unbalanced(men, women, (X * beta).sum(axis=-1))
    pm.Poisson("marriages", matches, observed=marriages)

if __name__ == "__main__":
    idata = iot.sample(model, random_seed=1)
    summary = az.summary(idata, var_names=list(TRUTH), round_to=3)
    summary.insert(0, "truth", np.hstack(list(TRUTH.values())))
    print(summary.to_string())
