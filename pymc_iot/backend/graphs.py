"""Cut a graph into the parts that change at different rates."""

from collections.abc import Callable, Sequence
from typing import Any

from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.special import Softmax
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.type import TensorType

from pymc_iot.backend.fixed import Fixed

DATA = -1
LARGEST_BUILT_IN = 8
"""Constants larger than this count as data; shapes and the like stay in the compiled code."""
_EXPONENTIALS = (scalar.Exp, scalar.Expm1, scalar.Sigmoid, scalar.Erf, scalar.Erfc, Softmax)
_LOGARITHMS = (scalar.Log, scalar.Log1p)
_SINKS = (*_LOGARITHMS, scalar.TrueDiv)
_ARITHMETIC = (Elemwise, DimShuffle, CAReduce, Subtensor, ViewOp, Join, MakeVector, Softmax)


def _is_data(variable: Variable) -> bool:
    if not isinstance(variable.type, TensorType):
        return False
    if isinstance(variable, Constant):
        return variable.data.size > LARGEST_BUILT_IN and variable.dtype != "bool"
    return isinstance(variable, SharedVariable)


def _sources(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> dict[Variable, set[int]]:
    """For each variable, the positions of the inputs that it depends on, and DATA."""
    sources = {x: {DATA} if _is_data(x) else set() for x in ancestors(outputs, blockers=inputs)}
    sources |= {x: {k} for k, x in enumerate(inputs)}
    for node in toposort(outputs, blockers=inputs):
        used = set().union(*(sources[x] for x in node.inputs))
        sources |= dict.fromkeys(node.outputs, {DATA} if isinstance(node.op, Fixed) else used)
    return sources


def _is_one_of(node: Apply, kinds: tuple[type, ...]) -> bool:
    return isinstance(getattr(node.op, "scalar_op", node.op), kinds)


def _fragile(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> set[Variable]:
    """What lies between an exponential and a logarithm or a division, as in ``log(1 + exp(x))``.

    PyTensor rewrites such a formula so that it cannot overflow, but only if it sees all of it.
    """
    nodes = [x for x in toposort(outputs, blockers=inputs) if isinstance(x.op, _ARITHMETIC)]
    raised: set[Variable] = set()
    lowered: set[Variable] = set()
    for node in nodes:
        is_carried = not raised.isdisjoint(node.inputs) and not _is_one_of(node, _LOGARITHMS)
        if is_carried or _is_one_of(node, _EXPONENTIALS):
            raised.update(node.outputs)
    for node in reversed(nodes):
        if _is_one_of(node, _SINKS) or not lowered.isdisjoint(node.outputs):
            lowered.update(node.inputs)
    return raised & lowered


def stable(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> list[Variable]:
    """The same, with each step taken once and each fragile formula rewritten as PyMC would.

    The rest is left alone, since rewriting is slow and can spoil a graph for batches of draws.
    So is all that leads up to `inputs`.
    """
    outputs = list(outputs) if inputs else merged(outputs)
    fragile, nodes = _fragile(inputs, outputs), list(toposort(outputs, blockers=inputs))
    ends = [x.out for x in nodes if _is_one_of(x, _SINKS) and not fragile.isdisjoint(x.inputs)]
    if not ends:
        return outputs
    formulas = []
    stand_ins: dict[Variable, Variable] = {}
    for end in ends:
        leaves = nearest(end.owner.inputs, lambda x: x not in fragile)
        leaves = [x for x in leaves if not _is_number(x)]
        stand_ins |= {x: x.type() for x in leaves if x not in stand_ins}
        formulas.append(clone_replace(end, {x: stand_ins[x] for x in leaves}))
    rewrites = "canonicalize", "stabilize", "local_log_sum_exp"
    rewritten = dict(zip(ends, rewrite_graph(formulas, rewrites), strict=True))
    new: dict[Variable, Variable] = {}
    for node in nodes:
        if (formula := rewritten.get(node.outputs[0])) is not None:
            known = {y: new.get(x, x) for x, y in stand_ins.items()}
            new[node.out] = graph_replace(formula, known, strict=False)
        elif any(x in new for x in node.inputs):
            moved = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            new.update(zip(node.outputs, moved.outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def _is_number(variable: Variable) -> bool:
    while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and variable.data.size == 1


def nearest(outputs: Sequence[Variable], wanted: Callable[[Variable], bool]) -> list[Variable]:
    """The wanted tensors that are nearest to the outputs."""
    found, seen, stack = [], set(), list(outputs)
    while stack:
        variable = stack.pop()
        if variable not in seen:
            seen.add(variable)
            if isinstance(variable.type, TensorType) and wanted(variable):
                found.append(variable)
            elif variable.owner is not None:
                stack.extend(variable.owner.inputs)
    return found


def merged(outputs: Sequence[Variable]) -> list[Variable]:
    """The same, with each step taken once.

    PyMC copies a graph for each term of a log-density. PyTensor would merge the copies, but not
    once their data have become separate inputs.
    """
    same: dict[Variable, Variable] = {}
    steps: dict[Any, Apply] = {}
    for node in toposort(outputs):
        inputs = [same.get(x, x) for x in node.inputs]
        if (key := (node.op, *inputs)) not in steps:
            steps[key] = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        same.update(zip(node.outputs, steps[key].outputs, strict=True))
    return [same.get(x, x) for x in outputs]


def lift_data(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable], list[Variable]]:
    """Turn all that depends on data alone into further inputs.

    Returns those expressions, the inputs that stand for them, and the outputs in their terms.
    """
    sources = _sources(inputs, outputs)
    fragile = _fragile(inputs, outputs)
    lifted = nearest(outputs, lambda x: sources[x] == {DATA} and x not in fragile)
    stand_ins = [
        x.type.clone(shape=[1 if n == 1 else None for n in x.type.shape])()
        if x.dtype == "float64"  # Whole numbers may be a shape, whose length must stay known.
        else x.type()
        for x in lifted
    ]
    replacements = list(zip(lifted, stand_ins, strict=True))
    return lifted, stand_ins, clone_replace(list(outputs), replacements, rebuild_strict=False)


def split_by_input(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> tuple[list[list[Variable]], list[Variable], list[Variable]]:
    """Separate the work that needs only one input, which can be kept while the others move.

    Returns each input's own results, float inputs that stand for them all, and the outputs.
    """
    sources = _sources(inputs, outputs)
    fragile = _fragile(inputs, outputs)
    own = nearest(outputs, lambda x: len(sources[x] - {DATA}) == 1 and x not in fragile)
    stages = [[x for x in own if k in sources[x]] for k in range(len(inputs))]
    stand_ins = {x: x.type.clone(dtype="float64")() for stage in stages for x in stage}
    joint = clone_replace(list(outputs), [(x, y.astype(x.dtype)) for x, y in stand_ins.items()])
    return stages, list(stand_ins.values()), joint
