"""Rows' lengths on several threads, without NumPy's slow widening of float16.

This is not in ``cpu``, so that a CPU tensor's lengths are summed by its own library.
"""

import inspect

import numpy as np

from mvarray_backends.arrays import compute_dtype
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable import magnitude

_LEAST_THREADED_SIZE = 2**22


def inverse_row_norms(X: np.ndarray) -> np.ndarray:
    # In another layout the sums would round differently from those of fewer rows.
    if X.size < _LEAST_THREADED_SIZE or X.strides[2] != X.itemsize:
        return NotImplemented
    factors, of_rows = (
        np.empty(X.shape[:2], compute_dtype(X)),
        inspect.unwrap(magnitude.inverse_row_norms),
    )

    def measure(chunk: Chunk) -> None:
        factors[chunk] = of_rows(read_chunk(X, chunk, factors.dtype))

    run_tasks(measure, chunks(X.shape, 8 * X.shape[2] * factors.itemsize))
    return factors
