"""Simulated couples with a known affinity."""

import numpy as np
import pandas as pd


def normal_couples(
    affinity: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Standard normal traits: a singular value a is a correlation r with a = r / (1 - r^2)."""
    left, sizes, right = np.linalg.svd(affinity, full_matrices=False)
    cross = left * (2 * sizes / (1 + np.sqrt(1 + 4 * sizes**2))) @ right
    covariance = np.block([[np.eye(len(cross)), cross], [cross.T, np.eye(len(cross.T))]])
    traits = rng.multivariate_normal(np.zeros(len(covariance)), covariance, count)
    return pd.DataFrame(traits[:, : len(cross)]), pd.DataFrame(traits[:, len(cross) :])


def uneven_couples(
    affinity: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A normal, a skewed and a binary trait on each side, from POT's plan for a population."""
    import ot

    sides = []
    for _ in range(2):
        traits = np.c_[rng.normal(size=400), rng.gamma(3, size=400), rng.random(400) < 0.25]
        sides.append((traits - traits.mean(axis=0)) / traits.std(axis=0))
    plan = ot.sinkhorn([], [], -sides[0] @ affinity @ sides[1].T, 1.0, numItermax=20_000)
    rows, columns = np.divmod(rng.choice(plan.size, count, p=plan.ravel() / plan.sum()), 400)
    return pd.DataFrame(sides[0][rows]), pd.DataFrame(sides[1][columns])
