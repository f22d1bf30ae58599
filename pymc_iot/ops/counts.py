"""The negative binomial log-density, fused with its gradient."""

from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Variable

from pymc_iot.backend.kernel_op import KernelOp
from pymc_iot.kernels.counts import terms_for_one_alpha, terms_for_own_alphas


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
        return [disconnected_type(), cotangents[0] * outputs[1], by_alpha]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False] * 3, [True] * 3, [True] * 3]


class OneAlphaTerms(NegativeBinomialTerms):
    kernel = terms_for_one_alpha


def negative_binomial_logp(counts: Variable, log_mean: Variable, alpha: Variable) -> Variable:
    """Each count's log-density. `alpha` is a scalar or broadcasts against the counts."""
    terms: type[KernelOp]
    if all(alpha.type.broadcastable):
        terms, alphas = OneAlphaTerms, pt.specify_shape(alpha.ravel(), (1,))
    else:
        terms, alphas = NegativeBinomialTerms, pt.broadcast_to(alpha, counts.shape).ravel()
    logp = terms().batched(counts.ravel(), log_mean.ravel(), alphas)[0]
    return logp if counts.ndim == 1 else logp.reshape(counts.shape)
