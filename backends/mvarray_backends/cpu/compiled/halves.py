"""float16 to float32, several times faster than NumPy's conversion."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.simd import _intrinsic, _operation


@kernel
def widen(bits: np.ndarray, out: np.ndarray) -> None:
    """Write the float16 numbers whose uint16 ``bits`` are given into the float32 ``out``."""
    for i in range(len(bits)):
        out[i] = as_float(bits[i])


@_intrinsic
def as_float(_: Any, stored: Any) -> Any:
    """A float as it is, or the float32 value of a float16 that is given by its uint16 bits."""
    if stored != types.uint16:
        return _operation(stored, (stored,), lambda context, builder, value: value)

    def emit(context: Any, builder: Any, half: Any) -> Any:
        triple, _, features = context.codegen().magic_tuple()
        if "+f16c" in features or triple.startswith(("aarch64", "arm64")):
            return builder.fpext(builder.bitcast(half, ir.HalfType()), ir.FloatType())
        # Elsewhere LLVM would call a routine that Numba lacks, so the fields are moved by hand.
        word, single = ir.IntType(32), ir.FloatType()
        wide = builder.zext(half, word)
        magnitude = builder.shl(builder.and_(wide, word(0x7FFF)), word(13))
        rebiased = builder.fmul(builder.bitcast(magnitude, single), single(2.0**112))
        is_finite = builder.icmp_unsigned("<", magnitude, word(0x7C00 << 13))
        unsigned = builder.select(
            is_finite, builder.bitcast(rebiased, word), builder.or_(magnitude, word(0x7F800000))
        )
        sign = builder.shl(builder.and_(wide, word(0x8000)), word(16))
        return builder.bitcast(builder.or_(unsigned, sign), single)

    return _operation(types.float32, (types.uint16,), emit)
