"""The exponential of a vector."""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

# ln 2 in two parts. The first is so short that its product with an exponent is exact.
_LN2_HEAD = 355 / 512
_LN2_TAIL = -2.1219444005469058e-4
_FRACTION_BITS = {32: 23, 64: 52}
_TAYLOR_DEGREE = {32: 7, 64: 13}


@intrinsic  # type: ignore[untyped-decorator]
def exp(_: Any, vector: Any) -> Any:
    """eˣ in each lane, to about a unit in the last place. The result must be a normal number."""
    bits = vector.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        integers = ir.VectorType(ir.IntType(bits), vector.count)

        def constant(value: float, kind: Any = x.type) -> Any:
            return ir.Constant(kind, [value] * vector.count)

        def times_plus(a: Any, b: Any, c: Any) -> Any:
            flags = ("contract",)
            return builder.fadd(builder.fmul(a, b, flags=flags), c, flags=flags)

        # x = n ln 2 + r. Adding the shifter rounds n to an integer in the lowest bits.
        shifter = constant(1.5 * 2 ** _FRACTION_BITS[bits])
        shifted = times_plus(x, constant(1 / math.log(2)), shifter)
        n = builder.fsub(shifted, shifter)
        r = times_plus(n, constant(-_LN2_TAIL), times_plus(n, constant(-_LN2_HEAD), x))
        series = constant(1 / math.factorial(_TAYLOR_DEGREE[bits]))
        for power in reversed(range(_TAYLOR_DEGREE[bits])):
            series = times_plus(series, r, constant(1 / math.factorial(power)))
        exponent = builder.shl(
            builder.bitcast(shifted, integers), constant(_FRACTION_BITS[bits], integers)
        )
        return builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), x.type)

    return vector(vector), emit
