"""Labels that meet the bounds, from any labels. It needs no lists, so it cannot fail."""

from collections.abc import Iterator

import numpy as np

from mvarray.cluster._kmeans.algorithms.bounded.sizes import Sizes
from mvarray_backends.arrays import Array, from_host, item_bytes, to_host
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.tiles import tiles


def force_sizes(
    labels: np.ndarray, attachment: np.ndarray, centers: Array, sizes: Sizes
) -> np.ndarray:
    """Move rows between near clusters, those of least ``attachment`` (n,) first."""
    counts = np.bincount(labels, minlength=centers.shape[1])
    order, labels = np.lexsort((attachment, labels)), labels.copy()
    next_to_leave = np.cumsum(counts) - counts

    def move(giver: int, taker: int, count: int) -> None:
        labels[order[next_to_leave[giver] :][:count]] = taker
        next_to_leave[giver] += count
        counts[giver] -= count
        counts[taker] += count

    for kept in (sizes.most, sizes.least):
        for taker, giver, count in _pair_up(sizes.least - counts, counts - kept, centers):
            move(giver, taker, count)
    for giver, taker, count in _pair_up(counts - sizes.most, sizes.most - counts, centers):
        move(giver, taker, count)
    return labels


def _pair_up(
    needs: np.ndarray, offers: np.ndarray, centers: Array
) -> Iterator[tuple[int, int, int]]:
    """Each cluster in need, with the nearest that still have an offer, and how much they settle."""
    needy = np.flatnonzero(needs > 0)
    for span in tiles(len(needy), 4 * len(needs) * item_bytes(centers), centers):
        own = take_rows(centers, from_host(needy[None, span], centers))
        distances = to_host(squared_distances(own, centers))[0]
        for cluster, squares in zip(needy[span], distances, strict=True):
            need = needs[cluster]
            while need and len(partners := np.flatnonzero(offers > 0)):
                partner = partners[squares[partners].argmin()]
                count = min(need, offers[partner])
                need, offers[partner] = need - count, offers[partner] - count
                yield cluster, partner, count
