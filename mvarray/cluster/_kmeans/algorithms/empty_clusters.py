"""Give each empty cluster one of the rows that lie farthest from their centres."""

from collections.abc import Callable

import numpy as np

from mvarray.cluster._kmeans.gaps import ObservedSums
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.statistics import Summary
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import Ranking, row_uniforms, top_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, cast, epsilon, from_host, full, namespace, to_host
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.segments import segment_sums

_LEAST_POOL = 2**10


def _rounding_floor(geometry: Geometry, centers: Array) -> float:
    """The squared distance up to which a row is at its centre. Normalising rounds, means do not."""
    return (8 * epsilon(centers)) ** 2 if geometry.spherical else 0.0


def needs_refill(geometry: Geometry, centers: Array, summary: Summary) -> Array:
    """Whether each problem (b,) has an empty cluster, and a row away from its centre to fill it."""
    xp, totals, excess = namespace(centers), summary.totals, summary.inertia
    if isinstance(totals, np.ndarray) and np.count_nonzero(totals) == totals.size:
        return np.zeros(len(totals), bool)  # the usual case, in a tenth of the time
    if floor := _rounding_floor(geometry, centers):
        excess = excess - floor * xp.sum(totals, axis=1)
    return ~xp.all(totals, axis=1) & (excess > 0)


def refill_empty_clusters(
    rows: Rows, geometry: Geometry, centers: Array, summary: Summary
) -> Summary:
    """``summary`` with the farthest rows moved from their clusters to the empty ones."""
    xp = namespace(centers)
    empty = to_host(summary.totals == 0)

    def distance(block: Block) -> np.ndarray:
        _, squares = geometry.nearest(block, centers, remember=True)
        weights = geometry.weights(block)
        return to_host(squares if weights is None else xp.where(weights > 0, squares, 0.0))

    farthest = _farthest_distinct(rows, geometry, centers, distance, empty.sum(axis=1))
    count = farthest.indices.shape[1]
    receivers = np.argsort(~empty, axis=1, kind="stable")[:, :count]
    moves = np.take_along_axis(empty, receivers, axis=1)
    moves &= farthest.scores > _rounding_floor(geometry, centers)

    block = rows.take(farthest.indices)
    points = geometry.completed(block, centers)
    slot_of_receiver = np.zeros(empty.shape, int)
    np.put_along_axis(slot_of_receiver, receivers, np.arange(count), axis=1)
    receives = np.zeros(empty.shape, bool)
    np.put_along_axis(receives, receivers, moves, axis=1)
    arrivals, wide = take_rows(points, from_host(slot_of_receiver, centers)), summary.totals.dtype
    offsets = cast(arrivals, wide) - cast(centers, wide)
    refilled = from_host(receives, centers)[..., None]
    if geometry.has_gaps:  # the donors keep the rows for one more step, which raises no cost
        sums, counts = summary.sums
        return summary._replace(
            sums=ObservedSums(xp.where(refilled, offsets, sums), xp.where(refilled, 1.0, counts))
        )

    weights = geometry.weights(block)
    shares = cast(from_host(moves, centers), centers.dtype) * (1 if weights is None else weights)
    donors, _ = geometry.nearest(block, centers)
    lost_sums, lost_totals = segment_sums(points, donors, centers, weights=shares)
    sums, totals = summary.sums - lost_sums, summary.totals - lost_totals
    # A donor that gave its only rows stays where it is, and is refilled in its turn.
    drained = totals <= 16 * epsilon(centers) * summary.totals
    return summary._replace(
        sums=xp.where(refilled, offsets, xp.where(drained[..., None], 0.0, sums)),
        totals=xp.where(drained, full((), 1, totals), totals),
    )


def _farthest_distinct(
    rows: Rows,
    geometry: Geometry,
    centers: Array,
    distance: Callable[[Block], np.ndarray],
    needed: np.ndarray,
) -> Ranking:
    """``needed`` (b,) far rows. Copies of one row could fill only one cluster in each step.

    So where the farthest rows repeat, the distinct ones of a pool drawn by distance serve.
    """
    farthest = top_rows(rows, distance, int(needed.max()))
    scores, indices = farthest
    if not ((scores[:, 1:] == scores[:, :-1]) & (scores[:, 1:] > 0)).any():
        return farthest
    points = to_host(geometry.completed(rows.take(indices), centers))
    repeating = [b for b, m in enumerate(needed) if len(_firsts(points[b, :m])) < m]
    if not repeating:
        return farthest
    size = min(
        _LEAST_POOL + 4 * centers.shape[1], settings.working_bytes() // (32 * rows.n_columns)
    )
    drawn = top_rows(rows, lambda block: distance(block) / row_uniforms(block, 0), max(1, size))
    pool = np.sort(np.hstack([indices[:, :1], drawn.indices]), axis=1)
    block = rows.take(pool)
    squares, points = distance(block), to_host(geometry.completed(block, centers))
    for b in repeating:
        distinct = _firsts(points[b])
        chosen = distinct[np.argsort(-squares[b, distinct], kind="stable")][: scores.shape[1]]
        scores[b] = 0
        scores[b, : len(chosen)], indices[b, : len(chosen)] = squares[b, chosen], pool[b, chosen]
    return farthest


def _firsts(points: np.ndarray) -> np.ndarray:
    """The index of the first copy of each of the rows (m, p), in order."""
    firsts: dict[bytes, int] = {}
    for index, row in enumerate(points):
        firsts.setdefault(row.tobytes(), index)
    return np.fromiter(firsts.values(), int)
