"""What all estimators share: scikit-learn's protocol on any array library."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from mvarray.data._checks.convert import is_scipy_sparse
from mvarray.data._checks.frames import check_same_names, is_frame, is_frame_of_vectors
from mvarray.data._checks.gaps import REFUSED, Gaps, Missing, check_missing
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray_backends.arrays import Array, place
from mvarray_backends.scope import public_methods


class Estimator(BaseEstimator):
    missing: Missing = "raise"  # also for the pickles of releases that had no such parameter
    _missing_choices: ClassVar[tuple[Missing, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        public_methods(cls)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        tags.input_tags.allow_nan = self.missing != "raise"
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _gaps(self) -> Gaps:
        choices = self._missing_choices
        return check_missing(self.missing, choices) if choices else REFUSED

    @contextmanager
    def _fitting(self, X: Any, sample_weight: Any = None, *, reset: bool = True) -> Iterator[Rows]:
        """Check training data and, with ``reset``, record its number of columns and their names.

        A fit that fails leaves the model as it was, not with old arrays and a new width.
        """
        before = dict(vars(self))
        try:
            yield self._check_rows(X, sample_weight, reset, keep_gradients=False, gaps=self._gaps)
        except BaseException:
            self.__dict__ = before
            raise

    def _rows_to_apply(
        self,
        method: str,
        fitted_attribute: str,
        X: Any,
        sample_weight: Any = None,
        *,
        keep_gradients: bool = False,
        gaps: Gaps | None = None,
    ) -> Rows:
        """Check data for ``method`` against the fit, whose place ``fitted_attribute`` shows.

        Rows with gaps keep their places, if ``gaps`` or else the parameter allows them.
        """
        if not hasattr(self, fitted_attribute):  # scikit-learn's check alone outlasts one row
            check_is_fitted(self, fitted_attribute)
        gaps = (gaps or self._gaps).in_place()
        rows = self._check_rows(X, sample_weight, False, keep_gradients=keep_gradients, gaps=gaps)
        self._check_same_place(method, rows, getattr(self, fitted_attribute))
        return rows

    def _check_same_place(self, method: str, rows: Rows, fitted: Array) -> None:
        """Under ``device=``, the model may be with the data or on that device."""
        if place(fitted) not in (place(rows.like), place(rows.home)):
            raise ValueError(
                f"{type(self).__name__}.{method}() must use the same namespace and device as the "
                f"fit: X is an array of {place(rows.home)}, but the model is of {place(fitted)}. "
                "Convert X, or move the model: mvarray.load(path, like=X) opens a saved one there."
            )

    def _check_rows(
        self, X: Any, sample_weight: Any, reset: bool, *, keep_gradients: bool, gaps: Gaps
    ) -> Rows:
        # Wrong columns explain missing values, so they are reported first.
        if is_frame(X) and not is_frame_of_vectors(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return self._open_rows(X, sample_weight, keep_gradients, gaps)
        rows = self._open_rows(X, sample_weight, keep_gradients, gaps)
        # scikit-learn finds names only in frames, and a file has them too.
        names = rows.column_names if rows.header is None else None
        if names and not reset and hasattr(self, "feature_names_in_"):
            check_same_names(names, tuple(self.feature_names_in_))
            return rows
        if rows.column_names is None and not hasattr(self, "feature_names_in_"):
            if reset:
                self.n_features_in_ = rows.n_columns
            if getattr(self, "n_features_in_", None) == rows.n_columns:
                return rows
        columns = np.empty((0, rows.n_columns)) if rows.header is None else rows.header
        validate_data(self, columns, reset=reset, skip_check_array=True)
        if names and reset:
            self.feature_names_in_: np.ndarray = np.array(names, dtype=object)
        return rows

    def _open_rows(self, X: Any, sample_weight: Any, keep_gradients: bool, gaps: Gaps) -> Rows:
        return as_rows(
            X,
            sample_weight,
            device=getattr(self, "device", None),
            batched=False,
            keep_gradients=keep_gradients,
            move_weights=True,
            sparse=is_scipy_sparse(X) and self.__sklearn_tags__().input_tags.sparse,
            gaps=gaps,
        )

    def _fitted_state(self) -> dict[str, Any]:
        """All but the parameters, and scikit-learn's routing of arguments in pipelines."""
        parameters = self.get_params(deep=False)
        return {
            name: value
            for name, value in vars(self).items()
            if name not in parameters and name != "_metadata_request"
        }
