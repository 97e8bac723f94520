"""The nearest dense centres of sparse rows, and the sums of clusters, in float64.

Row i has the ``data`` and ``columns`` from ``edges[i]`` up to ``edges[i + 1]``.
"""

import math

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    fma,
    lanes,
    lanes_at_most,
    load,
    load_wide,
    lowest_bit,
    min_of,
    minimum,
    sum_of,
    where_less,
)
from mvarray_backends.cpu.compiled.sparse_products import multiply
from mvarray_backends.cpu.compiled.transposition import prefetch

_EPSILON = 2.0**-52
_COLUMNS_AT_ONCE = 64
_MOST_LOW_SHARE = 8
_AHEAD = 128  # entries of a cluster's next row that are fetched early


@kernel
def measure_centers(centers: np.ndarray, first: int, last: int, terms: np.ndarray) -> None:
    """Fill these columns of ``terms`` (6, .), which describe the centres' squared coordinates.

    They are their sum; a ceiling; the sum of their multiples of its last place, which is exact;
    the sum of what that leaves, and of its magnitudes; and how many are not zero.
    """
    n_columns, zero, one = centers.shape[1], filled(terms, 0.0), filled(terms, 1.0)
    whole = n_columns - n_columns % lanes(terms)
    for label in range(first, last):
        start, squares = label * n_columns, zero
        for column in range(0, whole, lanes(terms)):
            met = load_wide(centers, start + column)
            squares = fma(met, met, squares)
        ceiling = sum_of(squares)
        for column in range(whole, n_columns):
            ceiling += np.float64(element(centers, start + column)) ** 2
        ceiling = math.ldexp(4.0, math.frexp(ceiling)[1])
        ceilings, highs, lows, sizes, counts = filled(terms, ceiling), zero, zero, zero, zero
        for column in range(0, whole, lanes(terms)):
            met = load_wide(centers, start + column)
            squares = met * met
            cuts = (squares + ceilings) - ceilings
            highs, lows = highs + cuts, lows + (squares - cuts)
            sizes += absolute(squares - cuts)
            counts += where_less(zero, squares, one, zero)
        high, low, size, count = sum_of(highs), sum_of(lows), sum_of(sizes), sum_of(counts)
        for column in range(whole, n_columns):
            square = np.float64(element(centers, start + column)) ** 2
            cut = (square + ceiling) - ceiling
            high, low = high + cut, low + (square - cut)
            size, count = size + abs(square - cut), count + (square > 0)
        terms[0, label], terms[1, label], terms[2, label] = high + low, ceiling, high
        terms[3, label], terms[4, label], terms[5, label] = low, size, count


@kernel
def turn_centers(centers: np.ndarray, used: np.ndarray, table: np.ndarray) -> None:
    """Copy the ``used`` columns of the centres to the lines of ``table``, and pad them with 0."""
    for first in range(0, len(used), _COLUMNS_AT_ONCE):
        last = min(first + _COLUMNS_AT_ONCE, len(used))
        for label in range(len(centers)):
            start = label * centers.shape[1]
            for line in range(first, last):
                value = element(centers, start + element(used, line))
                table[np.uintp(line), np.uintp(label)] = value
        for label in range(len(centers), table.shape[1]):
            for line in range(first, last):
                table[np.uintp(line), np.uintp(label)] = 0


@step
def _direct_square(
    columns: np.ndarray,
    data: np.ndarray,
    first: int,
    last: int,
    centers: np.ndarray,
    label: int,
    terms: np.ndarray,
) -> float:
    """By differences, as ``squares_to_points`` measures. It is −1 if two levels are too few."""
    ceiling, high, low, count = terms[1, label], terms[2, label], terms[3, label], terms[5, label]
    found = 0.0
    for entry in range(first, last):
        met = np.float64(element(centers, label * centers.shape[1] + element(columns, entry)))
        gap, square = element(data, entry) - met, met * met
        cut = (square + ceiling) - ceiling
        found, high, low = found + gap * gap, high - cut, low - (square - cut)
        count -= square > 0
    if count == 0:
        return found
    found += high + low
    return found if terms[4, label] <= _MOST_LOW_SHARE * found else -1.0


