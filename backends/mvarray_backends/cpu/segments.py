"""Segment sums in fixed stripes of rows, so that the bits do not depend on the threads."""

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk, read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.tiles import spans

_MOST_STRIPES = 32
_ROWS_PER_SUM = 16  # with fewer, clearing and merging a stripe's sums outweighs filling them


def segment_sums(
    X: np.ndarray,
    labels: np.ndarray,
    origins: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    n_problems, n_rows, n_columns = X.shape
    n_labels, dtype = origins.shape[1], origins.dtype
    kernels = compiled("segments", work=X.size * n_labels)
    if kernels is None:
        return NotImplemented
    origins = read_only(origins)
    no_weights = read_only(np.empty((0, 0), dtype))
    pieces = chunks(X.shape, n_columns * dtype.itemsize)
    pieces_each = max(1, len(pieces) // n_problems)
    affordable = settings.working_bytes() // (4 * 8 * origins.size)
    worthwhile = max(2, n_rows // (_ROWS_PER_SUM * n_labels) // 2 * 2)
    n_stripes = max(1, min(_MOST_STRIPES, pieces_each, worthwhile, affordable))
    sums = np.zeros((n_stripes, *origins.shape))
    totals = np.zeros((n_stripes, n_problems, n_labels))

    def add(task: tuple[int, list[Chunk]]) -> None:
        stripe, own_pieces = task
        for chunk in own_pieces:
            kernels.add_rows(
                read_chunk(X, chunk, dtype, row_scale),
                read_only(labels[chunk], np.intp),
                no_weights if weights is None else read_only(weights[chunk], dtype),
                origins[chunk.problems],
                sums[stripe, chunk.problems],
                totals[stripe, chunk.problems],
            )

    tasks = [
        (stripe, pieces[span][stripe::n_stripes])
        for span in spans(len(pieces), pieces_each)
        for stripe in range(n_stripes)
    ]
    run_tasks(add, tasks)
    return sums.sum(axis=0), totals.sum(axis=0)
