"""The nearest points of a panel of rows, one row a lane, ranked in all lanes at once.

A ``table`` (count, lanes) holds the least distances, and ``names`` their points, as floats: a
point's number, or for an entry that was there before, its rank less ``count``.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import step
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    lanes,
    lanes_at_most,
    load,
    minimum,
    sqrt,
    store,
    where_less,
)

_RANKS_SKIPPED = 8
_WIDENING = 1 + 2.0**-20  # covers the rounding of a root and of its square


@step
def begin(
    table: np.ndarray, names: np.ndarray, values: np.ndarray, rows: np.ndarray, n_rows: int
) -> None:
    """Start from the ``values`` of the first ``n_rows`` of ``rows``. Other lanes take no point."""
    for rank in range(len(table)):
        store(table, rank * lanes(table), filled(table, -1))
        store(names, rank * lanes(table), filled(names, rank - len(table)))
        for lane in range(n_rows):
            table[rank, lane] = element(values, element(rows, lane) * len(table) + rank)


@step
def end(lists: Any, lane: int, values: np.ndarray, indices: np.ndarray, first_index: int) -> None:
    """Write one lane to its row's ``values`` and ``indices``."""
    (table, names), count = lists, len(values)
    for rank in range(count - 1, -1, -1):  # an earlier entry can only have moved back
        at = rank * lanes(table) + lane
        name = np.intp(element(names, at))
        index = first_index + name if name >= 0 else element(indices, name + count)
        values[np.uintp(rank)], indices[np.uintp(rank)] = element(table, at), index


@step
def distances(totals: Any, finish: Any) -> Any:
    if finish.is_cosine:
        return minimum(filled(totals, 2), totals * filled(totals, 0.5))
    return sqrt(totals) if finish.is_rooted else totals


@step
def reach_of(table: np.ndarray, finish: Any) -> Any:
    """No greater total can round to the last distance that is kept. It is finite."""
    last, largest = load(table, table.size - lanes(table)), filled(table, finish.largest)
    total = last * last if finish.is_rooted else last
    if finish.is_cosine:
        total = where_less(last, filled(last, 2), last + last, largest)
    total = minimum(total * filled(last, _WIDENING) + filled(last, finish.least), largest)
    return where_less(last, filled(last, 0), last, total)


@step
def precedence(new: Any, name: Any, old: Any) -> Any:
    """This is below the name of ``old`` in the lanes where ``new`` comes before it."""
    return where_less(
        new, old, filled(new, -np.inf), where_less(old, new, filled(new, np.inf), name)
    )


@step
def insert(table: np.ndarray, names: np.ndarray, new: Any, new_name: Any, is_latest: bool) -> None:
    """Give a point its rank in every lane. If it ``is_latest``, it loses all ties."""
    width, first = lanes(table), 0
    while first + _RANKS_SKIPPED < len(table):
        if lanes_at_most(new, load(table, (first + _RANKS_SKIPPED - 1) * width)):
            break
        first += _RANKS_SKIPPED
    value, name = new, new_name
    for at in range(first * width, table.size, width):
        old, old_name = load(table, at), load(names, at)
        a, b = (new, old) if is_latest else (precedence(new, new_name, old), old_name)
        store(table, at, where_less(a, b, value, old))
        store(names, at, where_less(a, b, name, old_name))
        value, name = where_less(a, b, old, value), where_less(a, b, old_name, name)
