"""Passes of 2-means over pieces of groups. ``portable/bisection.py`` defines them.

A row's side is the sign of one product, with the normal of the plane between the two centres. The
row keeps a lower bound on its distance from that plane, its room, and is not read again until the
plane may have come so far. Even then, its bytes mostly show that it stays. Sums follow the centres
by algebra, and change by the rows that cross.
"""

import math

import numpy as np

from mvarray_backends.cpu.compiled.byte_codes import coded_product, encode
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    fma,
    lanes,
    load,
    load_wide,
    store,
    sum_of,
)
from mvarray_backends.cpu.compiled.transposition import prefetch

# A piece's tallies for each side: these two, and the most that each has been since it was summed.
_TOTAL, _INERTIA, _PEAK = 0, 1, 2
_LEAST_SHARE = 2.0**-8  # of the peak, below which too many digits have cancelled
NO_SIDE = 2
_ORIGIN_ROWS = 8
_WIDTH = 8  # of a float64 vector
_AHEAD = 256  # columns, at least, between a prefetch and its use


@step
def _set_plane(pairs: np.ndarray, pair: int, normal: np.ndarray) -> tuple[float, float]:
    """Fill a normal, scaled by a power of two so that no product vanishes.

    Give the ``_height`` of the plane, and the length of the normal.
    """
    square, first, second = 0.0, pairs[pair, 0], pairs[pair, 1]
    for column in range(len(first)):
        square += (np.float64(second[column]) - first[column]) ** 2
    length, exponent = math.frexp(math.sqrt(square))
    unit = math.ldexp(1.0, -exponent)
    for column in range(len(first)):
        normal[column] = (np.float64(second[column]) - first[column]) * unit
    return square * unit / 2, length


@step
def _height(
    X: np.ndarray, row: int, pairs: np.ndarray, pair: int, normal: np.ndarray, coming: int
) -> float:
    """The product of a normal with the row less its first centre. It fetches the ``coming`` row."""
    n_columns, width = X.shape[1], lanes(X)
    at, origin, column = row * n_columns, 2 * pair * n_columns, 0
    even = odd = filled(X, 0)
    while column + width <= n_columns:
        prefetch(X, coming * n_columns + column)
        gaps = load(X, at + column) - load(pairs, origin + column)
        even, odd = odd, fma(gaps, load(normal, column), even)
        column += width
    prefetch(X, (coming + 1) * n_columns - 1)
    total = sum_of(even + odd)
    while column < n_columns:
        gap = element(X, at + column) - element(pairs, origin + column)
        total += gap * element(normal, column)
        column += 1
    return np.float64(total)


@step
def _square(X: np.ndarray, row: int, points: np.ndarray, start: int, wide: np.ndarray) -> float:
    """From the row to the point that begins at the element ``start``, in the type of ``wide``."""
    n_columns, column = X.shape[1], 0
    squares, rest = filled(wide, 0), 0.0
    while column + _WIDTH <= n_columns:
        gaps = load_wide(X, row * n_columns + column) - load_wide(points, start + column)
        squares = fma(gaps, gaps, squares)
        column += _WIDTH
    while column < n_columns:
        gap = np.float64(element(X, row * n_columns + column)) - element(points, start + column)
        rest += gap * gap
        column += 1
    return sum_of(squares) + rest


