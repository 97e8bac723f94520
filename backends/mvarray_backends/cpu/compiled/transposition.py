"""Bring rows into the vector lanes: fetch them early, and transpose them in registers."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import _address, _intrinsic, _operation, element, lanes

_ROW_BITS = 256


@step
def rows_to_lanes(X: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Fill ``columns`` (p, lanes) with the transpose of ``X[rows[:lanes]]``."""
    n_columns, width, side = X.shape[1], lanes(X), block_side(X)
    whole = n_columns - n_columns % side
    for first in range(0, width, side):
        for column in range(0, whole, side):
            corner = column * width + first
            _transpose_listed(X, column, n_columns, rows[first:], columns, corner, width)
    for column in range(whole, n_columns):
        for i in range(width):
            columns[np.uintp(column), i] = element(X, np.intp(rows[i]) * n_columns + column)


@_intrinsic
def block_side(_: Any, array: Any) -> Any:
    """The rows and columns of a block: 8 for float32 and 4 for float64."""
    return _operation(
        types.intp, (array,), lambda c, b, _: c.get_constant(types.intp, _side(array))
    )


@_intrinsic
def transpose_block(
    _: Any, source: Any, at: Any, apart: Any, target: Any, target_at: Any, target_apart: Any
) -> Any:
    """Each block starts at an offset ``at`` and has rows that many elements ``apart``."""

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        rows = _row_addresses(context, builder, source, *values[:3])
        _move_transposed(builder, rows, _row_addresses(context, builder, target, *values[3:]))
        return context.get_dummy_value()

    offset = types.intp
    return _operation(types.none, (source, offset, offset, target, offset, offset), emit)


@_intrinsic
def _transpose_listed(
    _: Any,
    source: Any,
    at: Any,
    apart: Any,
    rows: Any,
    target: Any,
    target_at: Any,
    target_apart: Any,
) -> Any:
    """The same for the source rows whose numbers stand at the start of ``rows``."""

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        places = (values[1].type(i) for i in range(_side(source)))
        numbers = [builder.load(_address(context, builder, rows, values[3], i)) for i in places]
        listed = _row_addresses(context, builder, source, *values[:3], numbers=numbers)
        _move_transposed(builder, listed, _row_addresses(context, builder, target, *values[4:]))
        return context.get_dummy_value()

    offset = types.intp
    return _operation(types.none, (source, offset, offset, rows, target, offset, offset), emit)


def _side(array: Any) -> int:
    return _ROW_BITS // array.dtype.bitwidth


def _row_addresses(
    context: Any, builder: Any, kind: Any, *where: Any, numbers: list[Any] | None = None
) -> list[Any]:
    array, start, apart = where
    pointer = ir.VectorType(context.get_value_type(kind.dtype), _side(kind)).as_pointer()
    numbers = numbers or [apart.type(i) for i in range(_side(kind))]
    offsets = (builder.add(start, builder.mul(apart, number)) for number in numbers)
    return [builder.bitcast(_address(context, builder, kind, array, at), pointer) for at in offsets]


def _move_transposed(builder: Any, sources: list[Any], targets: list[Any]) -> None:
    side, rows = len(sources), [builder.load(address, align=1) for address in sources]

    def mix(a: Any, b: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), side), order))

    # Each stage swaps one bit of the row index with the same bit of the column index.
    for bit in (1 << power for power in range(side.bit_length() - 1)):
        low = [side + (j ^ bit) if j & bit else j for j in range(side)]
        high = [side + j if j & bit else j ^ bit for j in range(side)]
        for i in (i for i in range(side) if not i & bit):
            a, b = rows[i], rows[i | bit]
            rows[i], rows[i | bit] = mix(a, b, low), mix(a, b, high)
    for row, address in zip(rows, targets, strict=True):
        builder.store(row, address, align=1)


@_intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to load a cache line. An offset beyond the array is harmless."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(2), word(1)])  # a read of data, kept near
        return context.get_dummy_value()

    return types.none(array, types.intp), emit
