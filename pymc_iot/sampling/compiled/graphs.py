"""Cut a graph into the parts that change at different rates."""

from collections.abc import Callable, Sequence
from typing import Any

from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.type import TensorType

from pymc_iot.ops.fixed import Fixed

DATA = -1
LARGEST_BUILT_IN = 8
"""Constants larger than this count as data; shapes and the like stay in the compiled code."""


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


def _last(outputs: Sequence[Variable], wanted: Callable[[Variable], bool]) -> list[Variable]:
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
    lifted = _last(outputs, lambda x: sources[x] == {DATA})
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
    own = _last(outputs, lambda x: len(sources[x] - {DATA}) == 1)
    stages = [[x for x in own if k in sources[x]] for k in range(len(inputs))]
    stand_ins = {x: x.type.clone(dtype="float64")() for stage in stages for x in stage}
    joint = clone_replace(list(outputs), [(x, y.astype(x.dtype)) for x, y in stand_ins.items()])
    return stages, list(stand_ins.values()), joint
