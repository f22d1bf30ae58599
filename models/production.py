"""An inverse linear program: recover a workshop's costs from what it chose to make.

Each week the workshop sees the market's prices, and makes the mix of goods that earns the most
from its wood and labour. We see the prices and a noisy count of its output, but not its costs.

One week shows only that some goods paid better than others. Many weeks, at different prices,
close in on the costs from both sides.
"""

import arviz as az
import numpy as np
import pymc as pm
from scipy.optimize import linprog

import pymc_iot as iot

GOODS = ["chair", "table", "shelf"]
NEEDS = np.array([[2.0, 6.0, 4.0], [3.0, 4.0, 1.0]])  # Wood and labour, for one of each good.
STOCK = np.array([120.0, 90.0])  # Wood and labour, for one week.
TRUE_COST = np.array([20.0, 45.0, 30.0])
N_WEEKS = 20
SIGMA = 4.0  # The error in each count.

rng = np.random.default_rng(1)
prices = rng.uniform([10, 25, 15], [30, 60, 40], size=(N_WEEKS, len(GOODS)))
made = np.array([linprog(TRUE_COST - price, A_ub=NEEDS, b_ub=STOCK).x for price in prices])
counted = rng.normal(made, SIGMA)

# The weeks are independent, so stack them into one program: it is faster than many small ones.
all_needs = np.kron(np.eye(N_WEEKS), NEEDS)
all_stock = np.tile(STOCK, N_WEEKS)

with pm.Model(coords={"week": range(N_WEEKS), "good": GOODS}) as model:
    # Assume that each good is worth making at its best price. Above that price the likelihood is
    # flat, and a chain that starts there may wander for a long time.
    cost = pm.Uniform("cost", 0, prices.max(axis=0), dims="good")

    # To earn the most is to minimise cost less price.
    solution = iot.ops.linprog((cost - prices).ravel(), A_ub=all_needs, b_ub=all_stock)
    output = solution.reshape(prices.shape)
    pm.Normal("counted", output, SIGMA, observed=counted, dims=("week", "good"))

if __name__ == "__main__":
    # A linear program has no gradient, so this runs Metropolis. Every step calls HiGHS, so the
    # chains are far shorter than the default.
    idata = iot.sample(model, draws=1000, thin=6, tune=1000, random_seed=1)
    summary = az.summary(idata, round_to=3)
    summary.insert(0, "truth", TRUE_COST)
    print(summary.to_string())
