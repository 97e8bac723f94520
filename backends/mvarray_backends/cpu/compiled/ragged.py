"""Vectors at the end of a row, where fewer elements may be left than a vector has lanes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import (
    Vector,
    _intrinsic,
    _operation,
    _spread,
    _vector_address,
    lanes,
    load,
    store,
)

_WORD = ir.IntType(32)


@step
def load_some(array: np.ndarray, offset: int, count: int) -> Any:
    """At most ``count`` elements, and zeros in the other lanes."""
    return load(array, offset) if count >= lanes(array) else _load_masked(array, offset, count)


@step
def store_some(array: np.ndarray, offset: int, count: int, vector: Any) -> None:
    if count >= lanes(array):
        store(array, offset, vector)
    else:
        _store_masked(array, offset, count, vector)


@_intrinsic
def _load_masked(_: Any, array: Any, offset: Any, count: Any) -> Any:
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        kind, where = context.get_value_type(vector), _masked(context, builder, array, *values)
        return _call(builder, "load", vector, kind, [*where, kind(None)])

    return _operation(vector, (array, types.intp, types.intp), emit)


@_intrinsic
def _store_masked(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, *values: Any) -> Any:
        where = _masked(context, builder, array, *values[:3])
        _call(builder, "store", vector, ir.VoidType(), [values[3], *where])
        return context.get_dummy_value()

    return _operation(types.none, (array, types.intp, types.intp, Vector(array.dtype)), emit)


def _masked(
    context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: Any
) -> list[Any]:
    """The address, alignment and mask that LLVM takes."""
    width = Vector(kind.dtype).count
    places = ir.Constant(ir.VectorType(_WORD, width), list(range(width)))
    mask = builder.icmp_signed("<", places, _spread(builder, builder.trunc(count, _WORD), width))
    return [_vector_address(context, builder, kind, array, offset), _WORD(1), mask]


def _call(builder: Any, name: str, vector: Vector, result: Any, values: list[Any]) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.masked.{name}.v{vector.count}f{vector.dtype.bitwidth}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)
