"""Centres and inertia for given labels (b, n)."""

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.summary import cluster_means, inertia_and_weight
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import (
    Array,
    full,
    index_dtype,
    item_bytes,
    join,
    namespace,
    widest_float,
)
from mvarray_backends.portable.clusters import weighted_sum
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.tiles import read_rows, tiles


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
        row_bytes = 3 * rows.n_problems * rows.n_columns * item_bytes(centers)
        for span in tiles(own.shape[1], row_bytes, centers):
            gaps = read_rows(block.values, span, row_scale) - take_rows(centers, own[:, span])
            squares.append(xp.vecdot(gaps, gaps))
        return weighted_sum(join(squares, axis=1), geometry.weights(block))

    return rows.reduce(summarize)


def shift_tolerance(rows: Rows, geometry: Geometry, tol: float) -> Array:
    """scikit-learn's meaning of ``tol``: that share of the mean variance of the columns (b,)."""
    if tol == 0:
        return full((rows.n_problems,), 0, rows.like, widest_float(rows.like))
    inertia, total = inertia_and_weight(rows, geometry, partition_means(rows, geometry, None, 1))
    return tol * inertia / (rows.n_columns * namespace(total).where(total > 0, total, 1.0))
