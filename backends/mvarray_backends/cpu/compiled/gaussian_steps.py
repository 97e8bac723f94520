"""The steps of the Gaussian kernels, each on one tile of rows and one component.

Distances are found with rows in the lanes, four vectors of them (a group) at a time. Moments are
found with columns in the lanes, so that they can skip the rows whose posterior is negligible.
Parameters and row-major scratch arrays are padded with zeros to q columns, a whole number of
vectors.
"""

from typing import Any

import numpy as np
from numba.core.registry import cpu_target

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import element, filled, fma, lanes, load, load_wide, store

GROUP_VECTORS = 4
# It takes eight registers of sums to keep the multipliers busy. Below AVX-512, four vectors do.
_EIGHT_SUMS_AT_ONCE = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]


@step
def _add_four(sums: Any, A: np.ndarray, at: int, apart: int, vector: Any) -> Any:
    return (
        fma(filled(vector, element(A, at)), vector, sums[0]),
        fma(filled(vector, element(A, at + apart)), vector, sums[1]),
        fma(filled(vector, element(A, at + 2 * apart)), vector, sums[2]),
        fma(filled(vector, element(A, at + 3 * apart)), vector, sums[3]),
    )


@step
def _eight_products(A: np.ndarray, a: Any, apart: int, B: np.ndarray, b: Any, n: int) -> Any:
    """Two sets of four sums over t < n: of elements of A, ``apart``, times one vector of B.

    ``a`` and ``b`` each hold the first set's offset, the step for t, and the way to the second set.
    """
    zero = filled(B, 0)
    low = high = (zero, zero, zero, zero)
    for t in range(n):
        a_at, b_at = a[0] + t * a[1], b[0] + t * b[1]
        low = _add_four(low, A, a_at, apart, load(B, b_at))
        if _EIGHT_SUMS_AT_ONCE:
            high = _add_four(high, A, a_at + a[2], apart, load(B, b_at + b[2]))
    for t in range(0 if _EIGHT_SUMS_AT_ONCE else n):
        high = _add_four(high, A, a[0] + t * a[1] + a[2], apart, load(B, b[0] + t * b[1] + b[2]))
    return low, high


@step
def _plus_squares(total: Any, z: Any) -> Any:
    return total + (fma(z[0], z[0], z[1] * z[1]) + fma(z[2], z[2], z[3] * z[3]))


@step
def _store_four(target: np.ndarray, at: int, apart: int, vectors: Any) -> None:
    store(target, at, vectors[0])
    store(target, at + apart, vectors[1])
    store(target, at + 2 * apart, vectors[2])
    store(target, at + 3 * apart, vectors[3])


@step
def diagonal_squares(
    group: np.ndarray, span: Any, mean: np.ndarray, scales: np.ndarray, out: np.ndarray, at: int
) -> None:
    """Write |z|² of the rows in ``group`` (p, rows) to ``out`` from ``at`` on.

    Only the columns in ``span`` count. Unless they are the first, their part is added.
    """
    width = lanes(group)
    s0 = s1 = s2 = s3 = filled(group, 0)
    if span[0]:
        s0, s1 = load(out, at), load(out, at + width)
        s2, s3 = load(out, at + 2 * width), load(out, at + 3 * width)
    for column in range(span[0], span[1]):
        center, scale = filled(group, element(mean, column)), filled(group, element(scales, column))
        first = column * GROUP_VECTORS * width
        z0 = (load(group, first) - center) * scale
        z1 = (load(group, first + width) - center) * scale
        z2 = (load(group, first + 2 * width) - center) * scale
        z3 = (load(group, first + 3 * width) - center) * scale
        s0, s1, s2, s3 = fma(z0, z0, s0), fma(z1, z1, s1), fma(z2, z2, s2), fma(z3, z3, s3)
    _store_four(out, at, width, (s0, s1, s2, s3))


