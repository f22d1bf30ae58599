"""A step of the shortest-path search, written for LLVM since Numba would not vectorise it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4


@intrinsic
def relax(typing_context: Any, start: Any, end: Any, count: Any, weight: Any, stamp: Any) -> Any:
    """Try an edge for every source, and say whether it shortened any path.

    At each address are `count` vectors of lengths, and then as many of stamps. A shortened path
    takes this stamp, which must exceed all earlier ones.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, end, count, *numbers = arguments
        vector, flags = (ir.VectorType(x, LANES) for x in (ir.DoubleType(), ir.IntType(1)))
        weight = stamp = vector(ir.Undefined)
        for lane in map(cgutils.int32_t, range(LANES)):
            weight = builder.insert_element(weight, numbers[0], lane)
            stamp = builder.insert_element(stamp, numbers[1], lane)
        start, end = (builder.inttoptr(x, vector.as_pointer()) for x in (start, end))
        of_two = ir.FunctionType(vector, [vector] * 2)
        gained = cgutils.alloca_once_value(builder, flags(None))
        with cgutils.for_range(builder, count) as loop:
            k = loop.index
            through = builder.fadd(builder.load(builder.gep(start, [k]), align=8), weight)
            length, last = builder.gep(end, [k]), builder.gep(end, [builder.add(k, count)])
            shorter = builder.fcmp_ordered("<", through, builder.load(length, align=8))
            stamped = builder.select(shorter, stamp, vector(None))
            # Choosing old or new would become a masked store, which is slow on AMD's chips.
            for place, new, name in ((length, through, "minnum"), (last, stamped, "maxnum")):
                name = f"llvm.{name}.v{LANES}f64"
                extreme = cgutils.get_or_insert_function(builder.module, of_two, name)
                both = [builder.load(place, align=8), new]
                builder.store(builder.call(extreme, both, fastmath=["nnan"]), place, 8)
            builder.store(builder.or_(builder.load(gained), shorter), gained)
        bits = builder.bitcast(builder.load(gained), ir.IntType(LANES))
        return builder.zext(bits, count.type)

    return types.int64(*[types.int64] * 3, types.float64, types.float64), generate
