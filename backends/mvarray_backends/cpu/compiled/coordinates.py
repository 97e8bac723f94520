"""Distances that are taken coordinate by coordinate, from a few rows to a panel of points."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.finishing import mirror
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.ratios import (
    boolean,
    bray_curtis,
    canberra,
    haversine,
    jensen_shannon,
)
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    fma,
    lane,
    lanes,
    load,
    maximum,
    sqrt,
    store,
    where_less,
)
from mvarray_backends.cpu.compiled.transposition import rows_to_lanes
from mvarray_backends.portable.contingency import BOOLEAN_KINDS

ROWS_AT_ONCE = 4
WHOLE, MIRRORED, CONDENSED = range(3)
KINDS = (
    *("manhattan", "chebyshev", "sqeuclidean"),  # a sweep gives these
    *("euclidean", "hamming", "minkowski"),  # these are then finished row by row
    *("braycurtis", "canberra", "jensenshannon", "haversine", *BOOLEAN_KINDS),  # no sweep
)
# As NumPy's integers, since Numba would compile a step anew for each of Python's.
_MANHATTAN, _CHEBYSHEV, _SQUARES, _EUCLIDEAN, _HAMMING, _MINKOWSKI = np.arange(6)
_BRAY_CURTIS, _CANBERRA, _JENSEN_SHANNON, _HAVERSINE, _FIRST_BOOLEAN = np.arange(6, 11)
_LARGEST_MULTIPLIED_POWER = 32


@step
def _include(total: Any, value: Any, points: Any, weight: Any, kind: int) -> Any:
    gaps = filled(points, value) - points
    if kind == _SQUARES:
        return fma(weight * gaps, gaps, total)
    gaps = absolute(gaps)
    if kind == _MANHATTAN:
        return fma(weight, gaps, total)
    if kind == _CHEBYSHEV:
        return maximum(total, gaps)
    zero = filled(points, 0)
    return total + where_less(zero, gaps, weight, zero)


@step
def _sweep(
    X: np.ndarray,
    starts: Any,
    panels: np.ndarray,
    panel: int,
    weights: np.ndarray,
    lines: np.ndarray,
    kind: int,
) -> None:
    n_columns, width = panels.shape[1], lanes(panels)
    s0 = s1 = s2 = s3 = filled(X, 0)
    for column in range(n_columns):
        points = load(panels, (panel * n_columns + column) * width)
        weight = filled(X, element(weights, column))
        s0 = _include(s0, element(X, starts[0] + column), points, weight, kind)
        s1 = _include(s1, element(X, starts[1] + column), points, weight, kind)
        s2 = _include(s2, element(X, starts[2] + column), points, weight, kind)
        s3 = _include(s3, element(X, starts[3] + column), points, weight, kind)
    at, stride = panel * width, lines.shape[1]
    store(lines, at, s0)
    store(lines, at + stride, s1)
    store(lines, at + 2 * stride, s2)
    store(lines, at + 3 * stride, s3)


@step
def _minkowski(
    X: np.ndarray,
    start: int,
    panels: np.ndarray,
    panel: int,
    weights: np.ndarray,
    line: np.ndarray,
    power: float,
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
        total = total + filled(X, element(weights, column)) * terms
    for j in range(width):
        line[at + j] = lane(unit, j) * lane(total, j) ** (1 / power)


@kernel
def fill(
    lefts: np.ndarray,
    rights: np.ndarray,
    weights: np.ndarray,
    kind: int,
    power: float,
    outs: np.ndarray,
    place: tuple[int, int, int, int],
    panels: np.ndarray,
    lines: np.ndarray,
    order: np.ndarray,
) -> None:
    """Distances from ``lefts`` (b, n, p) to ``rights`` (b, m, p), with ``weights`` (b, p).

    ``place`` is the layout of ``outs`` (b, ., .), the count of objects if that is ``CONDENSED``,
    and the row and column of the first pair.
    """
    layout, n_objects, top, left = place
    n_right, width = rights.shape[1], lanes(lefts)
    for b in range(len(lefts)):
        for first in range(0, n_right, len(panels) * width):
            count = min(len(panels) * width, n_right - first)
            for panel in range((count + width - 1) // width):
                for j in range(width):
                    order[j] = first + min(panel * width + j, count - 1)
                rows_to_lanes(rights[b], order, panels[panel])
            here = layout, n_objects, top, left + first
            _fill_one(lefts[b], count, weights[b], kind, power, outs[b], here, panels, lines)
        if layout == MIRRORED:
            mirror(outs[b], top, top + lefts.shape[1], left, left + n_right)


@step
def _fill_one(
    X: np.ndarray,
    n_right: int,
    weights: np.ndarray,
    kind: int,
    power: float,
    out: np.ndarray,
    place: tuple[int, int, int, int],
    panels: np.ndarray,
    lines: np.ndarray,
) -> None:
    layout, n_objects, first_row, first_column = place
    (n_left, n_columns), width = X.shape, lanes(X)
    all_weight = filled(X, 0)
    if kind == _HAMMING:  # in the order of a sweep, so that no share exceeds 1
        for column in range(n_columns):
            all_weight += filled(X, element(weights, column))
        all_weight = where_less(filled(X, 0), all_weight, all_weight, filled(X, 1))

    last = (n_left - 1) * n_columns
    for top in range(0, n_left, ROWS_AT_ONCE):
        count, at = min(ROWS_AT_ONCE, n_left - top), top * n_columns
        starts = (
            at,
            min(at + n_columns, last),
            min(at + 2 * n_columns, last),
            min(at + 3 * n_columns, last),
        )
        # The first point right of the diagonal, for the first of these rows.
        diagonal = -ROWS_AT_ONCE if layout == WHOLE else first_row + top + 1 - first_column
        for panel in range(max(0, diagonal) // width, (n_right + width - 1) // width):
            # A constant kind in each call leaves no branch in the innermost loop.
            if kind == _MANHATTAN:
                _sweep(X, starts, panels, panel, weights, lines, _MANHATTAN)
            elif kind == _HAMMING:
                _sweep(X, starts, panels, panel, weights, lines, _HAMMING)
            elif _SQUARES <= kind <= _EUCLIDEAN:
                _sweep(X, starts, panels, panel, weights, lines, _SQUARES)
            elif kind <= _MINKOWSKI:
                _sweep(X, starts, panels, panel, weights, lines, _CHEBYSHEV)
            at = panel * n_columns * width
            for r in range(count if kind > _SQUARES else 0):
                start, line = starts[r], lines[r]
                if kind == _MINKOWSKI:
                    _minkowski(X, start, panels, panel, weights, line, power)
                    continue
                if kind == _EUCLIDEAN:
                    found = sqrt(load(line, panel * width))
                elif kind == _HAMMING:
                    found = load(line, panel * width) / all_weight
                elif kind == _BRAY_CURTIS:
                    found = bray_curtis(X, start, panels, at, weights)
                elif kind == _CANBERRA:
                    found = canberra(X, start, panels, at, weights)
                elif kind == _JENSEN_SHANNON:
                    found = jensen_shannon(X, start, panels, at)
                elif kind == _HAVERSINE:
                    found = haversine(X, start, panels, at)
                else:
                    found = boolean(X, start, panels, at, weights, kind - _FIRST_BOOLEAN)
                store(line, panel * width, found)
        for r in range(count):
            i, first = first_row + top + r, max(0, diagonal + r)
            column = first_column + first
            if layout == CONDENSED:
                i, column = 0, i * (2 * n_objects - i - 1) // 2 + column - i - 1
            row, line = out[i, column:], lines[r, first:]
            for j in range(n_right - first):
                row[j] = line[j]
