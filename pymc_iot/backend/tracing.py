"""Follow a PyTensor graph with its data and shapes known, and record what is left on a tape.

Whatever needs only the data is computed here, once. Indexing, reshaping and joining move slot
numbers about, and cost nothing when the tape runs.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.extending import get_cython_function_address
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from scipy import LowLevelCallable
from scipy.special import cython_special

from pymc_iot.backend import interpreter as code
from pymc_iot.backend.evaluation import Program, inner_program, is_generator, run_node
from pymc_iot.backend.kernel_op import KernelOp, numba_type
from pymc_iot.backend.tape import CannotRecord, Moving, Tape

_REARRANGES = (
    *(DimShuffle, Reshape, SpecifyShape, JoinDims, SplitDims),
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor, extra_ops.Repeat),
    *(basic.Alloc, basic.Split, basic.ExtractDiag),
)
_UPDATES = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
_UNCHANGED = (basic.ScalarFromTensor, basic.TensorFromScalar, TypeCastingOp, DeepCopyOp)
_WIDE = ("float64", "int64")
_CHOOSING = ("Switch", "Second", "Identity", "Cast", "Maximum", "Minimum", "Sign")
_STEPS = {
    **{"Add": code.ADD, "Sub": code.SUBTRACT, "Mul": code.MULTIPLY, "TrueDiv": code.DIVIDE},
    **{"Exp": code.EXP, "Log": code.LOG, "Sqrt": code.SQRT, "Abs": code.ABS, "Pow": code.POWER},
    **{"LT": code.LESS, "LE": code.AT_MOST, "EQ": code.EQUAL, "Switch": code.SWITCH},
    **{"Maximum": code.MAXIMUM, "OR": code.MAXIMUM, "AND": code.MULTIPLY},
}
_SPECIAL = {"Sigmoid": "expit", "GammaLn": "gammaln", "log_expit": "log_expit"}
_SPECIAL |= {name: name.lower() for name in ("Log1p", "Expm1", "Psi", "Erf", "Erfc", "Erfcx")}
_IN_TERMS_OF_OTHERS: dict[str, Callable[..., Any]] = {
    "Identity": lambda f, x: x,
    "Neg": lambda f, x: f("Mul", x, -1.0),
    "Sqr": lambda f, x: f("Mul", x, x),
    "Reciprocal": lambda f, x: f("TrueDiv", 1.0, x),
    "Invert": lambda f, x: f("EQ", x, 0.0),
    "IsTrue": lambda f, x: f("NEQ", x, 0.0),
    "GT": lambda f, x, y: f("LT", y, x),
    "GE": lambda f, x, y: f("LE", y, x),
    "NEQ": lambda f, x, y: f("Invert", f("EQ", x, y)),
    "IsNan": lambda f, x: f("NEQ", x, x),
    "IsInf": lambda f, x: f("EQ", f("Abs", x), np.inf),
    "Sign": lambda f, x: f("Switch", f("IsNan", x), x, f("Sub", f("GT", x, 0.0), f("LT", x, 0.0))),
    "Minimum": lambda f, x, y: f("Neg", f("Maximum", f("Neg", x), f("Neg", y))),
    "Clip": lambda f, x, a, b: f("Switch", f("LT", x, a), a, f("Switch", f("GT", x, b), b, x)),
    "Softplus": lambda f, x: f("Neg", f("log_expit", f("Neg", x))),
}


@cache
def _special(name: str) -> int:
    """The address of SciPy's function from a float to a float."""
    for symbol in cython_special.__pyx_capi__:
        if symbol in (name, *(f"__pyx_fuse_{k}{name}" for k in range(4))):
            signature = LowLevelCallable.from_cython(cython_special, symbol).signature
            if signature == "double (double, int __pyx_skip_dispatch)":
                return get_cython_function_address(cython_special.__name__, symbol)
    raise CannotRecord(name)


