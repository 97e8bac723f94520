"""The Yinyang search (Ding et al., 2015). ``cpu/yinyang.py`` gives the method."""

from typing import Any, NamedTuple

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.listed_products import score_panels
from mvarray_backends.cpu.compiled.products import ROWS_AT_ONCE, shift_row, squared_gap
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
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
from mvarray_backends.cpu.compiled.transposition import prefetch

_ROWS_AHEAD = 2


class _Problem(NamedTuple):
    """A chunk's rows of one problem: their values, and their part of the results and bounds."""

    X: np.ndarray
    labels: np.ndarray
    squares: np.ndarray
    lower: np.ndarray  # (rows, groups)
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
    tile_rows, n_rows = len(scratch.row_terms), X.shape[1]
    for problem in range(len(X)):
        b, span = first_problem + problem, slice(first_row, first_row + n_rows)
        own = _Problem(
            X[problem],
            new.labels[b, span],
            new.squares[b, span],
            new.lower[b, span],
            plan.centers[b],
            plan.origins[b],
            plan.panels[b],
            plan.center_terms[b],
            plan.center_of_slot[b],
            plan.group_of_center[b],
            X.dtype.type(1 - plan.slack),
        )
        for row in range(n_rows):
            own.labels[row] = old.labels[b, first_row + row] if old.is_warm else -1
            own.squares[row] = old.squares[b, first_row + row] if old.is_warm else np.inf
        _sort_by_group(own, scratch.counts, scratch.order)
        for top in range(0, n_rows, tile_rows):
            tile = scratch.order[top : min(top + tile_rows, n_rows)]
            if old.is_warm:
                _warm_start(own, tile, plan.drift[b], plan.group_drift[b])
            else:
                for row in tile:
                    own.lower[row] = 0
            _search(own, tile, plan, plan.n_mover_panels[b], scratch)


@step
def _sort_by_group(own: Any, places: np.ndarray, order: np.ndarray) -> None:
    """Order the rows by their labels' groups, so that the rows of a tile open the same groups."""
    places[:] = 0
    for label in own.labels:
        places[own.group_of_center[max(label, 0)]] += 1
    total = 0
    for group in range(len(places)):
        places[group], total = total, total + places[group]
    for row in range(len(own.labels)):
        group = own.group_of_center[max(own.labels[row], 0)]
        order[places[group]] = row
        places[group] += 1


@step
def _warm_start(own: Any, tile: np.ndarray, drift: np.ndarray, group_drift: np.ndarray) -> None:
    """Lower each row's bounds, and measure its last centre again if that has moved."""
    n_columns, n_groups, width = own.X.shape[1], len(group_drift), lanes(drift)
    for i in range(len(tile)):
        row, later = tile[i], tile[min(i + _ROWS_AHEAD, len(tile) - 1)]
        if drift[own.labels[later]] > 0:
            for column in range(0, n_columns, width):
                prefetch(own.X, np.intp(later) * n_columns + column)
        label = own.labels[row]
        if drift[label] > 0:
            at, center_at = np.intp(row) * n_columns, label * n_columns
            own.squares[row] = squared_gap(own.X, at, own.centers, center_at, n_columns)
        lower, group = own.lower[row], 0
        while group + width <= n_groups:
            shrunk = load(lower, group) * filled(lower, own.shrink)
            store(lower, group, shrunk - load(group_drift, group))
            group += width
        while group < n_groups:
            lower[group] = element(lower, group) * own.shrink - element(group_drift, group)
            group += 1


@step
def _is_open(own: Any, row: Any, group: int) -> Any:
    bound = own.lower[row, np.uintp(group)]
    return bound * abs(bound) * own.shrink <= own.squares[row]


@step
def _list_open_groups(own: Any, tile: np.ndarray, lists: np.ndarray, counts: np.ndarray) -> None:
    """For each group, the places in the tile of the rows that its bound does not rule out."""
    n_groups, width = len(counts), lanes(own.X)
    counts[:] = 0
    for i in range(len(tile)):
        row, group = tile[i], 0
        lower, square = own.lower[row], filled(own.X, own.squares[row])
        while group + width <= n_groups:
            bounds = load(lower, group)
            left = lanes_at_most(bounds * absolute(bounds) * filled(lower, own.shrink), square)
            while left:
                opened = np.uintp(group + lowest_bit(left))
                lists[opened, np.uintp(counts[opened])] = i
                counts[opened] += 1
                left &= left - 1
            group += width
        while group < n_groups:
            lists[group, np.uintp(counts[group])] = i
            counts[group] += _is_open(own, row, group)
            group += 1


