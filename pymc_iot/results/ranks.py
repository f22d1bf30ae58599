"""ArviZ's rank-normalised R-hat and bulk effective sample size, with the ranking done at once.

ArviZ ranks each quantity three times, one quantity at a time, which takes most of a check's time.
The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
"Rank-normalization, folding, and localization".
"""

import numpy as np
from scipy.special import ndtri

RANKED_TOGETHER = 50


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """``ndtri((rank - 3/8) / (count + 1/4))`` within each quantity. Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    count, order = flat.shape[1], flat.argsort()
    ordered = np.take_along_axis(flat, order, -1)
    rises, places = ordered[:, 1:] != ordered[:, :-1], np.arange(count)
    first = np.maximum.accumulate(np.insert(rises, 0, True, -1) * places, -1)
    from_end = np.maximum.accumulate(np.insert(rises[:, ::-1], 0, True, -1) * places, -1)
    ranks = np.linspace(1, count, 2 * count - 1)
    by_rank = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_rank[first + count - 1 - from_end[:, ::-1]], -1)
    scores[np.isnan(ordered[:, -1])] = np.nan
    return scores.reshape(values.shape)


def r_hat_and_bulk_ess(values: np.ndarray) -> np.ndarray:
    """Both, along a first axis, from draws laid out as (quantity, chain, draw)."""
    from arviz_stats.base import array_stats

    found, half = np.empty((2, len(values))), values.shape[-1] // 2
    for start in range(0, len(values), RANKED_TOGETHER):
        some = values[at := slice(start, start + RANKED_TOGETHER)]
        split = np.concatenate([some[..., :half], some[..., -half:]], axis=1)
        scores = _normal_scores(split)
        folded = _normal_scores(np.abs(split - np.median(split, (1, 2), keepdims=True)))
        bulk, tails = (array_stats.rhat(x, method="identity") for x in (scores, folded))
        found[:, at] = (
            np.where(tails > bulk, tails, bulk),
            array_stats.ess(scores, method="identity"),
        )
    return found