@step
def _add(
    X: np.ndarray,
    row: int,
    coming: int,
    weight: float,
    centers: np.ndarray,
    group: int,
    piece: int,
    side: int,
    sums: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Count the row for a side, or with a negative ``weight`` take it away."""
    n_columns, column = X.shape[1], 0
    at, origin = row * n_columns, (2 * group + side) * n_columns
    target, squares, rest = (2 * piece + side) * n_columns, filled(sums, 0), 0.0
    while column + _WIDTH <= n_columns:
        prefetch(X, coming * n_columns + column)
        gaps = load_wide(X, at + column) - load_wide(centers, origin + column)
        store(sums, target + column, fma(filled(sums, weight), gaps, load(sums, target + column)))
        squares = fma(gaps, gaps, squares)
        column += _WIDTH
    while column < n_columns:
        gap = np.float64(element(X, at + column)) - element(centers, origin + column)
        sums[np.uintp(piece), np.uintp(side), np.uintp(column)] += weight * gap
        rest += gap * gap
        column += 1
    _tally(tallies, piece, side, weight, weight * (sum_of(squares) + rest))


@step
def _tally(tallies: np.ndarray, piece: int, side: int, weight: float, inertia: float) -> None:
    at, own = np.uintp(piece), np.uintp(side)
    tallies[_TOTAL, at, own] += weight
    tallies[_INERTIA, at, own] += inertia
    for which in range(_PEAK):
        peak = tallies[which + _PEAK, at, own]
        tallies[which + _PEAK, at, own] = max(peak, tallies[which, at, own])


@step
def _follow(
    centers: np.ndarray,
    last: np.ndarray,
    group: int,
    piece: int,
    sums: np.ndarray,
    tallies: np.ndarray,
) -> bool:
    """Move the sums and inertias from the ``last`` centres to these. Tell if any has moved."""
    has_moved = False
    for side in range(2):
        total, change = tallies[_TOTAL, piece, side], 0.0
        for column in range(centers.shape[2]):
            move = np.float64(centers[group, side, column]) - last[group, side, column]
            change += move * (total * move - 2 * sums[piece, side, column])
            sums[piece, side, column] -= total * move
            has_moved |= move != 0
        _tally(tallies, piece, side, 0.0, change)
    return has_moved


@step
def _set_origin(X: np.ndarray, members: np.ndarray, origin: np.ndarray) -> None:
    """The mean of a few of the ``members``. Any point would do, but a near one bounds tighter."""
    count = min(len(members), _ORIGIN_ROWS)
    share = 1 / count
    for taken in range(count):
        row = X[members[taken * len(members) // count]]
        for column in range(len(row)):
            origin[column] += row[column] * share


@step
def _sweep(
    origin: np.ndarray, center: np.ndarray, normal: np.ndarray, length: float, unit: np.ndarray
) -> tuple[float, float, float, float]:
    """Replace the last ``unit`` normal by this one.

    Give how far it has turned, its sum of magnitudes, and the origin's height and distance from
    the first ``center``.
    """
    turn = spread = height = reach = 0.0
    inverse = 1 / length
    for column in range(len(center)):
        own, gap = normal[column] * inverse, np.float64(origin[column]) - center[column]
        turn += (own - unit[column]) ** 2
        spread += abs(own)
        height += gap * own
        reach += gap * gap
        unit[column] = own
    return math.sqrt(turn), spread, height, math.sqrt(reach)


@kernel
def update(
    first: int,
    stop: int,
    X: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    owners: np.ndarray,
    edges: np.ndarray,
    centers: np.ndarray,
    last: np.ndarray,
    is_first: bool,
    slack: float,
    sides: np.ndarray,
    bounds: np.ndarray,
    codes: np.ndarray,
    origins: np.ndarray,
    planes: np.ndarray,
    sums: np.ndarray,
    tallies: np.ndarray,
    changes: np.ndarray,
    scratch: np.ndarray,
    listed: np.ndarray,
) -> int:
    """Bring the pieces from ``first`` to ``stop`` up to date, and count the rows without room.

    ``bounds`` are the members' radii around their piece's origin, their rooms, and the steps of
    their ``codes``. A plane is its unit normal, the origin's signed distance, and the rounding
    there. Empty ``weights`` mean all ones, and ``slack`` is the relative error of a product.
    """
    n_columns, radii, rooms, steps, n_visited = X.shape[1], bounds[0], bounds[1], bounds[2], 0
    ahead, normal = 1 + _AHEAD // (n_columns + 16), scratch[0]
    for piece in range(first, stop):
        group, begin, end = owners[piece], np.uintp(edges[piece]), np.uintp(edges[piece + 1])
        origin, plane = origins[piece], planes[piece]
        if is_first:
            _set_origin(X, members[begin:end], origin)
        elif not _follow(centers, last, group, piece, sums, tallies):
            continue
        level, length = _set_plane(centers, group, normal)
        turn, spread, offset, reach = _sweep(origin, centers[group, 0], normal, length, plane)
        offset, rounding = offset - level / length, slack * (reach + level / length)
        turn, slide = turn + 2 * slack, abs(offset - plane[-2]) + rounding + plane[-1]
        plane[-2], plane[-1], inverse = offset, rounding, 1 / length

        count = 0
        for slot in range(begin, end):
            rooms[slot] -= radii[slot] * turn + slide
            listed[np.uintp(count)] = slot
            count += not rooms[slot] > 0  # equal centres give NaN
        n_visited += count

        if len(codes) and not is_first:
            n_listed, count = count, 0
            for place in range(n_listed):
                at, coming = listed[place], listed[min(place + 4 * ahead, n_listed - 1)]
                own = steps[at] * inverse * coded_product(codes, at, coming, normal) + offset
                error = 0.51 * steps[at] * spread + 3 * slack * radii[at] + rounding
                rooms[at], listed[count] = (own if sides[at] else -own) - error, at
                count += not rooms[at] > 0

        for _ in range(2):  # a side whose sums have cancelled is then summed afresh
            for place in range(count):
                at, coming = listed[place], members[listed[min(place + ahead, count - 1)]]
                row, old = members[at], int(sides[at])
                # Where every row is added, the wait for the next hides best behind that.
                fetched = row if is_first and n_columns > 16 else coming
                height = _height(X, row, centers, group, normal, fetched) - level
                sides[at], rooms[at] = height > 0, abs(height) * inverse
                if is_first and length == 0:  # equal centres only measure, as a rule
                    radii[at] = np.nan
                elif is_first and len(codes):
                    steps[at], radii[at] = encode(X, row, origin, scratch[1], codes, at)
                elif is_first:
                    radii[at] = math.sqrt(_square(X, row, origins, piece * n_columns, sums))
                weight = weights[at] if len(weights) else 1.0
                if old != sides[at] and weight > 0:
                    changes[piece] += is_first or old != NO_SIDE
                    for leaves in range(1 + (old != NO_SIDE)):
                        share, side = (-weight, old) if leaves else (weight, int(height > 0))
                        _add(X, row, coming, share, centers, group, piece, side, sums, tallies)
            count = 0
            for side in range(2):
                if _clear_if_cancelled(sums, tallies, piece, side):
                    for slot in range(begin, end):
                        if sides[slot] == side:
                            sides[slot], listed[count], count = NO_SIDE, slot, count + 1
    return n_visited


@step
def _clear_if_cancelled(sums: np.ndarray, tallies: np.ndarray, piece: int, side: int) -> bool:
    has_cancelled = False
    for which in range(_PEAK):
        least = _LEAST_SHARE * tallies[which + _PEAK, piece, side]
        has_cancelled |= tallies[which, piece, side] < least
    if not has_cancelled:
        return False
    for which in range(len(tallies)):
        tallies[which, piece, side] = 0
    for column in range(sums.shape[2]):
        sums[piece, side, column] = 0
    return True


@kernel
def add_pieces(
    owners: np.ndarray,
    sums: np.ndarray,
    tallies: np.ndarray,
    group_sums: np.ndarray,
    group_tallies: np.ndarray,
) -> None:
    for piece in range(len(owners)):
        for side in range(2):
            source, target = sums[piece, side], group_sums[owners[piece], side]
            for column in range(len(source)):
                target[column] += source[column]
            for which in range(len(group_tallies)):
                group_tallies[which, owners[piece], side] += tallies[which, piece, side]


@kernel
def measure(
    first: int,
    stop: int,
    X: np.ndarray,
    members: np.ndarray,
    owners: np.ndarray,
    edges: np.ndarray,
    points: np.ndarray,
    squares: np.ndarray,
) -> None:
    for piece in range(first, stop):
        for slot in range(edges[piece], edges[piece + 1]):
            squares[slot] = _square(X, members[slot], points, owners[piece] * X.shape[1], squares)


@kernel
def set_planes(pairs: np.ndarray, normals: np.ndarray, levels: np.ndarray) -> None:
    for pair in range(len(pairs)):
        levels[pair] = _set_plane(pairs, pair, normals[pair])[0]


@kernel
def descend(
    X: np.ndarray,
    pairs: np.ndarray,
    normals: np.ndarray,
    levels: np.ndarray,
    children: np.ndarray,
    leaves: np.ndarray,
    squares: np.ndarray,
) -> None:
    for row in range(len(X)):
        split = center = 0
        while split >= 0:
            height = _height(X, row, pairs, split, normals[split], row + 1)
            center = 2 * split + (height - levels[split] > 0)
            split = element(children, center)
        leaves[row], squares[row] = ~split, _square(X, row, pairs, center * X.shape[1], levels)
