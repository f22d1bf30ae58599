"""Transport in which agents may stay unmatched."""

from typing import Any, ClassVar

from pytensor.graph.basic import Variable

from pymc_iot.backend.kernel_op import KernelOp, SolverOp
from pymc_iot.kernels.unbalanced import unbalanced_plan, unbalanced_pullback


class Unbalanced(SolverOp):
    gufunc_signature = "(n),(m),(n,m)->(n,m),()"
    inputs: ClassVar = dict.fromkeys(["p", "q", "C"], "float64")
    kernel = unbalanced_plan

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return UnbalancedPullback()(*inputs[:2], outputs[0], cotangents[0].astype("float64"))

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False]] * 3


class UnbalancedPullback(KernelOp):
    gufunc_signature = "(n),(m),(n,m),(n,m)->(n),(m),(n,m)"
    inputs: ClassVar = dict.fromkeys(["p", "q", "plan", "cotangent"], "float64")
    output_dtypes = ("float64",) * 3
    kernel = unbalanced_pullback


def unbalanced(p: Any, q: Any, C: Any) -> Variable:
    """The matches ``G[i, j] = sqrt(s[i] * t[j]) * exp(-C[i, j])``, where s and t stay unmatched.

    This is Choo and Siow's equilibrium for the joint surplus ``-2 * C``. The unmatched are what is
    left: ``s = p - G.sum(-1)`` and ``t = q - G.sum(-2)``, to 1e-10 of `p` and `q`. The gradient in
    all three arguments costs one linear solve. It is zero for an entry of `p` or `q` that is zero.

    Parameters
    ----------
    p : tensor_like, shape (..., n)
        The number available of each row's type: non-negative.
    q : tensor_like, shape (..., m)
        The same for columns. The two totals need not agree.
    C : tensor_like, shape (..., n, m)
        Costs, of either sign. Infinity forbids a cell.

    Returns
    -------
    TensorVariable, shape (..., n, m)
        The matches. They are NaN if the inputs are invalid or the solve fails.

    References
    ----------
    E. Choo and A. Siow (2006), "Who marries whom and why".

    Examples
    --------
    >>> iot.ops.unbalanced([60], [30], [[0]]).eval().round(6)  # 20 = sqrt(40 * 10)
    array([[20.]])
    """
    return Unbalanced().batched(p, q, C)[0]
