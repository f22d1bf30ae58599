"""Linear programs, solved by HiGHS."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_iot.backend.kernel_op import SolverOp
from pymc_iot.errors import InputError
from pymc_iot.kernels.common import Floats
from pymc_iot.ops.highs import minimise


class LinearProgram(SolverOp):
    gufunc_signature = "(n),(m,n),(m),(m),(n),(n)->(n),()"
    inputs: ClassVar = dict.fromkeys(["c", "A", "b_low", "b", "lower", "upper"], "float64")
    why_no_gradient = "the solution of a linear program is piecewise constant in the cost"

    def reference(
        self, cost: Floats, matrix: Floats, low: Floats, high: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, bool]:
        if matrix.shape != (high.size, cost.size):
            raise InputError("Each A needs one row for each entry of its b, and one column for c.")
        failure = np.full(cost.size, np.nan), True
        if not (np.isfinite(cost).all() and np.isfinite(matrix).all()):
            return failure
        floors, ceilings = np.concatenate([low, lower]), np.concatenate([high, upper])
        if not np.all((floors <= ceilings) & (floors < np.inf) & (ceilings > -np.inf)):
            return failure
        solution = minimise(cost, matrix, low, high, lower, upper)
        return failure if solution is None else (solution, False)


def _bounds(bounds: Any) -> tuple[Variable, Variable]:
    """Lower and upper bounds, from one (lower, upper) pair or a pair for each variable."""
    if isinstance(bounds, Variable):
        return bounds[..., 0], bounds[..., 1]
    pairs = bounds if isinstance(bounds[0], tuple | list | np.ndarray) else [bounds]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError("bounds must be one (lower, upper) pair, or a pair for each variable.")
    lower, upper = (
        pt.stack([np.float64(endless) if pair[side] is None else pair[side] for pair in pairs])
        for side, endless in enumerate((-np.inf, np.inf))
    )
    return lower, upper


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
) -> Variable:
    """The x that minimises ``c @ x`` subject to ``A_ub @ x <= b_ub`` and ``A_eq @ x == b_eq``.

    The arguments are those of `scipy.optimize.linprog`, and any of them may be random. Leading
    dimensions broadcast. Costs and limits may be of very different sizes.
    Ties are broken by the same pattern as in `emd`. There is no gradient.

    Parameters
    ----------
    c : tensor_like, shape (..., n)
        Costs.
    A_ub, A_eq : tensor_like, shape (..., rows, n), optional
        Coefficients of the inequalities and of the equalities.
    b_ub, b_eq : tensor_like, shape (..., rows), optional
        Their right-hand sides.
    bounds : (lower, upper), or one such pair for each variable, default (0, None)
        None means no bound.

    Returns
    -------
    TensorVariable, shape (..., n)
        The solution. It is NaN if the program is infeasible or unbounded, so samplers reject it.

    Examples
    --------
    >>> iot.ops.linprog([-3, -2], A_ub=[[1, 1], [1, 0]], b_ub=[4, 3]).eval()
    array([3., 1.])
    """
    c = pt.as_tensor_variable(c)
    if c.ndim == 0:
        raise InputError("c must hold one cost for each variable.")
    blocks = []
    for kind, A, b in (("ub", A_ub, b_ub), ("eq", A_eq, b_eq)):
        if (A is None) != (b is None):
            raise InputError(f"Give both A_{kind} and b_{kind}, or neither.")
        if A is not None:
            A, b = (pt.as_tensor_variable(x).astype("float64") for x in (A, b))
            if A.ndim < 2 or b.ndim < 1:
                raise InputError(f"A_{kind} must be a matrix and b_{kind} a vector.")
            blocks.append((A, b if kind == "eq" else pt.full_like(b, -np.inf), b))
    if not blocks:
        blocks.append((pt.zeros((0, c.shape[-1])), pt.zeros(0), pt.zeros(0)))
    matrix, low, high = (
        pt.concat_with_broadcast(parts, axis=axis) if len(parts) > 1 else parts[0]
        for parts, axis in zip(zip(*blocks, strict=True), (-2, -1, -1), strict=True)
    )
    lower, upper = (bound + pt.zeros(c.shape[-1:]) for bound in _bounds(bounds))
    return LinearProgram().batched(c, matrix, low, high, lower, upper)[0]
