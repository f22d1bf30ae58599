"""Remove origin and destination effects, the part of a cost that no plan can show."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.kernels.blocks import LARGE, by_blocks, margins_of, row_blocks
from pymc_iot.model.lazy import pt
from pymc_iot.model.quasi.effects import Effects, in_cells
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


def _effects_solver(cells: np.ndarray) -> np.ndarray:
    """The matrix that takes row and column sums to least-squares row and column effects."""
    weights = cells.astype(float)
    normal = np.block([[np.diag(weights.sum(1)), weights], [weights.T, np.diag(weights.sum(0))]])
    return np.linalg.pinv(normal, rcond=1e-10, hermitian=True)


def _of_large(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    sums = margins_of(lambda at: np.where(cells[at], values[at], 0.0), row_blocks(values.shape))
    stack = sums.reshape(-1, 1, sums.shape[-1])
    size = np.abs(stack).max(axis=-1, keepdims=True) + 0 * stack
    return Effects(cells[None] * 1.0).from_sums(stack, 1e-13 * size).reshape(sums.shape)


def without_effects(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`values` less the a_i + b_j that fit them best on `cells`. Leading axes are batches."""
    n = cells.shape[0]
    if cells.size > LARGE:
        effects = _of_large(values, cells)
        return by_blocks(lambda at: values[at] - in_cells(effects, n, at), values.shape)
    counted = np.where(cells, values, 0.0)
    effects = np.concatenate([counted.sum(-1), counted.sum(-2)], -1) @ _effects_solver(cells)
    return values - effects[..., :n, None] - effects[..., None, n:]


def without_effects_symbolic(values: Variable, cells: np.ndarray) -> Variable:
    """`without_effects` for a PyTensor variable that is zero outside `cells`."""
    n = cells.shape[0]
    if n * cells.shape[1] > 4 * LARGE:  # Plain means serve a sampler as well.
        rows, columns = (values.sum(k, keepdims=True) / cells.shape[k] for k in (-1, -2))
        return values - rows - columns + rows.mean(-2, keepdims=True)
    solver = _effects_solver(cells)
    sums = pt.concatenate([values.sum(-1), values.sum(-2)], axis=-1)
    rows, columns = pt.dot(sums, data(solver[:, :n])), pt.dot(sums, data(solver[:, n:]))
    return values - rows[..., :, None] - columns[..., None, :]
