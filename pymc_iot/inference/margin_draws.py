"""A gravity model's effects, shares and total, from the factors that scale its table."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_iot.gravity.blocks import margins, ratio
from pymc_iot.inference.gravity_posterior import Gravity
from pymc_iot.inference.totals import PART_VALUES, Factors, Totals, slices
from pymc_iot.kernels.elementary import UNDERFLOW, exponentiate


class DrawnMargins(NamedTuple):
    """Each array has a leading axis of draws."""

    variables: dict[str, np.ndarray]
    orthogonalised: list[np.ndarray]
    """For each mask of cells, the totals that the quasi-likelihood scores, by stratum and place."""


def _effects(followed: np.ndarray, factors: Factors) -> dict[str, np.ndarray]:
    """`followed` has the regression's effects, moved to first order with each draw's cost."""
    sides = np.split(followed, [factors.rows.shape[-1]], axis=-1)
    a, b = (x + np.log(y) for x, y in zip(sides, factors[:2], strict=True))
    level = np.zeros(a.shape[:-1])
    for side in (a, b):
        level += (centre := side.mean(axis=-1))
        side -= centre[..., None]
    return {"origin_effect": a, "destination_effect": b, "intercept": level}


def shares_of(sums: np.ndarray, origins: int) -> dict[str, np.ndarray]:
    """The variables ``p``, ``q`` and ``total``, from a table's sums of rows and then columns."""
    p, q = np.split(sums, [origins], axis=-1)
    total = p.sum(axis=-1)
    return {"p": p / total[..., None], "q": q / q.sum(axis=-1, keepdims=True), "total": total}


def _scaled_sums(tables: np.ndarray, factors: Factors, row_sums: np.ndarray | None) -> np.ndarray:
    """The rows' sums and then the columns', with one table for all the draws."""
    rows, columns, _ = factors
    row_sums = columns @ tables.mT if row_sums is None else row_sums
    return np.concatenate([rows * row_sums, columns * (rows @ tables)], axis=-1)


class _SecondOrder:
    """Sums that follow the cost to second order, and so take no exponential of a table."""

    def __init__(self, totals: Totals) -> None:
        self._totals, table = totals, totals.gravity.table
        self._means = totals.means_in(table.present) if table.has_gaps else totals.weights

    def sums(self, moves: np.ndarray, followed: np.ndarray, factors: Factors) -> list[np.ndarray]:
        row_sums = factors.row_sums if self._means is self._totals.weights else None
        sums = _scaled_sums(self._means, factors, row_sums)
        sums *= np.exp(self._totals.gravity.growth(moves), dtype=sums.dtype)
        return [sums * self._totals.unit]


class _OwnTables:
    """Sums of ``rows[i] * exp(-cost[i, j]) * columns[j]``, at each draw's own cost."""

    def __init__(self, gravity: Gravity, masks: Sequence[np.ndarray]) -> None:
        present = gravity.table.present.reshape(gravity.mean.shape)
        cost, slopes = gravity.cost(gravity.point), gravity.cost.slopes(gravity.point)
        is_shared = len(cost) == 1 and all((x == x[0]).all() for x in (present, *masks))
        own = slice(1 if is_shared else None)
        # With the cost itself as one more slope, one product gives the logs of the tables.
        parts = np.where(present[own], -cost, 2 * UNDERFLOW), *(-slopes * present[own])
        self._logits = np.stack(parts, axis=1)
        self._masks = [None if np.array_equal(x, present) else x[own] for x in (present, *masks)]
        self._means = [gravity.mean * x for x in masks]

    def _sums(self, moves: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """`sizes` has the rows' and the columns' for each mask: (masks, strata, draws, places)."""
        origins = self._logits.shape[-2]
        found = np.empty(sizes.shape)
        # The strata that share a table are the rows of one matrix.
        shape = len(sizes), len(self._logits), -1, *sizes.shape[2:]
        given, sums = (x.reshape(shape).swapaxes(2, 3) for x in (sizes, found))
        moves = np.insert(moves, 0, 1, axis=1)
        for k, logits in enumerate(self._logits):
            for at in slices(len(moves), 1 + PART_VALUES // logits[0].size):
                tables = moves[at] @ logits.reshape(len(logits), -1)
                exponentiate(tables.ravel())
                tables = tables.reshape(-1, *logits.shape[1:])
                for mask, own, out in zip(
                    self._masks, given[:, k, at], sums[:, k, at], strict=True
                ):
                    cells = tables if mask is None else tables * mask[k]
                    out[..., :origins] = own[..., origins:] @ cells.mT
                    out[..., origins:] = own[..., :origins] @ cells
        found *= sizes
        return found

    def sums(self, moves: np.ndarray, followed: np.ndarray, factors: Factors) -> np.ndarray:
        """Each place's fitted total, and then its orthogonalised total over each of the masks.

        Those are the totals of `factors._orthogonalised_sums`: the sum at the regression's cost,
        times the factor by which the draw's cost and the `followed` effects change that sum.
        """
        sizes = np.repeat(np.exp(followed)[None], len(self._masks), axis=0)
        sizes[0] *= np.concatenate(factors[:2], axis=-1)
        found = self._sums(moves, sizes)
        for sums, means in zip(found[1:], self._means, strict=True):
            sums *= _scaled_sums(means, factors, None)
            sums *= ratio(1, margins(means))[:, None]
        return found


def draw_margins(
    gravity: Gravity,
    moves: np.ndarray,
    rng: np.random.Generator | None,
    threads: int = 1,
    masks: Sequence[np.ndarray] = (),
) -> DrawnMargins:
    """Draw the margins for each row of `moves` in the cost's coordinates.

    With no `rng`, they are the modes. Beside pair effects, which are no part of `gravity`, the
    shares and the total are left out.
    """
    strata, origins = gravity.table.seen.shape[:-2], gravity.mean.shape[1]
    totals, tables = Totals(gravity, moves, rng), None
    if not gravity.spec.has_pair_effects:
        tables = _SecondOrder(totals) if gravity.is_second_order else _OwnTables(gravity, masks)

    def part(at: slice) -> dict[Any, np.ndarray]:
        """The variables by name, and the orthogonalised totals by position."""
        factors = totals.factors(at)
        followed = moves[at] @ gravity.effect_slopes.swapaxes(0, 1) + gravity.effects[:, None]
        found: dict[Any, np.ndarray] = _effects(followed, factors)
        if tables is not None:
            sums, *orthogonalised = tables.sums(moves[at], followed, factors)
            found |= shares_of(sums, origins) | dict(enumerate(orthogonalised))
        return found

    whole: dict[Any, np.ndarray] = {}
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for at, found in zip(totals.parts, pool.map(part, totals.parts), strict=True):
            for name in list(found):
                values = found.pop(name).swapaxes(0, 1)
                if not at.start:
                    whole[name] = np.empty((len(moves), *values.shape[1:]))
                whole[name][at] = values
    orthogonalised = [whole.pop(k) for k in range(len(masks))]
    variables = {name: x.reshape(len(x), *strata, *x.shape[2:]) for name, x in whole.items()}
    return DrawnMargins(variables, orthogonalised)
