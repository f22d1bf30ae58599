"""Covariances of a Poisson regression's estimate, each along the columns of the fit's `basis`."""

from typing import NamedTuple

import numpy as np
import scipy  # scipy.stats is slow to import, and this way loads on first use.
from scipy import linalg

from pymc_iot.gravity.blocks import Rows, by_blocks, ratio
from pymc_iot.gravity.jackknife import MOST_LEVERAGE, Jackknife
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.regression import PoissonFit

LARGEST_ERROR = 3.0
"""Standardised residuals are cut off here when their correlations are estimated."""
PRIOR_CELLS = 4.0
"""The weight of the noise's own variance, against the residuals of the largest flows."""


class Groups(NamedTuple):
    """The number of each origin's cluster, and of each destination's."""

    origins: np.ndarray
    destinations: np.ndarray

    @property
    def size(self) -> int:
        return int(max(self.origins.max(), self.destinations.max())) + 1

    def summed(self, cells: np.ndarray) -> np.ndarray:
        """From (..., origins, destinations) to (..., clusters, clusters)."""
        rows, columns = (np.eye(self.size)[x] for x in self)
        return rows.T @ cells @ columns


def larger_covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In each direction, the larger of two covariances. The second is positive definite."""
    ratios, axes = linalg.eigh(first, second)
    return second @ axes * ratios.clip(1) @ axes.T @ second


def _slopes(fit: PoissonFit, at: Rows) -> np.ndarray:
    return np.tensordot(fit.basis.T, fit.slopes_in(at), 1)


def cell_scores(fit: PoissonFit) -> np.ndarray:
    """``-z (y - m)``, summed over the strata, with shape (directions, origins, destinations)."""
    shape = (fit.basis.shape[1], *fit.weights.shape[1:])
    return by_blocks(lambda at: -(_slopes(fit, at) * fit.residuals(at)).sum(axis=1), shape)


def _outer(scores: np.ndarray) -> np.ndarray:
    flat = scores.reshape(len(scores), int(np.prod(scores.shape[1:])))
    return flat @ flat.T


def two_way_sandwich(scores: np.ndarray, groups: Groups) -> np.ndarray:
    """Clustered by origin, plus by destination, less by both, times ``G / (G - 1)``.

    Cameron, Gelbach and Miller (2011), "Robust inference with multiway clustering".
    """
    both, count = groups.summed(scores), min(len(np.unique(x)) for x in groups)
    return count / (count - 1) * (_outer(both.sum(1)) + _outer(both.sum(2)) - _outer(both))


def cluster_leverages(fit: PoissonFit, groups: Groups) -> np.ndarray:
    """Each cluster's share of the information, from all cells with an end in it."""
    leverages = np.zeros((groups.size, *fit.basis.shape[1:] * 2))
    for at in fit.blocks:
        roots = _slopes(fit, at) * np.sqrt(fit.weights[at])
        origins = groups.origins[at[1]]
        np.add.at(leverages, origins, np.einsum("ksij,lsij->ikl", roots, roots, optimize=True))
        roots *= origins[:, None] != groups.destinations
        by_column = np.einsum("ksij,lsij->jkl", roots, roots, optimize=True)
        np.add.at(leverages, groups.destinations, by_column)
    return leverages


def widening(freedom: int) -> float:
    """The factor on a variance that gives a normal the 90% interval of Student's t."""
    return (scipy.stats.t.ppf(0.95, freedom) / scipy.stats.norm.ppf(0.95)) ** 2


def dyadic_jackknife(scores: np.ndarray, leverages: np.ndarray, groups: Groups) -> np.ndarray:
    """Leave out each cluster's cells at either end, and count those between two clusters once.

    This is the one-step jackknife form of Aronow, Samii and Assenova (2015), "Cluster-robust
    variance estimation for dyadic data". It is widened so that a normal 90% interval is that of
    Student's t, with one degree of freedom fewer than there are clusters.
    """
    both = groups.summed(scores)
    between = np.triu(both + both.mT, 1)
    own = (both.sum(1) + both.sum(2) - np.einsum("kgg->kg", both)).T
    shares, axes = np.linalg.eigh(leverages)
    moves = axes @ ((own[:, None] @ axes).mT / (1 - shares.clip(max=MOST_LEVERAGE))[..., None])
    return widening(groups.size - 1) * (_outer(moves[..., 0].T) - _outer(between))


def _exchangeable(correlations: np.ndarray) -> np.ndarray:
    """The mean of these correlations over all orders of the strata."""
    strata = len(correlations) // 2
    blocks = correlations.reshape(2, strata, 2, strata)
    within = np.einsum("asbs->ab", blocks) / strata
    between = (blocks.sum(axis=(1, 3)) / strata - within) / max(strata - 1, 1)
    return np.kron(within - between, np.eye(strata)) + np.kron(between, np.ones((strata, strata)))


def _error_correlations(errors: np.ndarray, seen: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Between the strata of a pair's two directions, with shape (2 strata, 2 strata)."""
    freedom = max(1, int(seen.any(axis=0).sum()) - sum(seen.shape[1:]) + 1)
    errors, seen = (np.moveaxis(pairs.gather(x), -1, 0) for x in (errors, seen * 1.0))
    errors, seen = (np.block([[x[0], x[1]], [x[1], x[0]]]) for x in (errors, seen))
    covariance = ratio(errors @ errors.T, seen @ seen.T)
    sizes, axes = np.linalg.eigh(covariance / (np.diag(covariance).mean() or 1.0))
    correlations = axes * sizes.clip(0) @ axes.T
    if not correlations.any():
        return np.eye(len(errors))
    # From few pairs, chance correlations would let some strata's errors reveal the others'.
    share = len(errors) / (len(errors) + freedom)
    return (1 - share) * correlations + share * _exchangeable(correlations)


def model_covariance(jackknife: Jackknife, variance: np.ndarray) -> np.ndarray:
    """The sandwich if the cells have this variance, and every pair's errors the same correlations.

    Those are between a pair's strata and directions, and come from all pairs' residuals, so a
    coefficient that one pair carries borrows the others' errors, as in Conley and Taber (2011),
    "Inference with 'difference in differences' with a small number of policy changes". The
    variance is scaled to the residuals of the large flows, on which the estimate rests.
    """
    fit, pairs = jackknife.fit, jackknife.pairs
    if fit.is_large:  # The jackknife then has pairs enough, and this is only a backstop.
        roots = (
            _outer(_slopes(fit, at) * np.sqrt(variance[at] * fit.seen[at])) for at in fit.blocks
        )
        return np.sum(list(roots), axis=0)
    whole, moves = np.s_[..., :, :], fit.seen & ~pairs.stayers
    errors = ratio(jackknife.inflated_residuals(whole), np.sqrt(variance)) * moves
    weights = fit.weights * moves
    cells = weights.sum() ** 2 / (weights**2).sum() / len(weights)
    scale = (weights * errors**2).sum() / weights.sum()
    scale = (cells * scale + PRIOR_CELLS) / (cells + PRIOR_CELLS)
    limit = LARGEST_ERROR * np.sqrt((errors[moves] ** 2).mean())
    correlations = _error_correlations(errors.clip(-limit, limit), moves, pairs)
    scores = pairs.gather(_slopes(fit, whole) * np.sqrt(variance * fit.seen))
    scores = np.concatenate([scores[..., 0], scores[..., 1]], axis=1)
    return scale * np.tensordot(correlations @ scores, scores, ((1, 2), (1, 2)))