def _scalar(tape: Tape, name: str, *values: Any) -> Any:
    if name in _IN_TERMS_OF_OTHERS:
        return _IN_TERMS_OF_OTHERS[name](partial(_scalar, tape), *values)
    if name in _SPECIAL:
        return tape.apply(code.SPECIAL, *values, address=_special(_SPECIAL[name]))
    if name == "Second":
        return Moving(np.broadcast_arrays(*map(tape.slots, values))[1])
    if name == "Switch" and not isinstance(values[0], Moving):
        return Moving(np.where(values[0], *map(tape.slots, values[1:])))
    if name not in _STEPS:
        raise CannotRecord(name)
    if name in ("Add", "Mul", "Maximum", "AND", "OR"):
        smallest_first = sorted(values, key=lambda x: math.prod(np.shape(x)))
        return reduce(partial(tape.apply, _STEPS[name]), smallest_first)
    return tape.apply(_STEPS[name], *values)


def _name(op: ScalarOp, node: Apply) -> str:
    """The operation's name, if floats give what its own types would."""
    name, before, after = type(op).__name__, node.inputs[0].dtype, node.outputs[0].dtype
    if name == "Cast" and after == "bool":
        return "IsTrue"
    if name == "Cast" and np.can_cast(before, after):
        return "Identity"
    bitwise = name in ("AND", "OR", "Invert")
    if (
        not type(op).__module__.startswith("pytensor.scalar.")
        or after.startswith(("complex", "uint"))
        or (bitwise and after != "bool")
    ):
        raise CannotRecord(f"{name} of {after}")
    return name


def _reduction(tape: Tape, node: Apply, x: np.ndarray) -> Moving:
    op, name = node.op, _name(node.op.scalar_op, node)
    axes = list(range(x.ndim) if op.axis is None else op.axis)
    kept = [n for k, n in enumerate(x.shape) if k not in axes]
    x = np.moveaxis(x, axes, range(len(kept), x.ndim))
    x = x.reshape(*kept, math.prod(x.shape[len(kept) :]))
    if name == "Add":
        return tape.along_last(code.SUM, x)
    if name not in ("Mul", "Maximum", "Minimum", "AND", "OR") or not x.shape[-1]:
        raise CannotRecord(f"reduction by {name}")
    if name in ("AND", "OR") and node.inputs[0].dtype != "bool":
        x = _scalar(tape, "IsTrue", Moving(x)).slots
    while half := x.shape[-1] // 2:
        joined = _scalar(tape, name, Moving(x[..., :half]), Moving(x[..., half : 2 * half]))
        x = np.concatenate([joined.slots, x[..., 2 * half :]], axis=-1)
    return Moving(x[..., 0])


def _updated(tape: Tape, op: Any, x: np.ndarray, y: np.ndarray, indices: list[Any]) -> Moving:
    """x with some entries set to y, or raised by it."""
    index = tuple(subtensor.unflatten_index_variables(indices, op.idx_list))
    cells = np.asarray(np.arange(x.size).reshape(x.shape)[index])
    cells, y, out = cells.ravel(), np.broadcast_to(y, cells.shape).ravel(), x.flatten()
    if op.set_instead_of_inc:
        out[cells] = y
    elif getattr(op, "ignore_duplicates", False):
        out[cells] = tape.apply(code.ADD, Moving(out[cells]), Moving(y)).slots
    else:
        order, counts = np.argsort(cells, kind="stable"), np.bincount(cells, minlength=x.size)
        for count in np.unique(counts[counts > 0]):
            alike = counts == count
            terms = y[order][alike[cells[order]]].reshape(-1, count)
            out[alike] = tape.along_last(code.SUM, np.column_stack([out[alike], terms])).slots
    return Moving(out.reshape(x.shape))


def _check_types(node: Apply) -> None:
    """Refuse a step that rounds, wraps or saturates where the tape's doubles would not."""
    op, dtype = getattr(node.op, "scalar_op", node.op), getattr(node.outputs[0], "dtype", "")
    if isinstance(op, _UPDATES):
        adds = not op.set_instead_of_inc
        exact = np.can_cast(node.inputs[1].dtype, dtype) and (dtype in _WIDE or not adds)
    elif isinstance(op, ScalarOp):
        name = type(op).__name__
        exact = dtype == "float64" or name in _CHOOSING or (dtype in _WIDE and name != "Pow")
        exact |= dtype == "bool" and name not in ("Add", "Sub")
    else:
        exact = dtype in _WIDE or not isinstance(op, Dot | extra_ops.CumOp)
    if not exact:
        raise CannotRecord(f"{op} of {dtype}")


