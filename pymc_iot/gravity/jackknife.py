"""How far each pair of places sways a Poisson regression, without fitting it again."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_iot.gravity.blocks import Rows, each_block, joined_margins, margins_of, ratio
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.regression import PoissonFit

LEAST_LEVERAGE, MOST_LEVERAGE = 1e-3, 0.9
"""A pair's leverage is ignored below the first, and cut off at the second."""
SAMPLED_CELLS = 30_000

type Ends = Callable[[np.ndarray], list[np.ndarray]]
"""From a value for each place, to those at the origin and the destination of some cells."""


class Jackknife:
    """The one-step cluster jackknife, in which a cluster is a pair, both ways and in all strata.

    Leaving out pair g moves the estimate by ``(H - H_g)^-1 sum_g k x (y - m)``. Here x is a cell's
    slopes less their fixed effects, ``H = sum m x x'`` and ``H_g = sum_g k m x x'``. The factor
    ``k = 1 + m / A_i + m / B_j`` undoes a cell's pull on its own two effects, where A and B are
    the information that the rest of its row and its column have about them. The sum of these moves'
    outer products is the CV3 covariance of MacKinnon, Nielsen and Webb (2023), "Fast and reliable
    jackknife and bootstrap methods for cluster-robust inference".

    Attributes
    ----------
    influence : ndarray, shape (pairs, directions)
        How far each pair has moved the estimate, along the fit's `basis`.
    """

    def __init__(self, fit: PoissonFit, pairs: Pairs) -> None:
        self.fit, self.pairs = fit, pairs
        self._inverse_totals = ratio(1, margins_of(fit.weights.__getitem__, fit.blocks))
        sides = np.repeat(["origin", "destination"], fit.weights.shape[1:])
        is_known = (sides != fit.constrained) & (fit.constrained is not None)
        self._inverse_totals[:, is_known] = 0

        def sums(at: Rows) -> tuple[np.ndarray, np.ndarray]:
            rows, columns = self._own_information(fit.weights[at], partial(self._ends, at=at))
            return rows.sum(axis=2), columns.sum(axis=1)

        self._place_information = joined_margins(each_block(sums, fit.blocks))
        self._place_information[:, is_known] = np.inf
        self.influence = self._influence()

    def _ends(self, values: np.ndarray, at: Rows) -> list[np.ndarray]:
        return [values[:, : self.fit.origins, None][at], values[:, None, self.fit.origins :]]

    def _own_information(self, means: np.ndarray, ends: Ends) -> list[np.ndarray]:
        """Each cell's about its row's effect and its column's, less what the other end takes."""
        return [means * (1 - means * other) for other in ends(self._inverse_totals)[::-1]]

    def _rest_information(self, means: np.ndarray, ends: Ends) -> list[np.ndarray]:
        """A and B. A hundredth of the cell stays in, so that neither is zero."""
        both = zip(ends(self._place_information), self._own_information(means, ends), strict=True)
        return [whole + 1e-300 - own + 0.01 * means for whole, own in both]

    def _inflation(self, means: np.ndarray, ends: Ends) -> np.ndarray:
        rows, columns = self._rest_information(means, ends)
        return 1 + means / rows + means / columns

    def _picked(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, Ends]:
        """The slopes, means and ends of the cells at these flat positions."""
        fit = self.fit
        stratum, row, column = np.unravel_index(cells, fit.weights.shape)

        def ends(values: np.ndarray) -> list[np.ndarray]:
            return [values[..., stratum, row], values[..., stratum, fit.origins + column]]

        if fit.is_large:
            slopes = fit.raw_slopes[:, stratum % fit.raw_slopes.shape[1], row, column]
            slopes = slopes - sum(ends(fit.effect_slopes))
        else:
            slopes = fit.slopes[:, stratum, row, column]
        return slopes, fit.weights.ravel()[cells], ends

    def _influence(self) -> np.ndarray:
        fit, pairs = self.fit, self.pairs
        by_cell = np.empty((fit.basis.shape[1], *pairs.shape))
        has_leverage = np.zeros(pairs.shape, bool)

        def score(at: Rows) -> None:
            inflation = self._inflation(fit.weights[at], partial(self._ends, at=at))
            # What stayers' cells hide is mostly the moves' errors, which are counted already.
            np.sqrt(inflation, out=inflation, where=pairs.stayers[at])
            slopes = np.tensordot(fit.basis.T, fit.slopes_in(at), 1)
            by_cell[at] = -(slopes * (fit.residuals(at) * inflation)).sum(axis=1)
            leverage = np.einsum("ksij,ksij,sij->ij", slopes, slopes, fit.weights[at] * inflation)
            has_leverage[at] = leverage > LEAST_LEVERAGE / 2

        each_block(score, fit.blocks)
        scores = pairs.summed(by_cell).T
        strata = has_leverage.size * np.arange(len(fit.weights))[:, None]
        for k, cells in pairs.among(np.flatnonzero(has_leverage)):
            slopes, means, ends = self._picked((strata + cells).ravel())
            own = fit.basis.T @ slopes * np.sqrt(means * self._inflation(means, ends))
            if (own**2).sum() > LEAST_LEVERAGE:
                axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
                shares = np.minimum(sizes**2, MOST_LEVERAGE)
                scores[k] += axes @ (shares / (1 - shares) * (scores[k] @ axes))
        return scores

    def inflated_residuals(self, at: Rows) -> np.ndarray:
        """``sqrt(k) (y - m)``, which has about the variance of the cell's own error."""
        inflation = self._inflation(self.fit.weights[at], partial(self._ends, at=at))
        return self.fit.residuals(at) * np.sqrt(inflation)

    def representative_cells(self) -> np.ndarray:
        """The seen cells. Of a large table: the largest, and an even sample of the rest."""
        seen, means, rng = self.fit.seen.ravel(), self.fit.weights.ravel(), np.random.default_rng(0)
        if not self.fit.is_large:
            return np.flatnonzero(seen)
        share = min(1, SAMPLED_CELLS / np.count_nonzero(seen))
        some = rng.choice(means.size, int(share * means.size), replace=False)
        some = some[seen[some]]
        least = np.quantile(means[some], 1 - share / 3)
        rest = some[means[some] <= least][: 2 * SAMPLED_CELLS // 3]
        return np.concatenate([np.flatnonzero(means > least), rest])

    def _left_out(
        self,
        flows: np.ndarray,
        pairs: np.ndarray,
        slopes: np.ndarray,
        means: np.ndarray,
        ends: Ends,
    ) -> np.ndarray:
        moved = np.tensordot(self.fit.basis, self.influence[pairs], (1, -1))
        residuals = flows + self.fit.trace - means
        rows, columns = (
            (1 - residuals / rest).clip(0.1, 10) for rest in self._rest_information(means, ends)
        )
        return means * rows * columns * np.exp((slopes * moved).sum(axis=0).clip(-2, 2))

    def left_out_means(self, cells: np.ndarray) -> np.ndarray:
        """To first order, the mean that each of these cells would have had without its pair."""
        pairs = self.pairs.position(cells % self.fit.weights[0].size)
        return self._left_out(self.fit.flows.ravel()[cells], pairs, *self._picked(cells))

    def left_out_in(self, at: Rows) -> np.ndarray:
        """`left_out_means` for whole rows, which takes no list of cells."""
        fit, (row, column) = self.fit, np.ix_(*map(np.arange, self.pairs.shape))
        pairs, ends = self.pairs.position_at(row[at], column)[None], partial(self._ends, at=at)
        return self._left_out(fit.flows[at], pairs, fit.slopes_in(at), fit.weights[at], ends)
