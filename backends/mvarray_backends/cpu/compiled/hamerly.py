"""Hamerly's (2010) search, by direct differences. ``cpu/hamerly.py`` gives the method."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import squared_gap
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
    this: Any,
    bounds: Any,
    scratch: Any,
) -> None:
    """Update ``bounds`` for the chunk ``X`` (b, n, p). Empty ``weights`` mean all ones."""
    for problem in range(len(X)):
        b = first_problem + problem
        centers = this.centers[b]
        farthest = _largest_drift(bounds.centers[b], centers, this, scratch.moved)
        for top in range(0, X.shape[1], this.tile_rows):
            tile = (first_row + top) // this.tile_rows
            bounds.changes[b, tile] = not this.is_warm
            if this.is_warm and farthest == 0:
                continue
            rows = X[problem, top : top + this.tile_rows]
            shares = weights[problem if weights.size else 0, top : top + this.tile_rows]
            start, stop = first_row + top, first_row + top + len(rows)
            labels, squares = bounds.labels[b, start:stop], bounds.squares[b, start:stop]
            lower = bounds.lower[b, start:stop]
            all_moved = True
            for center in range(len(centers)):
                scratch.stale[center] = scratch.moved[center]
                all_moved &= scratch.moved[center] > 0
            if all_moved and (len(scratch.columns) or not this.is_warm):
                count = len(rows)  # no bound will be read
                for row in range(count):
                    scratch.todo[row] = row
            else:
                count = _list_unsure(labels, squares, lower, farthest, this, scratch)
            if _search(rows, shares, centers, count, labels, squares, lower, this, scratch):
                bounds.changes[b, tile] = 1
            if this.summarize:
                sums = (bounds.sums[b, tile], bounds.totals[b, tile], bounds.inertia[b, tile])
                if not all_moved:
                    count = _list_stale(labels, scratch)
                _sum_stale_clusters(rows, shares, centers, count, labels, squares, sums, scratch)


@kernel
def add_tiles(
    bounds: Any, sums: np.ndarray, totals: np.ndarray, inertia: np.ndarray, changes: np.ndarray
) -> None:
    """Add each problem's tiles to the other arrays."""
    n_problems, n_tiles, n_centers, n_columns = bounds.sums.shape
    for b in range(n_problems):
        for tile in range(n_tiles):
            of_tile = 0.0
            for center in range(n_centers):
                of_tile += bounds.inertia[b, tile, center]
                totals[b, center] += bounds.totals[b, tile, center]
                for column in range(n_columns):
                    sums[b, center, column] += bounds.sums[b, tile, center, column]
            inertia[b] += of_tile
            changes[b] += bounds.changes[b, tile]


@step
def _largest_drift(old: np.ndarray, new: np.ndarray, this: Any, moved: np.ndarray) -> Any:
    """Mark the centres that have moved, and bound their moves. It is 0 only if none has."""
    n_columns, farthest = new.shape[1], 0.0
    for center in range(len(new)):
        at, column = center * n_columns, 0
        while this.is_warm and column < n_columns:
            if element(old, at + column) != element(new, at + column):
                length = np.sqrt(squared_gap(old, at, new, at, n_columns))
                farthest = max(farthest, length * (1 + this.slack) + this.least_drift)
                break
            column += 1
        moved[center] = column < n_columns
    return new.dtype.type(farthest)


@step
def _list_unsure(
    labels: np.ndarray, squares: np.ndarray, lower: np.ndarray, drift: Any, this: Any, scratch: Any
) -> int:
    """List the rows whose centre has moved or whose bound no longer holds."""
    todo, stale, shrink = scratch.todo, scratch.stale, lower.dtype.type(1 - this.slack)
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
    this: Any,
    scratch: Any,
) -> bool:
    """Assign the listed rows. Return whether one that has weight changed its label."""
    todo, columns, found, stale, _ = scratch
    width, changed = lanes(X), False
    for i in range(count, count + width):
        todo[i] = 0
    for top in range(0, count, width):
        n_listed = min(width, count - top)
        if len(columns):
            rows_to_lanes(X, todo[top:], columns)
            _two_nearest(columns, centers, found)
        else:
            for i in range(n_listed):
                row = todo[np.uintp(top + i)]
                bound = lower[row] if this.is_warm else X.dtype.type(0)
                found[0, i], found[1, i], found[2, i] = _two_nearest_of_row(
                    X, np.intp(row), centers, labels[row], bound, this.slack
                )
        for i in range(n_listed):
            row, label = todo[np.uintp(top + i)], np.intp(found[0, i])
            squares[row], lower[row] = found[1, i], found[2, i]
            if label != labels[row]:
                stale[np.uintp(label)] = stale[np.uintp(labels[row])] = 1
                labels[row] = label
                changed |= weights.size == 0 or weights[row] > 0
    return changed


@step
def _two_nearest_of_row(
    X: np.ndarray, row: int, centers: np.ndarray, own: int, bound: Any, slack: float
) -> Any:
    """``_two_nearest`` for one row, whose ``own`` centre stays if it is within the ``bound``."""
    n_columns, at = X.shape[1], row * X.shape[1]
    label, first = own, squared_gap(X, at, centers, own * n_columns, n_columns)
    if bound * abs(bound) * (1 - slack) > first:
        return label, first, bound
    second = X.dtype.type(np.inf)
    for center in range(len(centers)):
        if center != own:
            square = squared_gap(X, at, centers, center * n_columns, n_columns)
            if (square < first) | ((square == first) & (center < label)):
                label = center
            first, second = min(first, square), min(second, max(first, square))
    return label, first, np.sqrt(second)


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
def _list_stale(labels: np.ndarray, scratch: Any) -> int:
    count = 0
    for row in range(len(labels)):
        scratch.todo[np.uintp(count)] = row
        count += scratch.stale[np.uintp(labels[row])]
    return count


@step
def _sum_stale_clusters(
    X: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    count: int,
    labels: np.ndarray,
    squares: np.ndarray,
    statistics: Any,
    scratch: Any,
) -> None:
    sums, totals, inertia = statistics
    todo, stale = scratch.todo, scratch.stale
    for center in range(len(centers)):
        if stale[center]:
            totals[center] = inertia[center] = 0
            for column in range(sums.shape[1]):
                sums[center, column] = 0
    for i in range(count):
        row = todo[i]
        label, weight = labels[row], np.float64(weights[row]) if weights.size else 1.0
        totals[np.uintp(label)] += weight
        inertia[np.uintp(label)] += weight * squares[row]
        add_offset(X, np.intp(row), centers, label, weight, sums)
