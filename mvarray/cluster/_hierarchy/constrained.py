"""Agglomeration in which only clusters that an edge of a graph links may merge.

Whether two clusters are linked depends on the merges before, so these are made strictly in turn.
"""

import numpy as np

from mvarray.cluster._hierarchy.completion import completed
from mvarray.cluster._hierarchy.edge_lengths import check_measured, edge_lengths, nearest_among
from mvarray.cluster._hierarchy.graph import Graph
from mvarray.cluster._hierarchy.merges import Merges
from mvarray.cluster._hierarchy.objects import Objects
from mvarray.cluster._hierarchy.weights import with_weightless_rows
from mvarray.data._checks.memory import check_memory
from mvarray.distance._points import Points
from mvarray_backends.arrays import to_host
from mvarray_backends.portable.agglomeration import merged_cost
from mvarray_backends.portable.links import (
    BY_LENGTHS,
    merge_by_centers,
    merge_by_lengths,
    merge_cheapest,
)


def merge_on_graph(
    objects: Objects, graph: Graph, method: str, weights: np.ndarray | None
) -> tuple[Merges, int]:
    """The merges, and the number of components that the graph had among the rows of weight.

    Costs are in safe units, and are squares under the linkages of centres.
    """
    sizes = np.ones(objects.count) if weights is None else weights
    rows = np.flatnonzero(present := sizes > 0)
    is_whole = len(rows) == objects.count
    linked, n_components = completed(graph if is_whole else graph.among(present), objects, rows)
    if len(rows) == 1:
        merges = Merges.zeros(0)
    elif method in BY_LENGTHS:
        lower, higher = (x if is_whole else rows[x] for x in linked[1:])
        lengths = edge_lengths(objects, lower, higher)
        check_measured(objects, lower, higher, lengths)
        edges = Merges(linked.lower, linked.higher, lengths).by_cost()
        del lower, higher, lengths, linked
        merges = Merges(*merge_by_lengths(sizes[rows], *edges, method))
    elif (points := objects.whole_rows) is not None:
        merges = _by_centers(_centers(points, rows), sizes[rows], linked, method)
    else:
        merges = _by_matrix(objects, rows, sizes[rows], linked, method)
    if not is_whole:
        merges = with_weightless_rows(merges, ~present, _hosts(objects, graph, present))
    return merges, n_components


def _hosts(objects: Objects, graph: Graph, present: np.ndarray) -> np.ndarray:
    """For each row outside the mask, which of those in it is nearest: a neighbour, if any is."""
    lower, higher = (ends[present[graph.lower] != present[graph.higher]] for ends in graph[1:])
    lengths, guests = edge_lengths(objects, lower, higher), np.where(present[lower], higher, lower)
    order = np.lexsort((lengths, guests))
    best = order[(np.diff(guests[order], prepend=-1) > 0) & ~np.isnan(lengths[order])]
    hosts = np.where(present, 0, -1)
    hosts[guests[best]] = (lower + higher - guests)[best]
    if count := len(alone := np.flatnonzero(hosts < 0)):
        rows = np.concatenate([alone, np.flatnonzero(present)])
        least, hosts[alone] = nearest_among(objects, rows)(slice(0, count), slice(count, len(rows)))
        check_measured(objects, alone, hosts[alone], np.where(least < np.inf, least, np.nan))
    return (np.cumsum(present) - 1)[hosts[~present]]


def _centers(points: Points, rows: np.ndarray) -> np.ndarray:
    """A float64 copy of ``rows`` on the host, in safe units."""
    given = to_host(points.raw)[0]
    centers = np.array(given if len(rows) == len(given) else given[rows], np.float64, order="C")
    if points.metric.is_scaled:
        centers *= points.metric.scale[0]
    # Where a column is far from zero, moving it there is exact, and leaves its means more digits.
    low, high = centers.min(axis=0), centers.max(axis=0)
    if (is_far := 2 * (high - low) <= np.abs(centers[0])).any():
        centers -= np.where(is_far, centers[0], 0)
    return centers


def _by_centers(centers: np.ndarray, sizes: np.ndarray, graph: Graph, method: str) -> Merges:
    """Equal neighbours merge first and all at once, as a flat patch of an image does."""
    lower, higher = _between_equal_rows(centers, graph)
    if not len(lower):
        return Merges(*merge_by_centers(centers, sizes, graph.lower, graph.higher, method))
    equal = Graph.of_pairs(graph.n_rows, lower, higher)
    at_zero = Merges(*merge_by_lengths(sizes, *equal[1:], np.zeros(len(lower)), "single"))
    count, patches = equal.components()
    if count == 1:
        return at_zero
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(patches), prepend=-1))
    between = Graph.of_pairs(count, patches[graph.lower], patches[graph.higher])
    a, b, costs = merge_by_centers(
        centers[firsts], np.bincount(patches, sizes), *between[1:], method
    )
    return Merges(*map(np.concatenate, zip(at_zero, (firsts[a], firsts[b], costs), strict=True)))


def _between_equal_rows(centers: np.ndarray, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    # Sums by row rule most edges out at once, even where many columns are constant.
    lower, higher, sums = graph.lower, graph.higher, centers.sum(axis=1)
    for values in (sums, *centers.T):
        is_equal = values[lower] == values[higher]
        lower, higher = lower[is_equal], higher[is_equal]
        if not len(lower):
            break
    return lower, higher


def _by_matrix(
    objects: Objects, rows: np.ndarray, sizes: np.ndarray, graph: Graph, method: str
) -> Merges:
    """With no centres, a cost takes the distances of all pairs of rows, linked or not."""
    what = f"The distance matrix for {method} linkage of {objects.count:,} rows"
    remedy = "With connectivity, single, complete, average and weighted linkage need none."
    check_memory(what, objects.matrix_bytes(), objects.like, remedy)
    check_memory(what, 16 * objects.count**2, rows, remedy)
    costs = to_host(objects.matrix(squared=True))[np.ix_(rows, rows)].astype(np.float64, copy=False)
    if method == "ward":
        for row, shares in zip(costs, 0.5 / sizes, strict=True):
            row /= shares + 0.5 / sizes

    def unite(kept: int, lost: int) -> None:
        a, b = (kept, lost) if sizes[kept] >= sizes[lost] else (lost, kept)
        row = merged_cost(method, costs[a], costs[b], costs[a, b], sizes[a], sizes[b], sizes)
        costs[kept] = costs[:, kept] = row
        sizes[kept] += sizes[lost]

    edges = graph.lower, graph.higher, costs[graph.lower, graph.higher]
    return Merges(*merge_cheapest(len(rows), edges, lambda own, others: costs[own, others], unite))
