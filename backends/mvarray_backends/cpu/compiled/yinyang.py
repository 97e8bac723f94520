"""The Yinyang search (Ding et al., 2015). ``cpu/yinyang.py`` gives the method."""

from typing import Any, NamedTuple

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import (
    ROWS_AT_ONCE,
    panel_products,
    shift_row,
    squared_gap,
)
from mvarray_backends.cpu.compiled.simd import (
    filled,
    lane,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    maximum,
    min_of,
    minimum,
    store,
    where_less,
)


class _Tile(NamedTuple):
    """A few rows of one problem: their values, and their part of the results and bounds."""

    X: np.ndarray
    labels: np.ndarray
    squares: np.ndarray
    lower: np.ndarray  # (groups, all rows of the problem)
    start: Any  # of these rows in ``lower``
    centers: np.ndarray
    origin: np.ndarray
    panels: np.ndarray
    center_terms: np.ndarray
    center_of_slot: np.ndarray
    group_of_center: np.ndarray
    shrink: Any


@kernel
def assign_rows(
    X: np.ndarray, first_problem: int, first_row: int, plan: Any, old: Any, new: Any, scratch: Any
) -> None:
    """Assign the chunk ``X`` (b, n, p): from the bounds ``old``, fill the bounds ``new``."""
    tile_rows = len(scratch.row_terms)
    for problem in range(len(X)):
        b = first_problem + problem
        for top in range(0, X.shape[1], tile_rows):
            rows = X[problem, top : top + tile_rows]
            start, stop = first_row + top, first_row + top + len(rows)
            tile = _Tile(
                rows,
                new.labels[b, start:stop],
                new.squares[b, start:stop],
                new.lower[b],
                np.uintp(start),
                plan.centers[b],
                plan.origins[b],
                plan.panels[b],
                plan.center_terms[b],
                plan.center_of_slot[b],
                plan.group_of_center[b],
                X.dtype.type(1 - plan.slack),
            )
            if old.is_warm:
                _warm_start(
                    tile, old.labels[b, start:stop], old.squares[b, start:stop], plan.drift[b]
                )
            else:
                tile.labels[:] = -1
                tile.squares[:] = np.inf
            _search(tile, plan, b, old.is_warm, scratch)


@step
def _warm_start(tile: Any, labels: np.ndarray, squares: np.ndarray, drift: np.ndarray) -> None:
    """Start each row at its last centre, measured again if that has moved."""
    n_columns = tile.X.shape[1]
    for row in range(len(labels)):
        label = labels[row]
        tile.labels[row] = label
        if drift[np.uintp(label)] > 0:
            at, center_at = row * n_columns, label * n_columns
            tile.squares[row] = squared_gap(tile.X, at, tile.centers, center_at, n_columns)
        else:
            tile.squares[row] = squares[row]


@step
def _search(tile: Any, plan: Any, b: int, is_warm: bool, scratch: Any) -> None:
    """Scan the far movers for every row, then each group for the rows that its bound leaves."""
    n_rows, n_groups, todo = len(tile.X), len(tile.lower), scratch.todo
    scratch.row_terms[:] = -1
    for group in range(n_groups):
        lower, drift = tile.lower[group, tile.start :], plan.group_drift[b, group]
        for row in range(n_rows):
            lower[row] = lower[row] * tile.shrink - drift if is_warm else 0

    for group in range(-1, n_groups):
        count = 0
        if group < 0:
            first, last = plan.n_panels, plan.n_panels + plan.n_mover_panels[b]
            while count < (n_rows if last > first else 0):
                todo[count] = count
                count += 1
        else:
            first = group * plan.group_panels
            last = min(first + plan.group_panels, plan.n_panels)
            lower = tile.lower[group, tile.start :]
            for row in range(n_rows):
                todo[np.uintp(count)] = row
                count += lower[row] * abs(lower[row]) * tile.shrink <= tile.squares[row]
            for i in range(count):
                lower[todo[i]] = np.inf
        if count:
            _prepare_rows(tile, count, scratch)
            for panel in range(first, last, plan.scan_panels):
                _scan(tile, panel, min(plan.scan_panels, last - panel), count, scratch)


@step
def _prepare_rows(tile: Any, count: int, scratch: Any) -> None:
    """Shift the listed rows that are not shifted yet, and pad the list to whole sixes."""
    n_columns = tile.X.shape[1]
    for i in range(count):
        row = np.intp(scratch.todo[i])
        if scratch.row_terms[np.uintp(row)] < 0:
            norm = shift_row(tile.X, row * n_columns, tile.origin, scratch.rows, row, n_columns)
            scratch.row_terms[np.uintp(row)] = norm * tile.shrink
    for i in range(count, count + ROWS_AT_ONCE):
        scratch.todo[i] = scratch.todo[0]


