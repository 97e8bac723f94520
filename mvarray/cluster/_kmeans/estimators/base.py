"""What an estimator can do once it has centres."""

from dataclasses import replace
from typing import Any, get_args

from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray._types import Data, Out, Weights
from mvarray.cluster._kmeans.assignment import Assignment
from mvarray.cluster._kmeans.geometry import KMeansMetric
from mvarray.cluster._kmeans.summary import kept_summary
from mvarray.cluster._profiles import ClusterSummary
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.values import check_finite
from mvarray.data._rows.protocol import Rows
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import Array, DType


class CentersModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    metric: KMeansMetric
    cluster_centers_: Array
    labels_: Array
    missing: MissingPairwise
    _missing_choices = get_args(MissingPairwise)
    # Also for older pickles and subclasses, which do not set these.
    standardize: bool = False
    scale_: Array = None
    _origin: Array = None
    _sizes: Array = None
    _is_partial = False  # whether ``labels_`` are of the last batch alone
    _overall: tuple[Array, Array] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit_predict(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Array:
        """Fit, and label the rows.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        array (n,)
            ``labels_``.
        """
        self.fit(X, sample_weight=sample_weight)
        return self.labels_ if hasattr(self, "labels_") else self.predict(X)

    def fit_transform(
        self, X: Data, y: object = None, sample_weight: Weights | None = None
    ) -> Array:
        """Fit, and measure the rows as ``transform`` does.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        array (n, k)
            The distance from each row to each centre.
        """
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def predict(self, X: Data, *, out: Out | None = None) -> Array:
        """Label rows.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        out : array or path, optional
            A memory map, or a new ``.npy`` file, that takes the result block by block.

        Returns
        -------
        array (n,)
            Each row's nearest centre, or its leaf for ``BisectingKMeans``. The first of equals
            wins. It is −1 for an incomplete row under ``missing="drop"``, and for a row with
            nothing observed.
        """
        return self._assign(self._rows_to_apply("predict", "cluster_centers_", X)).labels(out)

    def transform(self, X: Data, *, out: Out | None = None) -> Array:
        """Measure rows against the centres, at unit length under ``metric="cosine"``.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        out : array or path, optional
            A memory map, or a new ``.npy`` file, that takes the result block by block.

        Returns
        -------
        array (n, k)
            The Euclidean distance from each row to each centre, in standard units if the fit was.
            Under ``missing="pairwise"`` it is over the row's observed coordinates alone. It is NaN
            where ``predict`` gives −1.
        """
        rows = self._rows_to_apply("transform", "cluster_centers_", X, keep_gradients=True)
        return self._to_nearest(rows).distances(out)

    def score(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> float:
        """How closely the centres fit these rows. Higher is better.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        float
            Minus the inertia of the rows that ``predict`` labels, around their nearest centres.
        """
        rows = self._rows_to_apply("score", "cluster_centers_", X, sample_weight)
        return -float(self._to_nearest(rows).inertia()[0])

    def summary(
        self, X: Data | None = None, sample_weight: Weights | None = None
    ) -> ClusterSummary:
        """The clusters' sizes and profiles, in the data's own units.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks, optional
            Measure these rows, in the clusters that ``predict`` gives them. Without them, the
            profiles are the centres, and there are no deviations within the clusters.
        sample_weight : array (n,), optional
            How many times each row of ``X`` counts.

        Returns
        -------
        ClusterSummary
            It prints as a table.
        """
        check_is_fitted(self, "cluster_centers_")
        names = tuple(getattr(self, "feature_names_in_", ())) or None
        if X is not None:
            rows = self._rows_to_apply("summary", "cluster_centers_", X, sample_weight)
            return replace(self._assign(rows).summary(), feature_names=names or rows.column_names)
        kept = (
            None if self._is_partial else getattr(self, "labels_", None),
            self._sizes,
            self._overall,
        )
        return kept_summary(self.cluster_centers_, *kept, self.metric, names, sample_weight)

    @property
    def _n_features_out(self) -> int:
        return self.cluster_centers_.shape[0]

    def _assign(self, rows: Rows, dtype: DType | None = None) -> Assignment:
        """As ``predict`` assigns the rows."""
        return self._to_nearest(rows, dtype)

    def _to_nearest(self, rows: Rows, dtype: DType | None = None) -> Assignment:
        centers = rows.from_home(self.cluster_centers_)
        if centers.ndim != 2 or centers.shape[1] != rows.n_columns:  # people assign it themselves
            raise ValueError(
                f"X has {rows.n_columns} features, but cluster_centers_ has shape "
                f"{tuple(centers.shape)}. Fit again."
            )
        largest = check_finite(centers, "cluster_centers_")
        standard = None
        if self.scale_ is not None:
            standard = Standard(*(rows.from_home(x)[None, :] for x in (self._origin, self.scale_)))
        return Assignment(
            rows,
            centers[None, ...],
            self.metric,
            dtype,
            largest if dtype is None else None,
            standard=standard,
            missing=self.missing,
        )
