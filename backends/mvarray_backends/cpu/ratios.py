"""The shares of rows in one pass, on several threads."""

import numpy as np

from mvarray_backends.cpu.chunks import Chunk, chunks, read_only
from mvarray_backends.cpu.loader import compiled, load
from mvarray_backends.cpu.threads import run_tasks

_TASK_SIZE = 2**16


def split_shares(rows: np.ndarray) -> np.ndarray:
    # Shares are only taken to measure distances between them, so one wait serves both.
    if not rows.size or compiled("coordinates", rows.dtype, rows.size, least_work=0) is None:
        return NotImplemented
    kernels, (n_problems, n_rows, n_columns) = load("ratios"), rows.shape
    out = np.empty((n_problems, n_rows, 2 * n_columns), rows.dtype)

    def fill(chunk: Chunk) -> None:
        kernels.split_shares(read_only(rows[chunk]), out[chunk])

    is_small = rows.size <= _TASK_SIZE
    whole = [Chunk(slice(None), slice(None))]
    run_tasks(fill, whole if is_small else chunks(rows.shape, 2 * n_columns * rows.itemsize))
    return out
