"""Searches over points rounded to bytes. ``cpu/quantized.py`` gives the method."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.byte_simd import IS_SUPPORTED as IS_SUPPORTED
from mvarray_backends.cpu.compiled.byte_simd import add_halves, add_products
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import ROWS_AT_ONCE, squared_gap
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    fma,
    lanes_at_most,
    load,
    lowest_bit,
    maximum,
    min_of,
    minimum,
    store,
    sum_of,
    where_less,
)

LANES = 16
SEGMENT_WORDS = 64
# Rounding adds at most √128 / 2 to the length of half a segment, and (175 + 5.7)² is below 2¹⁵.
_LONGEST_HALF = np.float32(175)
_LARGEST_ROW_CODE, _LARGEST_POINT_CODE = np.float32(127), np.float32(63)
_ROW_OFFSET = 128
_FIRST_HALVES = np.tile(np.array([1, 1, 0, 0], np.float32), LANES // 4)
_NEGLIGIBLE = np.float32(2.0**-50)  # beside points of size 1. It covers squares that underflow
_ZERO, _ONE, _TWO, _INFINITY = map(np.float32, (0, 1, 2, np.inf))


@step
def _encode(
    X: np.ndarray, at: int, plan: Any, largest: Any, offset: int, scratch: Any, to: int
) -> Any:
    """Round one point to ``scratch.codes[to]``. Give its step, squared length and error."""
    point, codes = scratch.point, scratch.codes[to]
    for column in range(len(plan.origin)):
        point[column] = (element(X, at + column) - plan.origin[column]) * plan.unit
    square, half_square, peaks = _ZERO, _ZERO, filled(point, 0)
    for start in range(0, len(point), 4 * SEGMENT_WORDS):
        squares = filled(point, 0)
        for column in range(start, min(start + 4 * SEGMENT_WORDS, len(point)), LANES):
            values = load(point, column)
            squares, peaks = fma(values, values, squares), maximum(peaks, absolute(values))
        whole, first = sum_of(squares), sum_of(squares * load(_FIRST_HALVES, 0))
        square, half_square = square + whole, max(half_square, first, whole - first)
    if not square < _INFINITY:  # such a row is measured against every point
        codes[:] = offset
        return _ZERO, _ZERO, _INFINITY
    peak = -min_of(filled(point, 0) - peaks)
    size = max(np.sqrt(half_square) / _LONGEST_HALF, peak / largest, _NEGLIGIBLE)
    inverse = _ONE / size
    for column in range(len(point)):
        code = np.rint(point[column] * inverse)
        codes[column] = np.int32(code) + offset
        point[column] -= code * size
    errors = filled(point, 0)
    for column in range(0, len(point), LANES):
        errors = fma(load(point, column), load(point, column), errors)
    return size, square, np.sqrt(sum_of(errors)) + _NEGLIGIBLE


@kernel
def pack_points(plan: Any, scratch: Any) -> None:
    """Fill the panels, offsets and terms of ``plan`` from its points."""
    n_points, n_columns = plan.points.shape
    for j in range(n_points):
        size, square, error = _encode(
            plan.points, j * n_columns, plan, _LARGEST_POINT_CODE, 0, scratch, 0
        )
        panel, lane = j // LANES, j % LANES
        terms = plan.terms[panel, :, lane]
        terms[0], terms[1] = square * plan.shrink, -_TWO * size
        terms[2], terms[3] = -_TWO * (np.sqrt(square) + _NEGLIGIBLE), -_TWO * error
        for segment in range(plan.offsets.shape[1]):
            first = second = np.intp(0)
            for word in range(
                segment * SEGMENT_WORDS, min((segment + 1) * SEGMENT_WORDS, plan.panels.shape[1])
            ):
                plan.panels[panel, word, lane] = scratch.words[0, word]
                codes = scratch.codes[0, 4 * word :]
                first += np.int8(codes[0]) + np.int8(codes[1])
                second += np.int8(codes[2]) + np.int8(codes[3])
            # The sums start from minus what the rows' offset will add to them.
            low, high = -_ROW_OFFSET * first & 0xFFFF, -_ROW_OFFSET * second & 0xFFFF
            plan.offsets[panel, segment, lane] = np.int32(low | high << 16)


@step
def _encode_tile(X: np.ndarray, top: int, plan: Any, scratch: Any) -> int:
    count = min(len(scratch.codes), len(X) - top)
    for row in range(count):
        at, terms = (top + row) * X.shape[1], scratch.terms[row]
        size, square, error = _encode(X, at, plan, _LARGEST_ROW_CODE, _ROW_OFFSET, scratch, row)
        terms[0], terms[1], terms[2], terms[3] = (
            square * plan.shrink,
            size,
            error,
            np.sqrt(square) + error,
        )
    return count


@step
def _products(plan: Any, panel: int, scratch: Any, top: int) -> None:
    """Put the products of one panel's codes with those of six rows in ``scratch.products``."""
    words, out, n_words, n_segments = (
        scratch.words,
        scratch.products,
        plan.panels.shape[1],
        plan.offsets.shape[1],
    )
    t0 = t1 = t2 = t3 = t4 = t5 = filled(out, 0)
    for segment in range(n_segments):
        s0 = s1 = s2 = s3 = s4 = s5 = load(plan.offsets, (panel * n_segments + segment) * LANES)
        for word in range(segment * SEGMENT_WORDS, min((segment + 1) * SEGMENT_WORDS, n_words)):
            points, at = load(plan.panels, (panel * n_words + word) * LANES), top * n_words + word
            s0 = add_products(filled(words, element(words, at)), points, s0)
            s1 = add_products(filled(words, element(words, at + n_words)), points, s1)
            s2 = add_products(filled(words, element(words, at + 2 * n_words)), points, s2)
            s3 = add_products(filled(words, element(words, at + 3 * n_words)), points, s3)
            s4 = add_products(filled(words, element(words, at + 4 * n_words)), points, s4)
            s5 = add_products(filled(words, element(words, at + 5 * n_words)), points, s5)
        t0, t1, t2 = t0 + add_halves(s0), t1 + add_halves(s1), t2 + add_halves(s2)
        t3, t4, t5 = t3 + add_halves(s3), t4 + add_halves(s4), t5 + add_halves(s5)
    for row, total in enumerate((t0, t1, t2, t3, t4, t5)):
        store(out, row * LANES, total)


