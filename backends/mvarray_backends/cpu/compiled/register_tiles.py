"""Sums over the columns for a few rows and a few vectors of points, all held in registers."""

import itertools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils

from mvarray_backends.cpu.compiled.byte_simd import _FEATURES
from mvarray_backends.cpu.compiled.simd import (
    VECTOR_BYTES,
    Vector,
    _address,
    _call_llvm,
    _intrinsic,
    _operation,
    _spread,
    _vector_address,
)

# The sums take three quarters of the registers. Their number changes no result.
ROWS_AT_ONCE, VECTORS_AT_ONCE = (12, 2) if "+avx512f" in _FEATURES else (6, 1)
DEPTH_BYTES = 1024  # of each row at a time, so that the rows stay in the first-level cache
ROW_BYTES = DEPTH_BYTES + VECTOR_BYTES  # rows a power of two apart would evict each other


def _summing(include: Callable[..., Any], n_vectors: int) -> Any:
    """An operation that sums ``include`` over ``depth`` columns, for ``n_vectors`` of points.

    ``rows`` are ``ROW_BYTES`` apart, and ``panels`` has ``VECTORS_AT_ONCE`` for each column. ``at``
    is the offset in ``panels``, that in ``sums``, and how far apart the rows of ``sums`` are.
    The results are added to ``sums`` if ``adds``, and otherwise replace it.
    """

    def define(_: Any, rows: Any, panels: Any, sums: Any, at: Any, depth: Any, adds: Any) -> Any:
        vector = Vector(rows.dtype)
        width, row_length = vector.count, ROW_BYTES * vector.count // VECTOR_BYTES

        def emit(context: Any, builder: Any, *values: Any) -> Any:
            left, right, out, offsets, n_columns, is_added = values
            start, corner, stride = cgutils.unpack_tuple(builder, offsets)
            zero, number = context.get_value_type(vector)(None), start.type
            places = itertools.product(range(ROWS_AT_ONCE), range(n_vectors))
            totals = {place: cgutils.alloca_once_value(builder, zero) for place in places}

            def vector_at(kind: Any, array: Any, offset: Any, v: int) -> Any:
                offset = builder.add(offset, number(v * width))
                return _vector_address(context, builder, kind, array, offset)

            with cgutils.for_range(builder, n_columns) as loop:
                first = builder.add(start, builder.mul(loop.index, number(VECTORS_AT_ONCE * width)))
                for (r, v), total in totals.items():
                    points = builder.load(vector_at(panels, right, first, v), align=1)
                    place = builder.add(loop.index, number(r * row_length))
                    value = builder.load(_address(context, builder, rows, left, place))
                    terms = _spread(builder, value, width), points, builder.load(total)
                    builder.store(include(builder, vector, *terms), total)

            for (r, v), total in totals.items():
                line = builder.add(corner, builder.mul(stride, number(r)))
                address, value = vector_at(sums, out, line, v), builder.load(total)
                added = builder.fadd(value, builder.load(address, align=1))
                builder.store(builder.select(is_added, added, value), address, align=1)
            return context.get_dummy_value()

        arguments = (rows, panels, sums, types.UniTuple(types.intp, 3), types.intp, types.boolean)
        return _operation(types.none, arguments, emit)

    return _intrinsic(define)


def _with_product(builder: Any, vector: Vector, *terms: Any) -> Any:
    return _call_llvm(builder, "fmuladd", vector, *terms)


def _with_squared_gap(builder: Any, _: Vector, value: Any, points: Any, total: Any) -> Any:
    gaps = builder.fsub(value, points)
    return builder.fadd(total, builder.fmul(gaps, gaps))  # not fused, to round as the k-d tree does


sum_products = _summing(_with_product, VECTORS_AT_ONCE)
sum_single_products = _summing(_with_product, 1)
sum_squared_gaps = _summing(_with_squared_gap, 1)  # three operations each hide their latency
