"""Lists of the clusters that were nearest to each, with a floor under the costs of all others."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.forests import root_of
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.partners import squared_length
from mvarray_backends.cpu.compiled.products import squared_gap
from mvarray_backends.cpu.compiled.ragged import load_some
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    filled,
    lane,
    lanes,
    lanes_at_most,
    lowest_bit,
)

_SHRINK = 1 - 2.0**-16  # floors hold in exact arithmetic, and costs are rounded


@step
def _insert(bounds: np.ndarray, listed: np.ndarray, row: int, bound: Any, label: int) -> None:
    """Into an ascending list, whose last entry drops out."""
    line, place = np.uintp(row), bounds.shape[1] - 1
    while place and bounds[line, np.uintp(place - 1)] > bound:
        here, before = np.uintp(place), np.uintp(place - 1)
        bounds[line, here], listed[line, here] = bounds[line, before], listed[line, before]
        place -= 1
    bounds[line, np.uintp(place)], listed[line, np.uintp(place)] = bound, label


@kernel
def offer(products: np.ndarray, rows: Any, columns: Any, lists: Any, row_lists: Any) -> None:
    """Put the rows of a tile on the ``lists`` of its columns, and the columns on any ``row_lists``.

    A side has labels, groups, shares, and terms that are NaN for slots that are left out. Lists
    have lower bounds of costs, labels, and a copy of each list's last bound.
    """
    (row_labels, row_groups, row_shares, row_terms), (labels, groups, shares, terms) = rows, columns
    (bounds, listed, limits), (row_bounds, row_listed, row_limits) = lists, row_lists
    n_columns, width, is_mutual = len(labels), lanes(products), len(row_limits) > 0
    for i in range(len(row_labels)):
        term, share = filled(products, row_terms[i]), filled(products, row_shares[i])
        for at in range(0, n_columns if row_groups[i] >= 0 else 0, width):
            count = min(width, n_columns - at)
            product = load_some(products, i * n_columns + at, count)
            costs = (load_some(terms, at, count) + term) - (product + product)
            costs /= load_some(shares, at, count) + share
            bits = lanes_at_most(costs, load_some(limits, at, count))
            if is_mutual:
                bits |= lanes_at_most(costs, filled(products, row_limits[i]))
            bits &= (1 << count) - 1
            if bits:
                apart = absolute(load_some(groups, at, count) - filled(products, row_groups[i]))
                bits &= lanes_at_most(filled(products, 1), apart)
            while bits:
                j, bits = at + lowest_bit(bits), bits & (bits - 1)
                bound = lane(costs, j - at)
                if bound < limits[j]:
                    _insert(bounds, listed, j, bound, row_labels[i])
                    limits[j] = bounds[j, -1]
                if is_mutual and bound < row_limits[i]:
                    _insert(row_bounds, row_listed, i, bound, labels[j])
                    row_limits[i] = row_bounds[i, -1]


@kernel
def recall(
    cloud: Any,
    norms: np.ndarray,
    memory: Any,
    queries: np.ndarray,
    rounding: tuple[float, float, float],
    scratch: Any,
    costs: np.ndarray,
    partners: np.ndarray,
) -> None:
    """The cheapest listed partners, or a floor and −1 where an unlisted one may be as cheap.

    A list keeps lower bounds in ascending order. A union's is drawn from both its parts' lists.
    """
    coarse, high, low, shares, slots, groups = cloud
    listed, old_bounds, floors, parents, mates = memory
    (slack, underflow, largest), (bounds, rivals, seen_by) = rounding, scratch
    p, length = coarse.shape[1], listed.shape[1]
    for q in range(len(queries)):
        label = queries[q]
        i, mate = slots[label], mates[label]
        # Rounding moved each coarse centre by a share of its length.
        blur = slack * norms[label] + 2 * underflow
        bounds[:], rivals[:] = np.inf, label
        best, partner = _SHRINK * floors[label] - underflow, -1
        for entry in range(length if mate == label else 2 * length):
            owner, place = (label, entry) if entry < length else (mate, entry - length)
            rival, bound = listed[owner, place], np.float64(old_bounds[owner, place])
            # If merges brought this entry nearer, an earlier one has led to the same cluster.
            if mate != label or _SHRINK * bound - underflow <= best:
                rival = root_of(parents, rival)
                if seen_by[rival] == label or groups[rival] == groups[label] or groups[rival] < 0:
                    continue
                j, seen_by[rival] = slots[rival], label
                square, share = squared_gap(coarse, i * p, coarse, j * p, p), shares[i] + shares[j]
                bound = (1 - slack) * (square - blur) / share
                if bound <= best:
                    cost = squared_length(high, low, i * p, j * p, p) / share
                    if cost < best or (cost == best and rival < partner):
                        best, partner = cost, rival
            if bound < bounds[0, length]:
                _insert(bounds, rivals, 0, bound, rival)
        for place in range(length):
            listed[label, place] = rivals[0, place]
            old_bounds[label, place] = min(bounds[0, place], largest)
        floors[label], mates[label] = min(floors[label], bounds[0, length]), label
        costs[q], partners[q] = best, partner
