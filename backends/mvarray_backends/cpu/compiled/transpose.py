"""Turn rows into vector lanes with register shuffles."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import (
    Vector,
    _address,
    _intrinsic,
    _operation,
    element,
    lanes,
)


@step
def rows_to_lanes(X: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Fill ``columns`` (p, lanes) with the transpose of ``X[rows[:lanes]]``."""
    n_columns, width = X.shape[1], lanes(X)
    side = width // 2
    whole = n_columns - n_columns % side
    for first in range(0, width, side):
        for column in range(0, whole, side):
            _transpose_square(X, rows[first:], n_columns, column, columns, column * width + first)
    for column in range(whole, n_columns):
        for i in range(width):
            columns[np.uintp(column), i] = element(X, np.intp(rows[i]) * n_columns + column)


@_intrinsic
def _transpose_square(_: Any, X: Any, rows: Any, pitch: Any, column: Any, out: Any, at: Any) -> Any:
    """Move half a vector from each of as many rows, starting at ``column``, to ``out``."""
    width = Vector(X.dtype).count
    side = width // 2

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        source, indices, stride, start, target, corner = values
        pointer = ir.VectorType(context.get_value_type(X.dtype), side).as_pointer()

        def address(kind: Any, array: Any, offset: Any) -> Any:
            return builder.bitcast(_address(context, builder, kind, array, offset), pointer)

        def mixed(a: Any, b: Any, order: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), side), order)
            return builder.shuffle_vector(a, b, mask)

        lines = []
        for i in range(side):
            row = builder.load(_address(context, builder, rows, indices, start.type(i)))
            offset = builder.add(builder.mul(row, stride), start)
            lines.append(builder.load(address(X, source, offset), align=1))
        # Swap the off-diagonal blocks of size 1, then 2, then 4.
        for size in (1 << power for power in range(side.bit_length() - 1)):
            low = [side + i - size if i & size else i for i in range(side)]
            high = [side + i if i & size else i + size for i in range(side)]
            for i in (i for i in range(side) if not i & size):
                a, b = lines[i], lines[i + size]
                lines[i], lines[i + size] = mixed(a, b, low), mixed(a, b, high)
        for i, line in enumerate(lines):
            builder.store(
                line, address(out, target, builder.add(corner, start.type(i * width))), align=1
            )
        return context.get_dummy_value()

    return _operation(types.none, (X, rows, types.intp, types.intp, out, types.intp), emit)
