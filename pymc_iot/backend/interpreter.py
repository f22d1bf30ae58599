"""Run a tape: a list of steps, each one operation applied to many numbers in one block of memory.

This loop is compiled once, and then serves every small model.
"""

import math
from functools import cache, partial
from typing import Any

import numba
import numpy as np

from pymc_iot.backend.caching import cached
from pymc_iot.backend.linking import (
    ENTRY,
    HEADER,
    call_native,
    call_special,
    copy_words,
    floats,
    integers,
    slots,
)

STEPS, STEP_COUNT, OPERANDS, CONSTANTS, CONSTANT_COUNT, INPUT_SIZE, MEMORY, FIELDS = range(
    HEADER, HEADER + 8
)
"""A tape's table. Memory holds the constants, then the inputs, then each step's results."""
OPERATION, COUNT, WIDTH, TARGET, ADDRESS, STEP_SIZE = range(6)
"""A step makes COUNT results, from TARGET on. Each uses the next WIDTH operands."""
ADD, SUBTRACT, MULTIPLY, DIVIDE, SUM, DOT, COPY, SWITCH, KERNEL, OUTPUT = range(10)
EXP, LOG, SQRT, ABS, POWER, MAXIMUM, LESS, AT_MOST, EQUAL, SPECIAL, WHOLE, REQUIRE = range(10, 22)


def _run(table_address: int, source: int, target: int) -> int:
    table = integers(table_address)
    block = np.empty(table[MEMORY])
    base = np.int64(block.ctypes.data)
    inputs, memory = base + 8 * table[CONSTANT_COUNT], floats(base)
    copy_words(base, table[CONSTANTS], table[CONSTANT_COUNT])
    copy_words(inputs, source, table[INPUT_SIZE])
    next_operands, failed = table[OPERANDS], 0
    for number in range(table[STEP_COUNT]):
        step = integers(table[STEPS] + 8 * STEP_SIZE * number)
        operation, count, width = step[OPERATION], step[COUNT], step[WIDTH]
        at, results = slots(next_operands), inputs + 8 * step[TARGET]
        out = floats(target if operation == OUTPUT else results)
        next_operands += 2 * count * width
        if operation == MULTIPLY:
            for k in range(count):
                out[k] = memory[at[2 * k]] * memory[at[2 * k + 1]]
        elif operation == ADD:
            for k in range(count):
                out[k] = memory[at[2 * k]] + memory[at[2 * k + 1]]
        elif operation == SUBTRACT:
            for k in range(count):
                out[k] = memory[at[2 * k]] - memory[at[2 * k + 1]]
        elif operation == DIVIDE:
            for k in range(count):
                out[k] = memory[at[2 * k]] / memory[at[2 * k + 1]]
        elif operation == SUM:
            for k in range(count):
                total = 0.0
                for j in range(k * width, (k + 1) * width):
                    total += memory[at[j]]
                out[k] = total
        elif operation == DOT:
            for k in range(count):
                total = 0.0
                for j in range(k * width // 2, (k + 1) * width // 2):
                    total += memory[at[2 * j]] * memory[at[2 * j + 1]]
                out[k] = total
        elif operation == COPY or operation == OUTPUT:  # noqa: SIM109
            for k in range(count):
                out[k] = memory[at[k]]
        elif operation == SWITCH:
            for k in range(count):
                out[k] = memory[at[3 * k + 1 + (memory[at[3 * k]] == 0)]]
        elif operation == KERNEL:
            failed = call_native(integers(step[ADDRESS])[ENTRY], step[ADDRESS], inputs, results)
        else:
            # The rarer operations share one loop, which is quicker to compile.
            for k in range(count):
                x, y = memory[at[k * width]], memory[at[(k + 1) * width - 1]]
                if operation == EXP:
                    out[k] = math.exp(x)
                elif operation == LOG:
                    out[k] = math.log(x)
                elif operation == SQRT:
                    out[k] = math.sqrt(x)
                elif operation == ABS:
                    out[k] = abs(x)
                elif operation == POWER:
                    out[k] = x**y
                elif operation == MAXIMUM:
                    out[k] = x if x > y or math.isnan(x) else y
                elif operation == LESS:
                    out[k] = x < y
                elif operation == AT_MOST:
                    out[k] = x <= y
                elif operation == EQUAL:
                    out[k] = x == y
                elif operation == SPECIAL:
                    out[k] = call_special(step[ADDRESS], x)
                elif operation == WHOLE:  # As a kernel takes it.
                    integers(results)[k] = np.int64(x)
                elif x == 0:
                    failed = 1
        if failed:
            break
    return failed + 0 * block.size  # Numba frees the block after its last use.


@cache
def interpreter() -> Any:
    signature = numba.int64(*[numba.int64] * 3)
    return cached(partial(numba.cfunc, signature, error_model="numpy"), _run)
