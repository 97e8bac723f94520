"""Segment sums in float64."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import element, filled, fma, lanes, load, load_wide, store


@step
def add_offset(
    X: np.ndarray, row: int, origins: np.ndarray, label: int, weight: float, sums: np.ndarray
) -> None:
    """Add ``weight * (X[row] - origins[label])`` to ``sums[label]``."""
    n_columns, width = X.shape[1], lanes(sums)
    source, target, column = row * n_columns, label * n_columns, 0
    while column + width <= n_columns:
        offsets = load_wide(X, source + column) - load_wide(origins, target + column)
        store(
            sums, target + column, fma(filled(sums, weight), offsets, load(sums, target + column))
        )
        column += width
    while column < n_columns:
        offset = np.float64(element(X, source + column)) - element(origins, target + column)
        sums[np.uintp(label), np.uintp(column)] += weight * offset
        column += 1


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
    for b in range(len(X)):
        for row in range(X.shape[1]):
            label = labels[b, row]
            weight = np.float64(weights[b, row]) if weights.size else 1.0
            totals[b, np.uintp(label)] += weight
            add_offset(X[b], row, origins[b], label, weight, sums[b])
