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
from mvarray_backends.portable.clusters import weighted_sum
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.indexing import take_rows


class Assignment:
    def __init__(self, rows: Rows, centers: Array, metric: str, dtype: DType | None = None) -> None:
        """``centers`` (b, k, p) are used as ``dtype``, by default the wider of theirs and X's."""
        if dtype is None:
            dtype = namespace(centers).result_type(compute_dtype(centers), rows.like.dtype)
        centers = cast(centers, dtype)
        self.rows, self.geometry = rows, Geometry.of(rows, metric, centers)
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

        def distances(block: Block) -> Array:
            own, squares = labels[:, block.span], []
            for part in _parts(block, centers, 4 * centers.shape[2] * item_bytes(centers)):
                chosen = take_rows(centers, from_host(own[:, part.span], centers))
                squares.append(xp.sum((geometry.points(part) - chosen) ** 2, axis=2))
            return geometry.to_data_units(xp.sqrt(join(squares, 1)))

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
    for tile in block.tiles(row_bytes + 16 * centers.shape[2]):
        weights = None if tile.weights is None else cast(tile.weights, centers.dtype)
        yield Block(cast(tile.values, centers.dtype), weights, tile.start - block.start)


def _distances(block: Block, geometry: Geometry, centers: Array) -> Array:
    xp = namespace(centers)
    result = full((*block.values.shape[:2], centers.shape[1]), 0, block.values)
    for part in _parts(block, centers, 4 * centers.shape[1] * item_bytes(centers)):
        squares = squared_distances(geometry.points(part), centers)
        # The root has no finite gradient at zero.
        roots = xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1.0)), 0.0)
        result = xpx.at(result)[:, part.span, :].set(
            cast(geometry.to_data_units(roots), result.dtype)
        )
    return result