@step
def _search(own: Any, tile: np.ndarray, plan: Any, n_mover_panels: int, scratch: Any) -> None:
    """Scan the far movers for every row, then each group for the rows that its bound leaves."""
    todo, step_panels = scratch.todo, scratch.scores.shape[1] // lanes(own.X)
    scratch.row_terms[:] = -1
    for group in range(-1, own.lower.shape[1]):
        count = 0
        if group < 0:
            first, last = plan.n_panels, plan.n_panels + n_mover_panels
            while count < (len(tile) if last > first else 0):
                todo[count] = count
                count += 1
        else:
            if group == 0:
                _list_open_groups(own, tile, scratch.lists, scratch.counts)
            first = group * plan.group_panels
            last = min(first + plan.group_panels, plan.n_panels)
            for i in scratch.lists[group, : scratch.counts[group]]:
                if _is_open(own, tile[i], group):  # an earlier group may have had a nearer centre
                    todo[count], own.lower[tile[i], group] = i, np.inf
                    count += 1
        if count:
            _prepare_rows(own, tile, count, scratch)
            for panel in range(first, last, step_panels):
                _scan(own, tile, plan, panel, min(step_panels, last - panel), count, scratch)


@step
def _prepare_rows(own: Any, tile: np.ndarray, count: int, scratch: Any) -> None:
    """Shift the listed rows that are not shifted yet, and pad the list to whole sixes."""
    n_columns = own.X.shape[1]
    for i in scratch.todo[:count]:
        if scratch.row_terms[i] < 0:
            at = np.intp(tile[i]) * n_columns
            norm = shift_row(own.X, at, own.origin, scratch.rows, np.intp(i), n_columns)
            scratch.row_terms[i] = norm * own.shrink
    for i in range(count, count + ROWS_AT_ONCE):
        scratch.todo[i] = scratch.todo[0]


@step
def _scan(
    own: Any, tile: np.ndarray, plan: Any, first: int, n_panels: int, count: int, scratch: Any
) -> None:
    """Compare the listed rows with some panels, and tighten the bounds of those panels' groups."""
    scores, width, p = scratch.scores, lanes(own.X), np.uintp(own.X.shape[1])
    for top in range(0, count, ROWS_AT_ONCE):
        six = scratch.todo[top:]
        starts = (
            np.intp(six[0] * p),
            np.intp(six[1] * p),
            np.intp(six[2] * p),
            np.intp(six[3] * p),
            np.intp(six[4] * p),
            np.intp(six[5] * p),
        )
        score_panels(scratch.rows, starts, own.panels, own.center_terms, first, n_panels, scores)
        part = 0
        while part < n_panels:
            size, slot = min(plan.scan_panels, n_panels - part), (first + part) * width
            last_slot = slot + size * width - 1
            while element(own.center_of_slot, last_slot) < 0:
                last_slot -= 1
            first_group = element(own.group_of_center, element(own.center_of_slot, slot))
            last_group = element(own.group_of_center, element(own.center_of_slot, last_slot))
            for i in range(min(ROWS_AT_ONCE, count - top)):
                row, row_term = tile[six[i]], scratch.row_terms[six[i]]
                at = i * scores.shape[1] + part * width
                least = load(scores, at)
                for panel in range(1, size):
                    least = minimum(least, load(scores, at + panel * width))
                others = min_of(least) + row_term
                if others <= own.squares[row]:
                    line = scores[i, part * width :]
                    others = _measure_candidates(own, row, line, slot, size, row_term)
                _tighten(own, row, first_group, last_group, others)
            part += size


@step
def _tighten(own: Any, row: Any, first_group: Any, last_group: Any, square: Any) -> None:
    bound = np.sqrt(max(square, own.X.dtype.type(0)))
    lower, group, width = own.lower[row], first_group, lanes(own.X)
    while group + width <= last_group + 1:
        store(lower, group, minimum(load(lower, group), filled(lower, bound)))
        group += width
    while group <= last_group:
        lower[np.uintp(group)] = min(element(lower, group), bound)
        group += 1


@step
def _measure_candidates(
    own: Any, row: Any, line: np.ndarray, first_slot: int, n_panels: int, row_term: Any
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
    likeliest = own.center_of_slot[np.uintp(slot)]
    _reassign_if_nearer(own, row, likeliest)
    if second <= own.squares[row]:
        for at in range(n_panels * width):
            if line[at] + row_term <= own.squares[row]:
                _reassign_if_nearer(own, row, own.center_of_slot[first_slot + at])
    return second if own.labels[row] == likeliest else first


@step
def _reassign_if_nearer(own: Any, row: Any, center: Any) -> None:
    """Give the row to ``center`` if that is nearer, or as near and earlier."""
    current, current_square = own.labels[row], own.squares[row]
    if center == current or center < 0:
        return
    n_columns = own.X.shape[1]
    square = squared_gap(
        own.X, np.intp(row) * n_columns, own.centers, center * n_columns, n_columns
    )
    if current < 0 or square < current_square or (square == current_square and center < current):
        own.labels[row], own.squares[row] = center, square
        if current >= 0:
            group = own.group_of_center[np.uintp(current)]
            _tighten(own, row, group, group, current_square * own.shrink)
