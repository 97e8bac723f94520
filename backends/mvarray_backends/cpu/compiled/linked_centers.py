"""``merge_by_centers``, with shortlists for the clusters that swallow their neighbours one by one.

Each row has a stretch of ``neighbors``, and a cluster has a chain of those. They name any row of a
neighbour, until a search of the cluster rewrites them.

Every cost of a cluster changes when it grows, so a *hub* with d neighbours would take d² steps to
swallow them. It keeps a shortlist instead, of about √d near ones, all that are hubs, and all that
have changed since. The others were at least ``reach`` from its ``anchor``, at costs of at least
``floor``. Once it has drifted a share s of that reach, they still cost (1 − s)² of the floor.
"""

import math
from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.heap import pop, push
from mvarray_backends.cpu.compiled.jit import kernel, step

_WARD, _MEDIAN = 0, 2
# Of a row. ``_STREAK`` counts whole searches since the last merge with a cluster of like degree.
_PARENT, _BIRTH, _SEEN, _HUB, _START, _STOP, _NEXT, _LAST, _DEGREE, _STREAK = range(10)
ROW_FIELDS = 10
_FROM, _TO, _LIMIT = range(3)  # of a hub's shortlist in the pool
_FLOOR, _REACH = range(2)
_MERGED, _STARTED, _HEAPED, _STAMP, _N_HUBS, _POOLED = range(6)
_NONE = -1
LEAST_HUB_DEGREE, _LEAST_STREAK, _LIKE_DEGREE, _SAMPLES = 128, 4, 8, 4
_MARGIN = 1e-9  # far above the rounding of a distance


@kernel
def prepare(lower: np.ndarray, higher: np.ndarray, rows: np.ndarray, neighbors: np.ndarray) -> None:
    """``rows`` (n + 1, .) is zero. Its last says where the stretches end."""
    for edge in range(len(lower)):
        rows[lower[edge], _DEGREE] += 1
        rows[higher[edge], _DEGREE] += 1
    start = 0
    for row in range(len(rows)):
        rows[row, _PARENT] = rows[row, _LAST] = row
        rows[row, _HUB] = rows[row, _NEXT] = _NONE
        rows[row, _START] = rows[row, _STOP] = start
        rows[row, _BIRTH] = -1 - row
        start += rows[row, _DEGREE]
    for edge in range(len(lower)):
        a, b = lower[edge], higher[edge]
        neighbors[rows[a, _STOP]], neighbors[rows[b, _STOP]] = b, a
        rows[a, _STOP] += 1
        rows[b, _STOP] += 1


@step
def _square(first: np.ndarray, a: int, second: np.ndarray, b: int) -> float:
    p, s, t, u, v = first.shape[1], 0.0, 0.0, 0.0, 0.0
    for j in range(0, p - 3, 4):  # four sums that do not wait for each other
        s += (first[a, j] - second[b, j]) ** 2
        t += (first[a, j + 1] - second[b, j + 1]) ** 2
        u += (first[a, j + 2] - second[b, j + 2]) ** 2
        v += (first[a, j + 3] - second[b, j + 3]) ** 2
    for j in range(p & ~3, p):
        s += (first[a, j] - second[b, j]) ** 2
    return (s + t) + (u + v)


@step
def _list_new(
    rows: np.ndarray, names: np.ndarray, span: Any, stamp: int, listed: np.ndarray, count: int
) -> int:
    """Add to ``listed`` the clusters named in a span that do not bear the ``stamp`` yet."""
    for place in range(span[0], span[1]):
        other = names[place]
        while rows[other, _PARENT] != other:
            rows[other, _PARENT] = rows[rows[other, _PARENT], _PARENT]
            other = rows[other, _PARENT]
        if rows[other, _SEEN] != stamp:
            rows[other, _SEEN], listed[count] = stamp, other
            count += 1
    return count


