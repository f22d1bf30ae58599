"""Evaluate a graph for many draws, a batch at a time."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort

from pymc_iot.backend.evaluation import Program
from pymc_iot.backend.graphs import nearest
from pymc_iot.backend.kernel_op import KernelOp

BATCH_VALUES = 2_000_000
"""The size that a batch's largest array is kept near."""
TABLE_VALUES = 2000
"""An array with more values for each draw counts as a table."""
CACHED_VALUES = 250_000
"""The size that a few draws' tables are kept near, so that they stay in the processor's cache."""
STAGED_DRAWS = 250
"""The draws in a batch if the graph runs in stages, and the fewest wanted if it does not."""

type Values = dict[Variable, Any]


class _Vectorised:
    """A graph with a leading axis of draws, and its outputs for the first draw.

    Often a few steps make tables and sum them, and hundreds more work on vectors. The tables are
    fastest a few draws at a time, and the vectors hundreds at a time. So such a graph runs in three
    stages: up to the tables, through them, and on from their sums.
    """

    def __init__(self, outputs: Sequence[Variable], draws: Values, fixed: Values) -> None:
        inputs = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in draws}
        inputs |= {x: x.type() for x in fixed}
        plain = [*outputs, *(x for node in toposort(outputs, inputs) for x in node.outputs)]
        batched = vectorize_graph(plain, inputs) if inputs else plain
        self.outputs = batched[: len(outputs)]
        self.draws = {inputs[x]: values for x, values in draws.items()}
        held = {inputs[x]: value for x, value in fixed.items()}
        whole = Program(list(self.draws), self.outputs, held).fold()
        sizes: dict[Variable, int] = {}
        self.first = whole(*(x[:1] for x in draws.values()), sizes=sizes)
        largest = max([1, *sizes.values()])
        in_cache = max(STAGED_DRAWS, CACHED_VALUES // largest)
        self.length = max(1, min(BATCH_VALUES // largest, in_cache))
        self.stages = [(whole, self.length)]
        # A stage cannot end in an integer, which may be the length of the batch.
        ends = {
            y
            for x, y in zip(plain, batched, strict=True)
            if getattr(y, "dtype", "") == "float64" and y.ndim > x.ndim and y.type.shape[0] != 1
        }
        tables = {x for x, size in sizes.items() if size > TABLE_VALUES}
        if tables and (stages := self._stages(whole, tables, ends & sizes.keys())):
            self.length = STAGED_DRAWS
            lengths = STAGED_DRAWS, max(1, CACHED_VALUES // largest), STAGED_DRAWS
            self.stages = list(zip(stages, lengths, strict=True))

    def _stages(self, whole: Program, tables: set[Variable], ends: set[Variable]) -> list[Program]:
        """The three stages, or none if a table is among the outputs."""
        sums: set[Variable] = set()
        later = set(tables)
        for node in whole.nodes:
            if not tables.isdisjoint(node.inputs):
                tables.update(x for x in node.outputs if x not in ends)
                sums.update(x for x in node.outputs if x not in tables)
            if not later.isdisjoint(node.inputs):
                later.update(node.outputs)
        if not tables.isdisjoint(self.outputs):
            return []
        cuts = [nearest(self.outputs, x.__contains__) for x in (ends - later, sums)]
        stages, known = [], list(self.draws)
        for cut in (*cuts, self.outputs):
            used = set(ancestors(cut, blockers=known))
            stages.append(Program([x for x in known if x in used], cut, whole.fixed))
            known = known + cut
        return stages

    def __call__(self, start: int, stop: int) -> list[Any]:
        """The outputs for those draws."""
        known = {x: values[start:stop] for x, values in self.draws.items()}
        for program, length in self.stages:
            parts = [
                program(*(known[x][at : at + length] for x in program.inputs))
                for at in range(0, stop - start, length)
            ]
            found = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
            known |= zip(program.outputs, found, strict=True)
        return [known[x] for x in self.outputs]


def evaluate_batches(
    outputs: Sequence[Variable],
    draws: Mapping[Variable, np.ndarray],
    fixed: Mapping[Variable, Any] | None = None,
    threads: int = 1,
) -> Iterator[list[np.ndarray]]:
    """Like `evaluate`, for values with a leading axis of draws, a batch of draws at a time.

    `fixed` cuts the graph at further variables, whose one value serves every draw. It uses one
    thread if the graph has a loop, a linear program or another library's Op.
    """
    if not (count := len(next(iter(draws.values())))):
        return
    used = set(ancestors(outputs, blockers=[*draws, *(fixed or {})]))
    fixed = {x: value for x, value in (fixed or {}).items() if x in used}
    given = {x: np.asarray(values, x.dtype) for x, values in draws.items() if x in used}
    try:
        vectorised = _Vectorised(outputs, given, fixed)
    except Exception:
        # Not every Op takes a leading axis. An error of the model's own is raised again below.
        program = Program(list(given), outputs, fixed)
        for k in range(count):
            results = program(*(values[k, ...] for values in given.values()))
            yield [np.asarray(result)[None] for result in results]
        return
    starts = [0, *range(1, count, vectorised.length)]

    def run(start: int, stop: int) -> list[np.ndarray]:
        results = vectorised(start, stop) if start else vectorised.first
        return [
            np.broadcast_to(result, (stop - start, *result.shape[result.ndim - x.ndim :]))
            for x, result in zip(outputs, map(np.asarray, results), strict=True)
        ]

    with ThreadPoolExecutor(threads) as pool:
        mapper = pool.map if threads > 1 and _is_thread_safe(outputs) else map
        yield from mapper(run, starts, [*starts[1:], count])


def _is_thread_safe(outputs: Sequence[Variable]) -> bool:
    """Whether every step is NumPy's or a kernel, which keep no state between calls."""
    ops = (getattr(x.op, "core_op", x.op) for x in toposort(outputs))
    homes = (
        "pytensor.tensor.",
        "pytensor.gradient",
        "pytensor.raise_op",
        "pytensor.compile.ops",
        "pymc.",
        "pymc_iot.backend.",
    )
    return all(
        type(op).kernel is not None
        if isinstance(op, KernelOp)
        else type(op).__module__.startswith(homes)
        for op in ops
    )


def evaluate_draws(
    outputs: Sequence[Variable], draws: Mapping[Variable, np.ndarray], threads: int = 1
) -> list[np.ndarray]:
    """All the batches of `evaluate_batches`, joined."""
    count = len(next(iter(draws.values())))
    joined: list[np.ndarray] = []
    start = 0
    for batch in evaluate_batches(outputs, draws, None, threads) if outputs else ():
        joined = joined or [np.empty((count, *x.shape[1:]), x.dtype) for x in batch]
        for whole, part in zip(joined, batch, strict=True):
            whole[start : start + len(part)] = part
        start += len(batch[0])
    return joined
