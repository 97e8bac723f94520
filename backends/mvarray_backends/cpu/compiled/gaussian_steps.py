"""The steps of the Gaussian kernels, each on one tile of rows and one component.

Distances are found with rows in the lanes, four vectors of them (a group) at a time. Moments are
found with columns in the lanes, so that they can skip the rows whose posterior is negligible.
Parameters and row-major scratch arrays are padded with zeros to q columns, a whole number of
vectors.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import element, filled, fma, lanes, load, store

GROUP_VECTORS = 4


@step
def _four_products(
    A: np.ndarray, a_at: int, apart: int, a_step: int, B: np.ndarray, b_at: int, b_step: int, n: int
) -> Any:
    """For i up to 3, the sum over t < n of A[a_at + i·apart + t·a_step] × a vector of B."""
    s0 = s1 = s2 = s3 = filled(B, 0)
    for t in range(n):
        vector, at = load(B, b_at + t * b_step), a_at + t * a_step
        s0 = fma(filled(B, element(A, at)), vector, s0)
        s1 = fma(filled(B, element(A, at + apart)), vector, s1)
        s2 = fma(filled(B, element(A, at + 2 * apart)), vector, s2)
        s3 = fma(filled(B, element(A, at + 3 * apart)), vector, s3)
    return s0, s1, s2, s3


@step
def _store_four(target: np.ndarray, at: int, apart: int, vectors: Any) -> None:
    store(target, at, vectors[0])
    store(target, at + apart, vectors[1])
    store(target, at + 2 * apart, vectors[2])
    store(target, at + 3 * apart, vectors[3])


@step
def diagonal_squares(
    group: np.ndarray, mean: np.ndarray, scales: np.ndarray, out: np.ndarray, at: int
) -> None:
    """Write |z|² of the rows in ``group`` (p, rows) to ``out`` from ``at`` on."""
    width = lanes(group)
    s0 = s1 = s2 = s3 = filled(group, 0)
    for column in range(len(group)):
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
    """The same under a matrix, given its transpose ``lower`` (q, q)."""
    n_columns, padded, width = len(group), len(lower), lanes(group)
    for part in range(GROUP_VECTORS):
        store(out, at + part * width, filled(out, 0))
        for column in range(n_columns):
            values = load(group, (column * GROUP_VECTORS + part) * width)
            center = filled(group, element(mean, column))
            store(gaps, (part * n_columns + column) * width, values - center)
    for first in range(0, n_columns, 4):
        n_terms = min(first + 4, n_columns)
        for part in range(GROUP_VECTORS):
            z0, z1, z2, z3 = _four_products(
                lower, first * padded, padded, 1, gaps, part * n_columns * width, width, n_terms
            )
            squares = fma(z0, z0, z1 * z1) + fma(z2, z2, z3 * z3)
            store(out, at + part * width, load(out, at + part * width) + squares)


@step
def _add_into(totals: np.ndarray, source: np.ndarray, at: int, count: int) -> None:
    for i in range(count):
        totals[i] += element(source, at + i)


@step
def add_diagonal_moments(
    n_members: int,
    mean: np.ndarray,
    scales: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    scratch: Any,
) -> None:
    """Add the moments of ``scratch.members`` to ``first`` (p,) and ``second`` (p,)."""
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
    _add_into(first, sums, 0, len(first))
    _add_into(second, sums, padded, len(first))


@step
def add_full_moments(
    n_members: int,
    mean: np.ndarray,
    upper: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    scratch: Any,
) -> None:
    """The same under the matrix ``upper`` (q, q). Only the lower triangle of ``second`` is due."""
    rows, members, shares, sums = scratch.rows, scratch.members, scratch.shares, scratch.sums
    z, work = scratch.whitened, scratch.work
    n_columns, padded, width = len(first), rows.shape[1], lanes(rows)
    for i in range((n_members + 3) // 4 * 4):
        at = element(members, min(i, n_members - 1)) * padded
        for column in range(0, padded, width):
            store(work, i * padded + column, load(rows, at + column) - load(mean, column))
    for column in range(0, padded, width):
        n_terms = min(column + width, n_columns)
        for i in range(0, n_members, 4):
            four = _four_products(work, i * padded, padded, 1, upper, column, padded, n_terms)
            _store_four(z, i * padded + column, padded, four)
    for column in range(0, padded, width):
        linear = filled(rows, 0)
        for i in range(n_members):
            weighted = load(z, i * padded + column) * filled(rows, element(shares, i))
            store(work, i * padded + column, weighted)
            linear += weighted
        store(sums, column, linear)
    _add_into(first, sums, 0, n_columns)
    for top in range(0, n_columns, 4):
        for column in range(0, top + 4, width):
            four = _four_products(work, top, 1, padded, z, column, padded, n_members)
            _store_four(sums, column, padded, four)
        for row in range(top, min(top + 4, n_columns)):
            _add_into(second[row], sums, (row - top) * padded, row + 1)
