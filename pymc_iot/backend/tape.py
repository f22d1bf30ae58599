"""Record arithmetic on arrays as a tape, which `kernels.tape` runs without compiling anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_iot.backend import interpreter as code
from pymc_iot.backend.adapter import Argument, describe_call
from pymc_iot.backend.linking import ENTRY, OUTPUT_SIZE

MOST_OPERANDS, OPERANDS_PER_NODE = 40_000, 200
"""A tape's limit is a fixed number of operands or, if that is more, so many for each graph node.
It then takes at most about twice as long as Numba's code, which many nodes make slow to compile."""


class CannotRecord(Exception):
    """The graph is too large for a tape, or has a step that a tape lacks."""


@dataclass(frozen=True)
class Moving:
    """An array that depends on the inputs: the slot in memory of each of its numbers.

    Slots count from the first input, and the constants lie before it.
    """

    slots: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape


@dataclass(frozen=True)
class _Step:
    operation: int
    operands: np.ndarray
    """A row of slots for each result, or for a kernel all that it reads."""
    results: np.ndarray
    address: int = 0
    needs: Any = field(default=None, repr=False)
    """The arrays that `address` leads to, kept alive."""


class Tape:
    """Values are NumPy arrays if they are known already, and otherwise `Moving`."""

    def __init__(self, shapes: Sequence[tuple[int, ...]], nodes: int = 0) -> None:
        self._longest = max(MOST_OPERANDS, OPERANDS_PER_NODE * nodes)
        self._constants: dict[int, int] = {}
        self._steps: dict[Any, _Step] = {}
        self._used = self._operands = 0
        self.inputs = [Moving(self._reserve(math.prod(x)).reshape(x)) for x in shapes]
        self._input_size = self._used

    def _reserve(self, count: int) -> np.ndarray:
        self._used += count
        return np.arange(self._used - count, self._used)

    def slots(self, value: Any) -> np.ndarray:
        if isinstance(value, Moving):
            return value.slots
        known, bits = self._constants, np.asarray(value, np.float64).view(np.int64)
        found = [known.setdefault(x, -1 - len(known)) for x in bits.ravel().tolist()]
        return np.array(found, np.int64).reshape(bits.shape)

    def along_last(self, operation: int, slots: np.ndarray, address: int = 0) -> Moving:
        """Record a step whose operands run along the last axis."""
        rows = slots.reshape(math.prod(slots.shape[:-1]), slots.shape[-1])
        key = operation, address, rows.shape, rows.tobytes()
        if key not in self._steps:
            self._operands += rows.size
            if max(self._operands, self._used + len(self._constants)) > self._longest:
                raise CannotRecord("size")
            self._steps[key] = _Step(operation, rows, self._reserve(len(rows)), address)
        return Moving(self._steps[key].results.reshape(slots.shape[:-1]))

    def apply(self, operation: int, *values: Any, address: int = 0) -> Moving:
        """Record an operation on each number, with broadcasting."""
        slots = np.stack(np.broadcast_arrays(*map(self.slots, values)), axis=-1)
        return self.along_last(operation, slots, address)

    def call(
        self, kernel: Any, takes: tuple[Any, ...], values: Sequence[Any], shapes: Sequence[Any]
    ) -> list[Moving]:
        """Record a call to a kernel with these Numba types, whose results have these shapes."""
        arguments: list[Argument] = []
        read = []
        for kind, value in zip(takes, values, strict=True):
            dtype = str(getattr(kind, "dtype", kind))
            if not isinstance(value, Moving):
                arguments.append(np.array(value, dtype, order="C"))
                continue
            if dtype not in ("float64", "int64"):
                raise CannotRecord(dtype)
            if dtype == "int64":
                value = self.apply(code.WHOLE, value)
            elif (np.diff(value.slots.ravel()) != 1).any():
                value = self.apply(code.COPY, value)
            read.append(value.slots.ravel())
            arguments.append((read[-1][:1].sum(), value.shape))
        first = self._used
        results = [Moving(self._reserve(math.prod(x)).reshape(x)) for x in shapes]
        table = describe_call(kernel, takes, arguments, self._used - first)
        address, written = table.ctypes.data, np.arange(first, self._used)
        step = _Step(code.KERNEL, np.concatenate(read), written, address, (table, arguments))
        self._steps[address] = step
        return results

    def finish(self, outputs: Sequence[Any]) -> np.ndarray:
        """The table of a C function, which is good for as long as this tape lives."""
        wanted = np.concatenate([self.slots(x).ravel() for x in outputs])
        shift = len(self._constants)
        needed = np.zeros(self._used + shift, bool)
        needed[wanted] = True
        steps = [[code.OUTPUT, wanted.size, 1, 0, 0]]
        operands = [wanted]
        for step in reversed(self._steps.values()):
            if step.operation == code.REQUIRE or needed[step.results].any():
                needed[step.operands] = True
                size = (0, 0) if step.operation == code.KERNEL else step.operands.shape
                steps.append([step.operation, *size, step.results[:1].sum(), step.address])
                operands.append(step.operands.ravel()[: math.prod(size)])
        if needed.size > np.iinfo(np.uint16).max:
            raise CannotRecord("size")
        self._arrays = (
            np.array(steps[::-1], np.int64),
            (np.concatenate(operands[::-1]) + shift).astype(np.uint16),
            np.array(list(self._constants)[::-1], np.int64),
        )
        table = np.zeros(code.FIELDS, np.int64)
        table[[ENTRY, OUTPUT_SIZE]] = code.interpreter().address, wanted.size
        table[[code.STEPS, code.OPERANDS, code.CONSTANTS]] = [x.ctypes.data for x in self._arrays]
        table[[code.STEP_COUNT, code.CONSTANT_COUNT]] = len(steps), shift
        table[[code.INPUT_SIZE, code.MEMORY]] = self._input_size, needed.size
        return table
