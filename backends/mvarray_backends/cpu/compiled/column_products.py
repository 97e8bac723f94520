"""The products of columns with each other, a tile at a time in registers.

A panel holds one vector's worth of columns row by row, shape (rows, lanes). Each product is summed
over the rows in order, so the shape of a tile affects no bit.
"""

import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from mvarray_backends.cpu.compiled.edges import call, load_some, store_some
from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import (
    Vector,
    _address,
    _call_llvm,
    _intrinsic,
    _operation,
    _spread,
    _vector_address,
    lanes,
    load_wide,
)

# Single columns by panels. AVX-512 has registers for 32 vectors, and others for 8.
_HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
TILE_HEIGHT, TILE_PANELS = (8, 3) if _HAS_AVX512 else (4, 1)
_CACHED_PANELS = 18  # these stay in the second-level cache while all columns pass them
_LINE = 8  # float64 numbers in a cache line


@step
def add_products(
    panels: np.ndarray, n_rows: int, first: int, last: int, tile: np.ndarray, out: np.ndarray
) -> None:
    """Add to the upper triangle of ``out`` (p, p), in the columns from ``first`` to ``last``."""
    size, width, stride = len(out), lanes(panels), panels.shape[1] * lanes(panels)
    whole = TILE_PANELS * width
    for start in range(first, last, _CACHED_PANELS * width):
        stop = min(start + _CACHED_PANELS * width, last)
        for top in range(0, stop, TILE_HEIGHT):
            height, strip = min(TILE_HEIGHT, size - top), top // width * stride + top % width
            for left in range(max(start, top - top % width), stop, whole):
                count = min(whole, stop - left)
                at, corner = left // width * stride, top * size + left
                _multiply_tile(panels, (strip, at, stride, n_rows, count), tile, out, corner)
                for i in range(height):
                    if count == whole:  # a constant, so the loop is unrolled
                        add_wide(tile, i * whole, whole, out, corner + i * size)
                    else:
                        add_wide(tile, i * whole, count, out, corner + i * size)


@step
def add_wide(values: np.ndarray, at: int, count: int, out: np.ndarray, out_at: int) -> None:
    """Add ``count`` values of either type to the float64 ``out``."""
    for j in range(0, count, lanes(out)):
        total = load_some(out, out_at + j, count - j, out) + load_wide(values, at + j)
        store_some(out, out_at + j, count - j, total)


@_intrinsic
def _multiply_tile(_: Any, panels: Any, where: Any, tile: Any, out: Any, corner: Any) -> Any:
    """Fill ``tile`` with the products of the columns at ``strip`` and ``count`` from ``at``.

    Meanwhile its place in ``out``, from ``corner``, is fetched a row at a time.
    """
    vector = Vector(panels.dtype)

    def add_row(context: Any, builder: Any, source: Any, offsets: list[Any], sums: Any) -> None:
        strip, *starts = offsets
        addresses = (_vector_address(context, builder, panels, source, at) for at in starts)
        rights = [builder.load(address, align=1) for address in addresses]
        for i, own in enumerate(sums):
            address = _address(context, builder, panels, source, builder.add(strip, strip.type(i)))
            left = _spread(builder, builder.load(address), vector.count)
            for right, total in zip(rights, own, strict=True):
                terms = left, right, builder.load(total)
                builder.store(_call_llvm(builder, "fmuladd", vector, *terms), total)

    def emit_for(n_panels: int, context: Any, builder: Any, *values: Any) -> None:
        source, numbers, target, result, first = values
        strip, at, stride, n_rows, _ = cgutils.unpack_tuple(builder, numbers)
        size = builder.extract_value(context.make_array(out)(context, builder, result).shape, 0)
        number, zeros = at.type, context.get_constant_null(vector)
        sums = [
            [cgutils.alloca_once_value(builder, zeros) for _ in range(n_panels)]
            for _ in range(TILE_HEIGHT)
        ]
        starts = [
            strip,
            *(builder.add(at, builder.mul(stride, number(j))) for j in range(n_panels)),
        ]
        with cgutils.for_range(builder, number(TILE_HEIGHT)) as part:
            ahead = builder.add(first, builder.mul(part.index, size))
            for j in range(0, n_panels * vector.count, _LINE):
                _prefetch(builder, _address(context, builder, out, result, ahead), j)
            done, upto = (
                builder.udiv(builder.mul(parts, n_rows), number(TILE_HEIGHT))
                for parts in (part.index, builder.add(part.index, number(1)))
            )
            with cgutils.for_range(builder, upto, start=done) as loop:
                row = builder.mul(loop.index, number(vector.count))
                add_row(context, builder, source, [builder.add(x, row) for x in starts], sums)
        for i, j in itertools.product(range(TILE_HEIGHT), range(n_panels)):
            offset = number((i * TILE_PANELS + j) * vector.count)
            address = _vector_address(context, builder, tile, target, offset)
            builder.store(builder.load(sums[i][j]), address, align=1)

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        count = builder.extract_value(values[1], 4)
        last_panel = builder.udiv(builder.sub(count, count.type(1)), count.type(vector.count))
        for panel in range(TILE_PANELS):
            with builder.if_then(builder.icmp_signed("==", last_panel, count.type(panel))):
                emit_for(panel + 1, context, builder, *values)
        return context.get_dummy_value()

    numbers = types.UniTuple(types.intp, 5)
    return _operation(types.none, (panels, numbers, tile, out, types.intp), emit)


def _prefetch(builder: Any, address: Any, beyond: int) -> None:
    word = ir.IntType(32)
    line = builder.bitcast(builder.gep(address, [word(beyond)]), cgutils.voidptr_t)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), (line, word(0), word(2), word(1)))
