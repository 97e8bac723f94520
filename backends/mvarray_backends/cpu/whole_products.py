"""A pass of a pruned search in which every row meets every centre, by products from BLAS.

For long rows those take about half the time of the search's own. They bound each squared distance
from below, and direct differences measure every centre that could win. So the labels and distances
are the same, bit for bit, however BLAS rounds.
"""

from contextlib import nullcontext

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk
from mvarray_backends.cpu.loader import load
from mvarray_backends.cpu.threads import run_tasks, single_threaded_blas
from mvarray_backends.portable.euclidean import central_row, central_sample
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.search_state import ElkanBounds, YinyangBounds

_LEAST_COLUMNS, _LEAST_COLUMNS_IF_INSISTING = 192, 72
_LEAST_TASK_ROWS = 48
_TASK_WORK = 2**32
# The bounds are loose among centres nearer than this: a squared distance, as a share of the two
# squared lengths. Only then is everything moved to a common origin, as that copies the rows.
_NEAR = 1 / 8


def suits(centers: np.ndarray) -> bool:
    """Whether such a pass is the fastest way for every row to meet every centre."""
    least = _LEAST_COLUMNS_IF_INSISTING if settings.current().always_compile else _LEAST_COLUMNS
    if len(centers) > 1 or centers.shape[2] < least or _task_rows(centers) < _LEAST_TASK_ROWS:
        return False
    return not (_is_far_out(centers) and _is_far_out(centers - central_row(centers)))


def search(
    X: np.ndarray,
    row_scale: np.ndarray | None,
    bounds: YinyangBounds | ElkanBounds,
    order: np.ndarray,
    group_size: int,
) -> None:
    """Fill the ``bounds`` of the rows ``X`` (1, n, p), one for each run of centres in ``order``."""
    kernels, centers = load("candidates"), bounds.centers[0]
    origin = central_row(bounds.centers)[0] if _is_far_out(bounds.centers) else None
    n_columns, dtype, shrink = X.shape[2], centers.dtype, 1 - rounding_slack(centers)
    underflow = 4 * n_columns * np.finfo(dtype).tiny
    points = centers[order] if origin is None else centers[order] - origin
    center_terms = np.vecdot(points, points) * shrink - underflow

    def assign(chunk: Chunk) -> None:
        rows = read_chunk(X, chunk, dtype, row_scale)[0]
        moved = rows if origin is None else rows - origin
        terms = moved @ points.T, center_terms, np.vecdot(moved, moved) * shrink
        results = bounds.labels[chunk][0], bounds.squares[chunk][0], bounds.lower[chunk][0]
        kernels.measure(rows, centers, terms, order, group_size, results)

    tasks = chunks(X.shape, n_columns * dtype.itemsize, most_rows=_task_rows(bounds.centers))
    with single_threaded_blas() if len(tasks) > 1 else nullcontext():
        run_tasks(assign, tasks)


def _task_rows(centers: np.ndarray) -> int:
    fitting = settings.working_bytes() // (32 * centers.shape[1] * centers.itemsize)
    return min(fitting, _TASK_WORK // centers.size)


def _is_far_out(centers: np.ndarray) -> bool:
    """Whether most of a few pairs of centres are near, beside their distance from the origin."""
    sample = central_sample(centers)[0]
    lengths, products = np.vecdot(sample, sample), np.vecdot(sample[1:], sample[:-1])
    is_near = 2 * products > (1 - _NEAR) * (lengths[1:] + lengths[:-1])
    return bool(2 * np.count_nonzero(is_near) > len(is_near))