@step
def _list_all(
    rows: np.ndarray, neighbors: np.ndarray, own: int, stamp: int, listed: np.ndarray
) -> Any:
    """List each neighbour of a cluster once, and leave just those in its chain."""
    rows[own, _SEEN], row = stamp, own
    count: Any = np.intp(0)  # a literal would compile its callee twice
    while row != _NONE:
        span = rows[row, _START], rows[row, _STOP]
        row, count = rows[row, _NEXT], _list_new(rows, neighbors, span, stamp, listed, count)
    row, done = own, 0
    while True:
        start = rows[row, _START]
        taken = min(count - done, rows[row + 1, _START] - start)
        for i in range(taken):
            neighbors[start + i] = listed[done + i]
        rows[row, _STOP], done = start + taken, done + taken
        if done == count:
            break
        row = rows[row, _NEXT]
    rows[row, _NEXT], rows[own, _LAST], rows[own, _DEGREE] = _NONE, row, count
    return count


@step
def _shortlist(rows: np.ndarray, spans: np.ndarray, pool: np.ndarray, own: int, other: int) -> None:
    """If ``own`` is a hub, put ``other`` on its shortlist. With no room left, it is none."""
    hub = rows[own, _HUB]
    if hub != _NONE:
        if spans[hub, _TO] == spans[hub, _LIMIT]:
            rows[own, _HUB] = _NONE
        else:
            pool[spans[hub, _TO]] = other
            spans[hub, _TO] += 1


@step
def _unite(clusters: Any, method: int, kept: int, lost: int) -> None:
    centers, sizes, shares = clusters
    large, small = (kept, lost) if sizes[kept] >= sizes[lost] else (lost, kept)
    size = sizes[kept] + sizes[lost]
    fraction = 0.5 if method == _MEDIAN else sizes[small] / size
    for j in range(centers.shape[1]):
        centers[kept, j] = centers[large, j] + fraction * (centers[small, j] - centers[large, j])
    sizes[kept], shares[kept] = size, 0.5 / size if method == _WARD else 0.5


@step
def _join_chains(graph: Any, hubs: Any, kept: int, lost: int, stamp: int) -> None:
    (rows, neighbors, listed), spans, pool = graph, hubs[0], hubs[1]
    large, small = (kept, lost) if rows[kept, _DEGREE] >= rows[lost, _DEGREE] else (lost, kept)
    if rows[large, _HUB] != _NONE:
        for i in range(_list_all(rows, neighbors, small, stamp, listed)):
            _shortlist(rows, spans, pool, large, listed[i])
            _shortlist(rows, spans, pool, listed[i], large)
    is_even = _LIKE_DEGREE * rows[small, _DEGREE] > rows[large, _DEGREE]
    rows[kept, _HUB], rows[kept, _STREAK] = rows[large, _HUB], rows[large, _STREAK] * (not is_even)
    rows[rows[kept, _LAST], _NEXT], rows[kept, _LAST] = lost, rows[lost, _LAST]
    rows[kept, _DEGREE] += rows[lost, _DEGREE]
    rows[lost, _PARENT], rows[lost, _BIRTH] = kept, len(rows)


