"""Merge the two closest clusters that an edge of a graph links, again and again, on the host.

A graph is its distinct edges, as the ``lower`` (m,) and ``higher`` (m,) rows that they join. Each
loop returns its merges in their order, as a row of either cluster and the cost.
"""

import heapq
import math
from collections.abc import Callable

import numpy as np

from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.forests import Edges
from mvarray_backends.tiles import tiles

BY_LENGTHS = ("single", "complete", "average", "weighted")
BY_CENTERS = ("ward", "centroid", "median")

_Merge = tuple[int, int, float]


@primitive
def merge_by_lengths(
    sizes: np.ndarray, lower: np.ndarray, higher: np.ndarray, lengths: np.ndarray, method: str
) -> Edges:
    """For rows of ``sizes`` (n,) and edges of ascending ``lengths``, until no link is left.

    A union keeps the link of either part to a third cluster. Where both have one, ``method``
    combines the two costs. Of links of equal cost, the one that holds the earliest edge merges.
    Under "single" the first row of a merge is on the side of its edge's lower row, and one of its
    two rows names the union in the next merge of that.
    """
    ends, costs = list(zip(lower.tolist(), higher.tolist(), strict=True)), lengths.tolist()
    if method == "single":
        return _as_arrays(_spanning_forest(len(sizes), ends, costs))
    weights: list[float] = sizes.tolist()
    links: list[dict[int, int]] = [{} for _ in weights]
    for edge, (a, b) in enumerate(ends):
        links[a][b] = links[b][a] = edge
    queue, merges = list(zip(costs, range(len(costs)), strict=True)), list[_Merge]()
    while queue and len(merges) < len(weights) - 1:
        cost, edge = heapq.heappop(queue)
        if cost != costs[edge]:
            continue
        a, b = ends[edge]
        merges.append((a, b, cost))
        if len(links[a]) < len(links[b]):  # so a hub's links stay where they are
            a, b = b, a
        costs[edge] = math.nan
        del links[a][b], links[b][a]
        u, v = (weights[a], weights[b]) if method == "average" else (1.0, 1.0)
        for other, edge in links[b].items():
            del links[other][b]
            if (twin := links[a].get(other)) is not None:
                x, y = costs[twin], costs[edge]
                cost = max(x, y)
                if method != "complete":
                    cost = min(cost, max((u * x + v * y) / (u + v), min(x, y)))
                costs[max(edge, twin)], edge = math.nan, min(edge, twin)
                if cost != costs[edge]:
                    costs[edge] = cost
                    heapq.heappush(queue, (cost, edge))
            links[a][other] = links[other][a] = edge
            ends[edge] = a, other
        links[b].clear()
        weights[a] += weights[b]
    return _as_arrays(merges)


def _spanning_forest(n: int, ends: list[tuple[int, int]], costs: list[float]) -> list[_Merge]:
    """Kruskal's algorithm."""
    parents, merges = list(range(n)), []

    def root(row: int) -> int:
        while parents[row] != row:
            parents[row] = parents[parents[row]]
            row = parents[row]
        return row

    for (first, second), cost in zip(ends, costs, strict=True):
        if (a := root(first)) != (b := root(second)):
            parents[max(a, b)] = min(a, b)
            merges.append((a, b, cost))
    return merges


@primitive
def merge_by_centers(
    centers: np.ndarray, sizes: np.ndarray, lower: np.ndarray, higher: np.ndarray, method: str
) -> Edges:
    """For a connected graph on the float64 ``centers`` (n, p) and ``sizes`` (n,), given up here.

    A cost is the squared distance of two centres, under "ward" times the harmonic mean of the two
    sizes. Ties fall as in ``merge_cheapest``.
    """
    shares = 0.5 / sizes

    def costs(own: int | np.ndarray, others: np.ndarray) -> np.ndarray:
        gaps = centers.take(others, axis=0)
        gaps -= centers[own]
        squares: np.ndarray = np.vecdot(gaps, gaps)
        return squares / (shares[own] + shares[others]) if method == "ward" else squares

    def unite(kept: int, lost: int) -> None:
        large, small = (kept, lost) if sizes[kept] >= sizes[lost] else (lost, kept)
        size = sizes[kept] + sizes[lost]
        fraction = 0.5 if method == "median" else sizes[small] / size
        centers[kept] = centers[large] + fraction * (centers[small] - centers[large])
        sizes[kept], shares[kept] = size, 0.5 / size

    first = [costs(lower[s], higher[s]) for s in tiles(len(lower), 2 * centers[0].nbytes, centers)]
    return merge_cheapest(len(sizes), (lower, higher, np.concatenate(first)), costs, unite)


def merge_cheapest(
    n: int,
    edges: Edges,
    costs: Callable[[int, np.ndarray], np.ndarray],
    unite: Callable[[int, int], None],
) -> Edges:
    """For a connected graph, and ``costs(cluster, others)`` that ``unite(kept, lost)`` may change.

    A cluster goes by its lowest row, and of equal costs the pair with the lowest names merges.
    As in Müllner's generic algorithm, a cluster queues for its cheapest older neighbour, and looks
    again only if that has gone when its turn comes.
    """
    lower, higher, first_costs = edges
    linked: list[set[int]] = [set() for _ in range(n)]
    for a, b in zip(lower.tolist(), higher.tolist(), strict=True):
        linked[a].add(b)
        linked[b].add(a)
    births = list(range(-1, -n - 1, -1))  # a lost cluster's is later than any time
    order = np.lexsort((higher, first_costs, lower))
    best = order[np.diff(lower[order], prepend=-1) > 0]
    columns = (x[best].tolist() for x in (first_costs, lower, higher, lower))
    queue = sorted((*entry, 0) for entry in zip(*columns, strict=True))
    merges: list[_Merge] = []
    while len(merges) < n - 1:
        cost, kept, lost, own, time = heapq.heappop(queue)
        if births[own] > time:
            continue
        if births[kept + lost - own] <= time:
            merges.append((kept, lost, cost))
            unite(kept, lost)
            for other in linked[lost]:
                linked[other].remove(lost)
                linked[other].add(kept)
            linked[kept] |= linked[lost]
            linked[kept].remove(kept)
            linked[lost].clear()
            own, births[kept], births[lost] = kept, len(merges), n
        birth = births[own]
        if older := sorted([other for other in linked[own] if births[other] < birth]):
            found = costs(own, np.array(older))
            partner = older[place := found.argmin()]
            pair = (own, partner) if own < partner else (partner, own)
            heapq.heappush(queue, (found.item(place), *pair, own, len(merges)))
    return _as_arrays(merges)


def _as_arrays(merges: list[_Merge]) -> Edges:
    first, second, costs = np.array(merges, np.float64).reshape(-1, 3).T
    return first.astype(np.intp), second.astype(np.intp), costs.copy()
