"""Squared distances on the compiled panel products."""

import numpy as np

from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.tiles import spans

_PANEL_BYTES = 256 * 2**10  # the packed side of a task stays in the second-level cache
_TASK_WORK = 2**26
_MOST_DIRECT_COLUMNS = 12


def squared_distances(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    (n_problems, n_left, n_columns), n_right = X.shape, Y.shape[1]
    kernels = compiled("euclidean", work=X.size * n_right)
    if kernels is None:
        return NotImplemented
    dtype, width = X.dtype, lane_count(X.dtype)
    out = np.empty((n_problems, n_left, n_right), dtype)
    origins = read_only(central_row(Y)[:, 0])
    most_panels = max(1, _PANEL_BYTES // (n_columns * width * dtype.itemsize))
    n_panels = min(most_panels, 128, -(-n_right // width))
    columns_each = n_panels * width

    def fill(task: tuple[int, slice, slice]) -> None:
        b, left, right = task
        rows, corner = read_only(X[b, left]), (left.start, right.start)
        if n_columns <= _MOST_DIRECT_COLUMNS:
            kernels.fill_directly(rows, read_only(Y[b, right].T), out[b], *corner)
            return
        scratch = (
            aligned_empty((n_panels, n_columns, width), dtype),
            np.empty(columns_each, dtype),
            np.empty((kernels.ROWS_AT_ONCE, n_columns), dtype),
            np.empty(kernels.ROWS_AT_ONCE, dtype),
            np.empty((kernels.ROWS_AT_ONCE, columns_each), dtype),
        )
        others = read_only(Y[b, right])
        kernels.fill_squared_distances(rows, others, origins[b], out[b], *corner, scratch)

    rows_each = _TASK_WORK // (columns_each * max(n_columns, 32))
    tasks = [
        (b, left, right)
        for b in range(n_problems)
        for left in spans(n_left, rows_each)
        for right in spans(n_right, columns_each)
    ]
    run_tasks(fill, tasks)
    return out
