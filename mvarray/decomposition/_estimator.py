"""The methods that PCA and FactorAnalysis have in common."""

from typing import Any

from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray._types import Data, Out, Weights
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, detach, namespace


class LatentTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    result_: Any
    components_: Array
    precomputed: bool

    def fit_transform(
        self, X: Data, y: object = None, sample_weight: Weights | None = None
    ) -> Array:
        """Fit to ``X`` and return its scores. A precomputed matrix has none, and is refused.

        Parameters
        ----------
        X : array of shape (n, p)
            One observation a row, in any form that ``fit`` takes.
        y : object, optional
            Ignored.
        sample_weight : array of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        array of shape (n, n_components)
            The scores, as from ``transform``.
        """
        if self.precomputed:
            raise ValueError(
                "A precomputed matrix has no rows to score. Call fit(matrix), then transform(data)."
            )
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def score_samples(self, X: Data, *, out: Out | None = None) -> Array:
        """The log-density of each row under the fitted Gaussian.

        Parameters
        ----------
        X : array of shape (n, p)
            Rows with the columns of the fit, in any form that ``fit`` takes.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (n,)
            Natural logarithms, of the density in the units of the data.
        """
        rows = self._new_rows("score_samples", X)
        return rows.from_home(self.result_).score_samples(rows, out=out)

    def score(self, X: Data, y: object = None) -> float:
        """The mean log-density of the rows under the fitted Gaussian.

        Parameters
        ----------
        X : array of shape (n, p)
            Rows with the columns of the fit, in any form that ``fit`` takes.
        y : object, optional
            Ignored.

        Returns
        -------
        float
            The mean of ``score_samples(X)``.
        """
        rows = self._new_rows("score", X)
        densities = detach(rows.from_home(self.result_).score_samples(rows))
        return float(namespace(densities).mean(densities))

    def get_covariance(self) -> Array:
        """The covariance matrix of the fitted Gaussian.

        Returns
        -------
        array of shape (p, p)
            In the units of the data, even after ``standardize=True``.
        """
        return self._fitted()._model.covariance()

    def get_precision(self) -> Array:
        """The precision matrix of the fitted Gaussian.

        Returns
        -------
        array of shape (p, p)
            The inverse of ``get_covariance()``.
        """
        return self._fitted()._model.covariance(inverse=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.result_

    def _new_rows(self, method: str, X: Data) -> Rows:
        return self._rows_to_apply(method, "components_", X, keep_gradients=True)

    @property
    def _n_features_out(self) -> int:
        return self.components_.shape[0]
