from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot


@pytest.fixture(scope="session")
def equilibrium():
    """Choo and Siow's matches by plain alternation, which shares nothing with the Op."""

    def solve(men, women, cost):
        weights, b = np.exp(-np.asarray(cost)), np.sqrt(np.asarray(women, float))
        for _ in range(5000):
            offers = weights @ b
            a = 2 * np.asarray(men) / (offers + np.sqrt(offers**2 + 4 * np.asarray(men)))
            offers = a @ weights
            b = 2 * np.asarray(women) / (offers + np.sqrt(offers**2 + 4 * np.asarray(women)))
        return a[:, None] * weights * b

    return solve


@pytest.fixture(scope="session")
def market(equilibrium):
    """Poisson counts of eight ages of husband and seven of wife, with a one-sided covariate."""
    rng = np.random.default_rng(0)
    husbands, wives = np.arange(20, 28), np.arange(19, 26)
    his, hers = np.meshgrid(husbands, wives, indexing="ij")
    facts = {"constant": 1.0 + 0 * his, "gap": abs(his - hers - 1.0), "his_age": his - 23.0}
    beta = np.array([1.5, 0.4, -0.1])
    men, women = rng.uniform(2000, 6000, 8), rng.uniform(2000, 6000, 7)
    mean = equilibrium(men, women, np.tensordot(beta, list(facts.values()), 1))
    tables = {name: pd.DataFrame(x, husbands, wives) for name, x in facts.items()}
    return SimpleNamespace(
        beta=beta,
        mean=mean,
        tables=tables,
        cost=iot.LinearCost(tables),
        matches=pd.DataFrame(rng.poisson(mean), husbands, wives),
        singles=(
            pd.Series(rng.poisson(men - mean.sum(1)), husbands),
            pd.Series(rng.poisson(women - mean.sum(0)), wives),
        ),
    )
