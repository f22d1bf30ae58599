"""Sampler's coordinates for a path whose changes are known far better than its mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform, ZeroSumTransform
from pytensor.graph.basic import Variable
from scipy import fft

from pymc_iot.model.table import data


class Cosines(Transform):
    """The orthonormal cosine transform along the first axis, whose first term is the path's mean.

    With `zero_sum`, the last axis also sums to zero.
    """

    name = "cosines"

    def __init__(self, length: int, zero_sum: bool) -> None:
        self.basis = fft.dct(np.eye(length), norm="ortho", axis=0)
        self.inner = ZeroSumTransform([-1]) if zero_sum else None

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        value = self.inner.forward(value) if self.inner else value
        return pt.tensordot(data(self.basis), value, 1)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        value = pt.tensordot(data(self.basis.T), value, 1)
        return self.inner.backward(value) if self.inner else value

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return self.inner.log_jac_det(value) if self.inner else pt.zeros_like(value)
