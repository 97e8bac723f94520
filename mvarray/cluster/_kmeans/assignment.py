"""What fitted centres say about rows: labels, distances and inertia."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce

import array_api_extra as xpx
import numpy as np

from mvarray._batches import trailing
from mvarray._types import Out
from mvarray.cluster._kmeans.gaps import GappedGeometry
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._profiles import ClusterSummary, cluster_sizes, measure_clusters
from mvarray.data._rows.block import Block
from mvarray.data._rows.complete import where_complete
from mvarray.data._rows.protocol import Rows, add_summaries
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    from_host,
    full,
    item_bytes,
    join,
    namespace,
)
from mvarray_backends.portable.byte_centers import (
    center_squares,
    center_squares_bytes,
    own_center_squares,
)
from mvarray_backends.portable.clusters import weighted_sum
from mvarray_backends.portable.distances import distance_matrix, root
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import tiles


class Assignment:
    def __init__(
        self,
        rows: Rows,
        centers: Array,
        metric: str,
        dtype: DType | None = None,
        largest: np.ndarray | None = None,
        *,
        standard: Standard | None = None,
        missing: str = "raise",
    ) -> None:
        """``centers`` (b, k, p) are used as ``dtype``, by default the wider of theirs and X's.

        ``largest`` is their largest magnitude (b,), if the host knows it already. Both rows and
        centres are in the data's own units, and with a ``standard`` the results are in its units.
        """
        if dtype is None:
            dtype = namespace(centers).result_type(compute_dtype(centers), rows.like.dtype)
        centers, self._given = cast(centers, dtype), rows
        if standard is not None:
            standard = Standard(*(cast(x, dtype) for x in standard)).suited_to(rows)
            rows, centers, largest = standard.rows(rows), standard.apply(centers), None
        geometry = Geometry.of(rows, metric, centers, largest)
        if missing == "pairwise" and rows.has_gaps:
            geometry = GappedGeometry.over(geometry, central_row(centers))
        self.rows, self.geometry, self.standard = rows, geometry, standard
        self.centers, self._has_gaps = geometry.to_working_units(centers), rows.has_gaps

    def labels(self, out: Out | None = None) -> Array:
        return self.rows.collect(self._labelling(), out)

    def distances(self, out: Out | None = None) -> Array:
        dtype, geometry, centers = self._given.like.dtype, self.geometry, self.centers
        measure = self._where_usable(lambda block: _distances(block, geometry, centers), math.nan)
        return self.rows.collect(lambda block: cast(measure(block), dtype), out)

    def distances_to(self, labels: np.ndarray) -> Array:
        """Each row's distance (..., n) to the centre that the host ``labels`` (b, n) give it."""
        geometry, centers, xp = self.geometry, self.centers, namespace(self.centers)

        def squares(block: Block) -> Iterator[Array]:
            own = np.maximum(labels[:, block.span], 0)
            if geometry.keeps_bytes(block, centers):
                row_scale = geometry.row_scale(block)
                yield own_center_squares(block.values, centers, from_host(own, centers), row_scale)
                return
            for part in _parts(block, centers, 4 * centers.shape[2] * item_bytes(centers)):
                chosen = take_rows(centers, from_host(own[:, part.span], centers))
                yield xp.sum(geometry.residuals(part, chosen) ** 2, axis=2)

        def distances(block: Block) -> Array:
            return geometry.to_data_units(xp.sqrt(join(list(squares(block)), 1)))

        return self.rows.collect(self._where_usable(distances, math.nan))

    def inertia(self) -> Array:
        """(b,), in the data's units."""
        geometry, centers = self.geometry, self.centers
        if self._has_gaps and not geometry.has_gaps:
            squares = self._where_usable(partial(_nearest, geometry, centers, 1), 0.0)

            def inertia(block: Block) -> Array:
                return weighted_sum(squares(block), geometry.weights(block))

            return self._reported(self.rows.reduce(inertia))
        return self._reported(self.rows.reduce(lambda block: _tally(geometry, centers, block)[1]))

    def outcome(self) -> tuple[Array, Array, Array]:
        """For the rows of a fit: ``labels``, ``inertia``, and the clusters' sizes (b, k)."""
        tally, sums = partial(_tally, self.geometry, self.centers, count=True), []

        def labelling(block: Block) -> Array:
            labels, inertia, sizes = tally(block)
            sums.append((inertia, sizes))
            return marked(labels, -1, block) if self._has_gaps else labels

        if self.rows.is_distributed:
            labels, sums = self.labels(), [self.rows.reduce(lambda block: tally(block)[1:])]
        else:  # one search serves all three
            labels = self.rows.collect(labelling)
        inertia, sizes = reduce(add_summaries, sums)
        return labels, self._reported(inertia), sizes

    def summary(self) -> ClusterSummary:
        standard, labelling = self.standard, self._labelling()

        def of_standardized(block: Block) -> Array:
            assert standard is not None
            tiles = (
                [block]
                if isinstance(block.values, SparseValues)
                else block.tiles(32 * block.values.shape[2])
            )
            return join([labelling(Block(standard.apply(tile.values))) for tile in tiles], axis=1)

        chosen = labelling if standard is None else of_standardized
        return measure_clusters(self._given, chosen, self.centers.shape[1])

    def _where_usable(
        self, compute: Callable[[Block], Array], fill: float
    ) -> Callable[[Block], Array]:
        """``compute``, with ``fill`` as the result of each row that the model cannot place."""
        if not self._has_gaps:
            return compute
        if self.geometry.has_gaps:
            return partial(_where_observed, compute, fill)
        return partial(where_complete, compute, fill)

    def _labelling(self) -> Callable[[Block], Array]:
        return self._where_usable(partial(_nearest, self.geometry, self.centers, 0), -1)

    def _reported(self, inertia: Array) -> Array:
        return self.geometry.reported_inertia(inertia, self._given.like)


