"""Elkan's search. ``cpu/elkan.py`` gives the method."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import squared_gap
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
)
from mvarray_backends.cpu.compiled.transposition import prefetch

_LINES_AHEAD = 16  # of the next row, which so arrives while each pair of this one is measured


@kernel
def assign_rows(X: np.ndarray, first_row: int, plan: Any, bounds: Any, listed: np.ndarray) -> None:
    """Bring the ``bounds`` of the rows ``X`` (n, p), and their results, up to date."""
    centers, travel, n_columns = plan.centers, plan.travel, X.shape[1]
    labels, squares = bounds.labels[0, first_row:], bounds.squares[0, first_row:]
    for row in range(len(X)):
        at, lower = row * n_columns, bounds.lower[0, first_row + row]
        label, best = labels[row], squares[row]
        if plan.drift[label] > 0:
            best = squared_gap(X, at, centers, label * n_columns, n_columns)
        reach, ahead = np.sqrt(best) + plan.least_reach, at + n_columns
        rivals = plan.moved if best <= squares[row] else plan.present
        for center in listed[: _list_open(lower, reach, plan, rivals, listed)]:
            for _ in range(_LINES_AHEAD if ahead < at + 2 * n_columns else 0):
                prefetch(X, ahead)
                ahead += lanes(X)
            is_open = element(lower, center) * plan.shrink <= reach + element(travel, center)
            if center == label or not is_open:  # a nearer centre may have been found since
                continue
            loser, square = center, squared_gap(X, at, centers, center * n_columns, n_columns)
            if square < best or (square == best and center < label):
                label, loser, best, square = center, label, square, best
                lower[label], reach = np.inf, np.sqrt(best) + plan.least_reach
            lower[np.uintp(loser)] = np.sqrt(square) + element(travel, loser)
        labels[row], squares[row] = label, best


@step
def _list_open(lower: np.ndarray, reach: Any, plan: Any, rivals: np.ndarray, listed: Any) -> int:
    """List those of the ``rivals`` that may be within ``reach``. Give their number."""
    count = 0
    for vector in range(len(rivals)):
        if rivals[vector]:
            at = vector * lanes(lower)
            prefetch(lower, len(lower) + at)
            bounds = load(lower, at) * filled(lower, plan.shrink)
            limits = load(plan.travel, at) + filled(lower, reach)
            left = rivals[vector] & lanes_at_most(bounds, limits)
            while left:
                listed[np.uintp(count)] = at + lowest_bit(left)
                count, left = count + 1, left & (left - 1)
    return count
