"""Segment sums in float64."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.simd import element


@kernel
def add_rows(
    X: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    origins: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add the rows of ``X`` (b, n, p) to their labels' sums. Empty ``weights`` mean all ones."""
    n_problems, n_rows, n_columns = X.shape
    for b in range(n_problems):
        for i in range(n_rows):
            row = b * n_rows + i
            label = np.uintp(element(labels, row))
            weight = np.float64(element(weights, row)) if weights.size else 1.0
            totals[b, label] += weight
            target, origin = sums[b, label], origins[b, label]
            for column in range(n_columns):
                value = np.float64(element(X, row * n_columns + column))
                target[column] += weight * (value - np.float64(origin[column]))
