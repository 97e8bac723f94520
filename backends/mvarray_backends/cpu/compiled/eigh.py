"""Batches of small symmetric eigenproblems, one vector's worth of matrices at a time."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    fma,
    lane,
    lanes,
    maximum,
    minimum,
    sqrt,
    where_less,
)
from mvarray_backends.cpu.compiled.tridiagonal import (
    diagonalize,
    get,
    multiply_reflectors,
    put,
    reduce_to_tridiagonal,
)

N_LINES = 6


@kernel
def solve(
    matrices: np.ndarray,
    tie_ratio: float,
    A: np.ndarray,
    Z: np.ndarray,
    lines: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    failed: np.ndarray,
) -> None:
    """Solve ``matrices`` (b, n, n) into the flat ``values`` and ``vectors``; set ``failed`` (b,).

    ``A`` and ``Z`` (n, n, lanes) and ``lines`` (N_LINES, n, lanes) are scratch. With an empty
    ``Z``, no vectors are computed.
    """
    d, e, taus, scratch = lines[0], lines[1], lines[2], lines[3]
    places, sources = lines[4], lines[5]
    n, last = len(A), len(matrices) - 1
    for start in range(0, len(matrices), lanes(A)):
        _load_graded(matrices, start, A, scratch, places, sources)
        scale = _scale_into_range(A)
        reduce_to_tridiagonal(A, d, e, taus, scratch)
        if len(Z):
            multiply_reflectors(A, taus, Z)
        unfinished = diagonalize(d, e, Z, scratch)
        _rank(d, places)
        _normalize(Z, sources, tie_ratio)
        for j in range(n):
            column = get(places, j)
            _scatter(get(d, j) / scale, column, values, start, last, n)
            for i in range(len(Z)):
                entry = fma(get(sources, i), filled(Z, n), column)
                _scatter(get(Z, j * n + i), entry, vectors, start, last, n * n)
        for k in range(lanes(A)):
            failed[np.uintp(min(start + k, last))] = (unfinished >> k) & 1


@kernel
def measure_asymmetry(matrices: np.ndarray, largest: np.ndarray, gaps: np.ndarray) -> None:
    zero, half = matrices.dtype.type(0), matrices.dtype.type(0.5)
    for b in range(len(matrices)):
        size = gap = poison = zero
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                lower, upper = matrices[b, i, j], matrices[b, j, i]
                difference = abs(half * lower - half * upper)
                size, gap = max(size, max(abs(lower), abs(upper))), max(gap, difference)
                poison += zero * difference
        largest[b], gaps[b] = size + poison, gap


@step
def _gather(matrices: np.ndarray, start: int, entries: Any, out: np.ndarray, index: int) -> None:
    """Fill ``out[index]`` from the matrices at ``start``. Spare lanes repeat the last matrix."""
    last, size = len(matrices) - 1, matrices.shape[1] ** 2
    for k in range(lanes(out)):
        at = min(start + k, last) * size + np.int32(lane(entries, k))
        out[np.uintp(index), k] = element(matrices, at)


@step
def _scatter(vector: Any, entries: Any, out: np.ndarray, start: int, last: int, size: int) -> None:
    for k in range(lanes(out)):
        out[np.uintp(min(start + k, last) * size + np.int32(lane(entries, k)))] = lane(vector, k)


@step
def _rank(keys: np.ndarray, places: np.ndarray) -> None:
    """The place of each key in a stable ascending sort. It is in range even for NaN."""
    zero, one = filled(keys, 0), filled(keys, 1)
    for i in range(len(keys)):
        key, place = get(keys, i), zero
        for j in range(i):
            place += where_less(key, get(keys, j), zero, one)
        for j in range(i + 1, len(keys)):
            place += where_less(get(keys, j), key, one, zero)
        put(places, i, place)


@step
def _load_graded(
    matrices: np.ndarray,
    start: int,
    A: np.ndarray,
    keys: np.ndarray,
    places: np.ndarray,
    sources: np.ndarray,
) -> None:
    """Load lower triangles, reordered so that the diagonal grows. Row i was row ``sources[i]``.

    In that order the small eigenvalues of a badly scaled matrix keep their digits.
    """
    n = len(A)
    for i in range(n):
        _gather(matrices, start, filled(A, i * n + i), keys, i)
    for i in range(n):
        put(keys, i, absolute(get(keys, i)))
    _rank(keys, places)
    for i in range(n):
        source = filled(A, 0)
        for j in range(n):
            miss = absolute(get(places, j) - filled(A, i))
            source = where_less(miss, filled(A, 0.5), filled(A, j), source)
        put(sources, i, source)
        for j in range(i + 1):
            other = get(sources, j)
            entries = fma(maximum(source, other), filled(A, n), minimum(source, other))
            _gather(matrices, start, entries, A[i], j)


@step
def _scale_into_range(A: np.ndarray) -> Any:
    """Multiply matrices near overflow or underflow by a power of two, and return the factors."""
    n, info, largest = len(A), np.finfo(A.dtype), filled(A, 0)
    for i in range(n):
        for j in range(i + 1):
            largest = maximum(largest, absolute(get(A, i * n + j)))
    eps = filled(A, info.eps)
    scale = where_less(filled(A, info.max) * eps, largest, eps, filled(A, 1))
    scale = where_less(largest, eps, filled(A, 1 / info.tiny) * eps, scale)
    for i in range(n):
        for j in range(i + 1):
            put(A, i * n + j, get(A, i * n + j) * scale)
    return scale


@step
def _normalize(Z: np.ndarray, sources: np.ndarray, tie_ratio: float) -> None:
    """Give each vector its sign, and undo the drift in length that the rotations leave."""
    n, zero = len(Z), filled(Z, 0)
    for j in range(n):
        largest = squares = zero
        for i in range(n):
            entry = get(Z, j * n + i)
            largest, squares = maximum(largest, absolute(entry)), fma(entry, entry, squares)
        least, beyond = largest * filled(Z, tie_ratio), filled(Z, n)
        first, leader = beyond, zero
        for i in range(n):
            entry = get(Z, j * n + i)
            source = where_less(absolute(entry), least, beyond, get(sources, i))
            leader = where_less(source, first, entry, leader)
            first = where_less(source, first, source, first)
        factor = where_less(leader, zero, filled(Z, -1), filled(Z, 1)) / sqrt(squares)
        for i in range(n):
            put(Z, j * n + i, fma(get(Z, j * n + i), factor, zero))  # adding 0 clears −0
