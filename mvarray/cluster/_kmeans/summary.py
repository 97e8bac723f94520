"""Assign rows to centres, and reduce them to what the next centres need."""

from typing import NamedTuple

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows import Block, Rows
from mvarray_backends.arrays import Array, cast, full, namespace, widest_float
from mvarray_backends.portable.segments import segment_sums


class Summary(NamedTuple):
    """Sufficient statistics, in the widest float type. Those of two blocks merge by addition."""

    sums: Array  # (b, k, p): weight × (row − centre) over each cluster
    totals: Array  # (b, k): each cluster's weight
    inertia: Array  # (b,)
    changes: Array  # (b,): 0 if no row has changed its label since the last pass


class Fit(NamedTuple):
    """One run, in the geometry's units."""

    centers: Array  # (b, k, p)
    totals: Array  # (b, k)
    history: Array  # (b, iterations): the inertia after each, the last repeated once it stops
    n_iter: Array  # (b,)
    converged: Array  # (b,)


def summarize(block: Block, geometry: Geometry, centers: Array, *, again: bool = True) -> Summary:
    xp = namespace(centers)
    weights = geometry.weights(block)
    labels, squares = geometry.nearest(block, centers, again=again)
    sums, totals = segment_sums(
        block.values, labels, centers, weights=weights, row_scale=geometry.row_scale(block)
    )
    previous, block.memo["labels"] = block.memo.get("labels"), labels
    if previous is None:
        changes = full((centers.shape[0],), 1, totals)
    else:
        changed = labels != previous if weights is None else (labels != previous) & (weights > 0)
        changes = cast(xp.any(changed, axis=1), totals.dtype)
    return Summary(sums, totals, weighted_sum(squares, weights), changes)


def inertia_and_weight(rows: Rows, geometry: Geometry, centers: Array) -> tuple[Array, Array]:
    """The inertia (b,) of all rows around their nearest ``centers``, and their total weight."""

    def totals(block: Block) -> tuple[Array, Array]:
        _, squares = geometry.nearest(block, centers)
        weights, ones = geometry.weights(block), namespace(squares).ones_like(squares)
        return weighted_sum(squares, weights), weighted_sum(ones, weights)

    return rows.reduce(totals)


def weighted_sum(squares: Array, weights: Array | None) -> Array:
    """The sum (b,) over rows, in the widest float type."""
    wide = widest_float(squares)
    terms = squares if weights is None else cast(squares, wide) * cast(weights, wide)
    return namespace(squares).sum(terms, axis=1, dtype=wide)


def cluster_means(origins: Array, sums: Array, totals: Array) -> Array:
    """The means (b, k, p) from sums around ``origins``. An empty cluster stays at its origin."""
    xp = namespace(origins)
    offsets = sums / xp.where(totals > 0, totals, 1.0)[..., None]
    return cast(cast(origins, sums.dtype) + offsets, origins.dtype)
