"""How much narrower a posterior is than its prior, and what to call that."""

import numpy as np
from scipy.special import ndtri

LEARNED = "learned"
PARTLY = "partly learned"
PRIOR_DRIVEN = "mostly prior-driven"
UNDETERMINED = "not determined"

FULL_SUPPORT = 0.9
"""The structure determines a quantity if it does so at this share of draws."""
SOME_SUPPORT = 0.5
"""The support of a quantity that the flows bound, or determine at only some draws."""


def robust_contraction(posterior: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Contraction of each column, on the scale that makes its prior a standard normal.

    That is the plain scale for a normal prior and the log scale for a log-normal one. A heavy tail
    cannot inflate it, and no increasing transformation of the quantity changes it.
    """
    scores = ndtri((np.arange(len(prior)) + 0.5) / len(prior))
    variances = [
        np.interp(after, np.sort(before), scores).var()
        for after, before in zip(posterior.T, prior.T, strict=True)
    ]
    return 1 - np.array(variances)


def verdicts(contraction: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Below one half the prior outweighs the data; from three quarters the spread is halved."""
    return np.select(
        [
            contraction < 0.5,
            support < SOME_SUPPORT,
            (contraction < 0.75) | (support < FULL_SUPPORT),
        ],
        [PRIOR_DRIVEN, UNDETERMINED, PARTLY],
        LEARNED,
    )
