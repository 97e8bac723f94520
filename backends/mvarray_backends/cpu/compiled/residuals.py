"""The squared lengths of residuals."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.ragged import load_some
from mvarray_backends.cpu.compiled.simd import filled, fma, lanes, sum_of


@kernel
def fill_squares(
    X: np.ndarray, labels: np.ndarray, anchors: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    n_rows, n_columns = X.shape
    for row in range(n_rows):
        total, own = filled(X, 0), labels[row] * n_columns
        for column in range(0, n_columns, lanes(X)):
            count = n_columns - column
            gaps = load_some(X, row * n_columns + column, count)
            gaps -= load_some(anchors, own + column, count)
            gaps -= load_some(offsets, own + column, count)
            total = fma(gaps, gaps, total)
        out[row] = sum_of(total)
