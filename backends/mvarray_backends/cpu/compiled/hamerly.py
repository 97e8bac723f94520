"""Hamerly's (2010) search, with rows in the vector lanes. ``cpu/hamerly.py`` gives the method."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.segments import add_offset
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    fma,
    lanes,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    where_less,
)
from mvarray_backends.cpu.compiled.transposition import rows_to_lanes


@kernel
def assign_rows(
    X: np.ndarray,
    weights: np.ndarray,
    first_problem: int,
    first_row: int,
    tile_rows: int,
    this: Any,
    bounds: Any,
    scratch: Any,
) -> None:
    """Update ``bounds`` for the chunk ``X`` (b, n, p). Empty ``weights`` mean all ones."""
    for problem in range(len(X)):
        b = first_problem + problem
        drift, centers = this.drift[b], bounds.centers[b]
        farthest = X.dtype.type(0)
        for moved in drift:
            farthest = max(farthest, moved)
        if this.is_warm and farthest == 0:
            continue
        for top in range(0, X.shape[1], tile_rows):
            rows = X[problem, top : top + tile_rows]
            shares = weights[problem if weights.size else 0, top : top + tile_rows]
            start, stop = first_row + top, first_row + top + len(rows)
            labels, squares = bounds.labels[b, start:stop], bounds.squares[b, start:stop]
            lower, tile = bounds.lower[b, start:stop], start // tile_rows
            for center in range(len(drift)):
                scratch.stale[center] = drift[center] > 0 or not this.is_warm
            count = _list_unsure(labels, squares, lower, farthest, this, scratch)
            if _search(rows, shares, centers, count, labels, squares, lower, scratch):
                bounds.changes[b, tile] = 1
            if this.summarize:
                sums = (bounds.sums[b, tile], bounds.totals[b, tile], bounds.inertia[b, tile])
                _sum_stale_clusters(rows, shares, centers, labels, squares, sums, scratch)


@step
def _list_unsure(
    labels: np.ndarray, squares: np.ndarray, lower: np.ndarray, drift: Any, this: Any, scratch: Any
) -> int:
    """List the rows whose centre has moved or whose bound no longer holds."""
    todo, stale, shrink = scratch.todo, scratch.stale, lower.dtype.type(this.shrink)
    count = 0
    for row in range(len(labels)):
        bound = lower[row] = lower[row] * shrink - drift
        todo[np.uintp(count)] = row
        count += stale[np.uintp(labels[row])] | (bound * abs(bound) * shrink <= squares[row])
    return count


@step
def _search(
    X: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    count: int,
    labels: np.ndarray,
    squares: np.ndarray,
    lower: np.ndarray,
    scratch: Any,
) -> bool:
    """Assign the listed rows. Return whether one that has weight changed its label."""
    todo, columns, found, stale = scratch
    width, changed = lanes(X), False
    for i in range(count, count + width):
        todo[i] = 0
    for top in range(0, count, width):
        rows_to_lanes(X, todo[top:], columns)
        _two_nearest(columns, centers, found)
        for i in range(min(width, count - top)):
            row, label = todo[np.uintp(top + i)], np.intp(found[0, i])
            squares[row], lower[row] = found[1, i], found[2, i]
            if label != labels[row]:
                stale[np.uintp(label)] = stale[np.uintp(labels[row])] = 1
                labels[row] = label
                changed |= weights.size == 0 or weights[row] > 0
    return changed


@step
def _two_nearest(columns: np.ndarray, centers: np.ndarray, found: np.ndarray) -> None:
    """For each lane: the nearest centre, its squared distance, and the distance to the next."""
    (n_centers, n_columns), width = centers.shape, lanes(columns)
    best = (filled(found, 0), filled(found, np.inf), filled(found, np.inf))
    j = 0
    while j + 4 <= n_centers:
        s0 = s1 = s2 = s3 = filled(found, 0)
        for column in range(n_columns):
            values, at = load(columns, column * width), j * n_columns + column
            s0 = _add_square(s0, values, element(centers, at))
            s1 = _add_square(s1, values, element(centers, at + n_columns))
            s2 = _add_square(s2, values, element(centers, at + 2 * n_columns))
            s3 = _add_square(s3, values, element(centers, at + 3 * n_columns))
        best = _rank(_rank(_rank(_rank(best, s0, j), s1, j + 1), s2, j + 2), s3, j + 3)
        j += 4
    while j < n_centers:
        s0 = filled(found, 0)
        for column in range(n_columns):
            values = load(columns, column * width)
            s0 = _add_square(s0, values, element(centers, j * n_columns + column))
        best = _rank(best, s0, j)
        j += 1
    store(found, 0, best[0])
    store(found, width, best[1])
    store(found, 2 * width, sqrt(best[2]))


@step
def _add_square(total: Any, values: Any, coordinate: Any) -> Any:
    gaps = values - filled(values, coordinate)
    return fma(gaps, gaps, total)


@step
def _rank(best: Any, squares: Any, center: int) -> Any:
    label, first, second = best
    label = where_less(squares, first, filled(label, center), label)
    return label, minimum(squares, first), minimum(second, maximum(squares, first))


@step
def _sum_stale_clusters(
    X: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
    statistics: Any,
    scratch: Any,
) -> None:
    sums, totals, inertia = statistics
    todo, stale = scratch.todo, scratch.stale
    for center in range(len(centers)):
        if stale[center]:
            sums[center, :] = totals[center] = inertia[center] = 0
    count = 0
    for row in range(len(labels)):
        todo[np.uintp(count)] = row
        count += stale[np.uintp(labels[row])]
    for i in range(count):
        row = todo[i]
        label, weight = labels[row], np.float64(weights[row]) if weights.size else 1.0
        totals[np.uintp(label)] += weight
        inertia[np.uintp(label)] += weight * squares[row]
        add_offset(X, np.intp(row), centers, label, weight, sums)
