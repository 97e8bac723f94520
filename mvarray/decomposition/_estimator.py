"""The methods that PCA and FactorAnalysis have in common."""

from typing import Any

from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, detach, namespace


class LatentTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    result_: Any
    components_: Array
    precomputed: bool

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit to ``X`` (n, p) and return its scores (n, n_components)."""
        if self.precomputed:
            raise ValueError(
                "A precomputed matrix has no rows to score. Call fit(matrix), then transform(data)."
            )
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def score_samples(self, X: Any, *, out: Any = None) -> Array:
        """The log-density (n,) of each row of ``X`` (n, p) under the fitted Gaussian.

        ``out``, a memory map or the path of a new ``.npy`` file, takes the result block by block.
        """
        rows = self._new_rows("score_samples", X)
        return rows.from_home(self.result_).score_samples(rows, out=out)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-density of the rows of ``X`` (n, p)."""
        rows = self._new_rows("score", X)
        densities = detach(rows.from_home(self.result_).score_samples(rows))
        return float(namespace(densities).mean(densities))

    def get_covariance(self) -> Array:
        """The model's covariance matrix (p, p), in the units of the data."""
        return self._fitted()._model.covariance()

    def get_precision(self) -> Array:
        """The inverse (p, p) of ``get_covariance()``."""
        return self._fitted()._model.covariance(inverse=True)

    def summary(self, **options: Any) -> str:
        """The tables of ``result_.summary``."""
        return self._fitted().summary(**options)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.result_

    def _new_rows(self, method: str, X: Any) -> Rows:
        return self._rows_to_apply(method, "components_", X, keep_gradients=True)

    @property
    def _n_features_out(self) -> int:
        return self.components_.shape[0]
