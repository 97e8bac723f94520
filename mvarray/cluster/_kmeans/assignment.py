"""What fitted centres say about rows: labels, distances and inertia."""

from collections.abc import Iterator
from functools import partial

import array_api_extra as xpx
import numpy as np

from mvarray._types import Out
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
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
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.indexing import take_rows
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
    ) -> None:
        """``centers`` (b, k, p) are used as ``dtype``, by default the wider of theirs and X's.

        ``largest`` is their largest magnitude (b,), if the host knows it already.
        """
        if dtype is None:
            dtype = namespace(centers).result_type(compute_dtype(centers), rows.like.dtype)
        centers = cast(centers, dtype)
        self.rows, self.geometry = rows, Geometry.of(rows, metric, centers, largest)
        self.centers = self.geometry.to_working_units(centers)

    def labels(self, out: Out | None = None) -> Array:
        geometry, centers = self.geometry, self.centers

        def labels(block: Block) -> Array:
            return join([geometry.nearest(part, centers)[0] for part in _parts(block, centers)], 1)

        return self.rows.collect(labels, out)

    def distances(self, out: Out | None = None) -> Array:
        return self.rows.collect(
            partial(_distances, geometry=self.geometry, centers=self.centers), out
        )

    def distances_to(self, labels: np.ndarray) -> Array:
        """Each row's distance (..., n) to the centre that the host ``labels`` (b, n) give it."""
        geometry, centers, xp = self.geometry, self.centers, namespace(self.centers)

        def squares(block: Block) -> Iterator[Array]:
            own = labels[:, block.span]
            if geometry.keeps_bytes(block, centers):
                row_scale = geometry.row_scale(block)
                yield own_center_squares(block.values, centers, from_host(own, centers), row_scale)
                return
            for part in _parts(block, centers, 4 * centers.shape[2] * item_bytes(centers)):
                chosen = take_rows(centers, from_host(own[:, part.span], centers))
                yield xp.sum((geometry.points(part) - chosen) ** 2, axis=2)

        def distances(block: Block) -> Array:
            return geometry.to_data_units(xp.sqrt(join(list(squares(block)), 1)))

        return self.rows.collect(distances)

    def inertia(self) -> Array:
        """(b,), in the data's units."""
        geometry, centers = self.geometry, self.centers

        def inertia(block: Block) -> Array:
            return sum(
                weighted_sum(geometry.nearest(part, centers)[1], geometry.weights(part))
                for part in _parts(block, centers)
            )

        return geometry.reported_inertia(self.rows.reduce(inertia), self.rows.like)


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
    if is_ready and not geometry.spherical and not geometry.is_scaled:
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
        yield part.span, squared_distances(geometry.read(part), centers)
