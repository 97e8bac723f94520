"""Put points in the order of a k-d tree, and walk through its cells, the nearest first."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    maximum,
    min_of,
    minimum,
    store,
)
from mvarray_backends.cpu.kdtree import SUM, SUM_OF_SQUARES


@step
def _widest_column(
    points: np.ndarray, order: np.ndarray, start: int, stop: int, box: np.ndarray
) -> int:
    n_columns = points.shape[1]
    for column in range(n_columns):
        box[0, column], box[1, column] = np.inf, -np.inf
    for place in range(start, stop):
        at = element(order, place) * n_columns
        for column in range(n_columns):
            value, low, high = element(points, at + column), box[0, column], box[1, column]
            box[0, column] = value if value < low else low
            box[1, column] = value if value > high else high
    widest = 0
    for column in range(n_columns):
        if box[1, column] - box[0, column] > box[1, widest] - box[0, widest]:
            widest = column
    return widest


@step
def _swap(keys: np.ndarray, order: np.ndarray, i: int, j: int) -> None:
    a, b = np.uintp(i), np.uintp(j)  # unsigned indices need no test for wrapping around
    keys[a], keys[b], order[a], order[b] = keys[b], keys[a], order[b], order[a]


@step
def _select(keys: np.ndarray, order: np.ndarray, start: int, middle: int, stop: int) -> None:
    """Move the least keys before ``middle``. Equal points thus come in the order of their rows."""
    draw = 2**30  # pivots at random, so that no order of the rows is slow
    while start < middle < stop:
        draw = (draw * 1103515245 + 12345) & (2**31 - 1)
        last, place = stop - 1, start
        _swap(keys, order, start + (draw * (stop - start) >> 31), last)
        pivot, pivot_row = element(keys, last), element(order, last)
        for i in range(start, last):
            key, row = element(keys, i), element(order, i)
            _swap(keys, order, i, place)
            place += (key < pivot) | ((key == pivot) & (row < pivot_row))
        _swap(keys, order, place, last)
        if place < middle:
            start = place + 1
        else:
            stop = place


@kernel
def split(
    points: np.ndarray,
    order: np.ndarray,
    size: int,
    last_size: int,
    keys: np.ndarray,
    box: np.ndarray,
) -> None:
    """Halve the runs of ``size`` in ``order`` across their widest columns, to ``last_size``."""
    while size > last_size:
        for start in range(0, len(order) - size // 2, size):
            stop = min(start + size, len(order))
            column = _widest_column(points, order, start, stop, box)
            for place in range(start, stop):
                keys[place] = element(points, element(order, place) * points.shape[1] + column)
            _select(keys, order, start, start + size // 2, stop)
        size //= 2


@step
def include(totals: Any, gaps: Any, rule: int) -> Any:
    if rule == SUM_OF_SQUARES:
        return totals + gaps * gaps
    return totals + absolute(gaps) if rule == SUM else maximum(totals, absolute(gaps))


@step
def to_points(columns: np.ndarray, first: int, X: np.ndarray, row: int, rule: int) -> Any:
    """The totals from a row of ``X`` to a vector of places."""
    totals, (n_columns, stride) = filled(X, 0), columns.shape
    for column in range(n_columns):
        own = filled(X, element(X, row * n_columns + column))
        totals = include(totals, own - load(columns, column * stride + first), rule)
    return totals


@step
def to_boxes(
    lows: np.ndarray, highs: np.ndarray, first: int, X: np.ndarray, row: int, rule: int
) -> Any:
    """The same to a vector of cells. Rounding is monotonic, so no point in them has less."""
    totals, (n_columns, stride) = filled(X, 0), lows.shape
    for column in range(n_columns):
        own, at = filled(X, element(X, row * n_columns + column)), column * stride + first
        outside = maximum(load(lows, at) - own, own - load(highs, at))
        totals = include(totals, maximum(filled(X, 0), outside), rule)
    return totals


@step
def descend(path: Any, depth: int, first: int, bounds: Any) -> int:
    """Put the cells from ``first`` on the path, but for those whose ``bounds`` are NaN."""
    waiting, firsts = path
    store(waiting, (depth + 1) * lanes(waiting), minimum(bounds, filled(bounds, np.inf)))
    firsts[depth + 1] = first
    return depth + 1


@step
def next_cell(path: Any, depth: int, limit: Any) -> Any:
    """The depth, number and bound of the next cell within a finite ``limit``, or the cell −1."""
    waiting, firsts = path
    while depth >= 0:
        bounds = load(waiting, depth * lanes(waiting))
        if lanes_at_most(bounds, filled(bounds, limit)):
            least = min_of(bounds)
            child = lowest_bit(lanes_at_most(bounds, filled(bounds, least)))
            waiting[depth, child] = np.inf
            return depth, element(firsts, depth) + child, least
        depth -= 1
    return depth, -1, element(waiting, 0)
