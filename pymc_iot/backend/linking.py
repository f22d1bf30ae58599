"""Call compiled Numba functions without copying their code into the caller.

Numba links a callee's code into every caller and optimises it again, which for these kernels
takes longer than compiling the rest of a model. A call by symbol or by address costs nothing to
compile, can be cached on disk, and stays right when the callee changes.
"""

from functools import cache
from hashlib import sha256
from inspect import CO_VARARGS
from typing import Any

import llvmlite.binding
from llvmlite.ir import FunctionType
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_iot.backend.caching import source_version

# A C function is described by a table of integers, which starts with these.
ENTRY, BODY, OUTPUT_SIZE, HEADER = range(4)


def compiled_address(function: Any, argument_types: tuple[Any, ...]) -> tuple[int, Any]:
    """The entry point and return type of a jitted function, compiling it if need be."""
    if function.py_func.__code__.co_flags & CO_VARARGS:
        # Numba passes a tuple member by member, so callers see no difference.
        argument_types = (types.Tuple(argument_types),)
    function.compile(argument_types)
    compiled = function.overloads[argument_types]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return address, compiled.signature.return_type


@cache
def by_symbol(function: Any, takes: tuple[Any, ...]) -> tuple[Any, str]:
    """A stand-in for `function` in jitted code. It takes exactly these types, as one tuple.

    Also returns the symbol, which names all that a caller's machine code depends on.
    """
    address, returns = compiled_address(function, takes)
    convention = sha256(f"{takes}{returns}{source_version(__name__)}".encode()).hexdigest()[:12]
    symbol = f"{function.__module__}.{function.__name__}.{convention}"
    llvmlite.binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.call_conv.get_function_type(returns, signature.args)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        status, result = context.call_conv.call_function(
            builder, callee, returns, signature.args, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return intrinsic(lambda _, arguments: (returns(arguments), generate)), symbol


def _pointer_to(item: Any) -> Any:
    """From an integer address to a pointer. Indexing one compiles far faster than an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, address: (types.CPointer(item)(types.int64), generate))


floats, singles = map(_pointer_to, (types.float64, types.float32))
integers, slots = map(_pointer_to, (types.int64, types.uint16))


@intrinsic(prefer_literal=True)
def scratch(typing_context: Any, size: Any) -> Any:
    """A constant number of bytes on the caller's stack, for `numba.carray`. It costs nothing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(types.int64)
        memory = cgutils.alloca_once(builder, word, size=size.literal_value // 8)
        memory.align = 32
        return builder.bitcast(memory, cgutils.voidptr_t)

    return (types.voidptr(size), generate) if isinstance(size, types.IntegerLiteral) else None


@intrinsic
def call_native(typing_context: Any, address: Any, table: Any, source: Any, target: Any) -> Any:
    """Call the C function ``int64 f(int64, int64, int64)`` at `address`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int64)
        callee = builder.inttoptr(arguments[0], FunctionType(integer, [integer] * 3).as_pointer())
        return builder.call(callee, arguments[1:])

    return types.int64(*[types.int64] * 4), generate


@intrinsic
def call_special(typing_context: Any, address: Any, x: Any) -> Any:
    """Call the function of one float, from `scipy.special.cython_special`, at `address`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = FunctionType(arguments[1].type, [arguments[1].type, cgutils.int32_t])
        callee = builder.inttoptr(arguments[0], kind.as_pointer())
        return builder.call(callee, [arguments[1], cgutils.int32_t(0)])

    return types.float64(types.int64, types.float64), generate


@intrinsic
def copy_words(typing_context: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy so many times eight bytes from one address to another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ends = [builder.inttoptr(x, cgutils.voidptr_t) for x in arguments[:2]]
        cgutils.raw_memcpy(builder, *ends, arguments[2], 8)

    return types.void(*[types.int64] * 3), generate
