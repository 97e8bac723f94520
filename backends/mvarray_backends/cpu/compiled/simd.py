"""Explicit vectors for Numba kernels.

A vector is 64 bytes: 16 float32 or 8 float64 lanes. LLVM maps it to one AVX-512 register, two
AVX2 ones or four NEON ones. Vectors take ``+ - * /``. Offsets count elements from the start of a
C-ordered array of any rank and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64
_INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))


def _operation(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """What ``@intrinsic`` expects, from ``emit(context, builder, *values)``."""
    return result(*arguments), lambda context, builder, _, values: emit(context, builder, *values)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [offset])


def _vector_address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    pointer = context.get_value_type(Vector(array_type.dtype)).as_pointer()
    return builder.bitcast(_address(context, builder, array_type, array, offset), pointer)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(value, value, mask)


def _spread(builder: Any, scalar: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, scalar, _INT32(0)), [0] * count)


def _call_llvm(builder: Any, name: str, vector: Vector, *values: Any) -> Any:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    full_name = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, full_name), values
    )


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    while (half := value.type.count // 2) >= 1:
        low, high = list(range(half)), list(range(half, 2 * half))
        value = combine(builder, _shuffle(builder, value, low), _shuffle(builder, value, high))
    return builder.extract_element(value, _INT32(0))


def _define_operator(function: Any, instruction: str) -> None:
    @type_callable(function)  # type: ignore[untyped-decorator]
    def infer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    lower_builtin(function, Vector, Vector)(
        lambda context, builder, _, values: getattr(builder, instruction)(*values)
    )


for _instruction, _functions in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _function in _functions:
        _define_operator(_function, _instruction)

_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


@_intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many of ``array``'s elements a vector holds."""
    count = Vector(array.dtype).count
    return _operation(types.intp, (array,), lambda c, b, _: c.get_constant(types.intp, count))


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, *where: Any) -> Any:
        return builder.load(_vector_address(context, builder, array, *where), align=1)

    return _operation(Vector(array.dtype), (array, types.intp), emit)


@_intrinsic
def load_wide(_: Any, array: Any, offset: Any) -> Any:
    """Eight elements of either float type, as a float64 vector."""
    wide = Vector(types.float64)

    def emit(context: Any, builder: Any, *where: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), wide.count)
        address = builder.bitcast(_address(context, builder, array, *where), stored.as_pointer())
        return builder.fpext(builder.load(address, align=1), context.get_value_type(wide))

    return _operation(wide, (array, types.intp), emit)


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, target: Any, position: Any, value: Any) -> Any:
        builder.store(value, _vector_address(context, builder, array, target, position), align=1)
        return context.get_dummy_value()

    return _operation(types.none, (array, types.intp, Vector(array.dtype)), emit)


@_intrinsic
def element(_: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index that ``array[offset]`` makes."""
    return _operation(
        array.dtype, (array, types.intp), lambda c, b, *at: b.load(_address(c, b, array, *at))
    )


@_intrinsic
def filled(_: Any, like: Any, scalar: Any) -> Any:
    """``scalar`` in every lane of a vector of the type of the array or vector ``like``."""
    vector = Vector(like.dtype)
    return _operation(vector, (like, like.dtype), lambda c, b, _, x: _spread(b, x, vector.count))


@_intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return _operation(vector.dtype, (vector, types.intp), lambda c, b, *v: b.extract_element(*v))


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, fused where the processor can."""
    return _operation(a, (a, a, a), lambda _, builder, *v: _call_llvm(builder, "fmuladd", a, *v))


@_intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _operation(a, (a,), lambda _, builder, value: _call_llvm(builder, "sqrt", a, value))


@_intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _operation(a, (a,), lambda _, builder, value: _call_llvm(builder, "fabs", a, value))


@_intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Lane by lane, ``a if a < b else b``."""
    return _operation(a, (a, a), lambda _, builder, *values: _smaller(builder, *values))


@_intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Lane by lane, ``a if a > b else b``."""
    return _operation(a, (a, a), lambda _, builder, *values: _larger(builder, *values))


@_intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if a < b else otherwise``."""

    def emit(context: Any, builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return _operation(a, (a, a, a, a), emit)


@_intrinsic
def sum_of(_: Any, a: Any) -> Any:
    return _operation(a.dtype, (a,), lambda c, b, value: _fold(b, value, type(b).fadd))


@_intrinsic
def min_of(_: Any, a: Any) -> Any:
    return _operation(a.dtype, (a,), lambda c, builder, value: _fold(builder, value, _smaller))


@_intrinsic
def lanes_at_most(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether ``a <= b`` in lane i."""

    def emit(context: Any, builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", left, right), ir.IntType(a.count))
        return builder.zext(bits, context.get_value_type(types.intp))

    return _operation(types.intp, (a, a), emit)


@_intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit of a nonzero integer."""
    return _operation(types.intp, (types.intp,), lambda c, b, v: b.cttz(v, cgutils.true_bit))
