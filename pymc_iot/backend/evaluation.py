"""Evaluate PyTensor graphs with NumPy, without compiling them.

Compiling takes seconds, which pays inside a sampler. For a graph that runs once over a batch of
draws, NumPy is as fast and starts at once.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.conditional.op import IfElse
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.scalar.basic import Second
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import IncSubtensor, unflatten_index_variables

from pymc_iot.backend.caching import safe_caches
from pymc_iot.backend.kernel_op import KernelOp


def is_generator(variable: Variable) -> bool:
    return isinstance(variable.type, RandomType)


def is_known(variable: Variable) -> bool:
    """Whether it depends on data alone."""
    roots = (x for x in ancestors([variable]) if x.owner is None)
    return all(isinstance(x, Constant | SharedVariable) and not is_generator(x) for x in roots)


def shape_of(variable: Variable) -> tuple[int, ...]:
    """Found without drawing the variable, whose prior may be improper."""
    (shape,) = constant_fold([variable.shape], raise_not_constant=False)
    return tuple(map(int, evaluate([pt.as_tensor(shape)], rng=np.random.default_rng(0))[0]))


@lru_cache(maxsize=16)
def _compiled(node: Apply) -> Any:
    """One step on its own, for an Op that NumPy cannot run, such as a loop."""
    inputs = [x.type() for x in node.inputs]
    with warnings.catch_warnings(action="ignore"), safe_caches():
        return pytensor.function(
            inputs, node.clone_with_new_inputs(inputs).outputs, on_unused_input="ignore"
        )


def _each_draw(values: np.ndarray, batch: tuple[int, ...]) -> Any:
    """The values for each position in the batch, in the layout that the kernels take."""
    count, shape = math.prod(batch), values.shape[len(batch) :]
    if values.size == math.prod(shape):
        return KernelOp.prepared([values[(0,) * len(batch) + (...,)]]) * count
    return KernelOp.prepared([np.broadcast_to(values, batch + shape).reshape(count, *shape)])[0]


def _raise_slices(op: IncSubtensor, values: list[Any], batch: tuple[int, ...]) -> np.ndarray:
    """Set or raise the same slice in every member of a batch."""
    (x, y, *indices), depth = values, len(batch)
    out = np.array(np.broadcast_to(x, batch + x.shape[depth:]))
    index = unflatten_index_variables([k.item() for k in indices], op.idx_list)
    part = out[(*[slice(None)] * depth, *index, ...)]
    y = np.expand_dims(y, tuple(range(depth, depth + part.ndim - y.ndim)))
    part[...] = y if op.set_instead_of_inc else part + y
    return out


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, as one product of matrices where the batch shares one side."""
    if left.shape[-1] == 1:  # NumPy would not use BLAS.
        return left * right
    if math.prod(right.shape[:-2]) == 1 and right.size:
        rows = left.reshape(-1, left.shape[-1]) @ right.reshape(right.shape[-2:])
        return rows.reshape(*left.shape[:-1], right.shape[-1])
    return left @ right


def _run_blockwise(node: Apply, values: list[Any], rng: Any) -> list[Any]:
    depth = node.op.batch_ndim(node)
    if isinstance(node.op.core_op, KernelOp) and node.op.core_op.broadcasts:
        return list(node.op.core_op.fastest(*KernelOp.prepared(values)))
    if isinstance(node.op.core_op, Dot):
        return [_product(*values)]
    if isinstance(node.op.core_op, ViewOp):
        return values
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in values))
    if isinstance(node.op.core_op, IncSubtensor) and all(x.size == 1 for x in values[2:]):
        return [_raise_slices(node.op.core_op, values, batch)]
    if isinstance(node.op.core_op, Reshape) and all(batch):
        shape = values[1][(0,) * depth]
        if (values[1] == shape).all():
            found = values[0].reshape(*values[0].shape[:depth], *shape)
            return [np.broadcast_to(found, batch + found.shape[depth:])]
    if isinstance(node.op.core_op, OpFromGraph) and rng is None:
        # PyTensor leaves such Ops, like logsumexp, to a loop over the batch.
        inner = inner_program(node.op.core_op)
        inputs = {x: y.type() for x, y in zip(inner.inputs, node.inputs, strict=True)}
        outputs = vectorize_graph(inner.outputs, inputs)
        whole = evaluate(outputs, dict(zip(inputs.values(), values, strict=True)))
        if all(np.ndim(x) == y.ndim for x, y in zip(whole, node.outputs, strict=True)):
            return [np.broadcast_to(x, batch + x.shape[depth:]) for x in whole]
    if isinstance(op := node.op.core_op, KernelOp) and all(batch):
        rows = [_each_draw(x, batch) for x in values]
        whole = []
        for k, results in enumerate(map(op.fastest, *rows)):
            whole = whole or [
                np.empty((len(rows[0]), *np.shape(x)), np.asarray(x).dtype) for x in results
            ]
            for array, result in zip(whole, results, strict=True):
                array[k] = result
        return [x.reshape(batch + x.shape[1:]) for x in whole]
    core = node.op._create_dummy_core_node(node.inputs)
    values = [np.broadcast_to(x, batch + x.shape[depth:]) for x in values]
    results = [
        run_node(core, [x[(*index, ...)] for x in values], rng) for index in np.ndindex(batch)
    ]
    return [np.reshape(parts, batch + np.shape(parts[0])) for parts in zip(*results, strict=True)]


