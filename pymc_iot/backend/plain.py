"""Plain loops for the two steps whose general forms take a quarter of a model's compilation.

PyTensor's sum over a table sorts its strides, and its split formats a message. Numba takes ten
seconds over that sorting and formatting, which no model needs.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.scalar import AND, OR, Add
from pytensor.tensor.basic import Split
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.type import TensorType

PLAIN_LOOPS = "pymc_iot_plain_loops"
"""The rewrite's name. It is applied only where it is asked for."""
_REDUCTIONS = {
    (Add, "float64", "float64"): (0.0, "+"),
    (Add, "bool", "int64"): (0, "+"),
    (AND, "bool", "bool"): (True, "&"),
    (OR, "bool", "bool"): (False, "|"),
}


class Plain(Op):
    """Runs `source`, which defines ``plain``. It replaces a step once the rewrites are over."""

    __props__ = ("source", "types")

    def __init__(self, source: str, types: tuple[Any, ...]) -> None:
        self.source, self.types = source, types

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [kind() for kind in self.types])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        raise NotImplementedError("This step runs only under Numba.")


@register_funcify_and_cache_key(Plain)
def _numba_body(op: Plain, **_: Any) -> Any:
    return numba_njit(compile_numba_function_src(op.source, "plain", {"np": np})), sha256(
        op.source.encode()
    ).hexdigest()


def _reduction(node: Apply) -> list[str] | None:
    op, x, out = node.op, node.inputs[0], node.outputs[0]
    if type(op).__name__ == "ScalarCAReduce":  # The same, wrapped to give a bare number.
        op = next(n.op for n in op.fgraph.apply_nodes if isinstance(n.op, CAReduce))
    if not isinstance(op, CAReduce) or len(node.inputs) != 1 or getattr(x.type, "ndim", 0) < 2:
        return None
    if not (rule := _REDUCTIONS.get((type(op.scalar_op), x.dtype, out.dtype))):
        return None
    first, join = rule
    axes = list(range(x.ndim))
    kept = [k for k in axes if op.axis is not None and k not in op.axis]
    target = f"out[{', '.join(f'i{k}' for k in kept)}]" if kept else "out"

    def loops(order: list[int]) -> list[str]:
        lines = [f"{'    ' * (d + 1)}for i{k} in range(x.shape[{k}]):" for d, k in enumerate(order)]
        term, indent = f"x[{', '.join(f'i{k}' for k in axes)}]", "    " * x.ndim
        if order[-1] in kept:
            return [*lines, f"{indent}    {target} {join}= {term}"]
        inner = [lines[-1], f"{indent}    total {join}= {term}"]
        return [*lines[:-1], f"{indent}total = {first}", *inner, f"{indent}{target} {join}= total"]

    shape = "".join(f"x.shape[{k}], " for k in kept)
    return [
        f"out = np.full(({shape}), {first})" if kept else f"out = {first}",
        f"if abs(x.strides[0]) >= abs(x.strides[{x.ndim - 1}]):",
        *loops(axes),
        "else:",
        *loops(axes[::-1]),
        "return np.asarray(out)" if isinstance(out.type, TensorType) else "return out",
    ]


def _split(node: Apply) -> list[str] | None:
    if not isinstance(node.op, Split) or len(node.inputs) != 2:
        return None
    axis, parts = node.op.axis % node.inputs[0].ndim, range(len(node.outputs))
    negative = " or ".join(f"sizes[{k}] < 0" for k in parts)
    return [
        "e0 = 0",
        *(f"e{k + 1} = e{k} + sizes[{k}]" for k in parts),
        f"if len(sizes) != {len(parts)} or {negative} or e{len(parts)} != x.shape[{axis}]:",
        "    raise ValueError('The sizes of the parts do not add up to the whole.')",
        "return " + ", ".join(f"x[{':, ' * axis}e{k}:e{k + 1}].copy()" for k in parts),
    ]


@graph_rewriter
def _use_plain_loops(graph: Any) -> None:
    for node in graph.toposort():
        if node.inputs and (lines := _reduction(node) or _split(node)):
            header = f"def plain({', '.join(['x', 'sizes'][: len(node.inputs)])}):"
            op = Plain("\n    ".join([header, *lines]), tuple(x.type for x in node.outputs))
            outputs = op(*node.inputs, return_list=True)
            graph.replace_all(zip(node.outputs, outputs, strict=True), reason=PLAIN_LOOPS)


optdb.register(PLAIN_LOOPS, _use_plain_loops, position=200, overwrite_existing=True)
