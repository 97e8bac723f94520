"""What all estimators share: scikit-learn's protocol on any array library."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from mvarray.data._checks import as_matrices
from mvarray.data._convert import move_beside
from mvarray.data._frames import is_frame
from mvarray.data._rows import Rows, as_rows
from mvarray_backends.arrays import Array, place


class Estimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _rows_to_fit(self, X: Any, sample_weight: Any = None) -> Rows:
        """Check training data, and record its number of columns and their names."""
        return self._check_rows(X, sample_weight, reset=True, keep_gradients=False)

    def _rows_to_apply(
        self,
        method: str,
        fitted_attribute: str,
        X: Any,
        sample_weight: Any = None,
        *,
        keep_gradients: bool = False,
    ) -> Rows:
        """Check data for ``method`` against the fit, whose place ``fitted_attribute`` shows."""
        check_is_fitted(self, fitted_attribute)
        rows = self._check_rows(X, sample_weight, reset=False, keep_gradients=keep_gradients)
        self._check_same_place(method, rows.like, getattr(self, fitted_attribute))
        return rows

    def _check_same_place(self, method: str, X: Array, fitted: Array) -> None:
        if place(X) != place(fitted):
            raise ValueError(
                f"{type(self).__name__}.{method}() must use the same namespace and device as the "
                f"fit: X is an array of {place(X)}, but the model is of {place(fitted)}. "
                "Convert X, or fit again."
            )

    def _check_rows(self, X: Any, sample_weight: Any, *, reset: bool, keep_gradients: bool) -> Rows:
        array = as_matrices(X, batched=False)
        named = X if is_frame(X) else array
        validate_data(self, named, reset=reset, skip_check_array=True)
        if sample_weight is not None:
            sample_weight = move_beside(sample_weight, "sample_weight", array)
        return as_rows(named, sample_weight, keep_gradients=keep_gradients)
