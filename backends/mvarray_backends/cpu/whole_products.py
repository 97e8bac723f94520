"""A pass of the Yinyang search in which every row meets every centre, by products from BLAS.

For long rows those take about half the time of the search's own. They bound each squared distance
from below, and direct differences measure every centre that could win. So the labels and distances
are the same, bit for bit, however BLAS rounds.
"""

from contextlib import nullcontext

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.buffers import lane_count
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk
from mvarray_backends.cpu.loader import load
from mvarray_backends.cpu.threads import run_tasks, single_threaded_blas
from mvarray_backends.portable.euclidean import central_sample
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.search_state import YinyangBounds

_LEAST_COLUMNS, _LEAST_COLUMNS_IF_INSISTING = 192, 72
_LEAST_TASK_ROWS = 48
_TASK_WORK = 2**32
_SAMPLE_ROWS = 64
# Nothing is moved to a common origin, so the bounds are loose among centres nearer than this:
# a squared distance, as a share of the two squared lengths.
_NEAR = 1 / 8


def suits(centers: np.ndarray, old: YinyangBounds, drift: np.ndarray) -> bool:
    """Whether such a pass is the faster, after the bounds ``old`` and the moves ``drift``."""
    least = _LEAST_COLUMNS_IF_INSISTING if settings.current().always_compile else _LEAST_COLUMNS
    if len(centers) > 1 or centers.shape[2] < least or _task_rows(centers) < _LEAST_TASK_ROWS:
        return False
    return not (old.is_warm and _could_skip_half(old, drift)) and not _is_far_out(centers)


def search(X: np.ndarray, row_scale: np.ndarray | None, bounds: YinyangBounds) -> None:
    """Fill the ``bounds`` of the rows ``X`` (1, n, p), for the centres that they name."""
    kernels, centers = load("candidates"), bounds.centers[0]
    n_columns, dtype, shrink = X.shape[2], centers.dtype, 1 - rounding_slack(centers)
    underflow = 4 * n_columns * np.finfo(dtype).tiny
    center_terms = np.vecdot(centers, centers) * shrink - underflow
    group_size = bounds.group_panels * lane_count(dtype)

    def assign(chunk: Chunk) -> None:
        rows = read_chunk(X, chunk, dtype, row_scale)[0]
        products, row_terms = rows @ centers.T, np.vecdot(rows, rows) * shrink
        kernels.measure(
            rows, centers, products, center_terms, row_terms, chunk.rows.start, group_size, bounds
        )

    tasks = chunks(X.shape, n_columns * dtype.itemsize, most_rows=_task_rows(bounds.centers))
    with single_threaded_blas() if len(tasks) > 1 else nullcontext():
        run_tasks(assign, tasks)


def _task_rows(centers: np.ndarray) -> int:
    fitting = settings.working_bytes() // (32 * centers.shape[1] * centers.itemsize)
    return min(fitting, _TASK_WORK // centers.size)


def _could_skip_half(old: YinyangBounds, drift: np.ndarray) -> bool:
    """Whether half of the bounds outlast the median move, in a sample of the rows."""
    sample = slice(None, None, max(1, old.squares.shape[1] // _SAMPLE_ROWS))
    reach = np.sqrt(old.squares[0, sample]) + np.sort(drift[0])[drift.shape[1] // 2]
    holds = old.lower[0, :, sample] > reach
    return bool(2 * np.count_nonzero(holds) >= holds.size)


def _is_far_out(centers: np.ndarray) -> bool:
    """Whether most of a few pairs of centres are near, beside their distance from the origin."""
    sample = central_sample(centers)[0]
    lengths, products = np.vecdot(sample, sample), np.vecdot(sample[1:], sample[:-1])
    is_near = 2 * products > (1 - _NEAR) * (lengths[1:] + lengths[:-1])
    return bool(2 * np.count_nonzero(is_near) > len(is_near))
