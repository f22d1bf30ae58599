"""Remove origin and destination effects, the part of a cost that no plan can show."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.model.lazy import pt
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


def _effects_solver(cells: np.ndarray) -> np.ndarray:
    """The matrix that takes row and column sums to least-squares row and column effects."""
    weights = cells.astype(float)
    normal = np.block([[np.diag(weights.sum(1)), weights], [weights.T, np.diag(weights.sum(0))]])
    return np.linalg.pinv(normal, rcond=1e-10, hermitian=True)


def without_effects(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`values` less the a_i + b_j that fit them best on `cells`. Leading axes are batches."""
    n = cells.shape[0]
    counted = np.where(cells, values, 0.0)
    effects = np.concatenate([counted.sum(-1), counted.sum(-2)], -1) @ _effects_solver(cells)
    return values - effects[..., :n, None] - effects[..., None, n:]


def without_effects_symbolic(values: Variable, cells: np.ndarray) -> Variable:
    """`without_effects` for a PyTensor variable that is zero outside `cells`."""
    n = cells.shape[0]
    solver = _effects_solver(cells)
    sums = pt.concatenate([values.sum(-1), values.sum(-2)], axis=-1)
    rows, columns = pt.dot(sums, data(solver[:, :n])), pt.dot(sums, data(solver[:, n:]))
    return values - rows[..., :, None] - columns[..., None, :]
