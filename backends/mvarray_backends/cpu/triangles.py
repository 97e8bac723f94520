"""Triangles by copying whole rows."""

import numpy as np

from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.triangles import row_start
from mvarray_backends.tiles import spans

_TILE_SIDE = 256


def upper_triangle(tile: np.ndarray) -> np.ndarray:
    return np.concatenate([tile[:, row, row + 1 :] for row in range(tile.shape[1])], axis=1)


def expand_condensed(
    condensed: np.ndarray, n: int, margin: int = 0, widen: bool = False
) -> np.ndarray:
    dtype = np.float64 if widen else condensed.dtype
    out = np.empty((len(condensed), n + margin, n + margin), dtype)

    def fill(rows: slice) -> None:
        for row in range(rows.start, rows.stop):
            values = condensed[:, row_start(row, n) : row_start(row + 1, n)]
            out[:, row, row] = 0
            out[:, row, row + 1 : n] = values
            out[:, row + 1 : rows.stop, row] = values[:, : rows.stop - row - 1]
        for columns in spans(n, _TILE_SIDE):
            if columns.start > rows.start:
                out[:, columns, rows] = out[:, rows, columns].swapaxes(1, 2)

    run_tasks(fill, list(spans(n, _TILE_SIDE)))
    return out
