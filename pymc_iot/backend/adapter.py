"""A jitted function of arrays as a C function ``(table, source, target)``, which gives 0 or 1.

After its header, the table has for each argument a 1 if it lies in `source` or else a 0, its
offset or address, and its shape. The results are written to `target`, end to end, as floats.
"""

from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from itertools import count
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from pytensor.link.numba.cache import compile_numba_function_src

from pymc_iot.backend.caching import safe_caches, source_version
from pymc_iot.backend.linking import BODY, HEADER, OUTPUT_SIZE, compiled_address

type Argument = np.ndarray | tuple[int, tuple[int, ...]]
"""An array that stays where it is, or the position in `source` and the shape of one."""


def _argument(context: Any, builder: Any, kind: Any, source: Any, take: Any) -> Any:
    is_array = isinstance(kind, types.Array)
    item = context.get_data_type(kind.dtype if is_array else kind)
    address = builder.add(builder.mul(take(), source), take())
    data = builder.inttoptr(address, item.as_pointer())
    if not is_array:
        return context.unpack_value(builder, kind, data)
    shape, size = [take() for _ in range(kind.ndim)], source.type(context.get_abi_sizeof(item))
    strides = [size]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    return populate_array(array, data, shape, strides[: kind.ndim], size, None)._getvalue()


def _each_number(context: Any, builder: Any, kind: Any, value: Any, use: Any) -> None:
    if not isinstance(kind, types.Array):
        use(context.cast(builder, value, kind, types.float64))
        return
    array = context.make_array(kind)(context, builder, value)
    shape = cgutils.unpack_tuple(builder, array.shape)
    with cgutils.loop_nest(builder, shape, cgutils.intp_t) as index:
        item = cgutils.get_item_pointer(context, builder, kind, array, index)
        number = context.unpack_value(builder, kind.dtype, item)
        _each_number(context, builder, kind.dtype, number, use)


@cache
def _adapter(takes: tuple[Any, ...], returns: Any) -> Any:
    """Written for LLVM directly: in Python, Numba would take seconds over it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, source, target = arguments
        whole = address.type
        table, positions = builder.inttoptr(address, whole.as_pointer()), count(HEADER)

        def take(position: int | None = None) -> Any:
            return builder.load(builder.gep(table, [whole(position or next(positions))]))

        values = [_argument(context, builder, kind, source, take) for kind in takes]
        body = context.call_conv.get_function_type(returns, takes)
        callee = builder.inttoptr(take(BODY), body.as_pointer())
        status, results = context.call_conv.call_function(builder, callee, returns, takes, values)
        size, filled = take(OUTPUT_SIZE), cgutils.alloca_once_value(builder, whole(0))

        def write(number: Any) -> None:
            position = builder.load(filled)
            with builder.if_then(builder.icmp_signed("<", position, size), likely=True):
                out = builder.inttoptr(target, number.type.as_pointer())
                builder.store(number, builder.gep(out, [position]))
            builder.store(builder.add(position, whole(1)), filled)

        with builder.if_then(builder.not_(status.is_error), likely=True):
            for kind, value in zip(returns, cgutils.unpack_tuple(builder, results), strict=True):
                _each_number(context, builder, kind, value, write)
            context.nrt.decref(builder, returns, results)
        wrong_size = builder.icmp_signed("!=", builder.load(filled), size)
        return builder.zext(builder.or_(status.is_error, wrong_size), whole)

    signature = types.int64(*[types.int64] * 3)
    adapter = compile_numba_function_src(
        "def adapter(table, source, target):\n    return call(table, source, target)",
        "adapter",
        {"call": intrinsic(lambda _, a, b, c: (signature, generate)), "__name__": __name__},
        cache_key=sha256(f"{takes}{returns}{source_version(__name__)}".encode()).hexdigest(),
    )
    with safe_caches():
        return numba.cfunc(signature, cache=True)(adapter)


def describe_call(
    function: Any, takes: tuple[Any, ...], arguments: Sequence[Argument], size: int
) -> np.ndarray:
    """The table for a function with these Numba types, which gives `size` numbers in all."""
    body, returns = compiled_address(function, takes)
    table = [_adapter(takes, returns).address, body, size]
    for x in arguments:
        table += [0, x.ctypes.data, *x.shape] if isinstance(x, np.ndarray) else [1, 8 * x[0], *x[1]]
    return np.array(table, np.int64)
