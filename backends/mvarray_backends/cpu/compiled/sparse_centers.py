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
    store,
    sum_of,
    where_less,
)
from mvarray_backends.cpu.compiled.sparse_products import multiply
from mvarray_backends.cpu.compiled.transposition import prefetch

_EPSILON = 2.0**-52
_COLUMNS_AT_ONCE = 64
_MOST_LOW_SHARE = 8
_AHEAD = 48  # entries of a coming row that are fetched early
_SUMS_AT_ONCE = 2**16
_CLUSTERS_AT_ONCE = 16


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
    minus_two, end = filled(products, -2.0), width - lanes(products)
    for row in range(len(labels)):
        first, last, own = element(edges, row), element(edges, row + 1), 0.0
        tail = filled(products, 0.0)  # the last vector of products, which may be the only one
        for i in range(last - first):
            value = np.float64(element(data, first + i))
            line = element(line_of_column, element(columns, first + i))
            values[np.uintp(i)], lines[np.uintp(i)], own = value, line, own + value * value
            tail = fma(filled(products, value), load_wide(table, line * width + end), tail)
        multiply(values, lines, last - first, table, products, end)
        store(products, end, tail)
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
    members: np.ndarray,
    present: np.ndarray,
    spreads: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Set the sums of weight × (row − origin) and the weights of the clusters in this range.

    It takes as many at a time as stay in the cache. ``members`` (n + 1,), ``present`` (p,) and
    ``spreads`` (k, 2), for the sum of squares and the square of the sum, are scratch.
    """
    n_columns = origins.shape[1]
    at_once = min(max(1, _SUMS_AT_ONCE // n_columns), _CLUSTERS_AT_ONCE)
    for low in range(first, last, at_once):
        high, count = min(low + at_once, last), 0
        for row in range(len(labels)):
            members[np.uintp(count)] = row
            count += int(np.uintp(element(labels, row) - low) < np.uintp(high - low))
        members[count] = 0
        for label in range(low, high):
            own_sums = sums[label]
            totals[label], spreads[label, 0], spreads[label, 1] = 0.0, 0.0, 0.0
            for column in range(n_columns):
                own_sums[column] = 0.0
        for i in range(count):
            row, coming = element(members, i), element(members, min(i + 2, count))
            for ahead in range(0, _AHEAD, 16):
                prefetch(columns, element(edges, coming) + ahead)
                prefetch(data, element(edges, coming) + ahead)
            own_label, weight = np.uintp(element(labels, row)), element(weights, row)
            own_sums, own, along = sums[own_label], 0.0, 0.0
            for entry in range(element(edges, row), element(edges, row + 1)):
                column, value = element(columns, entry), np.float64(element(data, entry))
                before = element(own_sums, column)
                own_sums[np.uintp(column)] = before + weight * value
                own, along = own + value * value, along + value * before
            totals[own_label] += weight
            spreads[own_label, 0] += weight * own
            spreads[own_label, 1] += weight * (2 * along + weight * own)
        for label in range(low, high):
            own_sums, origin, total = sums[label], origins[label], totals[label]
            if spreads[label, 1] <= (1 - cancellation_share) * total * spreads[label, 0]:
                for column in range(n_columns):
                    own_sums[column] -= total * origin[column]
                continue
            # The cluster is tight, so the origin is taken from each row, as in ``_offset_sums``.
            for column in range(n_columns):
                own_sums[column], present[column] = 0.0, 0.0
            for i in range(count):
                row = element(members, i)
                if element(labels, row) != label:
                    continue
                weight = element(weights, row)
                for entry in range(element(edges, row), element(edges, row + 1)):
                    column, value = element(columns, entry), np.float64(element(data, entry))
                    own_sums[np.uintp(column)] += weight * (value - element(origin, column))
                    present[np.uintp(column)] += weight
            for column in range(n_columns):
                own_sums[column] -= (total - present[column]) * origin[column]
