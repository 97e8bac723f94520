"""Distances that are taken coordinate by coordinate, from a few rows to a panel of points."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.finishing import mirror
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    lane,
    lanes,
    load,
    maximum,
    store,
    where_less,
)
from mvarray_backends.portable.distances import COORDINATE_KINDS

ROWS_AT_ONCE = 4
_MANHATTAN, _CHEBYSHEV, _MINKOWSKI, _HAMMING = (
    COORDINATE_KINDS.index(kind) for kind in ("manhattan", "chebyshev", "minkowski", "hamming")
)
_LARGEST_MULTIPLIED_POWER = 32


@step
def _include(total: Any, value: Any, points: Any, kind: int) -> Any:
    gaps = absolute(filled(points, value) - points)
    if kind == _MANHATTAN:
        return total + gaps
    if kind == _CHEBYSHEV:
        return maximum(total, gaps)
    zero = filled(points, 0)
    return total + where_less(zero, gaps, filled(points, 1), zero)


@step
def _sweep(
    X: np.ndarray, starts: Any, panels: np.ndarray, panel: int, lines: np.ndarray, kind: int
) -> None:
    n_columns, width = panels.shape[1], lanes(panels)
    s0 = s1 = s2 = s3 = filled(X, 0)
    for column in range(n_columns):
        points = load(panels, (panel * n_columns + column) * width)
        s0 = _include(s0, element(X, starts[0] + column), points, kind)
        s1 = _include(s1, element(X, starts[1] + column), points, kind)
        s2 = _include(s2, element(X, starts[2] + column), points, kind)
        s3 = _include(s3, element(X, starts[3] + column), points, kind)
    at, stride = panel * width, lines.shape[1]
    store(lines, at, s0)
    store(lines, at + stride, s1)
    store(lines, at + 2 * stride, s2)
    store(lines, at + 3 * stride, s3)


@step
def _minkowski(
    X: np.ndarray, start: int, panels: np.ndarray, panel: int, line: np.ndarray, power: float
) -> None:
    """Turn one vector of largest gaps in ``line`` into Minkowski distances."""
    n_columns, width = panels.shape[1], lanes(panels)
    at, largest = panel * width, load(line, panel * width)
    total = filled(X, 0)
    unit = where_less(total, largest, largest, filled(X, 1))
    whole = int(power) if power <= _LARGEST_MULTIPLIED_POWER and power == int(power) else 0
    for column in range(n_columns):
        points = load(panels, (panel * n_columns + column) * width)
        terms = shares = absolute(filled(X, element(X, start + column)) - points) / unit
        if whole:
            for _ in range(whole - 1):
                terms = terms * shares
        else:
            for j in range(width):
                line[at + j] = lane(shares, j) ** X.dtype.type(power)
            terms = load(line, at)
        total = total + terms
    for j in range(width):
        line[at + j] = lane(unit, j) * lane(total, j) ** (1 / power)


@kernel
def fill(
    lefts: np.ndarray,
    rights: np.ndarray,
    kind: int,
    power: float,
    outs: np.ndarray,
    place: tuple[int, int, bool],
    panels: np.ndarray,
    lines: np.ndarray,
) -> None:
    """Distances from ``lefts`` (b, n, p) to ``rights`` (b, m, p).

    ``place`` is the row and column of the first pair in ``outs``, and whether to mirror the tile.
    """
    top, left, is_mirrored = place
    for b in range(len(lefts)):
        _fill_one(lefts[b], rights[b], kind, power, outs[b], top, left, panels, lines)
        if is_mirrored:
            mirror(outs[b], top, top + lefts.shape[1], left, left + rights.shape[1])


@step
def _fill_one(
    X: np.ndarray,
    Y: np.ndarray,
    kind: int,
    power: float,
    out: np.ndarray,
    first_row: int,
    first_column: int,
    panels: np.ndarray,
    lines: np.ndarray,
) -> None:
    (n_left, n_columns), n_right, width = X.shape, len(Y), lanes(X)
    n_panels = (n_right + width - 1) // width
    for j in range(n_panels * width):
        point, target = Y[min(j, n_right - 1)], panels[j // width, :, j % width]
        for column in range(n_columns):
            target[column] = point[column]

    last = (n_left - 1) * n_columns
    for top in range(0, n_left, ROWS_AT_ONCE):
        count, at = min(ROWS_AT_ONCE, n_left - top), top * n_columns
        starts = (
            at,
            min(at + n_columns, last),
            min(at + 2 * n_columns, last),
            min(at + 3 * n_columns, last),
        )
        for panel in range(n_panels):
            # A constant kind in each call leaves no branch in the innermost loop.
            if kind == _MANHATTAN:
                _sweep(X, starts, panels, panel, lines, _MANHATTAN)
            elif kind == _HAMMING:
                _sweep(X, starts, panels, panel, lines, _HAMMING)
            else:
                _sweep(X, starts, panels, panel, lines, _CHEBYSHEV)
            if kind == _MINKOWSKI:
                for r in range(count):
                    _minkowski(X, starts[r], panels, panel, lines[r], power)
        divisor = X.dtype.type(n_columns if kind == _HAMMING else 1)
        for r in range(count):
            row, line = out[first_row + top + r, first_column:], lines[r]
            for j in range(n_right):
                row[j] = line[j] / divisor
