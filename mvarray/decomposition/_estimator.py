"""The methods that PCA and FactorAnalysis have in common."""

import math
from dataclasses import replace
from typing import Any, get_args

from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray._types import Data, Out, Weights
from mvarray.data._checks.frames import labelled_like
from mvarray.data._checks.gaps import ALLOWED, REFUSED, Gaps, Missing
from mvarray.data._rows.complete import no_complete_row_error
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, cast, detach, namespace


class LatentTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    result_: Any
    components_: Array
    precomputed: bool
    _missing_choices = get_args(Missing)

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
            Natural logarithms, of the density in the units of the data. For a row with gaps it is
            that of the observed values, and 0 if there are none, or NaN under ``missing="drop"``.
        """
        rows = self._new_rows("score_samples", X)
        return rows.from_home(self._result()).score_samples(rows, out=out)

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
            The mean of ``score_samples(X)``, over the complete rows under ``missing="drop"``.
        """
        rows = self._new_rows("score", X)
        densities = detach(rows.from_home(self._result()).score_samples(rows))
        xp = namespace(densities)
        if self.missing != "drop" or not rows.has_gaps:
            return float(xp.mean(densities))
        kept = ~xp.isnan(densities)
        share = xp.mean(cast(kept, densities.dtype))
        mean = xp.mean(xp.where(kept, densities, 0.0)) / xp.where(share > 0, share, math.nan)
        if math.isnan(mean := float(mean)):
            raise no_complete_row_error("X")
        return mean

    def impute(self, X: Data, *, out: Out | None = None) -> Array:
        """Fill each gap with its expected value under the fitted Gaussian, whatever ``missing`` is.

        Parameters
        ----------
        X : array of shape (n, p)
            Rows with the columns of the fit, in any form that ``fit`` takes.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (n, p)
            The observed values as they were, and the others' means given those. A frame gives a
            frame with the same labels.
        """
        rows = self._new_rows("impute", X, ALLOWED)
        filled = rows.from_home(self.result_._model).impute(rows, out)
        return labelled_like(filled, X) if out is None else filled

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

    def _result(self) -> Any:
        """The fit, treating rows with gaps as ``missing`` says now."""
        result = self._fitted()
        if result._model.missing == self.missing:
            return result
        changed = object.__new__(type(result))  # a copy would read, and so form, every field
        vars(changed).update(vars(result), _model=replace(result._model, missing=self.missing))
        return changed

    @property
    def _gaps(self) -> Gaps:
        """For the input of a fit. A given matrix can have none, though the rows to score may."""
        gaps = super()._gaps
        return REFUSED if self.precomputed else gaps

    def _new_rows(self, method: str, X: Data, gaps: Gaps | None = None) -> Rows:
        gaps = gaps or super()._gaps
        return self._rows_to_apply(method, "components_", X, keep_gradients=True, gaps=gaps)

    @property
    def _n_features_out(self) -> int:
        return self.components_.shape[0]
