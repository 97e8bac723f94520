"""What an estimator can do once it has centres."""

from typing import Any

from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

from mvarray._estimator import Estimator, on_chosen_device
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.summary import inertia_and_weight
from mvarray.data._convert import move_beside
from mvarray.data._rows import Block, Rows
from mvarray_backends.arrays import Array, cast, item_bytes, join, namespace
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.tiles import read_rows, tiles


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

    @on_chosen_device
    def predict(self, X: Any, *, out: Any = None) -> Array:
        """The nearest centre (n,) of each row of ``X`` (n, p).

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._rows_to_apply("predict", "cluster_centers_", X)
        geometry, centers = self._centers_for(rows)
        return rows.collect(lambda block: geometry.nearest(block, centers)[0], out)

    @on_chosen_device
    def transform(self, X: Any, *, out: Any = None) -> Array:
        """The Euclidean distances (n, k) from each row of ``X`` (n, p) to each centre.

        Under ``metric="cosine"`` the rows are scaled to unit length first. ``out`` is as in
        ``predict``.
        """
        rows = self._rows_to_apply("transform", "cluster_centers_", X, keep_gradients=True)
        geometry, centers = self._centers_for(rows)
        return rows.collect(lambda block: _distances(block, geometry, centers), out)

    @on_chosen_device
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of ``X`` (n, p) around the centres."""
        rows = self._rows_to_apply("score", "cluster_centers_", X, sample_weight)
        return -self._inertia(rows)

    @property
    def _n_features_out(self) -> int:
        return self.cluster_centers_.shape[0]

    def _inertia(self, rows: Rows) -> float:
        geometry, centers = self._centers_for(rows)
        inertia, _ = inertia_and_weight(rows, geometry, centers)
        return float(geometry.leave_inertia(inertia, rows.like)[0])

    def _centers_for(self, rows: Rows) -> tuple[Geometry, Array]:
        centers = cast(self.cluster_centers_, rows.like.dtype)[None, ...]
        geometry = Geometry.of(rows, self.metric, centers)
        return geometry, geometry.enter(centers)

    def _init_beside(self, rows: Rows) -> Any:
        """``init``, with given centres moved to the data: a parameter may be set anywhere."""
        if isinstance(self.init, str) or callable(self.init):
            return self.init
        return move_beside(self.init, "init", rows.like)


def _distances(block: Block, geometry: Geometry, centers: Array) -> Array:
    xp, row_scale, parts = namespace(centers), geometry.row_scale(block), []
    row_bytes = (4 * centers.shape[1] + 2 * centers.shape[2]) * item_bytes(centers)
    for span in tiles(block.values.shape[1], row_bytes, centers):
        squares = squared_distances(read_rows(block.values, span, row_scale), centers)
        # The root has no finite gradient at zero.
        roots = xp.sqrt(xp.where(squares > 0, squares, 1.0))
        parts.append(geometry.leave(xp.where(squares > 0, roots, 0.0)))
    return join(parts, axis=1)
