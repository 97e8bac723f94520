"""Power series of vectors, each as long as its float type needs on the range that it states."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

_FRACTION_BITS = {32: 23, 64: 52}
_ROOT_HALF_BITS = {
    bits: np.array(0.5**0.5, f"f{bits // 8}").view(f"i{bits // 8}") for bits in (32, 64)
}


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _horner(builder: Any, x: Any, coefficient: Callable[[int], float], length: int) -> Any:
    total, flags = _constant(x, coefficient(length - 1)), ("contract",)
    for power in reversed(range(length - 1)):
        product = builder.fmul(total, x, flags=flags)
        total = builder.fadd(product, _constant(x, coefficient(power)), flags=flags)
    return total


def _series(first_power: int, coefficient: Callable[[int], float], lengths: dict[int, int]) -> Any:
    """The sum of ``coefficient(k)`` x^(``first_power`` + 2k), for a first power of 1 or 2."""

    def series(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            (x,) = values
            square = builder.fmul(x, x)
            total = _horner(builder, square, coefficient, lengths[vector.dtype.bitwidth])
            return builder.fmul(total, x if first_power == 1 else square)

        return vector(vector), emit

    return intrinsic(series)


sine = _series(1, lambda k: (-1) ** k / math.factorial(2 * k + 1), {32: 4, 64: 7})
"""Up to 1/4."""
arctangent = _series(1, lambda k: (-1) ** k / (2 * k + 1), {32: 9, 64: 20})
"""Up to tan(π/8)."""
entropy_gap = _series(2, lambda k: 1 / ((k + 1) * (2 * k + 1)), {32: 9, 64: 22})
"""(1 + x) ln(1 + x) + (1 − x) ln(1 − x), up to 1/2."""


@intrinsic  # type: ignore[untyped-decorator]
def log(_: Any, vector: Any) -> Any:
    """The natural logarithm of positive normal numbers. That of 0 is merely finite."""
    bits = vector.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        raw = builder.bitcast(x, ir.VectorType(ir.IntType(bits), vector.count))
        # x = 2ⁿ m, with m from √½ to √2, and ln m = 2 artanh((m − 1) / (m + 1)).
        shift, one = _constant(raw, _FRACTION_BITS[bits]), _constant(x, 1.0)
        n = builder.ashr(builder.sub(raw, _constant(raw, int(_ROOT_HALF_BITS[bits]))), shift)
        m = builder.bitcast(builder.sub(raw, builder.shl(n, shift)), x.type)
        z = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        total = _horner(
            builder, builder.fmul(z, z), lambda k: 2 / (2 * k + 1), {32: 5, 64: 11}[bits]
        )
        n = builder.sitofp(builder.trunc(n, ir.VectorType(ir.IntType(32), vector.count)), x.type)
        return builder.fadd(builder.fmul(n, _constant(x, math.log(2))), builder.fmul(z, total))

    return vector(vector), emit
