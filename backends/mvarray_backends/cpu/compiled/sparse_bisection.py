"""Passes of 2-means over groups of sparse rows. ``portable/bisection.py`` defines them.

Everything is in float64. The columns that a row lacks are counted once for a whole side.
"""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step

_LEAST_SHARE = 2.0**-10  # of a point's squared length, below which too many digits have cancelled


@step
def _level(pair: np.ndarray) -> float:
    """The normal's product with the midpoint. Empty columns change none of its bits."""
    level = 0.0
    for column in range(pair.shape[1]):
        first, second = np.float64(pair[0, column]), np.float64(pair[1, column])
        level += (second - first) * (second + first)
    return level / 2


@step
def _side(
    columns: np.ndarray, data: np.ndarray, first: int, stop: int, pair: np.ndarray, level: float
) -> int:
    """That of the row with these entries."""
    height = 0.0
    for entry in range(np.uintp(first), np.uintp(stop)):
        column = np.uintp(columns[entry])
        height += data[entry] * (np.float64(pair[1, column]) - pair[0, column])
    return 1 if height > level else 0


@kernel
def add_sides(
    edges: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    owners: np.ndarray,
    cuts: np.ndarray,
    centers: np.ndarray,
    have_moved: np.ndarray,
    sides: np.ndarray,
    present: np.ndarray,
    sums: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Renew the pieces' ``sums``, and their ``tallies``: totals, inertias and changes (s, 3, 2).

    ``present`` (2, p) is zero before and after. Empty ``weights`` mean all ones.
    """
    for piece in range(len(owners)):
        pair, tally = centers[owners[piece]], tallies[piece]
        tally[2, 0] = tally[2, 1] = 0
        if not have_moved[owners[piece]]:
            continue
        for half in range(2):
            tally[0, half] = tally[1, half] = 0
            for place in range(pair.shape[1]):
                sums[piece, half, place] = 0
        level = _level(pair)
        for slot in range(cuts[piece], cuts[piece + 1]):
            first, stop = edges[members[slot]], edges[members[slot] + 1]
            side, inertia = np.uintp(_side(columns, data, first, stop, pair, level)), 0.0
            weight = weights[slot] if len(weights) else 1.0
            for entry in range(np.uintp(first), np.uintp(stop)):
                column = np.uintp(columns[entry])
                gap = np.float64(data[entry]) - pair[side, column]
                sums[piece, side, column] += weight * gap
                present[side, column] += weight
                inertia += gap * gap
            tally[0, side] += weight
            tally[1, side] += weight * inertia
            tally[2, side] += weight > 0 and sides[slot] != side
            sides[slot] = side
        # Both weights are summed in one order, so a column that no row lacks gets exactly nothing.
        for half in range(2):
            total, inertia = tally[0, half], 0.0
            for place in range(pair.shape[1]):
                lacking = (total - present[half, place]) * pair[half, place]
                sums[piece, half, place] -= lacking
                inertia += lacking * pair[half, place]
                present[half, place] = 0
            tally[1, half] += inertia


@kernel
def measure(
    edges: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    members: np.ndarray,
    owners: np.ndarray,
    points: np.ndarray,
    lengths: np.ndarray,
    squares: np.ndarray,
) -> None:
    """From each member to its owner among the ``points``, or −1 where that would cancel."""
    for slot in range(len(members)):
        owner, square, covered = owners[slot], 0.0, 0.0
        for entry in range(edges[members[slot]], edges[members[slot] + 1]):
            value = np.float64(points[owner, columns[entry]])
            square += (data[entry] - value) ** 2
            covered += value * value
        square += lengths[owner] - covered
        squares[slot] = square if square >= _LEAST_SHARE * lengths[owner] else -1


@kernel
def set_levels(pairs: np.ndarray, levels: np.ndarray) -> None:
    for split in range(len(pairs)):
        levels[split] = _level(pairs[split])


@kernel
def descend(
    edges: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    pairs: np.ndarray,
    levels: np.ndarray,
    children: np.ndarray,
    lasts: np.ndarray,
) -> None:
    """Fill each row's last centre, as a flat index into ``children``."""
    for row in range(len(lasts)):
        split = 0
        while split >= 0:
            side = _side(columns, data, edges[row], edges[row + 1], pairs[split], levels[split])
            lasts[row], split = 2 * split + side, children[split, side]
