"""The negative binomial log-density, fused with its gradient."""

from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Variable

from pymc_iot.backend.kernel_op import KernelOp
from pymc_iot.kernels.counts import (
    powers_of_size,
    terms_for_one_alpha,
    terms_for_own_alphas,
    terms_for_ranges,
)

MOST_TERMS = 32
"""The most counts that a range may hold."""


class NegativeBinomialTerms(KernelOp):
    gufunc_signature = "(n),(n),(k)->(n),(n),(n)"
    inputs: ClassVar = dict.fromkeys(["counts", "log_mean", "alpha"], "float64")
    output_dtypes = ("float64",) * 3
    kernel = terms_for_own_alphas

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if not all(isinstance(x.type, DisconnectedType) for x in cotangents[1:]):
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        by_alpha = cotangents[0] * outputs[2]
        if inputs[2].type.shape == (1,):
            by_alpha = by_alpha.sum(keepdims=True)
        gradients = [disconnected_type(), cotangents[0] * outputs[1], by_alpha]
        return gradients + [disconnected_type() for _ in inputs[3:]]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[name in ("log_mean", "alpha")] * 3 for name in self.inputs]


class OneAlphaTerms(NegativeBinomialTerms):
    kernel = terms_for_one_alpha


class RangeTerms(NegativeBinomialTerms):
    gufunc_signature = "(n),(n),(n),(n)->(n),(n),(n)"
    inputs: ClassVar = dict.fromkeys(["first", "log_mean", "alpha", "widths"], "float64")
    kernel = terms_for_ranges


class PowersOfSize(KernelOp):
    gufunc_signature = "(n),(n)->(n),(n),(n)"
    inputs: ClassVar = dict.fromkeys(["log_mean", "slope"], "float64")
    output_dtypes = ("float64",) * 3
    kernel = powers_of_size

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if not all(isinstance(x.type, DisconnectedType) for x in cotangents[1:]):
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        return [cotangents[0] * outputs[0] * x for x in outputs[1:]]


def power_of_size(log_mean: Variable, slope: Variable) -> Variable:
    """``(1 + mean) ** slope``. PyTensor's own exp and log would take five times as long."""
    log_mean, slope = pt.broadcast_arrays(log_mean, slope)
    power = PowersOfSize().batched(log_mean.ravel(), slope.ravel())[0]
    return power if log_mean.ndim == 1 else power.reshape(log_mean.shape)


def range_logp(first: Variable, widths: Variable, log_mean: Variable, alpha: Variable) -> Variable:
    """The log chance of a count from `first` to ``first + widths``, which are vectors."""
    log_mean, alpha = (pt.broadcast_to(x, first.shape) for x in (log_mean, alpha))
    return RangeTerms().batched(first, log_mean, alpha, widths)[0]


def negative_binomial_logp(counts: Variable, log_mean: Variable, alpha: Variable) -> Variable:
    """Each count's log-density. `alpha` is a scalar or broadcasts against the counts."""
    terms: type[KernelOp]
    if all(alpha.type.broadcastable):
        terms, alphas = OneAlphaTerms, pt.specify_shape(alpha.ravel(), (1,))
    else:
        terms, alphas = NegativeBinomialTerms, pt.broadcast_to(alpha, counts.shape).ravel()
    logp = terms().batched(counts.ravel(), log_mean.ravel(), alphas)[0]
    return logp if counts.ndim == 1 else logp.reshape(counts.shape)
