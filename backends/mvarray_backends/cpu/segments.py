"""Segment sums in fixed accumulators, so that the bits do not depend on the threads."""

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.chunks import Chunk, deal, read_chunk, read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.pruning import pass_chunks, read_weights
from mvarray_backends.cpu.threads import run_tasks

_ROWS_PER_SUM = 16  # with fewer, clearing and merging an accumulator outweighs filling it


def segment_sums(
    X: np.ndarray,
    labels: np.ndarray,
    origins: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Beyond the definition, it leaves out the rows that have a negative label."""
    n_problems, n_rows, n_columns = X.shape
    n_labels, dtype = origins.shape[1], origins.dtype
    kernels = compiled("segments", dtype, work=X.size * n_labels, least_work=0)
    if kernels is None:
        return NotImplemented
    origins = read_only(origins)
    row_chunks = pass_chunks(X.shape, dtype, 8 * (n_columns + 16))
    affordable = settings.working_bytes() // (4 * 8 * origins.size)
    least = 2 if 2 * n_rows >= _ROWS_PER_SUM * n_labels else 1
    worthwhile = max(least, n_rows // (_ROWS_PER_SUM * n_labels) // 2 * 2)
    n_accumulators, tasks = deal(row_chunks, n_problems, min(worthwhile, affordable))
    sums = np.zeros((n_accumulators, *origins.shape))
    totals = np.zeros((n_accumulators, n_problems, n_labels))

    def add(task: tuple[int, list[Chunk]]) -> None:
        accumulator, own_chunks = task
        for chunk in own_chunks:
            kernels.add_rows(
                read_chunk(X, chunk, dtype, row_scale),
                read_only(labels[chunk], np.intp),
                read_weights(weights, chunk, dtype),
                origins[chunk.problems],
                sums[accumulator, chunk.problems],
                totals[accumulator, chunk.problems],
            )

    run_tasks(add, tasks)
    if n_accumulators == 1:
        return sums[0], totals[0]
    return sums.sum(axis=0), totals.sum(axis=0)


def move_centers(
    centers: np.ndarray, sums: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if (kernels := compiled("segments", centers.dtype, centers.size, least_work=0)) is None:
        return NotImplemented
    means, shifts = np.empty(centers.shape, centers.dtype), np.empty(len(centers))
    kernels.move_centers(read_only(centers), read_only(sums), read_only(totals), means, shifts)
    return means, shifts
