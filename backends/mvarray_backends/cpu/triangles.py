"""Triangles by copying whole rows, or straight from the kernel."""

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.distances import fill_by_coordinates, fill_from_squares, matrix_kernels
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.distances import PRODUCT_KINDS
from mvarray_backends.portable.triangles import rescaled, row_start
from mvarray_backends.tiles import spans

_TILE_SIDE = 256


def upper_triangle(tile: np.ndarray) -> np.ndarray:
    return np.concatenate([tile[:, row, row + 1 :] for row in range(tile.shape[1])], axis=1)


def condensed_distances(
    X: np.ndarray, kind: str, power: float = 2.0, weights: np.ndarray | None = None
) -> np.ndarray:
    n, by_products = X.shape[1], kind in PRODUCT_KINDS and weights is None
    if (kernels := matrix_kernels(X, n, kind, by_products)) is None:
        return NotImplemented
    out = np.empty((len(X), 1, n * (n - 1) // 2), X.dtype)
    if by_products:
        fill_from_squares(kernels, X, X, kind, out, kernels.CONDENSED)
    else:
        fill_by_coordinates(kernels, X, X, weights, kind, power, out, kernels.CONDENSED)
    return out[:, 0]


def expand_condensed(
    condensed: np.ndarray,
    n: int,
    margin: int = 0,
    widen: bool = False,
    scale: float = 1.0,
    squared: bool = False,
) -> np.ndarray:
    dtype = np.float64 if widen else condensed.dtype
    out = np.empty((len(condensed), n + margin, n + margin), dtype)
    kernels = None
    if condensed.dtype in (np.float32, np.float64) and condensed.flags.c_contiguous:
        kernels = compiled("triangles", condensed.dtype, out.size, least_work=0)

    def fill(rows: slice) -> None:
        # A call for each problem must not outnumber NumPy's three for each row.
        if kernels is not None and len(out) <= 3 * n:
            for vector, square in zip(read_only(condensed), out, strict=True):
                kernels.expand(vector, n, float(scale), squared, rows.start, rows.stop, square)
            return
        for row in range(rows.start, rows.stop):
            values = condensed[:, row_start(row, n) : row_start(row + 1, n)]
            values = rescaled(values.astype(dtype, copy=False), scale, squared)
            out[:, row, row] = 0
            out[:, row, row + 1 : n] = values
            out[:, row + 1 : rows.stop, row] = values[:, : rows.stop - row - 1]
        for columns in spans(n, _TILE_SIDE):
            if columns.start > rows.start:
                out[:, columns, rows] = out[:, rows, columns].swapaxes(1, 2)

    run_tasks(fill, list(spans(n, _TILE_SIDE)))
    return out
