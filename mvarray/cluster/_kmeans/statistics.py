"""Sums over clusters, of the nearest centres or of given labels (b, n)."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.gaps import GappedGeometry
from mvarray.cluster._kmeans.geometry import Geometry, search_state
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import (
    Array,
    cast,
    full,
    index_dtype,
    item_bytes,
    join,
    namespace,
    on_accelerator,
    widest_float,
)
from mvarray_backends.portable.byte_centers import own_center_squares
from mvarray_backends.portable.byte_products import spares_float64
from mvarray_backends.portable.clusters import weighted_sum
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.runs import long_product
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import read_rows, tiles

_LONGEST_SUM = 2**12  # of float32 terms


@stored_as("k-means summary")
class Summary(NamedTuple):
    """Sufficient statistics, in the widest float type. Those of two blocks merge by addition."""

    sums: Array  # (b, k, p): weight × (row − centre) over each cluster, or ``ObservedSums``
    totals: Array  # (b, k): each cluster's weight
    inertia: Array  # (b,)
    changes: Array  # (b,): 0 if no row has changed its label since the last pass


class Spread(NamedTuple):
    """Of the columns, in working units. Both are (b, p)."""

    means: Array
    variances: Array


def summarize(
    block: Block, geometry: Geometry, centers: Array, *, remember: bool = True
) -> Summary:
    """With ``remember``, the next call on this block can skip work and report changed labels."""
    return Summary(*geometry.statistics(block, centers, search_state(block) if remember else None))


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
        return geometry.sums(block, own, origins)

    return rows.reduce(summarize)


def partition_means(rows: Rows, geometry: Geometry, labels: Array | None, n_clusters: int) -> Array:
    """Each cluster's mean (b, k, p). An empty cluster gets the first row."""
    first = geometry.points(rows.take(np.zeros((rows.n_problems, 1), int)))
    means = namespace(first).broadcast_to(first, (rows.n_problems, n_clusters, rows.n_columns))
    for _ in range(2):  # the second pass sums small offsets, which round less
        means = geometry.means(means, *partition_sums(rows, geometry, labels, means))
    return means


def column_spread(rows: Rows, geometry: Geometry) -> Spread | None:
    """None for rows whose total variance costs less than that of each column."""
    if isinstance(geometry, GappedGeometry) and geometry.deviations is not None:
        return Spread(
            geometry.filler[:, 0, :], cast(geometry.deviations, widest_float(rows.like)) ** 2
        )
    if geometry.spherical or geometry.has_gaps:
        return None
    first = rows.take(np.zeros((rows.n_problems, 1), int))
    if isinstance(first.values, SparseValues) or spares_float64(first.values):
        return None
    means = geometry.points(first)
    for _ in range(1 if first.weights is None else 2):  # a row without weight may lie anywhere
        origins, (sums, total) = means, partition_sums(rows, geometry, None, means)
        means = geometry.means(origins, sums, total)
    xp, squares = namespace(means), rows.reduce(partial(_column_squares, geometry, means))
    total = xp.where(total > 0, total, 1.0)
    rounding = (cast(origins, sums.dtype) - means)[:, 0, :] + sums[:, 0, :] / total
    variances = squares / total - rounding * rounding
    return Spread(means[:, 0, :], xp.where(variances > 0, variances, 0.0))


def _column_squares(geometry: Geometry, means: Array, block: Block) -> Array:
    X, weights, row_scale, wide = (
        block.values,
        block.weights,
        geometry.row_scale(block),
        widest_float(means),
    )
    xp, (n_problems, n_rows, n_columns), heaviest = namespace(means), X.shape, 1
    if weights is not None:  # as shares, so that no product overflows
        top = xp.max(weights, axis=1, keepdims=True)
        weights, heaviest = weights / xp.where(top > 0, top, 1.0), cast(top, wide)
    most, total = None if on_accelerator(X) else _LONGEST_SUM, 0
    for span in tiles(n_rows, 8 * n_problems * n_columns * item_bytes(means), X, most=most):
        terms = read_rows(X, span, row_scale) - means
        terms *= terms
        shares = full(terms.shape[:2], 1, terms) if weights is None else weights[:, span]
        total = total + cast(long_product(shares[..., None], terms, _LONGEST_SUM)[:, 0, :], wide)
    return total * heaviest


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
