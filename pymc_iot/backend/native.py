"""A PyTensor graph as a C function, which compiled loops and nutpie call without Python.

A small graph runs as a tape. Any other is compiled by Numba, with data and sizes as inputs, so that
one compiled graph, cached on disk, serves every table of the same kind. This is the only module
that touches PyTensor's internal handle on a jitted function.
"""

import ctypes
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Variable

from pymc_iot.backend.adapter import describe_call
from pymc_iot.backend.caching import safe_caches
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.graphs import lift_data, stable
from pymc_iot.backend.linking import ENTRY, HEADER, OUTPUT_SIZE
from pymc_iot.backend.rewritten import compiled, stabilised
from pymc_iot.backend.tape import Tape
from pymc_iot.backend.tracing import trace
from pymc_iot.errors import warn
from pymc_iot.interrupts import insisted
from pymc_iot.waiting import announced

logger = logging.getLogger(__name__)

MOST_TAPED_VALUES = 10_000
"""With more numbers than this in its data and inputs, a graph is not tried as a tape."""
_SIGNATURE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)


@contextmanager
def announcing_compilation(shown: bool | None = None) -> Iterator[None]:
    message = "Compiling the model. The first of its kind can take a minute; then it is cached."
    # Ctrl-C is lost in LLVM's callbacks, and PyTensor turns it into an error of its own.
    with announced(message, 1.5, shown), insisted():
        yield


def _jitted(function: Any) -> Any:
    return function.vm.jit_fn


class NativeFunction:
    """Maps the inputs, laid end to end in one float vector, to the outputs, laid likewise.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
    example : sequence of ndarray
        A value for each input, which fixes the shapes.
    gradient : bool
        Append the gradient of the first output.
    taped : bool
        Whether a small graph may run as a tape, which needs no compiling but fixes the data.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example: Sequence[np.ndarray],
        gradient: bool = False,
        taped: bool = True,
    ) -> None:
        lifted, stand_ins, outputs = lift_data(inputs, outputs)
        self.data = [
            np.array(value, x.dtype, order="C")
            for x, value in zip(lifted, evaluate(stable(lifted)), strict=True)
        ]
        self.value_of = dict(zip(lifted, self.data, strict=True))
        """Changing one of these arrays in place changes a function that is not `taped`."""
        example = [np.array(x, np.float64, order="C") for x in example]
        self._shapes = [x.shape for x in example]
        self._starts = np.cumsum([0] + [x.size for x in example])
        graph = [*inputs, *stand_ins], outputs, len(inputs) * gradient
        if taped and sum(x.size for x in (*example, *self.data)) <= MOST_TAPED_VALUES:
            try:
                self._record(stabilised(*graph), example)
                return
            except Exception as reason:  # If the model is at fault, it raises this again below.
                logger.debug("The graph cannot be a tape, so it is compiled: %r", reason)
        self._compile(compiled(*graph), example)

    def _adopt(self, function: Any, example: list[np.ndarray]) -> None:
        self._function = function
        with safe_caches():
            self.example = [np.array(x, np.float64) for x in function(*example, *self.data)]
        """The outputs at the example."""
        self.size = sum(x.size for x in self.example)

    def _connect(self, table: np.ndarray, example: list[np.ndarray]) -> None:
        """Check the C function, since a wrong answer would otherwise pass for a posterior."""
        self.table, self._entry = table, _SIGNATURE(int(table[ENTRY]))
        x, expected = (np.concatenate([y.ravel() for y in ys]) for ys in (example, self.example))
        out = np.full(self.size, np.nan)
        self._entry(self.address, x.ctypes.data, out.ctypes.data)
        rounding = 1e-10 * np.abs(expected[np.isfinite(expected)]).max(initial=1)
        if not np.allclose(out, expected, 1e-7, rounding, equal_nan=True):
            raise RuntimeError("The C function gives another answer than the graph.")

    def _record(self, program: Any, example: list[np.ndarray]) -> None:
        self._tape = Tape(self._shapes, len(program.nodes))
        outputs = trace(self._tape, program, [*self._tape.inputs, *self.data])
        self._adopt(program, example)
        self._connect(self._tape.finish(outputs), example)

    def _compile(self, function: Any, example: list[np.ndarray]) -> None:
        self._adopt(function, example)
        try:
            takes = tuple(numba.typeof(x) for x in (*example, *self.data))
            arguments: list[Any] = [*zip(self._starts[:-1], self._shapes, strict=True), *self.data]
            self._connect(describe_call(_jitted(function), takes, arguments, self.size), example)
        except Exception as error:
            warn(
                "This version of PyTensor or Numba does not let the compiled sampler reach the "
                f"model ({type(error).__name__}). Ordinary calls give the same draws, more slowly."
            )
            self._entry, self.table = _SIGNATURE(self._through_python), np.zeros(HEADER, np.int64)
            address = ctypes.cast(self._entry, ctypes.c_void_p).value or 0
            self.table[[ENTRY, OUTPUT_SIZE]] = address, self.size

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
