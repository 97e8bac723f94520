"""``merge_by_lengths``, in which only the part with fewer links has them moved.

A link goes by its earliest edge. It is in a list of either cluster, and in a hash table under both.
The sorted edges are the queue, and a heap holds only the links that have left their place in it.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.forests import root_of
from mvarray_backends.cpu.compiled.heap import pop, push
from mvarray_backends.cpu.compiled.jit import kernel, step

_COMPLETE, _AVERAGE = 1, 2
# A link's row has its two clusters, the next of each one's list, and the next of its bucket.
# An entry of a list is twice the link, plus the side that the cluster is on. Narrow entries are
# widened before a call, as each type of argument is compiled apart.
_NEXT, _IN_BUCKET = 2, 4
_COST, _QUEUED = range(2)  # the second is a lower bound, and NaN for a link that has gone
_FIRST, _COUNT = range(2)
_MERGED, _READ, _HEAPED = range(3)
_NONE = -1


@kernel
def spanning_forest(
    lower: np.ndarray, higher: np.ndarray, lengths: np.ndarray, parents: np.ndarray, out: Any
) -> int:
    n_merged = 0
    for edge in range(len(lengths)):
        a, b = root_of(parents, lower[edge]), root_of(parents, higher[edge])
        if a != b:
            parents[max(a, b)] = min(a, b)
            out[0][n_merged], out[1][n_merged], out[2][n_merged] = a, b, lengths[edge]
            n_merged += 1
    return n_merged


@step
def _bucket(buckets: np.ndarray, a: int, b: int) -> Any:
    mixed = (np.uint64(min(a, b)) << np.uint64(32)) + np.uint64(max(a, b))
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    return np.intp((mixed >> np.uint64(32)) * np.uint64(len(buckets)) >> np.uint64(32))


@step
def _file(links: np.ndarray, buckets: np.ndarray, link: int) -> None:
    bucket = _bucket(buckets, np.intp(links[link, 0]), np.intp(links[link, 1]))
    links[link, _IN_BUCKET], buckets[bucket] = buckets[bucket], link


@step
def _take_out(links: np.ndarray, buckets: np.ndarray, a: int, b: int) -> Any:
    """Remove the link of two clusters from the table, and return it if there is one."""
    bucket = _bucket(buckets, a, b)
    before: Any = _NONE
    link = np.intp(buckets[bucket])
    while link != _NONE:
        x, y = links[link, 0], links[link, 1]
        if (x == a and y == b) or (x == b and y == a):
            if before == _NONE:
                buckets[bucket] = links[link, _IN_BUCKET]
            else:
                links[before, _IN_BUCKET] = links[link, _IN_BUCKET]
            break
        before, link = link, links[link, _IN_BUCKET]
    return link


@step
def _enlist(links: np.ndarray, lists: np.ndarray, link: int, side: int, cluster: int) -> None:
    links[link, side], links[link, _NEXT + side] = cluster, lists[cluster, _FIRST]
    lists[cluster, _FIRST] = 2 * link + side


@kernel
def prepare(links: np.ndarray, lists: np.ndarray, buckets: np.ndarray) -> None:
    """``links`` holds the edges' rows, and ``buckets`` is empty."""
    for cluster in range(len(lists)):
        lists[cluster, _FIRST], lists[cluster, _COUNT] = _NONE, 0
    for link in range(len(links)):
        for side in range(2):
            _enlist(links, lists, link, side, np.intp(links[link, side]))
            lists[links[link, side], _COUNT] += 1
        _file(links, buckets, link)


@kernel
def run(
    table: Any,
    lengths: np.ndarray,
    costs: np.ndarray,
    sizes: np.ndarray,
    method: int,
    heap: np.ndarray,
    progress: np.ndarray,
    stop: int,
    out: Any,
) -> int:
    """Go on until ``stop`` merges are made, or no link is left. Return how many are."""
    links, lists, buckets = table
    n_merged, n_read, n_heaped = progress[_MERGED], progress[_READ], progress[_HEAPED]
    while n_merged < stop and (n_heaped or n_read < len(lengths)):
        cost, link = lengths[n_read] if n_read < len(lengths) else np.inf, n_read
        if n_heaped and (heap[0, 0] < cost or (heap[0, 0] == cost and heap[0, 1] < link)):
            cost, link = heap[0, 0], int(heap[0, 1])
            n_heaped = pop(heap, n_heaped)
        else:
            n_read += 1
        if cost != costs[link, _QUEUED]:
            continue
        if cost < costs[link, _COST]:
            costs[link, _QUEUED] = costs[link, _COST]
            n_heaped = push(heap, n_heaped, (costs[link, _COST], float(link), 0.0, 0.0))
            continue
        a, b = np.intp(links[link, 0]), np.intp(links[link, 1])
        out[0][n_merged], out[1][n_merged], out[2][n_merged] = a, b, cost
        n_merged += 1
        if lists[a, _COUNT] < lists[b, _COUNT]:
            a, b = b, a
        costs[link, _QUEUED] = np.nan
        _take_out(links, buckets, a, b)
        links[link, 0] = _NONE
        u, v = (sizes[a], sizes[b]) if method == _AVERAGE else (1.0, 1.0)
        sizes[a] += sizes[b]
        lists[a, _COUNT] += lists[b, _COUNT] - 2
        entry = lists[b, _FIRST]
        while entry != _NONE:
            link, side = entry >> 1, entry & 1
            entry = links[link, _NEXT + side]
            if links[link, 0] == _NONE:
                continue
            other = np.intp(links[link, 1 - side])
            _take_out(links, buckets, b, other)
            twin, kept = _take_out(links, buckets, a, other), link
            if twin != _NONE:
                x, y = costs[twin, _COST], costs[link, _COST]
                cost = max(x, y)
                if method != _COMPLETE:
                    cost = min(cost, max((u * x + v * y) / (u + v), min(x, y)))
                kept, lost = min(link, twin), max(link, twin)
                costs[kept, _COST], costs[lost, _QUEUED], links[lost, 0] = cost, np.nan, _NONE
                if cost < costs[kept, _QUEUED]:
                    costs[kept, _QUEUED] = cost
                    n_heaped = push(heap, n_heaped, (cost, float(kept), 0.0, 0.0))
                lists[a, _COUNT] -= 1
                lists[other, _COUNT] -= 1
            if kept == link:
                _enlist(links, lists, link, side, a)
            _file(links, buckets, kept)
    progress[_MERGED], progress[_READ], progress[_HEAPED] = n_merged, n_read, n_heaped
    return int(n_merged)
