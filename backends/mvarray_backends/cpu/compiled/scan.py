"""Measure panels of rows, one row a lane, against points that are read where they lie."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.kdtree import include
from mvarray_backends.cpu.compiled.ranks import begin, distances, end, insert, reach_of
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    fma,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    maximum,
    minimum,
    store,
)
from mvarray_backends.cpu.compiled.transposition import prefetch, rows_to_lanes
from mvarray_backends.cpu.kdtree import LARGEST, MOST_COLUMNS, SUM_OF_SQUARES

POINTS_AT_ONCE = 6
_UNROLLED = 4
_SEGMENT = 128  # columns that are summed apart, which keeps a long sum accurate


@step
def _gaps(panel: np.ndarray, Y: np.ndarray, at: Any, column: int) -> Any:
    rows = load(panel, column * lanes(Y))
    return (
        rows - filled(Y, element(Y, at[0] + column)),
        rows - filled(Y, element(Y, at[1] + column)),
        rows - filled(Y, element(Y, at[2] + column)),
        rows - filled(Y, element(Y, at[3] + column)),
        rows - filled(Y, element(Y, at[4] + column)),
        rows - filled(Y, element(Y, at[5] + column)),
    )


@step
def _segment(panel: np.ndarray, Y: np.ndarray, at: Any, start: int, rule: int) -> Any:
    """The totals of some columns. Few columns are not fused, and so get the bits of a tree."""
    s0 = s1 = s2 = s3 = s4 = s5 = filled(Y, 0)
    stop = min(start + _SEGMENT, len(panel))
    while rule == SUM_OF_SQUARES and len(panel) > MOST_COLUMNS and start + _UNROLLED <= stop:
        for offset in range(_UNROLLED):
            g0, g1, g2, g3, g4, g5 = _gaps(panel, Y, at, start + offset)
            s0, s1, s2 = fma(g0, g0, s0), fma(g1, g1, s1), fma(g2, g2, s2)
            s3, s4, s5 = fma(g3, g3, s3), fma(g4, g4, s4), fma(g5, g5, s5)
        for offset in range(0, POINTS_AT_ONCE * _UNROLLED, lanes(Y)):
            prefetch(Y, at[5] + len(panel) + POINTS_AT_ONCE * start + offset)
        start += _UNROLLED
    for column in range(start, stop):
        g0, g1, g2, g3, g4, g5 = _gaps(panel, Y, at, column)
        s0, s1, s2 = include(s0, g0, rule), include(s1, g1, rule), include(s2, g2, rule)
        s3, s4, s5 = include(s3, g3, rule), include(s4, g4, rule), include(s5, g5, rule)
    return s0, s1, s2, s3, s4, s5


@step
def _add(totals: np.ndarray, place: int, more: Any, start: int, rule: int) -> Any:
    if start:
        before = load(totals, place * lanes(totals))
        more = maximum(before, more) if rule == LARGEST else before + more
    store(totals, place * lanes(totals), more)
    return more


@kernel
def keep_nearest(
    job: Any, values: np.ndarray, indices: np.ndarray, task: Any, scratch: Any
) -> None:
    """Merge some points into the nearest of some rows, in some problems. ``task`` bounds those."""
    first_problem, end_problem, top, bottom, left, right = task
    (panels, tables, names, reaches, totals, listed, lanes_at_one), width = scratch, lanes(values)
    X, all_points, rows_at_one, points_at_one, first_index, own_point, rule, finish = job
    p, n_panels = X.shape[2], (bottom - top + width - 1) // width
    has_masks, last = rows_at_one.size + points_at_one.size > 0, (right - 1) * p
    for b in range(first_problem, end_problem):
        Y = all_points[b]
        for panel in range(n_panels):
            lanes_at_one[panel] = 0
            for lane in range(width):
                row = listed[lane] = min(top + panel * width + lane, bottom - 1)
                if rows_at_one.size and rows_at_one[b, row]:
                    lanes_at_one[panel] |= 1 << lane
            n_rows = min(width, bottom - top - panel * width)
            begin(tables[panel], names[panel], values[b], listed, n_rows)
            store(reaches, panel * width, reach_of(tables[panel], finish))
            rows_to_lanes(X[b], listed, panels[panel])

        for first in range(left, right, POINTS_AT_ONCE):
            at = (
                first * p,
                min((first + 1) * p, last),
                min((first + 2) * p, last),
                min((first + 3) * p, last),
                min((first + 4) * p, last),
                min((first + 5) * p, last),
            )
            for panel in range(n_panels):
                reach, hopeful = load(reaches, panel * width), 0
                for start in range(0, p, _SEGMENT):
                    least = filled(Y, np.inf)
                    for place, more in enumerate(_segment(panels[panel], Y, at, start, rule)):
                        least = minimum(_add(totals, place, more, start, rule), least)
                    hopeful = lanes_at_most(least, reach)
                    if not hopeful:  # totals only grow
                        break
                if not (hopeful or has_masks):
                    continue
                for point in range(first, min(first + POINTS_AT_ONCE, right)):
                    place, bits = point - first, element(lanes_at_one, panel)
                    if points_at_one.size and points_at_one[b, point]:
                        bits = (1 << width) - 1
                    while bits:
                        totals[place, lowest_bit(bits)] = 2  # a cosine distance of 1
                        bits &= bits - 1
                    own = point - own_point - top - panel * width
                    if 0 <= own < width:
                        totals[place, own] = np.nan
                    total = load(totals, place * width)
                    if lanes_at_most(total, reach):
                        new, name = distances(total, finish), filled(Y, point)
                        insert(tables[panel], names[panel], new, name, np.bool_(True))
                store(reaches, panel * width, reach_of(tables[panel], finish))

        for row in range(top, bottom):
            panel, lane = (row - top) // width, (row - top) % width
            end((tables[panel], names[panel]), lane, values[b, row], indices[b, row], first_index)
