"""A PyTensor graph as a C function, which compiled loops and nutpie call without Python.

This is the only module that touches PyTensor's internal handle on a jitted function. Data and
sizes are inputs, so one compiled graph, cached on disk, serves every table of the same kind.
"""

import ctypes
import logging
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from itertools import batched
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Variable
from pytensor.link.numba.cache import compile_numba_function_src

from pymc_iot.errors import FitWarning
from pymc_iot.kernels.caching import safe_caches, source_version
from pymc_iot.kernels.linking import (
    BODY,
    ENTRY,
    HEADER,
    OUTPUT_SIZE,
    by_address,
    compiled_address,
    pointer,
)
from pymc_iot.ops.evaluation import evaluate
from pymc_iot.sampling.compiled.graphs import lift_data
from pymc_iot.sampling.compiled.rewritten import compiled

logger = logging.getLogger(__name__)

_SIGNATURE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)


@contextmanager
def announcing_compilation(patience: float = 1.5) -> Iterator[None]:
    """Say why nothing is happening, if the block turns out to take long."""
    message = "Compiling the model. The first of its kind takes a minute or two; then it is cached."
    timer = threading.Timer(patience, logger.info, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _jitted(function: Any) -> Any:
    return function.vm.jit_fn


@cache
def _adapter(takes: tuple[Any, ...], moving: int, returns: Any) -> Any:
    """A C function that unpacks the table, calls the body, and packs its results end to end."""
    lines, position = [], HEADER
    for k, array in enumerate(takes):
        address = f"{'source + ' if k < moving else ''}table[{position}]"
        shape = "".join(f"table[{position + 1 + axis}], " for axis in range(array.ndim))
        lines.append(f"x{k} = carray(pointer({address}), ({shape}), np.dtype('{array.dtype}'))")
        position += 1 + array.ndim
    # Numba cannot read a tuple of more than 30 items, but it flattens nested ones.
    arguments = "".join(
        f"({''.join(f'x{k}, ' for k in ks)}), " for ks in batched(range(len(takes)), 20)
    )
    sizes = " + ".join(f"np.asarray(results[{k}]).size" for k in range(len(returns)))
    lines = [
        f"table = carray(pointer(table_address), {position}, np.int64)",
        *lines,
        "try:",
        f"    results = call(table[{BODY}], ({arguments}))",
        "except Exception:",
        "    return 1",
        f"if {sizes} != table[{OUTPUT_SIZE}]:",
        "    return 1",
        f"out, filled = carray(pointer(target), table[{OUTPUT_SIZE}], np.float64), 0",
    ]
    for k, result in enumerate(returns):
        # Numba's flat iterator gives garbage for a 0-d array that it does not know is contiguous.
        values = "{}.flat" if getattr(result, "ndim", 0) else "({}[()],)"
        lines += [
            f"for value in {values.format(f'np.asarray(results[{k}])')}:",
            "    out[filled] = value",
            "    filled += 1",
        ]
    source = "\n    ".join(["def adapter(table_address, source, target):", *lines, "return 0"])
    scope = {"np": np, "carray": numba.carray, "pointer": pointer}
    adapter = compile_numba_function_src(
        source,
        "adapter",
        scope | {"call": by_address(returns), "__name__": __name__},
        cache_key=sha256(f"{source}{returns}{source_version(__name__)}".encode()).hexdigest(),
    )
    with safe_caches():
        return numba.cfunc(numba.int64(*[numba.int64] * 3), cache=True)(adapter)


class NativeFunction:
    """Maps the inputs, laid end to end in one float vector, to the outputs, laid likewise.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
    example : sequence of ndarray
        A value for each input, which fixes the shapes.
    gradient : bool
        Append the gradient of the first output.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example: Sequence[np.ndarray],
        gradient: bool = False,
    ) -> None:
        lifted, stand_ins, outputs = lift_data(inputs, outputs)
        self.data = [
            np.array(value, x.dtype, order="C")
            for x, value in zip(lifted, evaluate(lifted), strict=True)
        ]
        self.value_of = dict(zip(lifted, self.data, strict=True))
        """Changing one of these arrays in place changes the function."""
        example = [np.array(x, np.float64, order="C") for x in example]
        self._shapes = [x.shape for x in example]
        self._starts = np.cumsum([0] + [x.size for x in example])
        self._function = compiled([*inputs, *stand_ins], outputs, len(inputs) * gradient)
        with safe_caches():
            self.example = [np.array(x, np.float64) for x in self._function(*example, *self.data)]
        """The outputs at the example."""
        self.size = sum(x.size for x in self.example)

        arrays = [*example, *self.data]
        places = [8 * start for start in self._starts[:-1]] + [x.ctypes.data for x in self.data]
        layout = [n for place, x in zip(places, arrays, strict=True) for n in (place, *x.shape)]
        self.table = np.array([0] * HEADER + layout, np.int64)
        self.table[OUTPUT_SIZE] = self.size
        try:
            takes = tuple(numba.typeof(x) for x in arrays)
            self.table[BODY], returns = compiled_address(_jitted(self._function), takes)
            self._entry = _SIGNATURE(_adapter(takes, len(inputs), returns).address)
            # A wrong answer from these internals would otherwise pass for a posterior.
            x, out = np.concatenate([x.ravel() for x in example]), np.full(self.size, np.nan)
            self._entry(self.address, x.ctypes.data, out.ctypes.data)
            np.testing.assert_allclose(out, np.concatenate([y.ravel() for y in self.example]))
        except Exception as error:
            warnings.warn(
                "This version of PyTensor or Numba does not let the compiled sampler reach the "
                f"model ({type(error).__name__}). Ordinary calls give the same draws, more slowly.",
                FitWarning,
                stacklevel=2,
            )
            self._entry = _SIGNATURE(self._through_python)
        self.table[ENTRY] = ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    _lock = threading.Lock()

    def _through_python(self, table: int, source: int, target: int) -> int:
        def view(address: int, size: int) -> np.ndarray:
            return np.frombuffer((ctypes.c_double * int(size)).from_address(address))

        try:
            view(target, self.size)[:] = self.ordinary(view(source, self._starts[-1]))
        except Exception:
            return 1
        return 0

    def ordinary(self, x: np.ndarray) -> np.ndarray:
        """Call the function through PyTensor, which raises the model's own errors."""
        parts = np.split(x.copy(), self._starts[1:-1])
        values = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        with self._lock:
            return np.concatenate([np.ravel(y) for y in self._function(*values, *self.data)])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x, out = np.ascontiguousarray(x, np.float64), np.empty(self.size)
        if x.size != self._starts[-1] or self._entry(self.address, x.ctypes.data, out.ctypes.data):
            return self.ordinary(x)
        return out

    def fingerprint(self) -> str:
        """A digest of the data."""
        return sha256(b"".join(sha256(x).digest() for x in self.data)).hexdigest()

    @property
    def address(self) -> int:
        return self.table.ctypes.data
