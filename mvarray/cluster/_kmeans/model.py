"""What an estimator can do once it has centres."""

from collections.abc import Iterator
from typing import Any

import array_api_extra as xpx
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

from mvarray._estimator import Estimator
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._checks.convert import move_argument
from mvarray.data._checks.values import check_finite
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    full,
    item_bytes,
    join,
    namespace,
)
from mvarray_backends.portable.clusters import weighted_sum
from mvarray_backends.portable.euclidean import squared_distances


class CentersModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    init: Any
    metric: str
    cluster_centers_: Array
    labels_: Array

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return ``labels_`` (n,)."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return the distances (n, k) from each row to each centre."""
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def predict(self, X: Any, *, out: Any = None) -> Array:
        """The nearest centre (n,) of each row of ``X`` (n, p).

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._rows_to_apply("predict", "cluster_centers_", X)
        geometry, centers = self._centers_for(rows)

        def labels(block: Block) -> Array:
            return join([geometry.nearest(part, centers)[0] for part in _parts(block, centers)], 1)

        return rows.collect(labels, out)

    def transform(self, X: Any, *, out: Any = None) -> Array:
        """The Euclidean distances (n, k) from each row of ``X`` (n, p) to each centre.

        Under ``metric="cosine"`` the rows are scaled to unit length first. ``out`` is as in
        ``predict``.
        """
        rows = self._rows_to_apply("transform", "cluster_centers_", X, keep_gradients=True)
        geometry, centers = self._centers_for(rows)
        return rows.collect(lambda block: _distances(block, geometry, centers), out)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of ``X`` (n, p) around the centres."""
        rows = self._rows_to_apply("score", "cluster_centers_", X, sample_weight)
        return -self._inertia(rows)

    @property
    def _n_features_out(self) -> int:
        return self.cluster_centers_.shape[0]

    def _inertia(self, rows: Rows) -> float:
        geometry, centers = self._centers_for(rows)

        def inertia(block: Block) -> Array:
            return sum(
                weighted_sum(geometry.nearest(part, centers)[1], geometry.weights(part))
                for part in _parts(block, centers)
            )

        return float(geometry.leave_inertia(rows.reduce(inertia), rows.like)[0])

    def _centers_for(self, rows: Rows, dtype: DType | None = None) -> tuple[Geometry, Array]:
        """The centres as ``dtype``, by default the wider of their own type and the rows'."""
        centers = rows.from_home(self.cluster_centers_)
        if centers.ndim != 2 or centers.shape[1] != rows.n_columns:  # people assign it themselves
            raise ValueError(
                f"X has {rows.n_columns} features, but cluster_centers_ has shape "
                f"{tuple(centers.shape)}. Fit again."
            )
        if dtype is None:
            dtype = namespace(centers).result_type(compute_dtype(centers), rows.like.dtype)
        centers = cast(centers, dtype)[None, ...]
        check_finite(centers[0, ...], "cluster_centers_")
        geometry = Geometry.of(rows, self.metric, centers)
        return geometry, geometry.enter(centers)

    def _init_beside(self, rows: Rows) -> Any:
        """``init``, with given centres moved to the data: a parameter may be set anywhere."""
        if isinstance(self.init, str) or callable(self.init):
            return self.init
        return move_argument(self.init, "init", rows.like)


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
        result = xpx.at(result)[:, part.span, :].set(cast(geometry.leave(roots), result.dtype))
    return result
