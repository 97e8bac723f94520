"""From products to nearest centres. ``cpu/whole_products.py`` gives the method."""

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
    min_of,
    minimum,
)


@kernel
def measure(
    X: np.ndarray,
    centers: np.ndarray,
    terms: Any,
    order: np.ndarray,
    group_size: int,
    results: Any,
) -> None:
    """Fill the ``results`` of the rows ``X``. Both terms less twice a product are at most a square.

    The products and the centres' terms are in the given ``order``.
    """
    (products, center_terms, row_terms), (labels, squares, lower) = terms, results
    n_columns = X.shape[1]
    for row in range(len(X)):
        line, at, row_term = products[row], row * n_columns, row_terms[row]
        for slot in range(len(line)):
            line[slot] = center_terms[slot] - (line[slot] + line[slot]) + row_term
        winner = likeliest = min(_next_at_most(line, 0, _least(line, 0, len(line))), len(line) - 1)
        best = squared_gap(X, at, centers, order[likeliest] * n_columns, n_columns)
        slot = _next_at_most(line, 0, best)
        while slot < len(line):
            if slot != likeliest:
                square = squared_gap(X, at, centers, order[slot] * n_columns, n_columns)
                if square < best or (square == best and order[slot] < order[winner]):
                    winner, best = slot, square
            slot = _next_at_most(line, slot + 1, best)
        labels[row], squares[row] = order[winner], best
        line[winner], own = np.inf, lower[row]
        if group_size > 1:
            for group in range(len(own)):
                start = group * group_size
                line[group] = _least(line, start, min(start + group_size, len(line)))
        for group in range(min(len(own), len(line))):
            own[group] = np.sqrt(max(line[group], X.dtype.type(0)))


@step
def _least(line: np.ndarray, start: int, stop: int) -> Any:
    at, vector = np.intp(start), filled(line, np.inf)
    while at + lanes(line) <= stop:
        vector = minimum(vector, load(line, at))
        at += lanes(line)
    least = min_of(vector)
    for rest in range(at, stop):
        least = min(least, element(line, rest))
    return least


@step
def _next_at_most(line: np.ndarray, start: int, limit: Any) -> Any:
    """The first such place from ``start`` on, or the line's length."""
    at = np.intp(start)
    while at + lanes(line) <= len(line):
        found = lanes_at_most(load(line, at), filled(line, limit))
        if found:
            return at + lowest_bit(found)
        at += lanes(line)
    while at < len(line) and element(line, at) > limit:
        at += 1
    return at
