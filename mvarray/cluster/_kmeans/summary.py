"""Assign rows to centres, and reduce them to what the next centres need."""

from typing import NamedTuple

from mvarray.cluster._kmeans.geometry import Geometry, search_state
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, cast, namespace
from mvarray_backends.portable.clusters import cluster_statistics, weighted_sum


@stored_as("k-means summary")
class Summary(NamedTuple):
    """Sufficient statistics, in the widest float type. Those of two blocks merge by addition."""

    sums: Array  # (b, k, p): weight × (row − centre) over each cluster
    totals: Array  # (b, k): each cluster's weight
    inertia: Array  # (b,)
    changes: Array  # (b,): 0 if no row has changed its label since the last pass


@stored_as("k-means fit")
class Fit(NamedTuple):
    """One run, in the geometry's units."""

    centers: Array  # (b, k, p)
    totals: Array  # (b, k)
    history: Array  # (b, iterations): the inertia after each, the last repeated once it stops
    n_iter: Array  # (b,)
    converged: Array  # (b,)


def summarize(block: Block, geometry: Geometry, centers: Array, *, again: bool = True) -> Summary:
    """With ``again``, the next call on this block can skip work and report changed labels."""
    statistics = cluster_statistics(
        block.values,
        centers,
        weights=geometry.weights(block),
        row_scale=geometry.row_scale(block),
        state=search_state(block) if again else None,
    )
    return Summary(*statistics)


def inertia_and_weight(rows: Rows, geometry: Geometry, centers: Array) -> tuple[Array, Array]:
    """The inertia (b,) of all rows around their nearest ``centers``, and their total weight."""

    def totals(block: Block) -> tuple[Array, Array]:
        _, squares = geometry.nearest(block, centers)
        weights, ones = geometry.weights(block), namespace(squares).ones_like(squares)
        return weighted_sum(squares, weights), weighted_sum(ones, weights)

    return rows.reduce(totals)


def cluster_means(origins: Array, sums: Array, totals: Array) -> Array:
    """The means (b, k, p) from sums around ``origins``. An empty cluster stays at its origin."""
    xp = namespace(origins)
    offsets = sums / xp.where(totals > 0, totals, 1.0)[..., None]
    return cast(cast(origins, sums.dtype) + offsets, origins.dtype)
