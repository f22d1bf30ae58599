"""Work on a large table a few rows at a time, so that temporary arrays stay in the cache."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

type Rows = tuple[Any, slice, slice]
"""An index into any array whose last two axes are origins and destinations."""

BLOCK = 60_000
WHOLE: Rows = np.s_[..., :, :]
LARGE = 250_000
"""A table with more pairs than this, or 500 places, is not kept once for each draw."""


def row_blocks(shape: tuple[int, ...], size: int = BLOCK) -> list[Rows]:
    if shape[-2] * shape[-1] <= LARGE:
        return [WHOLE]
    rows = max(1, size * shape[-2] // int(np.prod(shape)))
    return [np.s_[..., k : k + rows, :] for k in range(0, shape[-2], rows)]


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def each_block[T](work: Callable[[Rows], T], blocks: list[Rows]) -> list[T]:
    """The work's results in order, from as many threads as linear algebra may use."""
    threads = 1 if len(blocks) == 1 else min((x["num_threads"] for x in _blas().info()), default=1)

    def share(k: int) -> list[T]:
        with np.errstate(all="ignore"):
            own = blocks[k * len(blocks) // threads : (k + 1) * len(blocks) // threads]
            return [work(rows) for rows in own]

    if threads == 1:
        return share(0)
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        return [x for part in pool.map(share, range(threads)) for x in part]


def by_blocks(work: Callable[[Rows], Any], shape: tuple[int, ...], out: Any = None) -> np.ndarray:
    """The array of this shape whose rows the work gives."""
    out = np.empty(shape) if out is None else out
    each_block(lambda rows: out.__setitem__(rows, work(rows)), row_blocks(shape))
    return out


def margins_of(work: Callable[[Rows], np.ndarray], blocks: list[Rows]) -> np.ndarray:
    """The row sums and then the column sums of that array, which is never formed."""

    def sums(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return (cells := work(rows)).sum(axis=-1), cells.sum(axis=-2)

    return joined_margins(each_block(sums, blocks))


def joined_margins(parts: list[Any]) -> np.ndarray:
    """From each block's row sums and column sums."""
    return np.concatenate([*(x[0] for x in parts), sum(x[1] for x in parts)], axis=-1)


def margins(cells: np.ndarray) -> np.ndarray:
    """The sums of the rows, and then of the columns, along one last axis."""
    return np.concatenate([cells.sum(axis=-1), cells.sum(axis=-2)], axis=-1)


def ratio(top: np.ndarray | float, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """``top / bottom``, and `otherwise` where `bottom` is not positive."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, float(otherwise)), where=bottom > 0)
