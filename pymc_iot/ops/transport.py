"""Exact and entropic optimal transport."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from pymc_iot.backend.kernel_op import KernelOp, SolverOp
from pymc_iot.kernels.common import TOTAL_TOLERANCE, Floats, embed, is_valid, occupied, submatrix
from pymc_iot.kernels.newton import TOLERANCE
from pymc_iot.kernels.simplex import exact_plan
from pymc_iot.kernels.sinkhorn import LARGEST_SCALING, entropic_plan, entropic_pullback
from pymc_iot.kernels.ties import SHRINK, untied

OPTIMAL = 1
"""POT's result code for a finished solve."""
_FEW_SOLVES = ContextVar("few_solves", default=False)


@contextmanager
def few_solves() -> Iterator[None]:
    """Leave easy entropic solves to NumPy: a few thousand take less time than compiling."""
    token = _FEW_SOLVES.set(True)
    try:
        yield
    finally:
        _FEW_SOLVES.reset(token)


class Emd(SolverOp):
    gufunc_signature = "(n),(m),(n,m)->(n,m),()"
    inputs: ClassVar = {"p": "float64", "q": "float64", "C": "float64"}
    kernel = exact_plan
    why_no_gradient = "the exact plan is piecewise constant in the cost, so its gradient is zero"

    def reference(self, p: Floats, q: Floats, cost: Floats) -> tuple[Floats, bool]:
        import ot

        if not is_valid(p, q, cost):
            return np.full(cost.shape, np.nan), True
        (rows, supply), (columns, demand) = occupied(p), occupied(q)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            plan, log = ot.emd(
                supply,
                demand,
                submatrix(untied(cost)[0], rows, columns),
                numItermax=10**8,
                log=True,
            )
        plan = embed(plan, rows, columns, cost.shape)
        # POT sees the scaled costs, in which a huge one can hide the differences among the rest.
        checked, failed = exact_plan(p, q, cost)
        excess = plan - checked / p.sum()
        excess = SHRINK * cost * np.where(np.abs(excess) > 1e-14, excess, 0)
        paid = np.abs(SHRINK * cost * (checked / p.sum())).sum()
        if log["result_code"] == OPTIMAL and excess.sum() <= 1e-14 * paid:
            return p.sum() * plan, False
        return checked, failed


@np.errstate(all="ignore")
def _by_scaling(p: Floats, q: Floats, cost: Floats, epsilon: float) -> Floats | None:
    """An easy problem's plan, with nothing to compile or import. None for any other."""
    total, flat = p.sum(), cost - cost.min(axis=0)
    usable = cost.shape == (p.size, q.size) and np.isfinite(cost).all()
    usable &= min(p.min(), q.min()) >= 0 and abs(q.sum() - total) < TOTAL_TOLERANCE * total
    if not (usable and 0 < epsilon < np.inf):
        return None
    gibbs = np.exp((flat.min(axis=1, keepdims=True) - flat) / epsilon)
    columns = q = q * (total / q.sum())
    for _ in range(100):
        for _ in range(10):
            rows = p / (gibbs @ columns)
            before, columns = columns, q / (rows @ gibbs)
        if not rows.max() * columns.max() / total < LARGEST_SCALING:
            return None
        if (np.abs(before - columns) <= TOLERANCE * columns).all():
            return rows[:, None] * gibbs * columns
    return None


class Sinkhorn(SolverOp):
    gufunc_signature = "(n),(m),(n,m),()->(n,m),()"
    inputs: ClassVar = Emd.inputs | {"epsilon": "float64"}
    kernel = entropic_plan

    def reference(self, p: Floats, q: Floats, cost: Floats, epsilon: float) -> tuple[Floats, bool]:
        import ot

        if not (is_valid(p, q, cost) and 0 < epsilon < np.inf):
            return np.full(cost.shape, np.nan), True
        (rows, supply), (columns, demand) = occupied(p), occupied(q)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            part = submatrix(cost, rows, columns)
            part -= part.min(axis=0)
            part -= part.min(axis=1, keepdims=True)
            plan, log = ot.sinkhorn(supply, demand, part, epsilon, stopThr=1e-14, log=True)
            errors = np.r_[plan.sum(axis=1) / supply, plan.sum(axis=0) / demand] - 1
        if np.abs(errors).max() < 1e-10 and log["u"].max() * log["v"].max() < LARGEST_SCALING:
            return p.sum() * embed(plan, rows, columns, cost.shape), False
        # POT stalled or underflowed, as it does for small epsilon; Newton's method does not.
        return entropic_plan(p, q, cost, epsilon)

    def fastest(self, *values: Any) -> Sequence[Any]:
        plan = _by_scaling(*values) if _FEW_SOLVES.get() else None
        return super().fastest(*values) if plan is None else (plan, False)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return SinkhornPullback()(*inputs[1:], outputs[0], cotangents[0].astype("float64"))

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False]] * 4


class SinkhornPullback(KernelOp):
    gufunc_signature = "(m),(n,m),(),(n,m),(n,m)->(n),(m),(n,m),()"
    inputs: ClassVar = dict.fromkeys(["q", "C", "epsilon", "plan", "cotangent"], "float64")
    output_dtypes = ("float64",) * 4
    kernel = entropic_pullback


def emd(p: Any, q: Any, C: Any) -> Variable:
    """The plan G with margins `p` and `q` that minimises ``sum(C * G)``.

    The plan is optimal up to rounding, at any scale of the costs and the totals. Where several
    are, the one that is cheapest under a fixed pattern is chosen, so the plan depends on the
    inputs alone. There is no gradient.

    Parameters
    ----------
    p : tensor_like, shape (..., n)
        Row sums: non-negative.
    q : tensor_like, shape (..., m)
        Column sums: non-negative, with the same total as `p`.
    C : tensor_like, shape (..., n, m)
        Finite costs. Forbid a cell with a large one.

    Returns
    -------
    TensorVariable, shape (..., n, m)
        The plan. It is NaN if the inputs are invalid or the solve fails, so samplers reject it.

    Examples
    --------
    >>> iot.ops.emd([0.5, 0.5], [0.25, 0.75], [[0, 1], [1, 0]]).eval()
    array([[0.25, 0.25],
           [0.  , 0.5 ]])
    """
    return Emd().batched(p, q, C)[0]


def sinkhorn(p: Any, q: Any, C: Any, epsilon: Any) -> Variable:
    """The plan ``G[i, j] = a[i] * exp(-C[i, j] / epsilon) * b[j]`` with margins `p` and `q`.

    Each margin is met to a relative error of 1e-10, or where rounding prevents that, to 1e-10 of
    the total. The gradient in all four arguments comes from the implicit function theorem, and
    costs one linear solve. It is zero for an entry of `p` or `q` that is zero.

    Parameters
    ----------
    p, q, C : tensor_like
        As for `emd`.
    epsilon : tensor_like, shape (...)
        The weight of the entropy, in the units of `C`: positive.

    Returns
    -------
    TensorVariable, shape (..., n, m)
        The plan. It is NaN if the inputs are invalid or the solve fails, so samplers reject it.

    References
    ----------
    M. Cuturi (2013), "Sinkhorn distances: lightspeed computation of optimal transport".

    Examples
    --------
    >>> iot.ops.sinkhorn([0.5, 0.5], [0.5, 0.5], [[0, 1], [1, 0]], 1.0).eval().round(3)
    array([[0.366, 0.134],
           [0.134, 0.366]])
    """
    return Sinkhorn().batched(p, q, C, epsilon)[0]
