"""A block of squared distances."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import (
    ROWS_AT_ONCE,
    pack_point,
    panel_products,
    shift_row,
    squared_gap,
)
from mvarray_backends.cpu.compiled.simd import (
    filled,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    store,
)
from mvarray_backends.portable.euclidean import CANCELLATION_SHARE


@step
def _finish_row(
    products: Any, row: int, panel: int, row_norm: Any, norms: np.ndarray, line: np.ndarray
) -> int:
    """Store one vector of squared distances; return the lanes that cancellation spoiled."""
    at = panel * lanes(line)
    both = load(norms, at) + filled(line, row_norm)
    squares = products + both
    store(line, row * line.shape[1] + at, squares)
    return lanes_at_most(squares, both * filled(line, CANCELLATION_SHARE))


@kernel
def fill_squared_distances(
    X: np.ndarray,
    Y: np.ndarray,
    origin: np.ndarray,
    out: np.ndarray,
    first_row: int,
    first_column: int,
    scratch: Any,
) -> None:
    """Fill ``out[first_row:, first_column:]`` for the rows of ``X`` (n, p) and ``Y`` (m, p)."""
    panels, norms, rows, row_norms, lines = scratch
    (n_left, n_columns), n_right, width = X.shape, len(Y), lanes(X)
    n_panels = (n_right + width - 1) // width
    for j in range(n_panels * width):
        norms[j] = pack_point(Y, min(j, n_right - 1) * n_columns, origin, panels, j)
    starts = (0, n_columns, 2 * n_columns, 3 * n_columns, 4 * n_columns, 5 * n_columns)

    for top in range(0, n_left, ROWS_AT_ONCE):
        count = min(ROWS_AT_ONCE, n_left - top)
        for r in range(ROWS_AT_ONCE):
            at = min(top + r, n_left - 1) * n_columns
            row_norms[r] = shift_row(X, at, origin, rows, r, n_columns)
        for panel in range(n_panels):
            s0, s1, s2, s3, s4, s5 = panel_products(rows, starts, panels, panel)
            spoiled = (
                _finish_row(s0, 0, panel, row_norms[0], norms, lines),
                _finish_row(s1, 1, panel, row_norms[1], norms, lines),
                _finish_row(s2, 2, panel, row_norms[2], norms, lines),
                _finish_row(s3, 3, panel, row_norms[3], norms, lines),
                _finish_row(s4, 4, panel, row_norms[4], norms, lines),
                _finish_row(s5, 5, panel, row_norms[5], norms, lines),
            )
            if spoiled[0] | spoiled[1] | spoiled[2] | spoiled[3] | spoiled[4] | spoiled[5]:
                for r in range(count):
                    bits = spoiled[r]
                    while bits:
                        j = min(panel * width + lowest_bit(bits), n_right - 1)
                        at = (top + r) * n_columns
                        lines[r, j] = squared_gap(X, at, Y, j * n_columns, n_columns)
                        bits &= bits - 1
        for r in range(count):
            target, line = out[first_row + top + r, first_column:], lines[r]
            for j in range(n_right):
                target[j] = line[j]


@kernel
def fill_directly(
    X: np.ndarray, columns: np.ndarray, out: np.ndarray, first_row: int, first_column: int
) -> None:
    """The same from differences alone, given ``Y``'s transpose: faster for a few columns."""
    for i in range(len(X)):
        target = out[first_row + i, first_column:]
        for j in range(columns.shape[1]):
            target[j] = 0
        for column in range(X.shape[1]):
            value, others = X[i, column], columns[column]
            for j in range(len(others)):
                gap = value - others[j]
                target[j] += gap * gap
