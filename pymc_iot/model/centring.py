"""Remove origin and destination effects, the part of a cost that no plan can show."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.gravity.blocks import LARGE
from pymc_iot.gravity.effects import effects_solver
from pymc_iot.model.lazy import pt
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


def without_effects_symbolic(values: Variable, cells: np.ndarray) -> Variable:
    """`gravity.effects.without_effects` for a PyTensor variable that is zero outside `cells`."""
    n = cells.shape[0]
    if n * cells.shape[1] > 4 * LARGE:  # Plain means serve a sampler as well.
        rows, columns = (values.sum(k, keepdims=True) / cells.shape[k] for k in (-1, -2))
        return values - rows - columns + rows.mean(-2, keepdims=True)
    solver = effects_solver(cells)
    sums = pt.concatenate([values.sum(-1), values.sum(-2)], axis=-1)
    rows, columns = pt.dot(sums, data(solver[:, :n])), pt.dot(sums, data(solver[:, n:]))
    return values - rows[..., :, None] - columns[..., None, :]
