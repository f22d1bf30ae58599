"""Matrix scaling: find r and c such that r_i K_ij c_j has given row and column sums.

Tables have the shape (strata, origins, destinations). Sums have origins and then destinations along
their last axis.
"""

import numpy as np

from pymc_iot.gravity.blocks import Rows, each_block, ratio, row_blocks
from pymc_iot.gravity.effects import PATIENCE, Schur, TwoWayEffects, crossed

MOST_NEWTON_STEPS = 100
STALL = 8
"""An error that has not fallen in this many steps shows that no table has the sums."""


def proportional_fit(
    cells: np.ndarray, sums: np.ndarray, sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """r and c after so many sweeps of r = p / (K c) and c = q / (K' r), shaped to broadcast.

    This is iterative proportional fitting, or Sinkhorn's algorithm.
    """
    outflows, inflows = sums[:, : cells.shape[1], None], sums[:, None, cells.shape[1] :]
    rows, columns = np.ones(outflows.shape), np.ones(inflows.shape)

    def sweep(at: Rows) -> np.ndarray:
        rows[at] = ratio(outflows[at], cells[at] @ columns.mT, 1.0)
        return rows[at].mT @ cells[at]

    for _ in range(sweeps):
        columns = ratio(inflows, np.sum(each_block(sweep, row_blocks(cells.shape)), axis=0), 1.0)
    return rows, columns


class Scaler:
    """Ends two sweeps of `proportional_fit` by Newton's method. Each solve speeds the next."""

    def __init__(self) -> None:
        self.schur: Schur | None = None

    @np.errstate(all="ignore")
    def __call__(self, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
        """log r and then log c, or None if no table has the sums."""
        rows, columns = proportional_fit(cells, wanted, 2)
        factors = np.hstack([rows[..., 0], columns[:, 0]])
        sums = factors * crossed(cells, factors[None])[0]
        errors: list[float] = []
        for _ in range(MOST_NEWTON_STEPS):
            errors.append(np.abs(left := wanted - sums).sum())
            if not errors[-1] < (0.99 * errors[-STALL] if len(errors) >= STALL else np.inf):
                return None
            if (np.abs(left) <= 1e-7 * wanted + 1e-13 * wanted.max()).all():
                return np.log(factors)
            solver, self.schur = TwoWayEffects(cells, None, sums, self.schur, factors), None
            step = solver.from_sums(left[None], 1e-2 * left[None], 3 * PATIENCE)[0]
            total, self.schur = sums.sum(), solver.schur
            for length in min(1, 5 / np.abs(step).max(initial=1)) / 2 ** np.arange(20):
                moved = factors * np.exp(length * step)
                sums = moved * crossed(cells, moved[None])[0]
                grown = (sums.sum() - total) / 2
                if length * np.abs(step).max() < 0.1 or grown < length * np.vdot(wanted, step):
                    break
            factors = moved
            if np.abs(step).max() > 1:  # Newton's method lowers a sum by only a factor of e.
                for side in np.s_[: cells.shape[1]], np.s_[cells.shape[1] :]:
                    factors[:, side] *= ratio(wanted, sums, 1)[:, side]
                    sums = factors * crossed(cells, factors[None])[0]
        return None