@step
def _make_hub(
    clusters: Any, graph: Any, hubs: Any, progress: np.ndarray, own: int, count: int
) -> None:
    """For a cluster whose ``count`` neighbours are listed and measured."""
    (centers, _, shares), (rows, _, listed) = clusters, graph
    spans, pool, bounds, anchors, squares = hubs
    # The greatest of a few samples' least values has about 2√count below it.
    stride, near_square, near_cost = int(math.sqrt(count)), 0.0, 0.0
    for sample in range(_SAMPLES):
        square = cost = np.inf
        for i in range(sample * stride // _SAMPLES, count, stride):
            square = min(square, squares[i])
            cost = min(cost, squares[i] / (shares[own] + shares[listed[i]]))
        near_square, near_cost = max(near_square, square), max(near_cost, cost)
    n_near, square, floor = 0, np.inf, np.inf
    for i in range(count):
        other = listed[i]
        cost = squares[i] / (shares[own] + shares[other])
        if squares[i] <= near_square or cost <= near_cost or rows[other, _HUB] != _NONE:
            listed[n_near] = other
            n_near += 1
        else:
            square, floor = min(square, squares[i]), min(floor, cost)
    room = 2 * (n_near + stride)
    if room > count:
        rows[own, _STREAK] = 0
        return
    if progress[_N_HUBS] == len(spans) or progress[_POOLED] + room > len(pool):
        progress[_N_HUBS] = progress[_POOLED] = 0
        for row in range(len(rows)):
            rows[row, _HUB] = _NONE
    hub, start = progress[_N_HUBS], progress[_POOLED]
    progress[_N_HUBS], progress[_POOLED], rows[own, _HUB] = hub + 1, start + room, hub
    spans[hub, _FROM], spans[hub, _TO], spans[hub, _LIMIT] = start, start + n_near, start + room
    bounds[hub, _FLOOR], bounds[hub, _REACH] = floor, math.sqrt(square)
    for i in range(n_near):
        pool[start + i] = listed[i]
    for j in range(centers.shape[1]):
        anchors[hub, j] = centers[own, j]


@step
def _cheapest(clusters: Any, graph: Any, hubs: Any, progress: np.ndarray, own: int) -> Any:
    """The least cost of ``own`` and its partner, among at least the older of its neighbours."""
    (centers, _, shares), (rows, neighbors, listed) = clusters, graph
    spans, pool, bounds, anchors, squares = hubs
    while True:
        progress[_STAMP] += 1
        hub, stamp, becomes_hub = rows[own, _HUB], progress[_STAMP], False
        if hub == _NONE:
            count = _list_all(rows, neighbors, own, stamp, listed)
            rows[own, _STREAK] += 1
            becomes_hub = count >= LEAST_HUB_DEGREE and rows[own, _STREAK] >= _LEAST_STREAK
        else:
            rows[own, _SEEN], start = stamp, spans[hub, _FROM]
            count = _list_new(rows, pool, (start, spans[hub, _TO]), stamp, listed, np.intp(0))
            for i in range(count):
                pool[start + i] = listed[i]
            spans[hub, _TO] = start + count
        latest = len(rows) if becomes_hub else rows[own, _BIRTH]
        is_news = hub == _NONE and latest >= progress[_MERGED]
        least, partner = np.inf, _NONE
        for i in range(count):
            other = listed[i]
            if rows[other, _BIRTH] < latest:
                squares[i] = _square(centers, own, centers, other)
                cost = squares[i] / (shares[own] + shares[other])
                if cost < least or (cost == least and other < partner):
                    least, partner = cost, other
                if is_news:
                    _shortlist(rows, spans, pool, other, own)
        if hub == _NONE:
            if becomes_hub:
                _make_hub(clusters, graph, hubs, progress, own, count)
            return least, partner
        left = 1 - _MARGIN - math.sqrt(_square(centers, own, anchors, hub)) / bounds[hub, _REACH]
        if left > 0 and least < left * left * bounds[hub, _FLOOR]:
            return least, partner
        rows[own, _HUB] = _NONE


@kernel
def run(
    clusters: Any,
    graph: Any,
    hubs: Any,
    method: int,
    heap: np.ndarray,
    progress: np.ndarray,
    stop: int,
    out: Any,
) -> None:
    """Go on until ``stop`` merges are made."""
    rows, n_heaped = graph[0], progress[_HEAPED]
    while progress[_MERGED] < stop:
        n_merged, own = progress[_MERGED], progress[_STARTED]
        if own < len(rows) - 1:
            progress[_STARTED] += 1
        else:
            cost, first, second, mark = heap[0, 0], heap[0, 1], heap[0, 2], heap[0, 3]
            n_heaped = pop(heap, n_heaped)
            # The mark is twice the time of the search, plus 1 if the higher row made it.
            kept, lost, time = int(first), int(second), int(mark) >> 1
            own = lost if int(mark) & 1 else kept
            if rows[own, _BIRTH] > time:
                continue
            if rows[kept + lost - own, _BIRTH] <= time:
                out[0][n_merged], out[1][n_merged], out[2][n_merged] = kept, lost, cost
                progress[_STAMP] += 1
                _unite(clusters, method, kept, lost)
                _join_chains(graph, hubs, kept, lost, progress[_STAMP])
                own, rows[kept, _BIRTH], progress[_MERGED] = kept, n_merged + 1, n_merged + 1
        cost, partner = _cheapest(clusters, graph, hubs, progress, own)
        if partner != _NONE:
            mark = float(2 * progress[_MERGED] + (own > partner))
            entry = cost, float(min(own, partner)), float(max(own, partner)), mark
            n_heaped = push(heap, n_heaped, entry)
    progress[_HEAPED] = n_heaped
