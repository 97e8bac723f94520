"""Products of bytes, for x86 processors with AVX2 or AVX-512.

A lane is a word of four bytes. Its first two and its last two products are summed apart, in the
two 16-bit halves of a lane, which wrap around.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from mvarray_backends.cpu.compiled.simd import VECTOR_BYTES, Vector, _intrinsic, _operation

_BYTE, _HALF, _WORD = ir.IntType(8), ir.IntType(16), ir.IntType(32)
_WORDS = Vector(types.int32)


def _target_features() -> list[str]:
    chosen = numba.config.CPU_FEATURES
    if chosen is None:
        chosen = binding.get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
    return chosen.split(",")


_FEATURES = _target_features()
IS_SUPPORTED = "+avx2" in _FEATURES
_REGISTER_BYTES, _MULTIPLY_BYTES, _MULTIPLY_HALVES = (
    (64, "avx512.pmaddubs.w.512", "avx512.pmaddw.d.512")
    if "+avx512bw" in _FEATURES
    else (32, "avx2.pmadd.ub.sw", "avx2.pmadd.wd")
)


def _as(builder: Any, value: Any, lane: Any) -> Any:
    bits = value.type.count * value.type.element.width
    return builder.bitcast(value, ir.VectorType(lane, bits // lane.width))


def _multiply_pairs(builder: Any, name: str, lane: Any, a: Any, b: Any) -> Any:
    """Multiply the words ``a`` and ``b`` as ``lane``s, and add neighbours. Gives words."""
    count = _REGISTER_BYTES // 4
    result = ir.VectorType(ir.IntType(2 * lane.width), 16 * count // lane.width)

    def shuffled(x: Any, y: Any, order: range) -> Any:
        return builder.shuffle_vector(
            x, y, ir.Constant(ir.VectorType(_WORD, len(order)), list(order))
        )

    parts = []
    for start in range(0, VECTOR_BYTES // 4, count):
        pair = [_as(builder, shuffled(x, x, range(start, start + count)), lane) for x in (a, b)]
        signature = ir.FunctionType(result, [x.type for x in pair])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}")
        parts.append(_as(builder, builder.call(function, pair), _WORD))
    return parts[0] if len(parts) == 1 else shuffled(parts[0], parts[1], range(2 * count))


@_intrinsic
def add_products(_: Any, unsigned: Any, signed: Any, sums: Any) -> Any:
    """``sums`` plus the products of the bytes. Two neighbouring ones must not pass 2¹⁵ together."""

    def emit(context: Any, builder: Any, a: Any, b: Any, total: Any) -> Any:
        products = _multiply_pairs(builder, _MULTIPLY_BYTES, _BYTE, a, b)
        return _as(
            builder, builder.add(*(_as(builder, x, _HALF) for x in (products, total))), _WORD
        )

    return _operation(_WORDS, (_WORDS, _WORDS, _WORDS), emit)


@_intrinsic
def add_halves(_: Any, sums: Any) -> Any:
    """The sum of each lane's two signed halves, as float32."""
    floats = Vector(types.float32)

    def emit(context: Any, builder: Any, value: Any) -> Any:
        ones = ir.Constant(value.type, [0x10001] * _WORDS.count)
        total = _multiply_pairs(builder, _MULTIPLY_HALVES, _HALF, value, ones)
        return builder.sitofp(total, context.get_value_type(floats))

    return _operation(floats, (_WORDS,), emit)