@lru_cache(maxsize=64)
def inner_program(op: OpFromGraph) -> "Program":
    graph = op.fgraph.unfreeze()
    return Program(graph.inputs, graph.outputs)


def _performed(node: Apply, values: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, values, storage)
    except (NotImplementedError, MethodNotDefined):
        return _compiled(node)(*values)
    return [cell[0] for cell in storage]


def run_node(node: Apply, values: list[Any], rng: Any) -> list[Any]:
    op = node.op
    # Most steps are of these kinds, and on small arrays the tests below would take as long.
    if type(op) is DimShuffle or (type(op) is Elemwise and type(op.scalar_op) is not Second):
        return _performed(node, values)
    if isinstance(op, KernelOp):
        return [np.asarray(x) for x in op.fastest(*op.prepared(values))]
    if isinstance(op, Blockwise):
        return _run_blockwise(node, values, rng)
    if isinstance(op, OpFromGraph):
        return inner_program(op)(*values, rng=rng)
    if isinstance(op, CAReduce) and node.inputs[0].ndim == 0:  # NumPy refuses axis 0 of a scalar.
        return [np.asarray(values[0], node.outputs[0].dtype)]
    if isinstance(getattr(op, "scalar_op", None), Second):  # PyTensor would loop in Python.
        return [np.broadcast_arrays(*values)[1].copy()]
    if isinstance(op, IfElse):
        return values[1:][: op.n_outs] if values[0] else values[1 + op.n_outs :]
    if isinstance(op, RandomVariable) and rng is not None:
        _, size, *parameters = values
        draw = op.rng_fn(rng, *parameters, None if size is None else tuple(size))
        return [rng, np.asarray(draw, op.dtype)]
    if rng is not None and any(map(is_generator, node.inputs)):
        values = [
            np.random.default_rng(rng.integers(2**63, size=2)) if is_generator(x) else value
            for x, value in zip(node.inputs, values, strict=True)
        ]
        return _compiled(node)(*values)
    if isinstance(op, Scan):
        return _compiled(node)(*values)
    return _performed(node, values)


class Program:
    """The steps from `inputs` to `outputs`. Random variables draw from the generator given.

    `held` cuts the graph at further variables, which have one value in every call.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        held: Mapping[Variable, Any] | None = None,
    ) -> None:
        self.inputs, self.outputs, held = list(inputs), list(outputs), dict(held or {})
        cuts = [*self.inputs, *held]
        self.nodes = list(toposort(self.outputs, blockers=cuts))
        self.fixed = {
            x: x.data if isinstance(x, Constant) else x.get_value(borrow=True)
            for x in ancestors(self.outputs, blockers=cuts)
            if isinstance(x, Constant | SharedVariable)
        } | held
        last_use = {x: node for node in self.nodes for x in node.inputs}
        self.spent: dict[Apply, list[Variable]] = {node: [] for node in self.nodes}
        for variable in last_use.keys() - set(self.outputs):
            self.spent[last_use[variable]].append(variable)

    def fold(self) -> "Program":
        """Take the steps that need no input now, for a program that will run many times."""
        moving = []
        with np.errstate(all="ignore"):
            for node in self.nodes:
                if all(x in self.fixed and not is_generator(x) for x in node.inputs):
                    results = run_node(node, [self.fixed[x] for x in node.inputs], None)
                    self.fixed |= zip(node.outputs, results, strict=True)
                else:
                    moving.append(node)
        self.nodes = moving
        return self

    def __call__(
        self,
        *values: Any,
        rng: np.random.Generator | None = None,
        sizes: dict[Variable, int] | None = None,
    ) -> list[Any]:
        """The outputs. `sizes` is filled with the size of each array made on the way."""
        known = self.fixed | dict(zip(self.inputs, values, strict=True))
        with np.errstate(all="ignore"):
            for node in self.nodes:
                results = run_node(node, [known[x] for x in node.inputs], rng)
                for variable, result in zip(node.outputs, results, strict=True):
                    known.setdefault(variable, result)
                    if sizes is not None:
                        sizes[variable] = getattr(result, "size", 1)
                for variable in self.spent[node]:
                    del known[variable]
        return [known[x] for x in self.outputs]


def evaluate(
    outputs: Sequence[Variable],
    given: Mapping[Variable, Any] | None = None,
    rng: np.random.Generator | None = None,
) -> list[Any]:
    """The values of `outputs`, with the graph cut at the variables in `given`."""
    return Program(list(given or {}), outputs)(*(given or {}).values(), rng=rng)