@step
def full_squares(
    group: np.ndarray,
    mean: np.ndarray,
    lower: np.ndarray,
    gaps: np.ndarray,
    out: np.ndarray,
    at: int,
) -> None:
    """The same for all columns under a matrix, given its transpose ``lower`` (q, q)."""
    n_columns, padded, width = len(group), lower.shape[1], lanes(group)
    for part in range(0, GROUP_VECTORS, 2):
        for column in range(n_columns):
            center, source = filled(group, element(mean, column)), column * GROUP_VECTORS + part
            store(gaps, 2 * column * width, load(group, source * width) - center)
            store(gaps, (2 * column + 1) * width, load(group, (source + 1) * width) - center)
        left = right = filled(group, 0)
        for first in range(0, n_columns, 4):
            a, b = (first * padded, 1, 0), (0, 2 * width, width)
            low, high = _eight_products(lower, a, padded, gaps, b, min(first + 4, n_columns))
            left, right = _plus_squares(left, low), _plus_squares(right, high)
        store(out, at + part * width, left)
        store(out, at + (part + 1) * width, right)


@step
def _add_into(totals: np.ndarray, to: int, source: np.ndarray, at: int, count: int) -> None:
    """Add ``count`` numbers, rounded up to whole vectors of the float64 ``totals``."""
    for i in range(0, count, lanes(totals)):
        store(totals, to + i, load(totals, to + i) + load_wide(source, at + i))


@step
def add_diagonal_moments(
    n_members: int,
    mean: np.ndarray,
    scales: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    scratch: Any,
) -> None:
    """Add the moments of ``scratch.members`` to ``first`` (q,) and ``second`` (1, q)."""
    rows, members, shares, sums = scratch.rows, scratch.members, scratch.shares, scratch.sums
    padded, width = rows.shape[1], lanes(rows)
    for left in range(0, padded, 2 * width):
        # Two vectors hide the latency of the sums. An odd last one is done twice.
        right = min(left + width, padded - width)
        linear_left = square_left = linear_right = square_right = filled(rows, 0)
        for i in range(n_members):
            at, share = element(members, i) * padded, filled(rows, element(shares, i))
            z = (load(rows, at + left) - load(mean, left)) * load(scales, left)
            linear_left, square_left = linear_left + z * share, fma(z * share, z, square_left)
            z = (load(rows, at + right) - load(mean, right)) * load(scales, right)
            linear_right, square_right = linear_right + z * share, fma(z * share, z, square_right)
        store(sums, left, linear_left)
        store(sums, right, linear_right)
        store(sums, padded + left, square_left)
        store(sums, padded + right, square_right)
    _add_into(first, np.intp(0), sums, np.intp(0), padded)
    _add_into(second, np.intp(0), sums, padded, padded)


@step
def add_full_moments(
    n_members: int,
    mean: np.ndarray,
    upper: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    scratch: Any,
) -> None:
    """The same under the matrix ``upper`` (q, q). Of ``second`` (p, q), the lower part is due."""
    rows, members, shares, sums = scratch.rows, scratch.members, scratch.shares, scratch.sums
    z, work = scratch.whitened, scratch.gaps
    n_columns, padded, width = len(second), rows.shape[1], lanes(rows)
    for i in range((n_members + 7) // 8 * 8):
        at = element(members, min(i, n_members - 1)) * padded
        for column in range(0, n_columns, width):
            store(work, i * padded + column, load(rows, at + column) - load(mean, column))
    for column in range(0, n_columns, width):
        n_terms = min(column + width, n_columns)
        for i in range(0, n_members, 8):
            a, b = (i * padded, 1, 4 * padded), (column, padded, 0)
            low, high = _eight_products(work, a, padded, upper, b, n_terms)
            _store_four(z, i * padded + column, padded, low)
            _store_four(z, (i + 4) * padded + column, padded, high)
    for column in range(0, n_columns, width):
        linear = filled(rows, 0)
        for i in range(n_members):
            weighted = load(z, i * padded + column) * filled(rows, element(shares, i))
            store(work, i * padded + column, weighted)
            linear += weighted
        store(sums, column, linear)
    _add_into(first, np.intp(0), sums, np.intp(0), n_columns)
    for top in range(0, n_columns, 8):
        for column in range(0, top + 8, width):
            a, b = (top, padded, 4), (column, padded, 0)
            low, high = _eight_products(work, a, np.intp(1), z, b, n_members)
            _store_four(sums, column, padded, low)
            _store_four(sums, 4 * padded + column, padded, high)
        for row in range(min(8, n_columns - top)):
            _add_into(second, (top + row) * padded, sums, row * padded, top + 8)
