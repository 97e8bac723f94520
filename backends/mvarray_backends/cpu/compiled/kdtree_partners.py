"""Cheapest partners in a k-d tree of the centres, which are rounded to float64."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.kdtree import descend, next_cell, to_boxes, to_points
from mvarray_backends.cpu.compiled.partners import consider
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
    where_less,
)
from mvarray_backends.cpu.kdtree import SUM_OF_SQUARES
from mvarray_backends.cpu.kdtree_partners import GROUP, KEY, SHARE, SLOT, SPREAD

# Rounding the centres changes a distance d by an e below 2⁻⁵¹ of the query's length, besides a
# share of d. And (d − e)² ≥ (1 − t) d² − e² / t for any t, here 2⁻¹¹.
_SHRINK, _BLUR = 1 - 2.0**-10, 2.0**-45
_UNDERFLOW, _LARGEST = 1e-290, float(np.finfo(np.float64).max)
# While groups are small, what is found beyond a ceiling spares searches in later rounds.
_REACH, _SMALL_GROUP = 2.0, 64
_NO_KEY = 2**31 - 1


@step
def _least_costs(table: np.ndarray, first: int, squares: Any, query: Any) -> Any:
    """Lower bounds for a vector of places or cells, and NaN where none may be the partner."""
    term, share, group, slot_limit = query
    stride, barred = table.shape[1], filled(table, np.nan)
    totals = filled(table, _SHRINK) * (squares + load(table, SPREAD * stride + first))
    shares = load(table, SHARE * stride + first) + filled(table, share)
    bounds = (totals + filled(table, term)) / shares
    apart = absolute(load(table, GROUP * stride + first) - filled(table, group))
    bounds = where_less(filled(table, 0), apart, bounds, barred)
    return where_less(load(table, SLOT * stride + first), filled(table, slot_limit), bounds, barred)


@kernel
def search(
    tree: Any,
    tables: Any,
    cloud: Any,
    centers: np.ndarray,
    queries: np.ndarray,
    older_only: bool,
    ceilings: np.ndarray,
    costs: np.ndarray,
    partners: np.ndarray,
    path: Any,
) -> None:
    """``cloud`` and ``centers`` are in the tree's order, and ``queries`` are places in that.

    With ``ceilings`` by group, which it lowers, a search goes only a little beyond its group's.
    """
    (by_place, by_cell), (_, _, _, spreads, shares, groups, keys) = tables, cloud
    reach = _REACH if len(ceilings) * _SMALL_GROUP > len(keys) else 1.0
    for q in range(len(queries)):
        i = queries[q]
        term = _SHRINK * spreads[i] - _UNDERFLOW
        for column in range(centers.shape[1]):
            blur = _BLUR * centers[i, column]
            term -= blur * blur
        slot_limit = np.float64(tree.order[i]) if older_only else np.inf
        query = term, shares[i], np.float64(groups[i]), slot_limit
        costs[q], partners[q] = reach * ceilings[groups[i]] if len(ceilings) else np.inf, _NO_KEY
        depth, cell, limit = -1, tree.root, min(costs[q], _LARGEST)
        while cell >= 0:
            # Among equal centres, only a lower key can beat a cost of 0.
            if limit > 0 or by_cell[KEY, cell] < partners[q]:
                start = element(tree.starts, cell)
                if cell >= tree.n_leaves:
                    squares = to_boxes(tree.lows, tree.highs, start, centers, i, SUM_OF_SQUARES)
                    bounds = _least_costs(by_cell, start, squares, query)
                    depth = descend(path, depth, start, bounds)
                else:
                    for first in range(start, start + tree.leaf_size, lanes(centers)):
                        squares = to_points(tree.columns, first, centers, i, SUM_OF_SQUARES)
                        bounds = _least_costs(by_place, first, squares, query)
                        hopeful = lanes_at_most(bounds, filled(bounds, limit))
                        while hopeful:
                            consider(cloud, i, first + lowest_bit(hopeful), q, costs, partners)
                            limit = min(limit, costs[q])
                            hopeful &= (hopeful - 1) & lanes_at_most(bounds, filled(bounds, limit))
            depth, cell, _ = next_cell(path, depth, limit)
        if partners[q] == _NO_KEY:
            partners[q] = keys[i]
        elif len(ceilings) and costs[q] < ceilings[groups[i]]:
            ceilings[groups[i]] = costs[q]


@kernel
def group_cells(
    starts: np.ndarray, n_leaves: int, leaf_size: int, by_place: np.ndarray, by_cell: np.ndarray
) -> None:
    """Give each cell the group of its places, or infinity if they are of several."""
    for cell in range(len(starts)):
        if not np.isnan(by_cell[SLOT, cell]):
            table, count = (by_place, leaf_size) if cell < n_leaves else (by_cell, lanes(by_cell))
            first, least, most = GROUP * table.shape[1] + starts[cell], np.inf, -np.inf
            for at in range(first, first + count):
                group = element(table, at)
                least, most = group if group < least else least, group if group > most else most
            by_cell[GROUP, cell] = least if least == most else np.nan if most < 0 else np.inf
