"""Give nutpie a native log-density, and take back its draws and the model's own errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import numba
import numpy as np
import pyarrow as pa

from pymc_iot.backend.caching import cached
from pymc_iot.backend.linking import BODY, ENTRY, HEADER, call_native, copy_words, floats, integers
from pymc_iot.errors import warn
from pymc_iot.imports import launching_chains

type Start = Callable[[int], np.ndarray]
"""From the seed that nutpie gives a chain, to its first point."""
type Rows = dict[str, np.ndarray]
"""One chain's positions, as ``x``, and its statistics, with draws on the first axis."""

FAILED_SOLVES, RAISED, RAISED_AT = range(HEADER, HEADER + 3)
_FATAL, _NOT_FINITE = 1, 4  # nutpie's codes.
_STATS = ["depth", "diverging", "energy", "energy_error", "logp", "n_steps", "step_size"]
_STATS += ["maxdepth_reached", "mean_tree_accept"]


def _logp(size: int, x: int, gradient: int, logp: int, table_address: int) -> int:
    table, found = integers(table_address), np.empty(size + 2)
    if table[RAISED]:
        return _FATAL
    if call_native(table[ENTRY], table[BODY], x, np.int64(found.ctypes.data)):
        if not table[RAISED]:
            table[RAISED] = 1
            copy_words(table[RAISED_AT], x, size)
        return _FATAL
    if found[1] > 0:
        table[FAILED_SOLVES] += 1
    floats(logp)[0] = total = found[0]
    for i in range(size):
        floats(gradient)[i] = found[i + 2]
        total += found[i + 2]
    return 0 if abs(total) < np.inf and found[1] == 0 else _NOT_FINITE


def _copy(size: int, expanded_size: int, x: int, out: int, table_address: int) -> int:
    copy_words(out, x, size)
    return 0


@cache
def _callbacks() -> list[Any]:
    """The two C functions that nutpie asks of a PyMC model, with pointers taken as integers."""
    compiler = partial(numba.cfunc, numba.int64(*[numba.int64] * 5))
    return [cached(compiler, function) for function in (_logp, _copy)]


class Target:
    """A differentiated log-density, such as a `NativeFunction`, for nutpie to sample."""

    def __init__(self, density: Any) -> None:
        self.density, self.size = density, density.size - 2
        self._raised_at = np.zeros(self.size)
        self._start_error: Exception | None = None
        self._table = np.zeros(RAISED_AT + 1, np.int64)
        self._table[[ENTRY, BODY]] = density.table[ENTRY], density.table.ctypes.data
        self._table[RAISED_AT] = self._raised_at.ctypes.data

    @property
    def failed_solves(self) -> int:
        return int(self._table[FAILED_SOLVES])

    def _native(self, start: Start) -> Any:
        from nutpie.compile_pymc import CompiledPyMCModel

        logp, copy = _callbacks()
        model = CompiledPyMCModel(
            dims={},
            compiled_logp_func=logp,
            compiled_expand_func=copy,
            initial_point_func=start,
            shared_data={},
            shared_var_keys={},
            user_data=self._table,
            n_expanded=self.size,
            shape_info=(["x"], [slice(self.size)], [(self.size,)]),
            logp_func=self,
            expand_func=None,
            _n_dim=self.size,
            _shapes={"x": (self.size,)},
            _coords={},
        )
        model._make_model(np.zeros(self.size))
        return model

    def _through_python(self, start: Start) -> Any:
        from nutpie.compiled_pyfunc import from_pyfunc

        def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
            x, out = np.ascontiguousarray(x), np.zeros(self.size + 1)
            addresses = x.ctypes.data, out.ctypes.data + 8, out.ctypes.data, self._table.ctypes.data
            if (code := _callbacks()[0].ctypes(self.size, *addresses)) == _FATAL:
                raise RuntimeError("The model raised an error.")
            return np.nan if code else out[0], out[1:]

        def expand(x: np.ndarray) -> Rows:
            return {"x": x.copy()}

        outputs = [np.dtype(float)], [(self.size,)], ["x"]
        return from_pyfunc(
            self.size, lambda: logp, lambda *_: expand, *outputs, make_initial_point_fn=start
        )

    @launching_chains()
    def launch(self, start: Start, **options: Any) -> Any:
        """Start chains in the background. The options are those of `nutpie.sample`."""
        import nutpie

        def noting_errors(seed: int) -> np.ndarray:
            try:
                return start(seed)
            except Exception as error:
                self._start_error = error
                raise

        try:
            model = self._native(noting_errors)
        except (ImportError, AttributeError, TypeError) as error:
            warn(
                "This version of nutpie does not let the compiled sampler reach the model "
                f"({type(error).__name__}). Ordinary calls give the same draws, more slowly."
            )
            model = self._through_python(noting_errors)
        options = {"progress_bar": False} | options
        return nutpie.sample(model, blocking=False, return_raw_trace=True, **options)

    @contextmanager
    def own_errors(self) -> Iterator[None]:
        """Raise what the model raised, in place of nutpie's account of it."""
        failure = None
        try:
            yield
        except BaseException as error:  # A panic in Rust is no Exception.
            if not (self._table[RAISED] or self._start_error):
                raise
            failure = error
        if self._start_error:
            raise self._start_error
        if self._table[RAISED]:
            self.density.ordinary(self._raised_at)
            raise RuntimeError("The model failed at a point that NUTS tried.") from failure

    def short_run(self, start: Start, seed: int, chains: int = 1, **options: Any) -> Rows:
        """The draws of the first chain."""
        with self.own_errors():
            sampler = self.launch(start, seed=seed, chains=chains, **options)
            try:
                return rows_by_chain(sampler.wait(), self.size)[0][1]
            except KeyboardInterrupt:
                with suppress(Exception):  # It may have ended already.
                    sampler.cancel()
                raise


def rows_by_chain(trace: Any, size: int) -> list[tuple[Rows, Rows]]:
    """Each chain's warm-up and later draws so far, from nutpie's raw trace."""
    chains = []
    for draws, batch in zip(*trace.get_arrow_trace(), strict=True):
        stats, positions = pa.record_batch(batch), pa.record_batch(draws)["x"]
        rows = {"lp" if x == "logp" else x: stats[x].to_numpy(False) for x in _STATS}
        rows["x"] = np.array(positions.flatten()).reshape(-1, size)
        tuning = stats["tuning"].to_numpy(False)
        warmup, later = ({name: x[own] for name, x in rows.items()} for own in (tuning, ~tuning))
        chains.append((warmup, later))
    return chains
