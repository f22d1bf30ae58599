"""An Op with two bodies: a trusted library in `perform`, and a kernel under Numba."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import (
    default_hash_key_from_props,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor.blockwise import Blockwise

from pymc_iot.backend.linking import by_symbol
from pymc_iot.errors import InputError

FEWEST_FOR_KERNEL = 1000
"""Where NumPy can do its work, fewer values are not worth compiling a kernel for."""


def _dimensions(side: str) -> list[list[str]]:
    return [re.findall(r"\w+", group) for group in re.findall(r"\((.*?)\)", side)]


class KernelOp(Op):
    """Subclasses give a signature, the types, a kernel and, optionally, a reference."""

    __props__: tuple[str, ...] = ()
    gufunc_signature: ClassVar[str]
    inputs: ClassVar[dict[str, str]]
    """The name and dtype of each input."""
    output_dtypes: ClassVar[tuple[str, ...]]
    kernel: ClassVar[Any] = None
    broadcasts: ClassVar[bool] = False
    """Whether `reference` and `fastest` take leading axes themselves."""
    formula: ClassVar[Any] = None
    """The outputs as ``formula(numpy or pytensor.tensor, *inputs)``, if they are that simple. A
    tape records it, since compiling the kernel would take longer than it saves."""

    def reference(self, *values: Any) -> Sequence[Any]:
        return type(self).kernel(*values)

    def fastest(self, *values: Any) -> Sequence[Any]:
        """Call the kernel from Python, on values that `prepared` has seen."""
        return (type(self).kernel or self.reference)(*values)

    @staticmethod
    def prepared(values: Iterable[Any]) -> list[Any]:
        """Give every value the one layout that the kernels are compiled for."""
        return [np.require(x, None, ["C", "W"]) if np.ndim(x) else x[()] for x in values]

    def batched(self, *inputs: Any) -> list[Variable]:
        """Apply the Op, broadcasting over any leading dimensions."""
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        cores = _dimensions(self.gufunc_signature.split("->")[0])
        for name, tensor, core in zip(self.inputs, tensors, cores, strict=True):
            if tensor.ndim < len(core):
                raise InputError(f"{name} needs {len(core)} dimension(s), but has {tensor.ndim}.")
        tensors = [x.astype(t) for x, t in zip(tensors, self.inputs.values(), strict=True)]
        plain = all(x.ndim == len(core) for x, core in zip(tensors, cores, strict=True))
        return (self if plain else Blockwise(self))(*tensors, return_list=True)

    def make_node(self, *inputs: Variable) -> Apply:
        takes, gives = map(_dimensions, self.gufunc_signature.split("->"))
        known: dict[str, tuple[int, str]] = {}
        for name, tensor, core in zip(self.inputs, inputs, takes, strict=True):
            for dimension, length in zip(core, tensor.type.shape, strict=True):
                if length is not None and known.setdefault(dimension, (length, name))[0] != length:
                    raise InputError(
                        f"{name} has shape {tensor.type.shape}, which does not match the length "
                        f"{known[dimension][0]} of {known[dimension][1]}."
                    )
        outputs = [
            pt.tensor(dtype=dtype, shape=[known.get(d, (None,))[0] for d in core])
            for dtype, core in zip(self.output_dtypes, gives, strict=True)
        ]
        return Apply(self, list(inputs), outputs)

    def infer_shape(self, node: Apply | None, shapes: Any) -> list[tuple[Variable, ...]]:
        takes, gives = map(_dimensions, self.gufunc_signature.split("->"))
        lengths = {
            dimension: length
            for core, shape in zip(takes, shapes, strict=True)
            for dimension, length in zip(core, shape, strict=True)
        }
        return [tuple(lengths[dimension] for dimension in core) for core in gives]

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        results = self.reference(*self.prepared(map(np.asarray, inputs)))
        for cell, result, dtype in zip(storage, results, self.output_dtypes, strict=True):
            cell[0] = np.asarray(result, dtype)


class SolverOp(KernelOp):
    """Outputs a solution, which is NaN if the solve failed, and whether it did."""

    output_dtypes = ("float64", "bool")
    why_no_gradient: ClassVar[str | None] = None

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        from pytensor.gradient import grad_undefined

        return [grad_undefined(self, i, x, self.why_no_gradient) for i, x in enumerate(inputs)]


def solves(outputs: Iterable[Variable]) -> list[tuple[SolverOp, Apply]]:
    """Every solve that the outputs depend on."""
    nodes = dict.fromkeys(x.owner for x in ancestors(outputs) if x.owner is not None)
    cores = ((getattr(node.op, "core_op", node.op), node) for node in nodes)
    return [(op, node) for op, node in cores if isinstance(op, SolverOp)]


def failed_solves(outputs: Iterable[Variable]) -> Variable:
    """How many solves failed in computing the outputs."""
    flags = [node.outputs[1].astype("float64").sum() for _, node in solves(outputs)]
    return pt.add(*flags) if len(flags) > 1 else flags[0] if flags else pt.constant(np.float64(0))


def numba_type(variable: Variable) -> Any:
    """As the kernels take it."""
    scalar = numba.from_dtype(np.dtype(variable.dtype))
    return numba.types.Array(scalar, variable.ndim, "C") if variable.ndim else scalar


@register_funcify_and_cache_key(KernelOp)
def _numba_body(op: KernelOp, node: Apply, **_: Any) -> tuple[Any, str | None]:
    names = ", ".join(op.inputs)
    arguments = "".join(
        f"np.ascontiguousarray({name}), " if x.ndim else f"np.asarray({name}).item(), "
        for name, x in zip(op.inputs, node.inputs, strict=True)
    )
    results = [f"r{k}" for k in range(len(node.outputs))]
    returned = ", ".join(
        r if x.ndim else f"np.asarray({r})" for r, x in zip(results, node.outputs, strict=True)
    )
    scope: dict[str, Any] = {"np": np, "objmode": numba.objmode, "op": op}
    if type(op).kernel is None:
        scope |= {f"t{k}": numba_type(x) for k, x in enumerate(node.outputs)}
        types = ", ".join(f"r{k}=t{k}" for k in range(len(results)))
        call = f"with objmode({types}):\n        {', '.join(results)}, = op.reference(*arguments)"
    else:
        scope["kernel"], symbol = by_symbol(type(op).kernel, tuple(map(numba_type, node.inputs)))
        call = f"{', '.join(results)}, = kernel(arguments)"
    source = f"def body({names}):\n    arguments = ({arguments})\n    {call}\n    return {returned}"
    body = numba_njit(compile_numba_function_src(source, "body", scope))
    if type(op).kernel is None:
        # Code that calls back into Python fails when another process loads it from the cache.
        return body, None
    return body, default_hash_key_from_props(op, symbol=symbol, source=source)
