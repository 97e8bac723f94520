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
    products: np.ndarray,
    center_terms: np.ndarray,
    row_terms: np.ndarray,
    first_row: int,
    group_size: int,
    bounds: Any,
) -> None:
    """Fill ``bounds`` for the rows ``X``. Both terms less twice a product are at most a square."""
    n_columns, order, lower = X.shape[1], bounds.order[0], bounds.lower[0]
    for row in range(len(X)):
        line, at, row_term = products[row], row * n_columns, row_terms[row]
        for center in range(len(line)):
            line[center] = center_terms[center] - (line[center] + line[center]) + row_term
        label = likeliest = min(_next_at_most(line, 0, _least(line)), len(line) - 1)
        best = squared_gap(X, at, centers, likeliest * n_columns, n_columns)
        center = _next_at_most(line, 0, best)
        while center < len(line):
            if center != likeliest:
                square = squared_gap(X, at, centers, center * n_columns, n_columns)
                if square < best or (square == best and center < label):
                    label, best = center, square
            center = _next_at_most(line, center + 1, best)
        bounds.labels[0, first_row + row], bounds.squares[0, first_row + row] = label, best
        line[label] = np.inf
        for group in range(len(lower)):
            if len(lower) == 1:
                least = _least(line)
            else:
                least = X.dtype.type(np.inf)
                for slot in range(group * group_size, min((group + 1) * group_size, len(order))):
                    least = min(least, element(line, element(order, slot)))
            lower[group, first_row + row] = np.sqrt(max(least, X.dtype.type(0)))


@step
def _least(line: np.ndarray) -> Any:
    at, vector = 0, filled(line, np.inf)
    while at + lanes(line) <= len(line):
        vector = minimum(vector, load(line, at))
        at += lanes(line)
    least = min_of(vector)
    for rest in range(at, len(line)):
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