def _batched(tape: Tape, node: Apply, values: list[Any]) -> list[Any]:
    depth, core = node.op.batch_ndim(node), node.op._create_dummy_core_node(node.inputs)
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in values))
    if not math.prod(batch):
        raise CannotRecord("an empty batch")

    def part(x: Any, index: tuple[int, ...]) -> Any:
        if isinstance(x, Moving):
            return Moving(part(x.slots, index))
        return np.asarray(np.broadcast_to(x, batch + x.shape[depth:])[index])

    results = [_step(tape, core, [part(x, index) for x in values]) for index in np.ndindex(batch)]
    stacks = [np.array([tape.slots(x) for x in parts]) for parts in zip(*results, strict=True)]
    return [Moving(x.reshape(batch + x.shape[1:])) for x in stacks]


def _step(tape: Tape, node: Apply, values: list[Any]) -> list[Any]:
    op, moving = node.op, [isinstance(x, Moving) for x in values]
    if any(map(is_generator, node.inputs)):
        raise CannotRecord("a random variable")
    if not any(moving):
        return run_node(node, values, None)
    if isinstance(op, Shape | Shape_i):
        return run_node(node, [values[0].slots], None)
    _check_types(node)
    if isinstance(op, _UNCHANGED):
        return values[:1]
    if isinstance(op, _REARRANGES) and not any(moving[1:]):
        return [Moving(np.asarray(x)) for x in run_node(node, [values[0].slots, *values[1:]], None)]
    if isinstance(op, Elemwise | ScalarOp) and len(node.outputs) == 1:
        return [_scalar(tape, _name(getattr(op, "scalar_op", op), node), *values)]
    if isinstance(op, CAReduce):
        return [_reduction(tape, node, values[0].slots)]
    if isinstance(op, basic.Join):
        return [Moving(np.concatenate([tape.slots(x) for x in values], op.axis))]
    if isinstance(op, basic.MakeVector):
        return [Moving(np.array([tape.slots(x) for x in values]))]
    if isinstance(op, _UPDATES) and not any(moving[2:]):
        return [_updated(tape, op, tape.slots(values[0]), tape.slots(values[1]), values[2:])]
    if isinstance(op, Dot):
        left, right = np.broadcast_arrays(tape.slots(values[0])[:, None], tape.slots(values[1]).T)
        pairs = np.stack([left, right], -1).reshape(*left.shape[:2], 2 * left.shape[2])
        return [tape.along_last(code.DOT, pairs)]
    if isinstance(op, extra_ops.CumOp) and op.mode == "add" and op.axis is not None:
        x = np.moveaxis(values[0].slots, op.axis, -1)
        terms = np.where(np.tri(x.shape[-1], dtype=bool), x[..., None, :], tape.slots(0.0))
        return [Moving(np.moveaxis(tape.along_last(code.SUM, terms).slots, -1, op.axis))]
    if isinstance(op, CheckAndRaise):
        for condition in values[1:]:
            if isinstance(condition, Moving) or not condition:
                tape.apply(code.REQUIRE, condition)
        return values[:1]
    if isinstance(op, KernelOp) and op.formula is not None:
        inputs = [x.type() for x in node.inputs]
        return trace(tape, Program(inputs, op.formula(pt, *inputs)), values)
    if isinstance(op, KernelOp) and type(op).kernel is not None:
        shapes = op.infer_shape(None, [np.shape(x) for x in values])
        return tape.call(type(op).kernel, tuple(map(numba_type, node.inputs)), values, shapes)
    if isinstance(op, Blockwise):
        return _batched(tape, node, values)
    if isinstance(op, OpFromGraph):
        return trace(tape, inner_program(op), values)
    raise CannotRecord(str(op))


def trace(tape: Tape, program: Program, values: Sequence[Any]) -> list[Any]:
    """The program's outputs, for inputs that are known or are the tape's own."""
    known = program.fixed | dict(zip(program.inputs, values, strict=True))
    with np.errstate(all="ignore"):
        for node in program.nodes:
            results = _step(tape, node, [known[x] for x in node.inputs])
            known.update(zip(node.outputs, results, strict=True))
    return [known[x] for x in program.outputs]
