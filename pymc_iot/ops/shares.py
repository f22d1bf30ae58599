"""Softmax and log-sum-exp of a table in one pass, which PyTensor would make in three."""

from typing import Any, ClassVar

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Variable

from pymc_iot.backend.kernel_op import FEWEST_FOR_KERNEL, KernelOp
from pymc_iot.kernels.common import Floats
from pymc_iot.kernels.shares import each_normalised, normalised


class Normalise(KernelOp):
    gufunc_signature = "(n,m)->(n,m),()"
    inputs: ClassVar = {"logits": "float64"}
    output_dtypes = ("float64", "float64")
    kernel = normalised
    broadcasts = True

    @staticmethod
    def formula(module: Any, logits: Any) -> list[Any]:
        top = logits.max(axis=(-2, -1), keepdims=True)
        weights = module.exp(logits - top)
        total = weights.sum(axis=(-2, -1), keepdims=True)
        weights /= total
        return [weights, (top + module.log(total))[..., 0, 0]]

    def reference(self, logits: Floats) -> list[Floats]:
        return self.formula(np, logits)

    def fastest(self, *values: Any) -> Any:
        (logits,) = values
        if (cells := logits.shape[-2] * logits.shape[-1]) < FEWEST_FOR_KERNEL:
            return self.reference(logits)
        shares, log_sums = each_normalised(logits.reshape(-1, cells))
        return shares.reshape(logits.shape), log_sums.reshape(logits.shape[:-2])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        shares, (by_share, by_log_sum) = outputs[0], cotangents
        weight = 0.0 if isinstance(by_log_sum.type, DisconnectedType) else by_log_sum
        if not isinstance(by_share.type, DisconnectedType):
            weight = weight + by_share - (by_share * shares).sum()
        return [shares * weight]


def normalise(logits: Variable) -> list[Variable]:
    """exp(logits) as shares of their sum over the last two axes, and the log of that sum."""
    return Normalise().batched(logits)