@step
def _scan(tile: Any, first_panel: int, n_panels: int, count: int, scratch: Any) -> None:
    """Compare the listed rows with some panels, and tighten the bounds of those panels' groups."""
    todo, scores, width = scratch.todo, scratch.scores, lanes(tile.X)
    p, pitch, first_slot = np.uintp(tile.X.shape[1]), scores.shape[1], first_panel * width
    last_slot = first_slot + n_panels * width - 1
    while tile.center_of_slot[last_slot] < 0:
        last_slot -= 1
    first_group = tile.group_of_center[tile.center_of_slot[first_slot]]
    last_group = tile.group_of_center[tile.center_of_slot[last_slot]]

    for top in range(0, count, ROWS_AT_ONCE):
        six = todo[top:]
        starts = (
            np.intp(six[0] * p),
            np.intp(six[1] * p),
            np.intp(six[2] * p),
            np.intp(six[3] * p),
            np.intp(six[4] * p),
            np.intp(six[5] * p),
        )
        for panel in range(n_panels):
            s0, s1, s2, s3, s4, s5 = panel_products(
                scratch.rows, starts, tile.panels, first_panel + panel
            )
            at = panel * width
            terms = load(tile.center_terms, first_slot + at)
            store(scores, at, s0 + terms)
            store(scores, at + pitch, s1 + terms)
            store(scores, at + 2 * pitch, s2 + terms)
            store(scores, at + 3 * pitch, s3 + terms)
            store(scores, at + 4 * pitch, s4 + terms)
            store(scores, at + 5 * pitch, s5 + terms)
        for i in range(min(ROWS_AT_ONCE, count - top)):
            row, line = six[i], scores[i]
            least = load(line, 0)
            for panel in range(1, n_panels):
                least = minimum(least, load(line, panel * width))
            others = min_of(least) + scratch.row_terms[row]
            if others <= tile.squares[row]:
                others = _measure_candidates(
                    tile, row, line, first_slot, n_panels, scratch.row_terms[row]
                )
            _tighten(tile, row, first_group, last_group, others)


@step
def _tighten(tile: Any, row: Any, first_group: Any, last_group: Any, square: Any) -> None:
    bound = np.sqrt(max(square, tile.X.dtype.type(0)))
    at = tile.start + row
    for group in range(first_group, last_group + 1):
        tile.lower[np.uintp(group), at] = min(tile.lower[np.uintp(group), at], bound)


@step
def _measure_candidates(
    tile: Any, row: Any, line: np.ndarray, first_slot: int, n_panels: int, row_term: Any
) -> Any:
    """Measure directly each centre that could win. Return a bound on those that did not."""
    width = lanes(line)
    least, next_least, panel_of_least = load(line, 0), filled(line, np.inf), filled(line, 0)
    for panel in range(1, n_panels):
        scores = load(line, panel * width)
        panel_of_least = where_less(scores, least, filled(line, panel), panel_of_least)
        next_least = minimum(next_least, maximum(least, scores))
        least = minimum(least, scores)
    lowest = filled(line, min_of(least))
    least_lanes = lanes_at_most(least, lowest)
    position = lowest_bit(least_lanes | 1 << (width - 1))
    first = lane(lowest, 0) + row_term
    second = min_of(where_less(lowest, least, least, next_least)) + row_term
    if least_lanes & (least_lanes - 1):
        second = first

    slot = first_slot + np.intp(lane(panel_of_least, position)) * width + position
    likeliest = tile.center_of_slot[np.uintp(slot)]
    _reassign_if_nearer(tile, row, likeliest)
    if second <= tile.squares[row]:
        for at in range(n_panels * width):
            if line[at] + row_term <= tile.squares[row]:
                _reassign_if_nearer(tile, row, tile.center_of_slot[first_slot + at])
    return second if tile.labels[row] == likeliest else first


@step
def _reassign_if_nearer(tile: Any, row: Any, center: Any) -> None:
    """Give the row to ``center`` if that is nearer, or as near and earlier."""
    current, current_square = tile.labels[row], tile.squares[row]
    if center == current or center < 0:
        return
    n_columns = tile.X.shape[1]
    square = squared_gap(
        tile.X, np.intp(row) * n_columns, tile.centers, center * n_columns, n_columns
    )
    if current < 0 or square < current_square or (square == current_square and center < current):
        tile.labels[row], tile.squares[row] = center, square
        if current >= 0:
            group = tile.group_of_center[np.uintp(current)]
            _tighten(tile, row, group, group, current_square * tile.shrink)
