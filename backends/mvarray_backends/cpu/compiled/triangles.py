"""Passes along the rows of an upper triangle."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    lanes,
    load,
    min_of,
    minimum,
    store,
    where_less,
)

_MIRRORED_ROWS = 32
_ENTRIES_PER_FETCH = 12  # reading one entry out of order costs about as much as so many in a row


@step
def _row_origin(row: int, n: int) -> int:
    """Pair (row, j) is j entries beyond this in a condensed vector."""
    return row * (2 * n - row - 1) // 2 - row - 1


@kernel
def expand(
    condensed: np.ndarray,
    n: int,
    scale: float,
    squared: bool,
    top: int,
    bottom: int,
    out: np.ndarray,
) -> None:
    """Fill the rows ``top`` to ``bottom`` from the diagonal on, and their mirror image."""
    for first in range(top, bottom, _MIRRORED_ROWS):
        last = min(first + _MIRRORED_ROWS, bottom)
        for row in range(first, last):
            at, line = _row_origin(row, n) + row + 1, out[row, row + 1 : n]
            out[row, row] = 0
            for j in range(len(line)):
                value = element(condensed, at + j) * scale
                line[j] = value * value if squared else value
        for column in range(first + 1, n):
            line = out[column, first : min(last, column)]
            for i in range(len(line)):
                line[i] = element(out, (first + i) * out.shape[1] + column)


@kernel
def nearest_outside(
    distances: np.ndarray,
    groups: np.ndarray,
    numbers: np.ndarray,
    queries: np.ndarray,
    top: int,
    bottom: int,
    least: np.ndarray,
    partners: np.ndarray,
) -> None:
    """Offer each pair in the rows ``top`` to ``bottom`` of the triangle to both its ends.

    ``distances`` is condensed, or a flat square. Rows of the group NaN are left out. Only the
    ascending ``queries`` are sure of every offer. Offers come in order, so the first wins a tie.
    """
    n, width, passed = len(groups), lanes(distances), 0
    zero, barred = filled(distances, 0), filled(distances, np.inf)
    for row in range(top, bottom):
        own, at = groups[row], row * n if len(distances) == n * n else _row_origin(row, n)
        while passed < len(queries) and queries[passed] <= row:
            passed += 1
        is_query = passed > 0 and queries[passed - 1] == row
        if not is_query and (len(queries) - passed) * _ENTRIES_PER_FETCH < n - row:
            for j in queries[passed:]:
                if abs(groups[j] - own) > 0 and distances[at + j] < least[j]:
                    least[j], partners[j] = distances[at + j], row
            continue
        whole, bests, places = n - (n - row - 1) % width, barred, barred
        for j in range(row + 1, whole, width):
            apart, theirs = absolute(load(groups, j) - filled(groups, own)), load(least, j)
            offers = where_less(zero, apart, load(distances, at + j), barred)
            store(partners, j, where_less(offers, theirs, filled(groups, row), load(partners, j)))
            store(least, j, minimum(offers, theirs))
            places = where_less(offers, bests, load(numbers, j), places)
            bests = minimum(offers, bests)
        best = min_of(bests)
        if best < least[row]:
            least[row] = best
            partners[row] = min_of(where_less(filled(bests, best), bests, barred, places))
        for j in range(whole, n):
            offer = distances[at + j] if abs(groups[j] - own) > 0 else np.inf
            if offer < least[j]:
                least[j], partners[j] = offer, row
            if offer < least[row]:
                least[row], partners[row] = offer, j
