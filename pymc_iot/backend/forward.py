"""Independent draws from any graph of PyMC distributions, mostly without compiling it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_iot.backend.batches import Values, evaluate_batches
from pymc_iot.backend.evaluation import evaluate, inner_program, is_generator, run_node


def _takes_batches(op: RandomVariable, varying: bool) -> bool:
    """Whether the Op can be trusted with a leading axis of draws, as a user's function cannot."""
    home = op.rng_fn.__module__
    if home.startswith("pytensor."):
        return op.name not in ("choice_without_replacement", "permutation")
    if home == "pymc.distributions.multivariate":
        return not varying
    return home in ("pymc.distributions.continuous", "pymc.distributions.discrete")


def _batches(
    variables: Sequence[Variable], fixed: Values, drawn: Values, count: int, threads: int
) -> Iterator[tuple[int, Values, Values]]:
    """For a batch of draws at a time: how many, the values that they share, and the others."""
    varying = [x for x in variables if drawn.keys() & set(ancestors([x], [*fixed, *drawn]))]
    steady = [x for x in variables if x not in varying]
    shared = dict(zip(steady, evaluate(steady, fixed), strict=True))
    if not varying:
        yield count, shared, {}
        return
    for batch in evaluate_batches(varying, drawn, fixed, threads):
        own = dict(zip(varying, batch, strict=True))
        # A shape can be computed from a draw, and yet be the same for all.
        alike = {x: v[0, ...] for x, v in own.items() if v.dtype.kind == "i" and (v == v[0]).all()}
        yield len(batch[0]), shared | alike, {x: v for x, v in own.items() if x not in alike}


def _draw_node(
    node: Apply, shared: Values, own: Values, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Draws of each of the node's outputs that is not a generator."""
    op, wanted = node.op, [k for k, x in enumerate(node.outputs) if not is_generator(x)]
    shared = shared | dict.fromkeys(filter(is_generator, node.inputs), rng)
    if isinstance(op, OpFromGraph):
        inner = inner_program(op)
        pairs = list(zip(inner.inputs, node.inputs, strict=True))
        fixed, drawn = ({x: known[y] for x, y in pairs if y in known} for known in (shared, own))
        return _draw([inner.outputs[k] for k in wanted], fixed, drawn, count, rng)
    if (
        isinstance(op, RandomVariable)
        and _takes_batches(op, bool(own))
        and node.inputs[1] in shared
    ):
        _, size, *parameters = ((shared | own)[x] for x in node.inputs)
        if size is None:
            cores = zip(node.inputs[2:], parameters, op.ndims_params, strict=True)
            shapes = (np.shape(v)[int(x in own) : np.ndim(v) - core] for x, v, core in cores)
            size = np.broadcast_shapes(*shapes)
        return [np.asarray(op.rng_fn(rng, *parameters, (count, *size)), node.outputs[1].dtype)]
    rows = [
        run_node(node, [own[x][i, ...] if x in own else shared[x] for x in node.inputs], rng)
        for i in range(count)
    ]
    return [np.array([row[k] for row in rows]) for k in wanted]


def _draw(
    outputs: Sequence[Variable],
    fixed: Values,
    drawn: Values,
    count: int,
    rng: np.random.Generator,
    threads: int = 1,
) -> list[np.ndarray]:
    drawn = dict(drawn)
    for node in toposort(outputs, blockers=[*fixed, *drawn]):
        if any(map(is_generator, node.inputs)):
            inputs = list(dict.fromkeys(x for x in node.inputs if not is_generator(x)))
            parts = [
                _draw_node(node, shared, own, length, rng)
                for length, shared, own in _batches(inputs, fixed, drawn, count, threads)
            ]
            results = (x for x in node.outputs if not is_generator(x))
            joined = zip(results, map(np.concatenate, zip(*parts, strict=True)), strict=True)
            drawn |= {x: values for x, values in joined if x not in fixed}
    derived = list(dict.fromkeys(x for x in outputs if x not in drawn))
    parts = [
        [
            own[x] if x in own else np.broadcast_to(shared[x], (n, *np.shape(shared[x])))
            for x in derived
        ]
        for n, shared, own in _batches(derived, fixed, drawn, count, threads)
    ]
    drawn |= zip(derived, map(np.concatenate, zip(*parts, strict=True)), strict=True)
    return [drawn[x] for x in outputs]


def draw_forward(
    outputs: Sequence[Variable],
    count: int,
    rng: np.random.Generator,
    given: Mapping[Variable, Any] | None = None,
    drawn: Values | None = None,
    threads: int = 1,
) -> list[np.ndarray]:
    """`count` joint draws of the outputs, along a leading axis. They depend on `rng` alone.

    `given` holds variables at one value each, and `drawn` at one for each draw. An improper prior
    raises NotImplementedError.
    """
    fixed = {x: np.asarray(value, x.dtype) for x, value in (given or {}).items()}
    with np.errstate(all="ignore"):
        return _draw(outputs, fixed, drawn or {}, count, rng, threads)