def _nearest(geometry: Geometry, centers: Array, which: int, block: Block) -> Array:
    """The labels (0) or the squared distances (1)."""
    return join([geometry.nearest(part, centers)[which] for part in _parts(block, centers)], 1)


def _tally(
    geometry: Geometry, centers: Array, block: Block, *, count: bool = False
) -> tuple[Array, Array, Array]:
    """The labels, the inertia and, with ``count``, the clusters' sizes."""
    labels, inertia, sizes = [], 0, 0
    for part in _parts(block, centers):
        (own, squares), weights = geometry.nearest(part, centers), geometry.weights(part)
        labels.append(own)
        inertia += weighted_sum(squares, weights)
        sizes += cluster_sizes(own, centers.shape[1], weights) if count else 0
    return join(labels, axis=1), inertia, sizes


def _where_observed(compute: Callable[[Block], Array], fill: float, block: Block) -> Array:
    return marked(compute(block), fill, block)


def marked(result: Array, fill: float, block: Block) -> Array:
    """``result`` (b, n, ...) with ``fill`` for the rows that have nothing observed."""
    has_value = trailing(observed_counts(block.values) > 0, result)
    return namespace(result).where(has_value, result, fill)


def _parts(block: Block, centers: Array, row_bytes: int = 0) -> Iterator[Block]:
    """The block in the centres' type: whole, unless it must be widened or has temporaries."""
    if not row_bytes and compute_dtype(block.values) == centers.dtype:
        yield block
        return
    if isinstance(block.values, SparseValues):  # each tile would go through all the centres
        yield Block(cast(block.values, centers.dtype), block.weights)
        return
    for tile in block.tiles(row_bytes + 16 * centers.shape[2]):
        weights = None if tile.weights is None else cast(tile.weights, centers.dtype)
        yield Block(cast(tile.values, centers.dtype), weights, tile.start - block.start)


def _distances(block: Block, geometry: Geometry, centers: Array) -> Array:
    X = block.values
    is_ready = X.dtype == centers.dtype and not isinstance(X, SparseValues)
    if is_ready and not (geometry.spherical or geometry.is_scaled or geometry.has_gaps):
        return distance_matrix(X, centers, "euclidean")
    result = full((*X.shape[:2], centers.shape[1]), 0, X)
    for span, squares in _squares(block, geometry, centers):
        distances = cast(geometry.to_data_units(root(squares)), result.dtype)
        result = xpx.at(result)[:, span, :].set(distances)
    return result


def _squares(block: Block, geometry: Geometry, centers: Array) -> Iterator[tuple[slice, Array]]:
    """Tiles of the squared distances (b, n, k), and the rows that each is of."""
    X = block.values
    if geometry.keeps_bytes(block, centers):
        for span in tiles(X.shape[1], X.shape[0] * center_squares_bytes(centers), X):
            part = block.part(span)
            yield span, center_squares(part.values, centers, geometry.row_scale(part))
        return
    for part in _parts(block, centers, 4 * centers.shape[1] * item_bytes(centers)):
        yield part.span, geometry.squares(part, centers)
