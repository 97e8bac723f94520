"""Tiles of the distances that follow from squared Euclidean ones.

The arithmetic of a pair does not depend on its place, so no cut into tiles changes a bit.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.finishing import mirror
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import squared_gap
from mvarray_backends.cpu.compiled.ragged import load_some, store_some
from mvarray_backends.cpu.compiled.register_tiles import (
    DEPTH_BYTES,
    ROW_BYTES,
    ROWS_AT_ONCE,
    VECTORS_AT_ONCE,
    sum_products,
    sum_single_products,
    sum_squared_gaps,
)
from mvarray_backends.cpu.compiled.simd import (
    VECTOR_BYTES,
    filled,
    fma,
    lane,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    maximum,
    minimum,
    sqrt,
    store,
    sum_of,
)
from mvarray_backends.cpu.compiled.transposition import block_side, prefetch, transpose_block
from mvarray_backends.portable.distances import PRODUCT_KINDS
from mvarray_backends.portable.euclidean import CANCELLATION_SHARE

WHOLE, MIRRORED, CONDENSED = range(3)  # the last two compute only the pairs above the diagonal
_EUCLIDEAN, _COSINE = PRODUCT_KINDS.index("euclidean"), PRODUCT_KINDS.index("cosine")
_DEPTH_VECTORS, _ROW_VECTORS = DEPTH_BYTES // VECTOR_BYTES, ROW_BYTES // VECTOR_BYTES
_HELD_ROWS = max(ROWS_AT_ONCE, 8)  # also a block for transposing


def new_scratch(n_left: int, strip: int, n_columns: int, dtype: np.dtype) -> Any:
    """What ``fill`` needs to take ``strip`` points at a time: an array, and its parts' places."""
    width = VECTOR_BYTES // dtype.itemsize
    depth = width * min(_DEPTH_VECTORS, -(-n_columns // width))
    strip += -strip % (VECTORS_AT_ONCE * width)
    height = ROWS_AT_ONCE + (n_left if n_columns > depth else 0)
    panels_at = _HELD_ROWS * _ROW_VECTORS * width
    sums_at = panels_at + depth * strip
    norms_at = sums_at + height * strip
    scratch = np.empty(norms_at + strip + height + 2 * width, dtype)
    return scratch, (strip, depth, panels_at, sums_at, norms_at)


@step
def _from_squares(squares: Any, kind: int) -> Any:
    if kind == _EUCLIDEAN:
        return sqrt(squares)
    if kind == _COSINE:
        return minimum(squares * filled(squares, 0.5), filled(squares, 2))
    return squares


@step
def _hold(
    X: np.ndarray,
    span: tuple[int, int, int, int],
    origin: np.ndarray,
    rows: np.ndarray,
    norms: np.ndarray,
    norms_at: int,
) -> None:
    """Copy some columns of some rows, less any ``origin``, and add to their squared lengths."""
    top, count, start, depth = span
    width, n_columns = lanes(X), X.shape[1]
    for r in range(count):
        at, total = min(top + r, len(X) - 1) * n_columns + start, filled(X, 0)
        for column in range(0, depth, width):
            values = load_some(X, at + column, depth - column)
            if len(origin):
                prefetch(X, at + column + count * n_columns)
                values -= load_some(origin, start + column, depth - column)
                total = fma(values, values, total)
            store(rows, r * _ROW_VECTORS * width + column, values)
        if len(origin):
            place = np.uintp(norms_at + r)
            norms[place] = sum_of(total) + norms[place] if start else sum_of(total)


@kernel
def fill(
    lefts: np.ndarray,
    rights: np.ndarray,
    origins: np.ndarray,
    kind: int,
    outs: np.ndarray,
    place: tuple[int, int, int, int],
    scratch: np.ndarray,
    parts: tuple[int, int, int, int, int],
) -> None:
    """Distances from ``lefts`` (b, n, p) to ``rights`` (b, m, p), by products about ``origins``.

    With ``origins`` (b, 0) they come from differences alone. ``place`` is the layout of ``outs``,
    the length of its rows, and the row and column of the first pair.
    """
    layout, stride, first_row, first_column = place
    strip, most_depth, panels_at, sums_at, norms_at = parts
    (_, n_left, n_columns), width, side = lefts.shape, lanes(lefts), block_side(lefts)
    group, is_direct = VECTORS_AT_ONCE * width, origins.shape[1] == 0
    rows = scratch[np.intp(-scratch.ctypes.data % VECTOR_BYTES) // scratch.itemsize :]
    panels, sums, norms = rows[panels_at:], rows[sums_at:], rows[norms_at:]

    for b in range(len(lefts)):
        X, Y, origin, out = lefts[b], rights[b], origins[b], outs[b]
        for left in range(0, len(Y), strip):
            n_right, corner = min(strip, len(Y) - left), first_column + left
            bottom = n_left if layout == WHOLE else min(n_left, corner + n_right - first_row)
            for start in range(0, n_columns, most_depth):
                depth = min(most_depth, n_columns - start)
                for j in range(0, n_right + -n_right % width, side):
                    _hold(Y, (left + j, side, start, depth), origin, rows, norms, j)
                    at = (j - j % group) * most_depth + j % group
                    for c in range(0, depth, side):
                        transpose_block(
                            rows, c, _ROW_VECTORS * width, panels, at + c * group, group
                        )

                for top in range(0, bottom, ROWS_AT_ONCE):
                    line = top if n_columns > most_depth else 0
                    _hold(X, (top, ROWS_AT_ONCE, start, depth), origin, rows, norms, strip + line)
                    skipped = 0 if layout == WHOLE else max(0, first_row + top - corner)
                    j = skipped - skipped % width
                    while j < n_right:
                        places = (j - j % group) * most_depth + j % group, line * strip + j, strip
                        if is_direct:
                            sum_squared_gaps(rows, panels, sums, places, depth, False)
                        elif j % group or j + width >= n_right:
                            sum_single_products(rows, panels, sums, places, depth, start > 0)
                        else:
                            sum_products(rows, panels, sums, places, depth, start > 0)
                            j += group - width
                        j += width
                    if start + depth < n_columns:
                        continue

                    for r in range(min(ROWS_AT_ONCE, bottom - top)):
                        i, at = first_row + top + r, (line + r) * strip
                        first = 0 if layout == WHOLE else max(0, i + 1 - corner)
                        to = i * stride + corner
                        if layout == CONDENSED:
                            to -= (i + 1) * (i + 2) // 2
                        for j in range(first, n_right, width):
                            squares = load_some(sums, at + j, n_right - j)
                            if not is_direct:
                                own = filled(X, norms[np.uintp(strip + line + r)])
                                both = load_some(norms, j, n_right - j) + own
                                squares = both - (squares + squares)
                                pairs = top + r, left + j, n_right - j
                                squares = _repaired(squares, both, X, Y, pairs, rows)
                            store_some(out, to + j, n_right - j, _from_squares(squares, kind))
            if layout == MIRRORED:
                mirror(out, first_row, first_row + n_left, corner, corner + n_right)


@step
def _repaired(
    squares: Any, norms: Any, X: np.ndarray, Y: np.ndarray, pairs: Any, spare: np.ndarray
) -> Any:
    """``squares`` from a row to some points, with differences where cancellation spoiled them."""
    (row, first, count), n_columns = pairs, X.shape[1]
    spoiled = lanes_at_most(squares, norms * filled(X, CANCELLATION_SHARE))
    spoiled &= (1 << min(count, lanes(X))) - 1
    if not spoiled:
        return squares
    store(spare, 0, squares)
    while spoiled:
        j = lowest_bit(spoiled)
        spare[np.uintp(j)] = squared_gap(X, row * n_columns, Y, (first + j) * n_columns, n_columns)
        spoiled &= spoiled - 1
    return load(spare, 0)


@kernel
def fill_thin(
    many: np.ndarray, few: np.ndarray, kind: int, outs: np.ndarray, place: tuple[int, int, int]
) -> None:
    """The same from differences, for a set of rows too small to repay packing or products.

    ``place`` is the offset of the first pair, and the steps for a row of ``many`` and of ``few``.
    """
    (_, n_many, n_columns), width = many.shape, lanes(many)
    for b in range(len(many)):
        X, Y, out = many[b], few[b], outs[b]
        for top in range(0, n_many, 4):
            a0, last = top * n_columns, (n_many - 1) * n_columns
            a1 = min(a0 + n_columns, last)
            a2, a3 = min(a1 + n_columns, last), min(a1 + 2 * n_columns, last)
            ahead = a0 + 4 * n_columns
            for j in range(len(Y)):
                s0 = s1 = s2 = s3 = filled(X, 0)
                for column in range(0, n_columns, width):
                    if ahead < a0 + 8 * n_columns:
                        prefetch(X, ahead)
                        ahead += width
                    count = n_columns - column
                    point = load_some(Y, j * n_columns + column, count)
                    g0 = load_some(X, a0 + column, count) - point
                    g1 = load_some(X, a1 + column, count) - point
                    g2 = load_some(X, a2 + column, count) - point
                    g3 = load_some(X, a3 + column, count) - point
                    s0, s1 = fma(g0, g0, s0), fma(g1, g1, s1)
                    s2, s3 = fma(g2, g2, s2), fma(g3, g3, s3)
                totals = sum_of(s0), sum_of(s1), sum_of(s2), sum_of(s3)
                for r in range(min(4, n_many - top)):
                    at = place[0] + (top + r) * place[1] + j * place[2]
                    out[np.uintp(at)] = lane(_from_squares(filled(X, totals[r]), kind), 0)


@kernel
def sort_lower_half(samples: np.ndarray) -> None:
    """Sort each column of ``samples`` (b, s, p) as far as its median."""
    n_problems, n_rows, n_columns = samples.shape
    for b in range(n_problems):
        for column in range(0, n_columns, lanes(samples)):
            at, count = b * n_rows * n_columns + column, n_columns - column
            for i in range(n_rows // 2 + 1):
                least = load_some(samples, at + i * n_columns, count)
                for j in range(i + 1, n_rows):
                    other = load_some(samples, at + j * n_columns, count)
                    store_some(samples, at + j * n_columns, count, maximum(least, other))
                    least = minimum(least, other)
                store_some(samples, at + i * n_columns, count, least)
