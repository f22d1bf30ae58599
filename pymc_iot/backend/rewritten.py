"""Compiled graphs, kept in memory and on disk, so that a kind of model is rewritten only once.

Numba's cache holds the machine code, but PyTensor finds it only after differentiating and
rewriting the graph, which takes longer than sampling a small table.
"""

import pickle
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.graph.type import Type

from pymc_iot.backend.caching import read_entry, safe_caches, source_version, write_entry
from pymc_iot.backend.evaluation import Program
from pymc_iot.backend.plain import PLAIN_LOOPS, Plain

_SETTINGS = ("floatX", "cast_policy", "optimizer_excluding", "optimizer_including")
_recent: deque[tuple[Any, list[Variable], list[Variable], Any]] = deque(maxlen=64)


class _Unknown(Exception):
    """The graph has a part, such as a user's Op, that may change without any sign of it."""


def _describe(item: Any) -> Any:
    if item is None or isinstance(item, bool | int | float | str | np.generic):
        return repr(item)
    if isinstance(item, Mapping):
        return _describe(sorted(item.items()))
    if isinstance(item, slice):
        return "slice", _describe((item.start, item.stop, item.step))
    if isinstance(item, tuple | list):
        return [_describe(x) for x in item]
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, sha256(item.tobytes()).hexdigest()
    kind = type(item)
    package = kind.__module__.partition(".")[0]
    if package not in ("pytensor", "pymc", "pymc_iot") and kind is not type:
        raise _Unknown
    if isinstance(item, type):
        return item.__module__, item.__qualname__
    if not isinstance(item, Op | Type):
        raise _Unknown
    # A class made at run time, or a plain inner graph, can hold a user's functions.
    if getattr(sys.modules[kind.__module__], kind.__name__, None) is not kind:
        raise _Unknown
    parts = [kind.__module__, kind.__name__, str(item)]
    if package == "pymc_iot":
        parts.append(source_version(kind.__module__))
    if isinstance(item, HasInnerGraph):
        if kind is OpFromGraph or not isinstance(item, OpFromGraph):
            raise _Unknown
        return parts, _structure(item.inner_inputs, item.inner_outputs)
    if not hasattr(item, "__props__") and not kind.__module__.startswith("pytensor.scalar"):
        raise _Unknown
    return parts, [_describe(getattr(item, name)) for name in getattr(item, "__props__", ())]


def _structure(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> str:
    """A digest that is the same in any process for graphs that compute the same thing."""
    digests = {x: f"{k} {_describe(x.type)}" for k, x in enumerate(inputs)}

    def digest(x: Variable) -> str:
        if x not in digests and not isinstance(x, Constant):
            raise _Unknown
        return digests.get(x) or str(_describe([x.type, x.data]))

    for node in toposort(outputs, blockers=inputs):
        step = _describe(node.op), [digest(x) for x in node.inputs]
        for k, x in enumerate(node.outputs):
            digests[x] = sha256(repr((step, k, _describe(x.type))).encode()).hexdigest()
    return sha256(repr([digest(x) for x in (*inputs, *outputs)]).encode()).hexdigest()


def _path(purpose: Any, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Path | None:
    versions = (
        pytensor.__version__,
        pm.__version__,
        sys.version,
        *map(source_version, (__name__, Plain.__module__, Program.__module__)),
    )
    settings = [getattr(pytensor.config, name) for name in _SETTINGS]
    try:
        key = repr((purpose, versions, settings, _structure(inputs, outputs)))
    except _Unknown:
        return None
    return Path(pytensor.config.base_compiledir) / "pymc_iot" / sha256(key.encode()).hexdigest()


def _kept_on_disk(path: Path | None, make: Callable[[], Any]) -> Any:
    if path and (content := read_entry(path)):
        with suppress(Exception):
            return pickle.loads(content)
    made = make()
    if path:
        with suppress(pickle.PicklingError, AttributeError, TypeError, RecursionError):
            write_entry(path, pickle.dumps(made))
    return made


def _kept(
    key: Any, inputs: list[Variable], outputs: list[Variable], make: Callable[[], Any]
) -> Any:
    key = *key, _checks_bounds(), [str(x.type) for x in inputs]
    for old_key, old_inputs, old_outputs, made in list(_recent):
        if (old_key, len(old_outputs)) == (key, len(outputs)) and equal_computations(
            old_outputs, outputs, old_inputs, inputs
        ):
            return made
    with safe_caches():
        made = _kept_on_disk(_path(key, inputs, outputs), make)
    _recent.appendleft((key, inputs, outputs, made))
    return made


def _checks_bounds() -> bool:
    model = pm.Model.get_context(error_if_none=False)
    return model is None or model.check_bounds


def _with_gradient(outputs: list[Variable], moving: list[Variable]) -> list[Variable]:
    # Rewriting works in place, and the next model must still match `outputs`.
    results = clone_replace(outputs)
    if moving:
        results = rewrite_pregrad(results)
        results += pytensor.grad(results[0], moving, disconnected_inputs="ignore")
    return results


def compiled(inputs: list[Variable], outputs: list[Variable], differentiate: int) -> Any:
    """A function of the outputs, and of the first one's gradient in so many leading inputs."""

    def make() -> Any:
        return pm.compile(
            inputs,
            _with_gradient(outputs, inputs[:differentiate]),
            mode=get_mode("NUMBA").including(PLAIN_LOOPS),
            on_unused_input="ignore",
            trust_input=True,
        )

    return _kept(("compiled", differentiate), inputs, outputs, make)


def stabilised(inputs: list[Variable], outputs: list[Variable], differentiate: int) -> Program:
    """Like `compiled`, for NumPy or a tape: without the rewrites that fuse or overwrite."""

    def make() -> Program:
        checks = "check_parameter_to_ninf_switch" if _checks_bounds() else "remove_check_parameter"
        results = _with_gradient(outputs, inputs[:differentiate])
        stages = "canonicalize", "stabilize", "specialize", f"local_{checks}"
        # The first two make steps that a tape lacks. The third looks for BLAS, and warns.
        left_out = [
            "local_pow_to_nested_squaring",
            "specialize_matmul_to_batched_dot",
            "local_usmm",
        ]
        return Program(inputs, rewrite_graph(results, stages, exclude=left_out))

    return _kept(("stabilised", differentiate), inputs, outputs, make)
