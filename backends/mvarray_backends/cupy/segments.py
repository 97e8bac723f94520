"""Segment sums by ``cupy.add.at``."""

import cupy

from mvarray_backends.tiles import read_rows, tiles


def segment_sums(
    X: cupy.ndarray,
    labels: cupy.ndarray,
    origins: cupy.ndarray,
    *,
    weights: cupy.ndarray | None = None,
    row_scale: cupy.ndarray | None = None,
) -> tuple[cupy.ndarray, cupy.ndarray]:
    n_problems, n_rows, n_columns = X.shape
    sums = cupy.zeros(origins.shape, dtype=cupy.float64)
    totals = cupy.zeros(origins.shape[:2], dtype=cupy.float64)
    problems = cupy.arange(n_problems)[:, None]
    for span in tiles(n_rows, 4 * 8 * n_problems * n_columns, X):
        slots = (problems, labels[:, span])
        offsets = read_rows(X, span, row_scale).astype(cupy.float64) - origins[slots]
        if weights is not None:
            offsets *= weights[:, span, None]
        cupy.add.at(sums, slots, offsets)
        cupy.add.at(totals, slots, 1.0 if weights is None else weights[:, span])
    return sums, totals
