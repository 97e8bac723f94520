"""Directions in one pass over the rows, on several threads."""

import numpy as np

from mvarray_backends.cpu.buffers import lane_count
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk
from mvarray_backends.cpu.loader import compiled, load
from mvarray_backends.cpu.threads import run_tasks

_TASK_SIZE = 2**17


def unit_offsets(
    rows: np.ndarray, origin: np.ndarray | None, centered: bool, narrow: bool
) -> tuple[np.ndarray, np.ndarray]:
    dtype, n_columns = np.dtype(np.float32 if narrow else np.float64), rows.shape[2]
    # Directions are only taken to measure distances between them, so one wait serves both.
    if not rows.size or compiled("euclidean", dtype, rows.size, least_work=0) is None:
        return NotImplemented
    kernels = load("directions")
    origins = np.zeros((len(rows), 1, n_columns))
    if origin is not None:
        origins[...] = origin
    out, directionless = np.empty(rows.shape, dtype), np.empty(rows.shape[:2], bool)

    def fill(chunk: Chunk) -> None:
        line = np.zeros(n_columns + -n_columns % lane_count(origins.dtype))
        some, own = read_chunk(rows, chunk, dtype), origins[chunk.problems]
        kernels.fill_offsets(some, own, centered, out[chunk], directionless[chunk], line)

    if rows.size <= _TASK_SIZE:
        fill(Chunk(slice(None), slice(None)))
    else:
        run_tasks(
            fill, chunks(rows.shape, n_columns * dtype.itemsize, most_rows=_TASK_SIZE // n_columns)
        )
    return out, directionless
