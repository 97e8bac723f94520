"""The largest magnitude, chunk by chunk on several threads."""

import numpy as np

from mvarray_backends.arrays import compute_dtype
from mvarray_backends.cpu.chunks import Chunk, chunks
from mvarray_backends.cpu.threads import run_tasks

_LEAST_THREADED_SIZE = 2**18


def largest_magnitude(X: np.ndarray) -> np.ndarray:
    if X.size < _LEAST_THREADED_SIZE:
        is_plain = X.size and X.dtype == compute_dtype(X)
        return np.abs(X).max(axis=(1, 2)) if is_plain else NotImplemented

    def measure(chunk: Chunk) -> np.ndarray:
        rows = X[chunk]
        if rows.dtype == np.float16:
            # NumPy compares float16 slowly. Without the sign, the bits sort alike, NaN last.
            # The signed maximum finds the largest positive value, the unsigned one the negative.
            tops = [
                rows.view(kind).max(axis=(1, 2)).view(np.uint16) for kind in (np.int16, np.uint16)
            ]
            return np.maximum(tops[0] & 0x7FFF, tops[1] & 0x7FFF).view(np.float16)
        extremes = np.array([rows.min(axis=(1, 2)), rows.max(axis=(1, 2))], largest.dtype)
        return np.abs(extremes).max(axis=0)

    largest = np.zeros(len(X), compute_dtype(X))
    row_chunks = chunks(X.shape, X.shape[2] * X.itemsize)
    for chunk, found in zip(row_chunks, run_tasks(measure, row_chunks), strict=True):
        largest[chunk.problems] = np.maximum(largest[chunk.problems], found)
    return largest
