"""Householder reduction and shifted QL, with one matrix in each lane of the vectors.

Arrays end in an axis of lanes. Every branch of the scalar algorithms is a selection here, so a
matrix gets the same result whatever its neighbours are. Nothing is squared before it is scaled.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    filled,
    fma,
    lanes,
    lanes_at_most,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    where_less,
)

_MOST_SWEEPS_EACH = 10  # the usual need is under two for each eigenvalue


@step
def get(array: np.ndarray, index: int) -> Any:
    return load(array, index * lanes(array))


@step
def put(array: np.ndarray, index: int, vector: Any) -> None:
    store(array, index * lanes(array), vector)


@step
def _negligible(like: np.ndarray) -> Any:
    return filled(like, np.finfo(like.dtype).tiny / np.finfo(like.dtype).eps)


@step
def _nonzero_lanes(sizes: Any) -> int:
    zero = filled(sizes, 0)
    return lanes_at_most(sizes, zero) ^ lanes_at_most(zero, zero)


@step
def _polar(x: Any, y: Any) -> Any:
    """The cosine, sine and length of (x, y). The zero vector gives NaN."""
    size = maximum(absolute(x), absolute(y))
    x, y = x / size, y / size
    length = sqrt(fma(x, x, y * y))
    return x / length, y / length, length * size


@step
def _make_reflector(A: np.ndarray, row: int, count: int) -> Any:
    """Overwrite ``count`` entries x from ``row`` with v, such that (I − τ v vᵀ) x = (0, …, β)."""
    zero, one, floor = filled(A, 0), filled(A, 1), _negligible(A)
    last, rest = get(A, row + count - 1), zero
    for j in range(count - 1):
        rest = maximum(rest, absolute(get(A, row + j)))
    size, squares = maximum(rest, absolute(last)), zero
    for j in range(count):
        entry = get(A, row + j) / size
        squares = fma(entry, entry, squares)
    length = size * sqrt(squares)
    beta = where_less(last, zero, length, zero - length)
    for j in range(count - 1):
        put(A, row + j, where_less(floor, rest, get(A, row + j) / (last - beta), zero))
    put(A, row + count - 1, one)
    tau = where_less(floor, rest, (beta - last) / beta, zero)
    return tau, where_less(floor, rest, beta, last)


@step
def _reflect_both_sides(A: np.ndarray, v: int, count: int, tau: Any, w: np.ndarray) -> None:
    """Apply the reflector stored from ``v`` to the leading lower triangle of ``count`` rows."""
    n, zero = len(A), filled(A, 0)
    for i in range(count):
        v_i = get(A, v + i)
        total = get(A, i * n + i) * v_i
        for j in range(i):
            entry = get(A, i * n + j)
            total = fma(entry, get(A, v + j), total)
            put(w, j, fma(entry, v_i, get(w, j)))
        put(w, i, total)
    along = zero
    for i in range(count):
        along = fma(get(w, i), get(A, v + i), along)
    along *= tau * filled(A, -0.5)
    for i in range(count):
        v_i = get(A, v + i)
        w_i = (zero - tau) * fma(along, v_i, get(w, i))
        put(w, i, w_i)
        for j in range(i + 1):
            put(A, i * n + j, get(A, i * n + j) + fma(v_i, get(w, j), w_i * get(A, v + j)))


@step
def reduce_to_tridiagonal(
    A: np.ndarray, d: np.ndarray, e: np.ndarray, taus: np.ndarray, scratch: np.ndarray
) -> None:
    """The diagonal ``d`` and subdiagonal ``e`` of ``A``, whose rows receive the reflectors."""
    n = len(A)
    for i in range(n - 1, 1, -1):
        tau, beta = _make_reflector(A, i * n, i)
        _reflect_both_sides(A, i * n, i, tau, scratch)
        put(taus, i, tau)
        put(e, i - 1, beta)
    put(e, 0, get(A, n))
    put(e, n - 1, filled(A, 0))
    for i in range(n):
        put(d, i, get(A, i * n + i))


@step
def multiply_reflectors(A: np.ndarray, taus: np.ndarray, Z: np.ndarray) -> None:
    """Set the rows of ``Z`` to the basis in which the matrix is tridiagonal."""
    n, zero = len(A), filled(A, 0)
    for i in range(n):
        for j in range(n):
            put(Z, i * n + j, zero)
        put(Z, i * n + i, filled(A, 1))
    for count in range(2, n):
        minus_tau = zero - get(taus, count)
        for i in range(count):
            along = zero
            for j in range(count):
                along = fma(get(Z, i * n + j), get(A, count * n + j), along)
            along *= minus_tau
            for j in range(count):
                put(Z, i * n + j, fma(along, get(A, count * n + j), get(Z, i * n + j)))


@step
def _split_and_shift(d: np.ndarray, e: np.ndarray, shifts: np.ndarray) -> Any:
    """Clear negligible links, and give each block that remains Wilkinson's shift from its top.

    Returns the first and last link that any lane has, and the bits of the lanes that have one.
    """
    zero, floor = filled(d, 0), _negligible(d)
    roundoff = filled(d, np.finfo(d.dtype).eps / 2)
    first, last, linked, linked_above = len(d), -1, 0, 0
    shift, above, root = zero, zero, sqrt(absolute(get(d, 0)))
    for i in range(len(d) - 1):
        link, next_root = get(e, i), sqrt(absolute(get(d, i + 1)))
        link = where_less(fma(roundoff * root, next_root, floor), absolute(link), link, zero)
        here = _nonzero_lanes(absolute(link))
        if here & ~linked_above:
            half_gap = (get(d, i + 1) - get(d, i)) * filled(d, 0.5)
            radius = _polar(half_gap, link)[2]
            reach = where_less(half_gap, zero, half_gap - radius, half_gap + radius)
            shift = where_less(zero, above, shift, get(d, i) - link * (link / reach))
        if here:
            first, last = min(first, i), i
        put(e, i, link)
        put(shifts, i, shift)
        above, root, linked_above, linked = absolute(link), next_root, here, linked | here
    return first, last, linked


@step
def diagonalize(d: np.ndarray, e: np.ndarray, Z: np.ndarray, shifts: np.ndarray) -> int:
    """Turn ``d`` into the eigenvalues, and rotate the rows of ``Z`` (which may have none) along.

    The shifts are explicit: an implicit one is lost among the large entries of a graded matrix.
    Returns the bits of the lanes that did not converge.
    """
    n, zero, one = len(Z), filled(d, 0), filled(d, 1)
    unfinished = 0
    for _ in range(_MOST_SWEEPS_EACH * len(d)):
        first, last, unfinished = _split_and_shift(d, e, shifts)
        if not unfinished:
            break
        cosine, sine, pivot, below = one, zero, zero, zero
        for i in range(last, first - 1, -1):
            link, shift, upper, lower = get(e, i), get(shifts, i), get(d, i), get(d, i + 1)
            size = absolute(link)
            # Where there is no link below, a block starts; where there is none here, nothing turns.
            pivot = where_less(zero, below, pivot, lower - shift)
            old_cosine, old_sine = where_less(zero, below, cosine, one), sine
            cosine, sine, length = _polar(where_less(zero, size, pivot, one), link)
            put(e, i + 1, where_less(zero, minimum(size, below), old_sine * length, get(e, i + 1)))
            link *= old_cosine
            pivot = cosine * (upper - shift) - sine * link
            put(e, i, where_less(zero, size, sine * pivot, zero))
            # Moving the diagonal by differences keeps the shift's rounding out of it.
            moved = sine * fma(upper - lower, sine, (cosine + cosine) * link)
            put(d, i + 1, lower + moved)
            put(d, i, upper - moved)
            below, minus_sine = size, zero - sine
            for j in range(i * n, i * n + n):
                top, bottom = get(Z, j), get(Z, j + n)
                put(Z, j, fma(cosine, top, minus_sine * bottom))
                put(Z, j + n, fma(cosine, bottom, sine * top))
    return unfinished
