"""Whether the errors of neighbouring pairs are alike, which errors clustered by pair ignore."""

import numpy as np
import scipy  # scipy.stats is slow to import, and this way loads on first use.

from pymc_iot.gravity.effects import without_effects

FEWEST_PLACES = 10
LEAST_CORRELATION, LEAST_SCORE = 0.15, 2.0


def _nearest(costs: np.ndarray) -> np.ndarray:
    """For each row, the other row whose costs are most like its own."""
    squares = (costs**2).sum(axis=1)
    apart = squares[:, None] + squares - 2 * costs @ costs.T
    return (apart + np.diag(np.full(len(costs), np.inf))).argmin(axis=1)


def neighbour_correlation(errors: np.ndarray, seen: np.ndarray, costs: np.ndarray) -> float:
    """Moran's I of the errors' normal scores, or 0 if it is small or could be chance.

    A cell's neighbours have one end in common with it, and the other at the nearest place. Places
    are near if their costs to all others are alike. All three arguments are matrices.
    """
    if min(seen.shape) < FEWEST_PLACES or not np.ptp(costs):
        return 0.0
    scores = np.zeros(seen.shape)
    scores[seen] = scipy.stats.norm.ppf(scipy.stats.rankdata(errors[seen]) / (seen.sum() + 1))
    scores = without_effects(scores, seen) * seen
    rows, columns = _nearest(costs), _nearest(costs.T)
    products = scores * (scores[rows] + scores[:, columns])
    count = (seen & seen[rows]).sum() + (seen & seen[:, columns]).sum()
    correlation = products.sum() / max(count, 1) / ((scores[seen] ** 2).mean() or 1.0)
    # Neighbours are often mutual and errors alike both ways, so a product may be there four times.
    is_clear = correlation * np.sqrt(count / 4) > LEAST_SCORE
    return float(correlation) if is_clear and correlation > LEAST_CORRELATION else 0.0
