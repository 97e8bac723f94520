"""Rows less an origin, rounded to signed bytes: a quarter as much to read, with a known error."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import (
    Vector,
    _address,
    _call_llvm,
    _intrinsic,
    _operation,
    absolute,
    element,
    filled,
    fma,
    lanes,
    load,
    min_of,
    minimum,
    sum_of,
)
from mvarray_backends.cpu.compiled.transposition import prefetch

_LEAST_GAP = 1e-30  # the inverse of its step is finite in either type


def _bytes_at(context: Any, builder: Any, codes: Any, count: int, *where: Any) -> Any:
    kind = ir.VectorType(ir.IntType(8), count)
    return builder.bitcast(_address(context, builder, codes, *where), kind.as_pointer())


@_intrinsic
def _load_codes(_: Any, codes: Any, offset: Any, like: Any) -> Any:
    vector = Vector(like.dtype)

    def emit(context: Any, builder: Any, array: Any, position: Any, _: Any) -> Any:
        found = builder.load(
            _bytes_at(context, builder, codes, vector.count, array, position), align=1
        )
        return builder.sitofp(found, context.get_value_type(vector))

    return _operation(vector, (codes, types.intp, like), emit)


@_intrinsic
def _store_codes(_: Any, codes: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, array: Any, position: Any, value: Any) -> Any:
        address = _bytes_at(context, builder, codes, vector.count, array, position)
        rounded = _call_llvm(builder, "rint", vector, value)
        builder.store(builder.fptosi(rounded, address.type.pointee), address, align=1)
        return context.get_dummy_value()

    return _operation(types.none, (codes, types.intp, vector), emit)


@step
def encode(
    X: np.ndarray, row: int, origin: np.ndarray, gaps: np.ndarray, codes: np.ndarray, slot: int
) -> tuple[float, float]:
    """Fill ``codes[slot]``. Give their step, and a bound on the row's radius.

    ``gaps`` is scratch that zeros pad to whole vectors, as long as a line of ``codes``.
    """
    for column in range(X.shape[1]):
        gaps[column] = element(X, row * X.shape[1] + column) - origin[column]
    least = squares = zeros = filled(X, 0)
    for column in range(0, len(gaps), lanes(X)):
        least = minimum(least, zeros - absolute(load(gaps, column)))
    size = max(-min_of(least), _LEAST_GAP) / 127
    inverse = filled(X, 1 / size)
    for column in range(0, len(gaps), lanes(X)):
        steps = load(gaps, column) * inverse
        squares = fma(steps, steps, squares)
        _store_codes(codes, slot * len(gaps) + column, steps)
    return size, size * (math.sqrt(sum_of(squares)) + 1)


@step
def coded_product(codes: np.ndarray, slot: int, coming: int, vector: np.ndarray) -> float:
    """That of ``codes[slot]`` with the start of ``vector``. It fetches the ``coming`` line."""
    length = codes.shape[1]
    for column in range(0, length + 1, 64):
        prefetch(codes, coming * length + column)
    even = odd = filled(vector, 0)
    for column in range(0, length, lanes(vector)):
        own = _load_codes(codes, slot * length + column, vector)
        even, odd = odd, fma(own, load(vector, column), even)
    return np.float64(sum_of(even + odd))
