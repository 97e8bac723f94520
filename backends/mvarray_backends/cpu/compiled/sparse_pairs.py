"""Distances between sparse float64 rows.

Row i has the ``data`` and ``columns`` from ``edges[i]`` up to ``edges[i + 1]``. One side is turned
over: its common columns are the lines of a dense table, and the others are lists of entries.
"""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    fma,
    lane,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    minimum,
    sqrt,
    store,
)
from mvarray_backends.cpu.compiled.sparse_products import multiply


@kernel
def turn_over(
    edges: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    counts: np.ndarray,
    line_of_column: np.ndarray,
    table: np.ndarray,
    starts: np.ndarray,
    owners: np.ndarray,
    listed: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Fill the table and the lists, and give each row's squared length in the listed columns.

    The columns without a line come with −2, and get −1 if their ``counts`` give them a list.
    """
    end = 0
    for column in range(len(counts)):
        is_listed = (line_of_column[column] < 0) & (counts[column] > 0)
        line_of_column[column] += is_listed
        end += counts[column] * is_listed
        starts[column] = end  # it moves to the start as the list is filled
    starts[len(counts)] = end
    for row in range(len(edges) - 1):
        length = 0.0
        for entry in range(element(edges, row), element(edges, row + 1)):
            column, value = element(columns, entry), element(data, entry)
            line = element(line_of_column, column)
            if line >= 0:
                table[np.uintp(line), np.uintp(row)] = value
            else:
                place = element(starts, column) - 1
                starts[np.uintp(column)] = place
                owners[np.uintp(place)], listed[np.uintp(place)] = row, value
                length += value * value
        lengths[np.uintp(row)] = length


@step
def _direct_square(
    left: tuple[np.ndarray, ...], row: int, right: tuple[np.ndarray, ...], other: int
) -> float:
    i, j, found = element(left[0], row), element(right[0], other), 0.0
    last_i, last_j = element(left[0], row + 1), element(right[0], other + 1)
    while i < last_i or j < last_j:
        a = element(left[1], i) if i < last_i else 2**31
        b = element(right[1], j) if j < last_j else 2**31
        gap = (element(left[2], i) if a <= b else 0.0) - (element(right[2], j) if b <= a else 0.0)
        i, j, found = i + (a <= b), j + (b <= a), found + gap * gap
    return found


@kernel
def measure(
    left: tuple[np.ndarray, ...],
    right: tuple[np.ndarray, ...],
    line_of_column: np.ndarray,
    table: np.ndarray,
    starts: np.ndarray,
    owners: np.ndarray,
    listed: np.ndarray,
    lengths: np.ndarray,
    origin: np.ndarray,
    cancellation_share: float,
    takes_root: bool,
    halves: bool,
    values: np.ndarray,
    lines: np.ndarray,
    rare: np.ndarray,
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    """Distances from the ``left`` rows to the ``right`` ones, which are turned over.

    They are squared, unless it ``takes_root`` or ``halves`` them for cosines. The first lines of
    the table are about ``origin``. ``lengths`` is padded with NaN.
    """
    (edges, columns, data), n_centered, n_others = left, len(origin), out.shape[1]
    minus_two = filled(products, -2.0)
    for row in range(len(out)):
        for line in range(n_centered):
            values[line], lines[line] = -origin[line], line
        count, n_rare, own = n_centered, 0, 0.0
        for entry in range(element(edges, row), element(edges, row + 1)):
            column, value = element(columns, entry), element(data, entry)
            line = element(line_of_column, column)
            if np.uintp(line) < np.uintp(n_centered):
                values[np.uintp(line)] += value
                continue
            # Each entry is written to both lists and kept in one, as a branch would be a guess.
            values[np.uintp(count)], lines[np.uintp(count)] = value, line
            rare[np.uintp(n_rare)] = entry
            count, n_rare, own = count + (line >= 0), n_rare + (line == -1), own + value * value
        for line in range(n_centered):
            own += values[line] * values[line]
        multiply(values, lines, count, table, products, table.shape[1])
        for i in range(n_rare):
            column, value = element(columns, element(rare, i)), element(data, element(rare, i))
            for place in range(element(starts, column), element(starts, column + 1)):
                products[np.uintp(element(owners, place))] += value * element(listed, place)
        limit = filled(products, cancellation_share * own)
        for place in range(0, table.shape[1], lanes(products)):
            both = load(lengths, place) + filled(products, own)
            squares = fma(minus_two, load(products, place), both)
            store(products, place, squares)
            spoiled = lanes_at_most(squares, limit)
            while spoiled:
                other, spoiled = place + lowest_bit(spoiled), spoiled & (spoiled - 1)
                products[np.uintp(other)] = _direct_square(left, row, right, other)
            squares = load(products, place)
            if takes_root:
                squares = sqrt(squares)
            elif halves:
                squares = minimum(squares * filled(products, 0.5), filled(products, 2.0))
            if place + lanes(products) <= n_others:
                store(out, row * n_others + place, squares)
            else:
                for other in range(place, n_others):
                    out[row, other] = lane(squares, other - place)


@kernel
def to_directions(edges: np.ndarray, data: np.ndarray, lengths: np.ndarray) -> None:
    """Bring the rows to length one, from the ``lengths`` in units of their largest magnitude."""
    for row in range(len(lengths)):
        own, largest, square = data[element(edges, row) : element(edges, row + 1)], 0.0, 0.0
        for i in range(len(own)):
            largest = max(largest, abs(own[i]))
        if largest > 0:
            for i in range(len(own)):
                own[i] /= largest
            for i in range(len(own)):
                square += own[i] * own[i]
            for i in range(len(own)):
                own[i] /= np.sqrt(square)
        lengths[row] = np.sqrt(square)
