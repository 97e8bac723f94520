"""Segment sums in float64, and the means that they give."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    fma,
    lanes,
    load,
    load_wide,
    store,
    sum_of,
)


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
    """Add the rows of ``X`` (b, n, p) to their labels' sums. Empty ``weights`` mean all ones.

    A row with a negative label is left out.
    """
    for b in range(len(X)):
        for row in range(X.shape[1]):
            label = labels[b, row]
            if label < 0:
                continue
            weight = np.float64(weights[b, row]) if weights.size else 1.0
            totals[b, np.uintp(label)] += weight
            add_offset(X[b], row, origins[b], label, weight, sums[b])


@kernel
def move_centers(
    centers: np.ndarray, sums: np.ndarray, totals: np.ndarray, means: np.ndarray, shifts: np.ndarray
) -> None:
    """Fill ``means`` (b, k, p), and the sums (b,) of their squared gaps from the ``centers``."""
    (n_problems, n_centers, n_columns), width = centers.shape, lanes(sums)
    for b in range(n_problems):
        squares, rest = filled(sums, 0), 0.0
        for center in range(n_centers):
            total = totals[b, center] if totals[b, center] > 0 else 1.0
            for column in range(n_columns):
                offset = sums[b, center, column] / total
                means[b, center, column] = centers[b, center, column] + offset
            at = (b * n_centers + center) * n_columns
            end = at + n_columns
            while at + width <= end:
                gaps = load_wide(means, at) - load_wide(centers, at)
                squares = fma(gaps, gaps, squares)
                at += width
            while at < end:
                gap = np.float64(element(means, at)) - element(centers, at)
                rest += gap * gap
                at += 1
        shifts[b] = sum_of(squares) + rest
