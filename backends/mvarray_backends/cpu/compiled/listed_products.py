"""Products of any six rows with several panels at once, all held in registers."""

import itertools
from typing import Any

from numba import types
from numba.core import cgutils

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.products import ROWS_AT_ONCE
from mvarray_backends.cpu.compiled.register_tiles import VECTORS_AT_ONCE
from mvarray_backends.cpu.compiled.simd import (
    Vector,
    _address,
    _call_llvm,
    _intrinsic,
    _operation,
    _spread,
    _vector_address,
    lanes,
)

# Each loaded value then serves several products. AVX2 has the registers for one panel only.
_HAS_ROOM = VECTORS_AT_ONCE > 1


def _scoring(n_panels: int) -> Any:
    """An operation that stores the products with ``n_panels``, plus the points' ``terms``.

    ``at`` has the first slot, the offset in ``scores``, how far apart its rows are, and p.
    """

    def define(_: Any, rows: Any, starts: Any, panels: Any, terms: Any, out: Any, at: Any) -> Any:
        vector = Vector(rows.dtype)
        width = vector.count

        def emit(context: Any, builder: Any, *values: Any) -> Any:
            left, offsets, right, addends, scores, sizes = values
            slot, corner, pitch, n_columns = cgutils.unpack_tuple(builder, sizes)
            zero, number = context.get_value_type(vector)(None), slot.type
            places = itertools.product(range(ROWS_AT_ONCE), range(n_panels))
            totals = {place: cgutils.alloca_once_value(builder, zero) for place in places}
            slots = [builder.add(slot, number(v * width)) for v in range(n_panels)]
            row_starts = cgutils.unpack_tuple(builder, offsets)

            def vector_at(kind: Any, array: Any, offset: Any) -> Any:
                return builder.load(_vector_address(context, builder, kind, array, offset), align=1)

            with cgutils.for_range(builder, n_columns) as loop:
                column = builder.mul(loop.index, number(width))
                points = [
                    vector_at(panels, right, builder.add(builder.mul(first, n_columns), column))
                    for first in slots
                ]
                for (r, v), total in totals.items():
                    place = builder.add(row_starts[r], loop.index)
                    value = builder.load(_address(context, builder, rows, left, place))
                    factors = _spread(builder, value, width), points[v], builder.load(total)
                    builder.store(_call_llvm(builder, "fmuladd", vector, *factors), total)

            for (r, v), total in totals.items():
                line = builder.add(corner, builder.mul(pitch, number(r)))
                place = builder.add(line, number(v * width))
                score = builder.fadd(builder.load(total), vector_at(terms, addends, slots[v]))
                builder.store(score, _vector_address(context, builder, out, scores, place), align=1)
            return context.get_dummy_value()

        arguments = (rows, starts, panels, terms, out, types.UniTuple(types.intp, 4))
        return _operation(types.none, arguments, emit)

    return _intrinsic(define)


_score_one, _score_two, _score_four = map(_scoring, (1, 2, 4))


@step
def score_panels(
    rows: Any, starts: Any, panels: Any, terms: Any, first: int, n_panels: int, scores: Any
) -> None:
    """Fill ``scores`` (6, ...) for the rows at the offsets ``starts``, from panel ``first`` on."""
    width, done = lanes(panels), 0
    while done < n_panels:
        at = (first + done) * width, done * width, scores.shape[1], panels.shape[1]
        if _HAS_ROOM and done + 4 <= n_panels:
            _score_four(rows, starts, panels, terms, scores, at)
            done += 4
        elif _HAS_ROOM and done + 2 <= n_panels:
            _score_two(rows, starts, panels, terms, scores, at)
            done += 2
        else:
            _score_one(rows, starts, panels, terms, scores, at)
            done += 1
