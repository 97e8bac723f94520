"""The attributes and methods that PCA and IncrementalPCA have in common."""

import math
from dataclasses import replace
from typing import Any

from mvarray._types import Data, Out
from mvarray.decomposition._estimator import LatentTransformer
from mvarray.decomposition._pca.result import PCAResult
from mvarray_backends.arrays import Array, namespace


class ComponentsTransformer(LatentTransformer):
    whiten: bool
    explained_variance_: Array
    explained_variance_ratio_: Array
    singular_values_: Array
    loadings_: Array
    mean_: Array
    noise_variance_: float
    n_components_: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not self.precomputed
        return tags

    def transform(self, X: Data, *, out: Out | None = None) -> Array:
        """Project rows on the components.

        Parameters
        ----------
        X : array of shape (n, p)
            Rows with the columns of the fit, in any form that ``fit`` takes.
        out : NumPy array, memory map or path, optional
            Takes the result of one problem block by block. A path names a new ``.npy`` file.

        Returns
        -------
        array of shape (n, k)
            The scores. With ``whiten``, a component within rounding error of no variance gets 0.
            A row with gaps has the scores of its ``impute``, or NaN under ``missing="drop"``.
        """
        rows = self._new_rows("transform", X)
        return rows.from_home(self._result_from_attributes()).transform(rows, out=out)

    def inverse_transform(self, X: Data) -> Array:
        """Map scores back to the space of the data.

        Parameters
        ----------
        X : array of shape (n, k)
            Scores, as from ``transform``.

        Returns
        -------
        array of shape (n, p)
            The points in the span of the components, about the mean, that have those scores.
        """
        return self._result_from_attributes().inverse_transform(X)

    def get_precision(self) -> Array:
        """The precision matrix of the fitted Gaussian. A singular model draws a warning.

        Returns
        -------
        array of shape (p, p)
            The inverse of ``get_covariance()``.
        """
        precision = super().get_precision()
        self.result_._warn_if_singular("precision matrix")
        return precision

    def summary(self, *, digits: int = 3) -> str:
        """Tables of the variance that each component explains, and of the loadings.

        Parameters
        ----------
        digits : int, default 3
            Decimal places.

        Returns
        -------
        str
            Plain text, which shows as itself at a prompt.
        """
        return self._fitted().summary(digits=digits)

    def _result_from_attributes(self) -> PCAResult:
        """The result under the attributes as they are now: people flip, cut and replace them."""
        result, variances = self._result(), self.explained_variance_
        xp, fitted = namespace(variances), result.explained_variance
        variances = variances[: min(self.components_.shape[0], variances.shape[0])]
        if variances.shape[0] <= fitted.shape[0]:
            kept = slice(variances.shape[0])
            same = variances == fitted[kept]
            deviations = xp.where(same, result.standard_deviations[kept], xp.sqrt(variances))
            resolved = xp.where(same, result.resolved[kept], variances > 0)
        else:
            deviations, resolved = xp.sqrt(variances), variances > 0
        remainder = xp.where(self.mean_ == result.mean, result._model.mean_remainder, 0.0)
        return replace(
            result,
            components=self.components_,
            standard_deviations=deviations,
            resolved=resolved,
            whiten=self.whiten,
            _model=replace(result._model, mean=self.mean_, mean_remainder=remainder),
        )


def attributes_of(result: PCAResult) -> dict[str, Any]:
    """By their names in an estimator."""
    size = None if result.n_samples is None else as_count(float(result.n_samples))
    return {
        "result_": result,
        "components_": result.components,
        "explained_variance_": result.explained_variance,
        "explained_variance_ratio_": result.explained_variance_ratio,
        "singular_values_": (
            None if size is None else result.standard_deviations * math.sqrt(size - 1)
        ),
        "loadings_": result.loadings,
        "mean_": result.mean,
        "scale_": result.scale,
        "noise_variance_": float(result.noise_variance),
        "n_components_": result.components.shape[0],
        "n_samples_": size,
    }


def as_count(weight: float) -> int | float:
    return int(weight) if weight.is_integer() else weight
