"""The building blocks of the Euclidean kernels: packed panels and their products with rows.

A panel holds one vector's worth of points column by column, shape (p, lanes), so that one row
meets all of them in p fused multiply-adds. Unlike BLAS, this can take any list of rows, needs no
process-wide thread setting, and gives the same bits on any number of threads.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import element, filled, fma, lanes, load, store, sum_of

# Six rows by one vector make twelve AVX2 accumulators, which leaves four registers for loads.
ROWS_AT_ONCE = 6


@step
def squared_gap(a: np.ndarray, a_at: int, b: np.ndarray, b_at: int, n_columns: int) -> Any:
    """The squared distance between two points, from their differences, in a fixed order."""
    width = lanes(a)
    total = a.dtype.type(0)
    column = 0
    if n_columns >= width:
        even = odd = filled(a, 0)
        while column + width <= n_columns:
            gaps = load(a, a_at + column) - load(b, b_at + column)
            even, odd = odd, fma(gaps, gaps, even)
            column += width
        total = sum_of(even + odd)
    while column < n_columns:
        gap = element(a, a_at + column) - element(b, b_at + column)
        total += gap * gap
        column += 1
    return total


@step
def shift_row(
    X: np.ndarray, at: int, origin: np.ndarray, out: np.ndarray, row: int, n_columns: int
) -> Any:
    """Write the point at ``at`` minus ``origin`` to ``out[row]``; return its squared length."""
    width = lanes(X)
    total = X.dtype.type(0)
    column = 0
    if n_columns >= width:
        even = odd = filled(X, 0)
        while column + width <= n_columns:
            moved = load(X, at + column) - load(origin, column)
            store(out, row * n_columns + column, moved)
            even, odd = odd, fma(moved, moved, even)
            column += width
        total = sum_of(even + odd)
    while column < n_columns:
        value = element(X, at + column) - element(origin, column)
        out[np.uintp(row), np.uintp(column)] = value
        total += value * value
        column += 1
    return total


@step
def pack_point(
    points: np.ndarray, at: int, origin: np.ndarray, panels: np.ndarray, slot: int
) -> Any:
    """Put −2 × (point − origin) in ``slot`` of ``panels``; return |point − origin|²."""
    n_columns = panels.shape[1]
    panel, position = np.uintp(slot // lanes(panels)), np.uintp(slot % lanes(panels))
    minus_two = points.dtype.type(-2)
    for column in range(n_columns):
        moved = element(points, at + column) - element(origin, column)
        panels[panel, np.uintp(column), position] = minus_two * moved
    return squared_gap(points, at, origin, 0, n_columns)


@step
def panel_products(rows: np.ndarray, starts: Any, panels: np.ndarray, panel: int) -> Any:
    """The products of one panel with the six rows at the offsets ``starts``, as six vectors."""
    n_columns, width = panels.shape[1], lanes(panels)
    at = panel * n_columns * width
    s0 = s1 = s2 = s3 = s4 = s5 = filled(rows, 0)
    for column in range(n_columns):
        points = load(panels, at + column * width)
        s0 = fma(filled(rows, element(rows, starts[0] + column)), points, s0)
        s1 = fma(filled(rows, element(rows, starts[1] + column)), points, s1)
        s2 = fma(filled(rows, element(rows, starts[2] + column)), points, s2)
        s3 = fma(filled(rows, element(rows, starts[3] + column)), points, s3)
        s4 = fma(filled(rows, element(rows, starts[4] + column)), points, s4)
        s5 = fma(filled(rows, element(rows, starts[5] + column)), points, s5)
    return s0, s1, s2, s3, s4, s5