@kernel
def assign(
    edges: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    line_of_column: np.ndarray,
    table: np.ndarray,
    centers: np.ndarray,
    terms: np.ndarray,
    cancellation_share: float,
    values: np.ndarray,
    lines: np.ndarray,
    products: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> None:
    """A row that cannot be settled gets a negative square. ``terms`` is padded with NaN."""
    width, roundings = table.shape[1], np.sqrt(centers.shape[1]) + 4
    minus_two = filled(products, -2.0)
    for row in range(len(labels)):
        first, last, own = element(edges, row), element(edges, row + 1), 0.0
        for i in range(last - first):
            value = np.float64(element(data, first + i))
            values[np.uintp(i)], own = value, own + value * value
            lines[np.uintp(i)] = element(line_of_column, element(columns, first + i))
        multiply(values, lines, last - first, table, products)
        lowest = filled(products, np.inf)
        for place in range(0, width, lanes(products)):
            lowest = minimum(fma(minus_two, load(products, place), load(terms, place)), lowest)
        least = min_of(lowest)
        found = least + own
        slack = (last - first + roundings) * _EPSILON * (8 * own + 2 * abs(found))
        limit, n_rivals, shares_a_column = filled(products, least + slack), 0, False
        for place in range(0, width, lanes(products)):
            estimates = fma(minus_two, load(products, place), load(terms, place))
            bits = lanes_at_most(estimates, limit)
            while bits:
                label = place + lowest_bit(bits)
                lines[np.uintp(n_rivals)], n_rivals, bits = label, n_rivals + 1, bits & (bits - 1)
                shares_a_column |= element(products, label) != 0
        # Centres that share no column with the row differ by their lengths alone.
        is_doubtful = found < cancellation_share * own or (n_rivals > 1 and shares_a_column)
        best, least = 0, np.inf
        for i in range(n_rivals):
            label = element(lines, i)
            square = element(terms, label)
            if is_doubtful:
                square = _direct_square(columns, data, first, last, centers, label, terms)
            if square < least:
                best, least = label, square
        labels[np.uintp(row)], squares[np.uintp(row)] = best, least if is_doubtful else found


@kernel
def add_clusters(
    edges: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    origins: np.ndarray,
    first: int,
    last: int,
    cancellation_share: float,
    links: np.ndarray,
    present: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Set the sums of weight × (row − origin) and the weights of the clusters in this range.

    ``links`` (n + k,) chains each cluster's rows. ``present`` (p,) is scratch too.
    """
    n_rows, n_columns = len(labels), origins.shape[1]
    for label in range(first, last):
        links[np.uintp(n_rows + label)] = -1
    for row in range(n_rows - 1, -1, -1):
        head = n_rows + element(labels, row)
        links[np.uintp(row)], links[np.uintp(head)] = element(links, head), row
    for label in range(first, last):
        own_sums, origin = sums[label], origins[label]
        for column in range(n_columns):
            own_sums[column] = 0.0
        row, total, squares, length = element(links, n_rows + label), 0.0, 0.0, 0.0
        while row >= 0:
            weight, own, along = element(weights, row), 0.0, 0.0
            coming = max(0, element(links, row))
            start = element(edges, coming)
            for entry in range(start, min(element(edges, coming + 1), start + _AHEAD), 8):
                prefetch(columns, entry)
                prefetch(data, entry)
            for entry in range(element(edges, row), element(edges, row + 1)):
                column, value = element(columns, entry), np.float64(element(data, entry))
                before = element(own_sums, column)
                own_sums[np.uintp(column)] = before + weight * value
                own, along = own + value * value, along + value * before
            length += weight * (2 * along + weight * own)
            row, total, squares = element(links, row), total + weight, squares + weight * own
        totals[label] = total
        if length <= (1 - cancellation_share) * total * squares:
            for column in range(n_columns):
                own_sums[column] -= total * origin[column]
            continue
        # The cluster is tight, so the origin is taken from each row, as in ``_offset_sums``.
        for column in range(n_columns):
            own_sums[column], present[column] = 0.0, 0.0
        row = element(links, n_rows + label)
        while row >= 0:
            weight = element(weights, row)
            for entry in range(element(edges, row), element(edges, row + 1)):
                column, value = element(columns, entry), np.float64(element(data, entry))
                own_sums[np.uintp(column)] += weight * (value - element(origin, column))
                present[np.uintp(column)] += weight
            row = element(links, row)
        for column in range(n_columns):
            own_sums[column] -= (total - present[column]) * origin[column]