@step
def _estimates(plan: Any, panel: int, scratch: Any, row: int, position: int) -> Any:
    """The squared distances from ``row``, one of six, to a panel, less its own squared length."""
    at, size = 4 * panel * LANES, filled(plan.terms, element(scratch.terms, 4 * row + 1))
    products = load(scratch.products, position * LANES) * size
    return fma(products, load(plan.terms, at + LANES), load(plan.terms, at))


@kernel
def keep_nearest(X: np.ndarray, plan: Any, best: Any, scratch: Any) -> int:
    """Merge the points into each row's ``best``. Give how many pairs were measured directly."""
    n_measured = 0
    for top in range(0, len(X), len(scratch.codes)):
        count = _encode_tile(X, top, plan, scratch)
        for row in range(count):
            _set_limit(plan, best, top + row, scratch, row)
        for panel in range(len(plan.panels)):
            at = 4 * panel * LANES
            lengths, errors = load(plan.terms, at + 2 * LANES), load(plan.terms, at + 3 * LANES)
            for first in range(0, count, ROWS_AT_ONCE):
                _products(plan, panel, scratch, first)
                for row in range(first, min(first + ROWS_AT_ONCE, count)):
                    bounds = _estimates(plan, panel, scratch, row, row - first)
                    bounds = fma(
                        filled(bounds, element(scratch.terms, 4 * row + 2)), lengths, bounds
                    )
                    bounds = fma(
                        filled(bounds, element(scratch.terms, 4 * row + 3)), errors, bounds
                    )
                    if lanes_at_most(bounds, filled(bounds, element(scratch.limits, row))):
                        n_measured += _measure(X, top, row, plan, panel, bounds, best, scratch)
    return n_measured


