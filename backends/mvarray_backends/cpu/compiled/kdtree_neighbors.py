"""The nearest points in a k-d tree, which a panel of close rows walks through together."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.kdtree import descend, include, next_cell, to_boxes
from mvarray_backends.cpu.compiled.ranks import begin, distances, end, insert, precedence, reach_of
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    lanes,
    lanes_at_most,
    load,
    maximum,
    min_of,
    minimum,
    store,
    where_less,
)

POINTS_AT_ONCE = 4


@step
def _to_box(panel: np.ndarray, lows: np.ndarray, highs: np.ndarray, cell: int, rule: int) -> Any:
    """``to_boxes`` from all rows to one cell."""
    totals = zero = filled(panel, 0)
    for column in range(len(panel)):
        own, at = load(panel, column * lanes(panel)), column * lows.shape[1] + cell
        outside = maximum(
            filled(own, element(lows, at)) - own, own - filled(own, element(highs, at))
        )
        totals = include(totals, maximum(zero, outside), rule)
    return totals


@step
def _to_points(panel: np.ndarray, columns: np.ndarray, first: int, rule: int, out: Any) -> Any:
    """Store the totals to the points from the place ``first``, and give their least."""
    t0 = t1 = t2 = t3 = filled(panel, 0)
    for column in range(len(panel)):
        own, at = load(panel, column * lanes(panel)), column * columns.shape[1] + first
        t0 = include(t0, own - filled(own, element(columns, at)), rule)
        t1 = include(t1, own - filled(own, element(columns, at + 1)), rule)
        t2 = include(t2, own - filled(own, element(columns, at + 2)), rule)
        t3 = include(t3, own - filled(own, element(columns, at + 3)), rule)
    store(out, 0, t0)
    store(out, lanes(out), t1)
    store(out, 2 * lanes(out), t2)
    store(out, 3 * lanes(out), t3)
    return minimum(t3, minimum(t2, minimum(t1, t0)))  # in this order, a filler's NaN is dropped


@step
def _offer(table: np.ndarray, names: np.ndarray, new: Any, point: int, own: Any) -> None:
    name = filled(names, point)
    new = where_less(name, own, new, where_less(own, name, new, filled(new, np.inf)))
    insert(table, names, new, name, np.bool_(False))


@kernel
def keep_nearest(
    tree: Any, job: Any, rows: np.ndarray, at_one: np.ndarray, root: int, path: Any, scratch: Any
) -> None:
    """Offer ``rows`` the points ``at_one`` at distance 1, and those under ``root`` unless −1."""
    X, values, indices, lowest_points, first_index, own_point, rule, finish = job
    (panel, table, names, totals), width, zero = scratch, lanes(X), filled(X, 0)
    for top in range(0, len(rows), width):
        some = rows[top : top + width]
        for lane in range(width):
            row = element(some, min(lane, len(some) - 1))
            totals[0, lane] = own_point + row
            for column in range(len(panel)):
                panel[column, lane] = element(X, row * len(panel) + column)
        own = load(totals, 0)
        begin(table, names, values, some, len(some))
        for point in at_one:
            _offer(table, names, filled(X, 1), point, own)
        depth, cell, reach = -1, root, reach_of(table, finish)
        while cell >= 0:
            # Among many equal points, the lowest index of a cell rules it out.
            bounds = distances(_to_box(panel, tree.lows, tree.highs, cell, rule), finish)
            lowest, last = filled(X, element(lowest_points, cell)), table.size - width
            is_open = lanes_at_most(
                precedence(bounds, lowest, load(table, last)), load(names, last)
            )
            start = element(tree.starts, cell)
            if is_open and cell >= tree.n_leaves:
                bounds = filled(X, np.inf)
                for row in some:
                    bounds = minimum(to_boxes(tree.lows, tree.highs, start, X, row, rule), bounds)
                depth = descend(path, depth, start, bounds)
            elif is_open:
                for first in range(start, start + tree.leaf_size, POINTS_AT_ONCE):
                    if lanes_at_most(_to_points(panel, tree.columns, first, rule, totals), reach):
                        for place in range(POINTS_AT_ONCE):
                            total = load(totals, place * width)
                            if lanes_at_most(total, reach):
                                point = element(tree.order, first + place)
                                _offer(table, names, distances(total, finish), point, own)
                        reach = reach_of(table, finish)
            depth, cell, _ = next_cell(path, depth, -min_of(zero - reach))
        for lane in range(len(some)):
            row = element(some, lane)
            end((table, names), lane, values[row], indices[row], first_index)
