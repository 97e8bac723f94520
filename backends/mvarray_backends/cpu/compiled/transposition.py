"""Bring rows into the vector lanes: fetch them early, and transpose them in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_ROW_BITS = 256


@intrinsic  # type: ignore[untyped-decorator]
def block_side(_: Any, array: Any) -> Any:
    """The rows and columns of a block: 8 for float32 and 4 for float64."""
    side = _ROW_BITS // array.dtype.bitwidth
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, side)


@intrinsic  # type: ignore[untyped-decorator]
def transpose_block(
    _: Any, source: Any, at: Any, apart: Any, target: Any, target_at: Any, target_apart: Any
) -> Any:
    """Each block starts at an offset ``at`` and has rows that many elements ``apart``."""
    side = _ROW_BITS // source.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row_type = ir.VectorType(context.get_value_type(source.dtype), side)

        def addresses(kind: Any, array: Any, start: Any, step: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            offsets = [builder.add(start, builder.mul(step, step.type(i))) for i in range(side)]
            return [builder.bitcast(builder.gep(data, [x]), row_type.as_pointer()) for x in offsets]

        def mix(a: Any, b: Any, order: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), side), order)
            return builder.shuffle_vector(a, b, mask)

        rows = [builder.load(address, align=1) for address in addresses(source, *values[:3])]
        # Each stage swaps one bit of the row index with the same bit of the column index.
        for bit in (1 << power for power in range(side.bit_length() - 1)):
            low = [side + (j ^ bit) if j & bit else j for j in range(side)]
            high = [side + j if j & bit else j ^ bit for j in range(side)]
            rows = [
                mix(rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(side)
            ]
        for row, address in zip(rows, addresses(target, *values[3:]), strict=True):
            builder.store(row, address, align=1)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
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