@step
def _measure(
    X: np.ndarray, top: int, row: int, plan: Any, panel: int, bounds: Any, best: Any, scratch: Any
) -> int:
    """Measure the panel's points whose lower ``bounds`` allow a place, the likeliest first."""
    n_columns, n_measured = X.shape[1], 0
    left = lanes_at_most(bounds, filled(bounds, element(scratch.limits, row)))
    likeliest = lanes_at_most(bounds, filled(bounds, min_of(bounds)))
    while left:
        lane = lowest_bit(left & likeliest) if left & likeliest else lowest_bit(left)
        left ^= 1 << lane
        j, i = panel * LANES + lane, top + row
        if j < len(plan.points) and j != best.own_point + i:
            square = squared_gap(X, i * n_columns, plan.points, j * n_columns, n_columns)
            if _insert(
                best.values[i], best.indices[i], _from_square(square, best), best.first_index + j
            ):
                _set_limit(plan, best, i, scratch, row)
                left &= lanes_at_most(bounds, filled(bounds, element(scratch.limits, row)))
            n_measured += 1
    return n_measured


@step
def _from_square(square: Any, best: Any) -> Any:
    kind = best.values.dtype.type
    if best.is_cosine:
        return min(square * kind(0.5), kind(2))
    return np.sqrt(square) if best.is_rooted else square


@step
def _set_limit(plan: Any, best: Any, i: int, scratch: Any, row: int) -> None:
    """What a lower bound, less the row's squared length, must not pass to deserve measuring."""
    worst = np.float64(best.values[i, -1])
    square = 2 * worst if best.is_cosine else worst * worst if best.is_rooted else worst
    # Direct squares that underflow tie, and the earlier point must then get its turn.
    square = (square + plan.least_square) * plan.unit * plan.unit / plan.shrink + _NEGLIGIBLE
    scratch.limits[row] = square - scratch.terms[row, 0]


@step
def _insert(values: np.ndarray, indices: np.ndarray, value: Any, index: int) -> bool:
    place = len(values)
    while place > 0 and (
        value < values[place - 1] or (value == values[place - 1] and index < indices[place - 1])
    ):
        if place < len(values):
            values[place], indices[place] = values[place - 1], indices[place - 1]
        place -= 1
    if place < len(values):
        values[place], indices[place] = value, index
    return place < len(values)


@kernel
def shortlist(X: np.ndarray, plan: Any, lists: np.ndarray, scratch: Any) -> None:
    """The classes are the lanes of the even panels and those of the odd ones."""
    least, panel_of_least = scratch.least, scratch.panel_of_least
    for top in range(0, len(X), len(scratch.codes)):
        count = _encode_tile(X, top, plan, scratch)
        for row in range(count):
            for parity in range(2):
                store(least, (2 * row + parity) * LANES, filled(least, np.inf))
                store(panel_of_least, (2 * row + parity) * LANES, filled(least, parity))
        for panel in range(len(plan.panels)):
            number = filled(least, panel)
            for first in range(0, count, ROWS_AT_ONCE):
                _products(plan, panel, scratch, first)
                for row in range(first, min(first + ROWS_AT_ONCE, count)):
                    at = (2 * row + (panel & 1)) * LANES
                    new, old = _estimates(plan, panel, scratch, row, row - first), load(least, at)
                    store(
                        panel_of_least, at, where_less(new, old, number, load(panel_of_least, at))
                    )
                    store(least, at, minimum(new, old))
        for row in range(count):
            at = 2 * row * LANES
            for place in range(lists.shape[1]):
                even, odd = load(least, at), load(least, at + LANES)
                lowest = filled(even, min_of(minimum(even, odd)))
                found = lanes_at_most(even, lowest) | lanes_at_most(odd, lowest) << LANES
                kind = lowest_bit(found | 1 << 2 * LANES - 1)
                lists[top + row, place] = np.intp(panel_of_least[row, kind]) * LANES + kind % LANES
                least[row, kind] = np.inf
