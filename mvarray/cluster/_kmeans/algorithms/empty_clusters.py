"""Give each empty cluster one of the rows that lie farthest from their centres."""

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.statistics import Summary
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import top_rows
from mvarray_backends.arrays import Array, cast, epsilon, from_host, full, namespace, to_host
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.segments import segment_sums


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

    farthest = top_rows(rows, distance, int(empty.sum(axis=1).max()))
    count = farthest.indices.shape[1]
    receivers = np.argsort(~empty, axis=1, kind="stable")[:, :count]
    moves = np.take_along_axis(empty, receivers, axis=1)
    moves &= farthest.scores > _rounding_floor(geometry, centers)

    block = rows.take(farthest.indices)
    points, weights = geometry.points(block), geometry.weights(block)
    shares = cast(from_host(moves, centers), centers.dtype) * (1 if weights is None else weights)
    donors, _ = geometry.nearest(block, centers)
    lost_sums, lost_totals = segment_sums(points, donors, centers, weights=shares)
    sums, totals = summary.sums - lost_sums, summary.totals - lost_totals
    # A donor that gave its only rows stays where it is, and is refilled in its turn.
    drained = totals <= 16 * epsilon(centers) * summary.totals
    sums = xp.where(drained[..., None], 0.0, sums)

    slot_of_receiver = np.zeros(empty.shape, int)
    np.put_along_axis(slot_of_receiver, receivers, np.arange(count), axis=1)
    receives = np.zeros(empty.shape, bool)
    np.put_along_axis(receives, receivers, moves, axis=1)
    arrivals = take_rows(points, from_host(slot_of_receiver, centers))
    offsets = cast(arrivals, sums.dtype) - cast(centers, sums.dtype)
    refilled = from_host(receives, centers)
    return summary._replace(
        sums=xp.where(refilled[..., None], offsets, sums),
        totals=xp.where(drained, full((), 1, totals), totals),
    )
