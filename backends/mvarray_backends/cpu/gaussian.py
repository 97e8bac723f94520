"""The Gaussian E-step in fixed accumulators, so that the bits do not depend on the threads."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu import gaussian_products as by_products
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import Chunk, chunks, deal, read_chunk, read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.gaussian import WhitenedMoments, farthest
from mvarray_backends.portable.posterior import log_negligible

_TILE_ROWS = 256
_DIAGONAL_TILE_BYTES = 2**18
_LEAST_THREADED_WORK = 2**21
_WORK_OF_A_POSTERIOR = 16
# If sharing a whitener saves this much, whitening once beats the kernel.
_LEAST_SHARED_BYTES = 2**15
_LEAST_COLUMNS_FOR_BLAS = 64
_LEAST_ALIGNED_ENTRIES = 2**12
_MOST_KEPT_BYTES = 2**21  # in a tile of rows and terms. Fresh memory costs more than a small step.

_NO_LABELS = read_only(np.empty((0, 0), np.intp))
_NO_SUMS = tuple(np.empty((0,) * n_axes) for n_axes in (2, 2, 3, 4))
_EVERYTHING = Chunk(slice(None), slice(None))
_kept = threading.local()


class Members(NamedTuple):
    """What the kernel keeps about the rows of a tile that have a share in one component."""

    rows: np.ndarray
    numbers: np.ndarray
    """0, 1, 2 and so on."""
    members: np.ndarray
    shares: np.ndarray
    gaps: np.ndarray
    whitened: np.ndarray
    sums: np.ndarray


class Scratch(NamedTuple):
    """What the kernel keeps about one tile of rows."""

    group: np.ndarray
    """(p, four vectors): some of the rows, transposed."""
    terms: np.ndarray
    """(k, tile): log joint densities, then unnormalised posteriors."""
    tops: np.ndarray
    factors: np.ndarray
    """(tile,): what turns a row's terms into weight × posterior."""
    work: Members


class _Layout(NamedTuple):
    n_components: int
    n_columns: int
    dtype: np.dtype
    length: int
    """q: that of a row which is padded to whole vectors."""
    tile_rows: int


