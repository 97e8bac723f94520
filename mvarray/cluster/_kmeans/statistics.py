"""Sums over clusters, of the nearest centres or of given labels (b, n)."""

from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry, search_state
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import (
    Array,
    full,
    index_dtype,
    item_bytes,
    join,
    namespace,
)
from mvarray_backends.portable.byte_centers import own_center_squares
from mvarray_backends.portable.clusters import cluster_statistics, weighted_sum
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.segments import cluster_means, segment_sums
from mvarray_backends.tiles import read_rows, tiles


@stored_as("k-means summary")
class Summary(NamedTuple):
    """Sufficient statistics, in the widest float type. Those of two blocks merge by addition."""

    sums: Array  # (b, k, p): weight × (row − centre) over each cluster
    totals: Array  # (b, k): each cluster's weight
    inertia: Array  # (b,)
    changes: Array  # (b,): 0 if no row has changed its label since the last pass


def summarize(
    block: Block, geometry: Geometry, centers: Array, *, remember: bool = True
) -> Summary:
    """With ``remember``, the next call on this block can skip work and report changed labels."""
    statistics = cluster_statistics(
        block.values,
        centers,
        weights=geometry.weights(block),
        row_scale=geometry.row_scale(block),
        state=search_state(block) if remember else None,
    )
    return Summary(*statistics)


def inertia_and_weight(rows: Rows, geometry: Geometry, centers: Array) -> tuple[Array, Array]:
    """The inertia (b,) of all rows around their nearest ``centers``, and their total weight."""

    def totals(block: Block) -> tuple[Array, Array]:
        _, squares = geometry.nearest(block, centers)
        weights, ones = geometry.weights(block), namespace(squares).ones_like(squares)
        return weighted_sum(squares, weights), weighted_sum(ones, weights)

    return rows.reduce(totals)


def partition_sums(
    rows: Rows, geometry: Geometry, labels: Array | None, origins: Array
) -> tuple[Array, Array]:
    """Each cluster's sums around ``origins``, and its weight. No labels mean one cluster."""

    def summarize(block: Block) -> tuple[Array, Array]:
        if labels is None:
            own = full(block.values.shape[:2], 0, origins, index_dtype(origins))
        else:
            own = labels[:, block.span]
        weights, row_scale = geometry.weights(block), geometry.row_scale(block)
        return segment_sums(block.values, own, origins, weights=weights, row_scale=row_scale)

    return rows.reduce(summarize)


def partition_means(rows: Rows, geometry: Geometry, labels: Array | None, n_clusters: int) -> Array:
    """Each cluster's mean (b, k, p). An empty cluster gets the first row."""
    first = geometry.points(rows.take(np.zeros((rows.n_problems, 1), int)))
    means = namespace(first).broadcast_to(first, (rows.n_problems, n_clusters, rows.n_columns))
    for _ in range(2):  # the second pass sums small offsets, which round less
        means = cluster_means(means, *partition_sums(rows, geometry, labels, means))
    return means


def partition_inertia(rows: Rows, geometry: Geometry, labels: Array, centers: Array) -> Array:
    xp = namespace(centers)

    def summarize(block: Block) -> Array:
        own, row_scale, squares = labels[:, block.span], geometry.row_scale(block), []
        if geometry.keeps_bytes(block, centers):
            squares.append(own_center_squares(block.values, centers, own, row_scale))
        else:
            row_bytes = 3 * rows.n_problems * rows.n_columns * item_bytes(centers)
            for span in tiles(own.shape[1], row_bytes, centers):
                gaps = read_rows(block.values, span, row_scale) - take_rows(centers, own[:, span])
                squares.append(xp.vecdot(gaps, gaps))
        return weighted_sum(join(squares, axis=1), geometry.weights(block))

    return rows.reduce(summarize)
