"""Find a chain that is caught in a mode which holds almost none of the posterior.

On a large graph a chain can drift onto worse routes, and take thousands of draws to come back. It
then gives them a quarter of the weight. R-hat shows that chains disagree, but not which is right.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

PARTS = 8
LEAST_PART = 50
APART = 3.0
"""In standard deviations, for the mean of one coordinate over a part of a chain."""
NEGLIGIBLE = 0.02
LEAST_OVERLAP = 0.005


def relative_mass(
    here: np.ndarray, there: np.ndarray, logp: Callable[[np.ndarray], float]
) -> float:
    """The mass of one mode over another's, from draws of each. NaN if their shapes are unlike.

    Each draw is shifted to the other mode, and the changes in density give Bennett's (1976)
    acceptance ratio. Unlike the height of a mode, this counts its width too.
    """
    shift = here.mean(axis=0) - there.mean(axis=0)
    leaving = np.array([logp(x - shift) - logp(x) for x in here])
    entering = np.array([logp(x + shift) - logp(x) for x in there])

    def imbalance(log_ratio: float) -> float:
        return expit(leaving + log_ratio).mean() - expit(entering - log_ratio).mean()

    # Without this, a jump would hardly ever be accepted, and the ratio would be a guess.
    if np.exp(leaving.clip(max=0)).mean() < LEAST_OVERLAP or imbalance(-500) * imbalance(500) > 0:
        return np.nan
    return float(np.exp(brentq(imbalance, -500, 500)))


def strays(
    positions: np.ndarray, heights: np.ndarray, logp: Callable[[np.ndarray], float]
) -> dict[int, float]:
    """The chains that spent a part of their draws in a negligible mode, with its relative mass.

    Modes are weighed against that of the chain with the greatest mean log-density.
    """
    if positions.shape[1] < PARTS * LEAST_PART:
        return {}
    best, found = positions[heights.mean(axis=1).argmax()], {}
    centre, spread = best.mean(axis=0), best.std(axis=0).clip(1e-300)
    for k, chain in enumerate(positions):
        parts = np.array_split(chain, PARTS)
        gaps = [np.abs((part.mean(axis=0) - centre) / spread).max() for part in parts]
        if far := [part for part, gap in zip(parts, gaps, strict=True) if gap > APART]:
            found[k] = relative_mass(np.concatenate(far), best, logp)
    return {k: mass for k, mass in found.items() if mass < NEGLIGIBLE}