def gaussian_log_joint(
    X: np.ndarray, means: np.ndarray, whiteners: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    given = X, means, whiteners, offsets
    if (
        _sharing_pays(means, whiteners)
        and (found := by_products.tied_log_joint(*given)) is not None
    ):
        return found
    # A few rows do not repay laying out large matrices for the kernel.
    n_rows, n_columns = X.shape[1:]
    is_wide = whiteners.ndim == 4 and n_columns >= _LEAST_COLUMNS_FOR_BLAS
    if (is_wide and n_rows < 2 * n_columns) or (kernels := _kernels(X, means, whiteners)) is None:
        return by_products.full_log_joint(*given) if is_wide else NotImplemented
    out = np.empty((*X.shape[:2], means.shape[1]), means.dtype)
    layout = _layout(*means.shape[1:], means.dtype, whiteners.ndim == 3)
    parameters = _parameters(means, whiteners, offsets, layout.length, moments=False)
    (limits, no_weights, _), scratch = _constants(means.dtype), _scratch_by_thread(layout)

    def fill(chunk: Chunk) -> None:
        rows, own = read_chunk(X, chunk, means.dtype), _of(chunk, parameters)
        kernels.pass_over(
            rows, no_weights, _NO_LABELS, own, limits, out[chunk], _NO_SUMS, scratch()
        )

    run_tasks(fill, _chunks(X, means, whiteners))
    return out


def gaussian_e_step(
    X: np.ndarray,
    means: np.ndarray,
    whiteners: np.ndarray,
    offsets: np.ndarray,
    *,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, WhitenedMoments]:
    given = X, means, whiteners, offsets, weights
    if _sharing_pays(means, whiteners) and (found := by_products.e_step_about_origin(*given)):
        return found
    if (kernels := _kernels(X, means, whiteners)) is None:
        found = by_products.e_step_about_origin(*given) or by_products.e_step_by_component(*given)
        return found or NotImplemented
    scores, moments = _accumulate(kernels, *given, None)
    return scores[:, 0], scores[:, 1], moments


def labelled_moments(
    X: np.ndarray,
    means: np.ndarray,
    whiteners: np.ndarray,
    labels: np.ndarray,
    *,
    weights: np.ndarray | None = None,
) -> WhitenedMoments:
    if labels.min(initial=0) < 0:  # the kernel would write outside its table
        return NotImplemented
    given = X, means, whiteners, np.zeros(means.shape[:2], means.dtype), weights, labels
    if (kernels := _kernels(X, means, whiteners)) is None:
        return found[2] if (found := by_products.e_step_by_component(*given)) else NotImplemented
    return _accumulate(kernels, *given)[1]


def _work(X: np.ndarray, means: np.ndarray, whiteners: np.ndarray) -> int:
    return X.shape[1] * means.size * (means.shape[2] if whiteners.ndim == 4 else 1)


def _kernels(X: np.ndarray, means: np.ndarray, whiteners: np.ndarray) -> ModuleType | None:
    return compiled("gaussian", means.dtype, work=_work(X, means, whiteners), least_work=0)


def _sharing_pays(means: np.ndarray, whiteners: np.ndarray) -> bool:
    n_saved = means.shape[1] - whiteners.shape[1]
    return n_saved * means.shape[2] ** 2 * means.itemsize >= _LEAST_SHARED_BYTES


def _accumulate(
    kernels: ModuleType,
    X: np.ndarray,
    means: np.ndarray,
    whiteners: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray | None,
    labels: np.ndarray | None,
) -> tuple[np.ndarray, WhitenedMoments]:
    (n_problems, k, p), dtype = means.shape, means.dtype
    layout = _layout(k, p, dtype, whiteners.ndim == 3)
    parameters = _parameters(means, whiteners, offsets, layout.length, moments=True)
    (limits, no_weights, no_out), scratch = _constants(dtype), _scratch_by_thread(layout)
    second_shape = (*whiteners.shape[:2], p if whiteners.ndim == 4 else 1, layout.length)
    shapes = (n_problems, 2), (n_problems, k), (n_problems, k, layout.length), second_shape

    def add_chunks(task: tuple[int, list[Chunk]]) -> None:
        for chunk in task[1]:
            kernels.pass_over(
                read_chunk(X, chunk, dtype),
                no_weights if weights is None else read_only(weights[chunk], dtype),
                _NO_LABELS if labels is None else read_only(labels[chunk], np.intp),
                _of(chunk, parameters),
                limits,
                no_out,
                _of(chunk, accumulators[task[0]]),
                scratch(),
            )

    row_chunks = _chunks(X, means, whiteners)
    if len(row_chunks) == 1:
        accumulators = [tuple(map(np.zeros, shapes))]
        add_chunks((0, row_chunks))
    else:
        affordable = settings.working_bytes() // (2 * 8 * math.prod(second_shape))
        count, tasks = deal(row_chunks, n_problems, affordable)
        accumulators = [tuple(map(np.zeros, shapes)) for _ in range(count)]
        run_tasks(add_chunks, tasks)
        for other in accumulators[1:]:
            for total, part in zip(accumulators[0], other, strict=True):
                total += part
    scores, counts, first, second = accumulators[0]
    if whiteners.ndim == 3:
        return scores, WhitenedMoments(counts, first[..., :p], second[:, :, 0, :p])
    second = second[..., :p]
    second = np.where(_lower_part(p), second, second.mT)
    return scores, WhitenedMoments(counts, first[..., :p], second)


def _of(chunk: Chunk, arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return arrays if len(arrays[0]) == 1 else tuple([array[chunk.problems] for array in arrays])


def _chunks(X: np.ndarray, means: np.ndarray, whiteners: np.ndarray) -> list[Chunk]:
    n_problems, n_rows, n_columns = X.shape
    work = _work(X, means, whiteners)
    if work + n_problems * n_rows * means.shape[1] * _WORK_OF_A_POSTERIOR < _LEAST_THREADED_WORK:
        return [_EVERYTHING]
    # Rows that take much arithmetic count as long ones, which keeps calls short for Ctrl-C.
    return chunks(X.shape, max(n_columns * means.itemsize, work // (256 * n_problems * n_rows)))


@lru_cache(maxsize=1)
def _lower_part(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


@lru_cache
def _constants(dtype: np.dtype) -> tuple[tuple[float, float], np.ndarray, np.ndarray]:
    """The kernel's limits, and what stands for no weights and for no output."""
    no_out = np.empty((0, 0, 0), dtype)
    return (farthest(no_out), log_negligible(no_out)), read_only(np.empty((0, 0), dtype)), no_out


@lru_cache
def _layout(n_components: int, n_columns: int, dtype: np.dtype, is_diagonal: bool) -> _Layout:
    width = lane_count(dtype)
    n_vectors, group_rows = -(-n_columns // width), 4 * width
    if is_diagonal:
        fitting = _DIAGONAL_TILE_BYTES // (n_vectors * width * dtype.itemsize * group_rows)
        tile_rows = min(max(1, fitting) * group_rows, _TILE_ROWS)
    else:
        # Rows a power of two apart would crowd into a few sets of the cache.
        n_vectors, tile_rows = n_vectors + (n_vectors % 4 == 0), _TILE_ROWS
    return _Layout(n_components, n_columns, dtype, n_vectors * width, tile_rows)


def _parameters(
    means: np.ndarray, whiteners: np.ndarray, offsets: np.ndarray, length: int, *, moments: bool
) -> tuple[np.ndarray, ...]:
    """The means, the whiteners and their transposes in rows of that ``length``, and the offsets."""
    (n_problems, k, p), dtype = means.shape, means.dtype
    centers, offsets = np.zeros((n_problems, k, length), dtype), offsets.astype(dtype, order="C")
    centers[..., :p] = means
    if whiteners.ndim == 3:
        scales = np.zeros((n_problems, k, 1, length), dtype)
        scales[:, :, 0, :p] = whiteners
        return centers, scales, scales, offsets
    upper = lower = np.zeros((*whiteners.shape[:2], length, length), dtype)
    lower[..., :p, :p] = whiteners.mT
    if moments:
        allocate = aligned_empty if whiteners.size >= _LEAST_ALIGNED_ENTRIES else np.empty
        upper = allocate(lower.shape, dtype)
        upper.fill(0)
        upper[..., :p, :p] = whiteners
    return centers, upper, lower, offsets


def _scratch_by_thread(layout: _Layout) -> Callable[[], Scratch]:
    """A function that gives the calling thread the same scratch each time, warm in its cache."""
    n_bytes = (layout.n_components + layout.length) * layout.tile_rows * layout.dtype.itemsize
    store: Any = _kept if n_bytes <= _MOST_KEPT_BYTES else threading.local()

    def own() -> Scratch:
        latest = getattr(store, "latest", None)
        if latest is None or latest[0] is not layout:
            latest = store.latest = layout, _scratch(layout)
        return latest[1]

    return own


def _scratch(layout: _Layout) -> Scratch:
    n_components, n_columns, dtype, length, tile_rows = layout
    tops, factors, shares = aligned_empty((3, tile_rows), dtype)
    rows, gaps, whitened = aligned_empty((3, tile_rows, length), dtype)
    rows[:, n_columns:] = 0
    members, sums = np.empty(tile_rows, np.intp), aligned_empty((8, length), dtype)
    return Scratch(
        aligned_empty((n_columns, 4 * lane_count(dtype)), dtype),
        aligned_empty((n_components, tile_rows), dtype),
        tops,
        factors,
        Members(rows, np.arange(tile_rows), members, shares, gaps, whitened, sums),
    )
