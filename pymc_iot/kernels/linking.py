"""Call compiled Numba functions without copying their code into the caller.

Numba links a callee's code into every caller and optimises it again, which for these kernels
takes longer than compiling the rest of a model. A call by symbol or by address costs nothing to
compile, can be cached on disk, and stays right when the callee changes.
"""

from functools import cache, partial
from hashlib import sha256
from inspect import CO_VARARGS
from typing import Any

import llvmlite.binding
from llvmlite.ir import FunctionType
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_iot.kernels.caching import source_version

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


def _call(context: Any, builder: Any, signature: Any, find: Any, packed: Any) -> Any:
    """Call the function that `find` gives for an LLVM type, on a (nested) tuple of arguments."""
    returns, takes = signature.return_type, signature.args[-1:]
    callee = find(context.call_conv.get_function_type(returns, takes))
    status, result = context.call_conv.call_function(builder, callee, returns, takes, [packed])
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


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
        find = partial(cgutils.get_or_insert_function, builder.module, name=symbol)
        return _call(context, builder, signature, find, arguments[0])

    return intrinsic(lambda _, arguments: (returns(arguments), generate)), symbol


def by_address(returns: Any) -> Any:
    """Like `by_symbol`, for a function whose address is given as the first argument."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def find(function_type: Any) -> Any:
            return builder.inttoptr(arguments[0], function_type.as_pointer())

        return _call(context, builder, signature, find, arguments[1])

    return intrinsic(lambda _, address, arguments: (returns(types.int64, arguments), generate))


@intrinsic
def pointer(typing_context: Any, address: Any) -> Any:
    """The integer `address` as a pointer, for `numba.carray`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate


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
