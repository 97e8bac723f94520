"""Symmetric eigenproblems: vector kernels for small matrices and batches, LAPACK for the rest."""

import inspect
from types import ModuleType
from typing import Any

import numpy as np

from mvarray_backends import settings
from mvarray_backends.arrays import compute_dtype, join
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import LEAST_COMPILED_WORK, compiled
from mvarray_backends.cpu.threads import run_tasks, single_threaded_blas
from mvarray_backends.portable import eigh as portable
from mvarray_backends.tiles import spans

_LARGEST_VECTORIZED_ALONE = 24  # up to here, idle lanes cost less than the calls around LAPACK
_LARGEST_VECTORIZED = {"f": 192, "d": 128}  # beyond this, the cache misses let LAPACK catch up
_LARGEST_UNWIDENED = 96  # beyond this, ``symmetric_eigh`` solves float32 matrices whole in float64
_FEWEST_IN_A_BATCH = 8
_LARGEST_ON_ONE_THREAD = 512
# Smaller problems do not repay importing SciPy.
_SMALLEST_NARROW, _SMALLEST_PARTIAL = 256, 384
_TASK_ENTRIES = 2**15


def symmetric_eigh(A: np.ndarray, largest: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    size = A.shape[1]
    count = size if largest is None else largest
    most = _LARGEST_UNWIDENED if compute_dtype(A) == np.float32 else _LARGEST_VECTORIZED["d"]
    if size <= most and (chosen := _kernels_for(A)):
        values, vectors = _solve_side_by_side(*chosen, A, with_vectors=True)
        if count == size:
            return values, vectors
        return values[:, -count:].copy(), vectors[:, :, -count:].copy()
    if size >= _SMALLEST_PARTIAL and 5 * count <= size:
        return _solve_by_scipy(A, count, subset_by_index=(size - count, size - 1))
    if size > most and _suits_threads(A):
        return _solve_on_threads(A, count)
    return NotImplemented


def narrow_eigh(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = A.shape[1]
    if size <= _LARGEST_UNWIDENED or compute_dtype(A) != np.float32:
        return NotImplemented
    if chosen := _kernels_for(A):
        return _solve_side_by_side(*chosen, A, with_vectors=True)
    if size >= _SMALLEST_NARROW and not _suits_threads(A):  # NumPy would widen it
        return _solve_by_scipy(A, size, driver="evd")
    return NotImplemented


def symmetric_eigvalsh(A: np.ndarray) -> np.ndarray:
    chosen = _kernels_for(A)
    return _solve_side_by_side(*chosen, A, with_vectors=False)[0] if chosen else NotImplemented


def asymmetry(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    own = compute_dtype(A)
    kernels, dtype = _kernels_for(A) or (compiled("eigh", own, A.size, least_work=2**9), own)
    if kernels is None:
        return NotImplemented
    largest, gaps = np.empty((2, len(A)), own)

    def measure(span: slice) -> None:
        found = np.empty((2, span.stop - span.start), dtype)
        kernels.measure_asymmetry(read_only(A[span], dtype), *found)
        largest[span], gaps[span] = found

    run_tasks(measure, _tasks(A, 8 * _TASK_ENTRIES))
    return largest, gaps


def column_signs(vectors: np.ndarray) -> np.ndarray:
    """Only where the two ends tie does it matter which comes first."""
    high, low = np.maximum.reduce(vectors, axis=1), -np.minimum.reduce(vectors, axis=1)
    ratio = portable.tie_ratio(float(np.finfo(vectors.dtype).eps))
    if not (np.minimum(high, low) < np.maximum(high, low) * ratio).all():
        return NotImplemented
    return np.sign(high - low)[:, None, :]


def _kernels_for(A: np.ndarray) -> tuple[ModuleType, np.dtype] | None:
    """The kernels, and the type to work in: float64 for little work, as the portable code has."""
    n_matrices, size, _ = A.shape
    dtype = np.dtype(compute_dtype(A))
    if not 2 <= size <= _LARGEST_VECTORIZED[dtype.char]:
        return None
    work, least_work = A.size * (size + 8), LEAST_COMPILED_WORK
    if size > _LARGEST_VECTORIZED_ALONE:
        work *= n_matrices >= _FEWEST_IN_A_BATCH
    elif work < least_work and not settings.current().always_compile:
        dtype, least_work = np.dtype(np.float64), 0
    kernels = compiled("eigh", dtype, work, least_work=least_work)
    return (kernels, dtype) if kernels else None


def _suits_threads(A: np.ndarray) -> bool:
    return len(A) >= _FEWEST_IN_A_BATCH and A.shape[1] <= _LARGEST_ON_ONE_THREAD


def _tasks(A: np.ndarray, entries: int, multiple: int = 1) -> list[slice]:
    entries = min(entries, settings.working_bytes() // 256)
    return list(spans(len(A), multiple * max(1, entries // (multiple * A.shape[1] ** 2))))


def _solve_side_by_side(
    kernels: ModuleType, dtype: np.dtype, A: np.ndarray, *, with_vectors: bool
) -> tuple[np.ndarray, np.ndarray]:
    n_matrices, size, _ = A.shape
    own = compute_dtype(A)
    width, n_vectors = lane_count(dtype), size if with_vectors else 0
    values = np.empty((n_matrices, size), dtype)
    vectors = np.empty((n_matrices, size, n_vectors), dtype)
    ties = portable.tie_ratio(float(np.finfo(own).eps))

    def solve(span: slice) -> None:
        matrices = read_only(A[span], dtype)
        failed = np.empty(len(matrices), np.bool_)
        whole = aligned_empty((size + n_vectors + kernels.N_LINES, size, width), dtype)
        scratch = whole[:size], whole[size : size + n_vectors], whole[size + n_vectors :]
        kernels.solve(matrices, ties, *scratch, values[span].ravel(), vectors[span].ravel(), failed)
        if failed.any():  # not seen in practice, but the sweeps are limited
            values[span][failed], found = np.linalg.eigh(matrices[failed])
            vectors[span][failed] = (found * portable.column_signs(found))[:, :, :n_vectors]

    run_tasks(solve, _tasks(A, _TASK_ENTRIES // 2, width))
    return values.astype(own, copy=False), vectors.astype(own, copy=False)


def _solve_on_threads(A: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix for each thread, as LAPACK gains little from several."""
    dtype, alone = compute_dtype(A), inspect.unwrap(portable.symmetric_eigh)
    values, vectors = np.empty((len(A), count), dtype), np.empty((*A.shape[:2], count), dtype)

    def solve(span: slice) -> None:
        with np.errstate(over="ignore"):  # the caller finds it
            values[span], vectors[span] = alone(A[span], count)

    with single_threaded_blas():
        run_tasks(solve, _tasks(A, _TASK_ENTRIES))
    return values, vectors


def _solve_by_scipy(A: np.ndarray, count: int, **how: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import eigh

    try:
        pairs = [eigh(np.asarray(a, compute_dtype(A)), check_finite=False, **how) for a in A]
    except np.linalg.LinAlgError:
        return NotImplemented
    if any(len(values) < count for values, _ in pairs):  # bisection can lose tied eigenvalues
        return NotImplemented
    values, vectors = (
        join([x[None, ..., -count:] for x in parts], axis=0) for parts in zip(*pairs, strict=True)
    )
    return values, vectors * portable.column_signs(vectors)
