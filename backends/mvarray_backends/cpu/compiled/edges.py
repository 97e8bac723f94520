"""Vector loads and stores that stop at the end of a row."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mvarray_backends.cpu.compiled.simd import Vector, _address, _intrinsic, _operation, _spread

_INT32 = ir.IntType(32)


@_intrinsic
def load_some(_: Any, array: Any, offset: Any, count: Any, like: Any) -> Any:
    """At most ``count`` elements and then zeros, widened to a vector of the type of ``like``."""
    vector = Vector(like.dtype)

    def emit(context: Any, builder: Any, source: Any, at: Any, wanted: Any, _: Any) -> Any:
        address, mask, suffix = _masked(context, builder, array, source, at, wanted, vector.count)
        stored = address.type.pointee
        found = cgutils.alloca_once(builder, stored)
        with builder.if_else(builder.icmp_signed(">=", wanted, wanted.type(vector.count))) as cases:
            with cases[0]:
                builder.store(builder.load(address, align=1), found)
            with cases[1]:
                values = address, _INT32(1), mask, ir.Constant(stored, None)
                builder.store(call(builder, f"llvm.masked.load.{suffix}", stored, values), found)
        return builder.fpext(builder.load(found), context.get_value_type(vector))

    return _operation(vector, (array, types.intp, types.intp, like), emit)


@_intrinsic
def store_some(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Store at most ``count`` lanes."""

    def emit(context: Any, builder: Any, target: Any, at: Any, wanted: Any, value: Any) -> Any:
        address, mask, suffix = _masked(context, builder, array, target, at, wanted, vector.count)
        with builder.if_else(builder.icmp_signed(">=", wanted, wanted.type(vector.count))) as cases:
            with cases[0]:
                builder.store(value, address, align=1)
            with cases[1]:
                values = value, address, _INT32(1), mask
                call(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), values)
        return context.get_dummy_value()

    return _operation(types.none, (array, types.intp, types.intp, Vector(array.dtype)), emit)


def _masked(
    context: Any, builder: Any, kind: Any, array: Any, at: Any, wanted: Any, n_lanes: int
) -> tuple[Any, Any, str]:
    """The vector's address, the mask of its first lanes, and LLVM's name for its type."""
    stored = ir.VectorType(context.get_value_type(kind.dtype), n_lanes)
    address = builder.bitcast(_address(context, builder, kind, array, at), stored.as_pointer())
    places = ir.Constant(ir.VectorType(_INT32, n_lanes), list(range(n_lanes)))
    mask = builder.icmp_signed(
        "<", places, _spread(builder, builder.trunc(wanted, _INT32), n_lanes)
    )
    return address, mask, f"v{n_lanes}f{kind.dtype.bitwidth}.p0"


def call(builder: Any, name: str, result: Any, values: tuple[Any, ...]) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)
