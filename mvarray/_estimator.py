"""What all estimators share: scikit-learn's protocol on any array library."""

import copy
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from mvarray.data._checks import as_matrices
from mvarray.data._convert import is_sparse, move_beside
from mvarray.data._device import move_arrays, through_device
from mvarray.data._frames import is_frame
from mvarray.data._rows import Rows, as_rows
from mvarray.data._sources import densified, open_source
from mvarray_backends.arrays import Array, library, place
from mvarray_backends.scope import public_methods

P = ParamSpec("P")
R = TypeVar("R")


class Estimator(BaseEstimator):
    def __init_subclass__(cls, **options: Any) -> None:
        for name in {"fit", "partial_fit"} & vars(cls).keys():
            setattr(cls, name, _all_or_nothing(vars(cls)[name]))
        super().__init_subclass__(**options)
        public_methods(cls)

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
        if is_frame(X):  # wrong columns explain missing values, so they are reported first
            validate_data(self, X, reset=reset, skip_check_array=True)
            return self._open_rows(X, sample_weight, keep_gradients)
        rows = self._open_rows(X, sample_weight, keep_gradients)
        columns = np.empty((0, rows.n_columns)) if rows.header is None else rows.header
        validate_data(self, columns, reset=reset, skip_check_array=True)
        return rows

    def _open_rows(self, X: Any, sample_weight: Any, keep_gradients: bool) -> Rows:
        if isinstance(X, Rows):
            return X
        if is_sparse(X) and library(X) == "scipy" and self.__sklearn_tags__().input_tags.sparse:
            X = densified(X)
        if (source := open_source(X, sample_weight, "X", batched=False)) is not None:
            return source
        array = as_matrices(X, batched=False)
        if sample_weight is not None:
            sample_weight = move_beside(sample_weight, "sample_weight", array)
        return as_rows(X if is_frame(X) else array, sample_weight, keep_gradients=keep_gradients)

    def _fitted_state(self) -> dict[str, Any]:
        """All but the parameters, and scikit-learn's routing of arguments in pipelines."""
        parameters = self.get_params(deep=False)
        return {
            name: value
            for name, value in vars(self).items()
            if name not in parameters and name != "_metadata_request"
        }


def _all_or_nothing(fit: Callable[..., R]) -> Callable[..., R]:
    """A fit that fails leaves the model as it was, not with old arrays and a new width."""

    @wraps(fit)
    def call(model: Estimator, *args: Any, **options: Any) -> R:
        before = dict(vars(model))
        try:
            return fit(model, *args, **options)
        except BaseException:
            model.__dict__ = before
            raise

    return call


def on_chosen_device(method: Callable[P, R]) -> Callable[P, R]:
    """Run an estimator's method on its ``device``. The model and the results stay with ``X``."""
    signature = inspect.signature(method)

    @wraps(method)
    def call(*args: Any, **options: Any) -> Any:
        model = args[0]
        if model.device is None:
            return method(*args, **options)
        given = signature.bind(*args, **options)
        X, weights = given.arguments["X"], given.arguments.pop("sample_weight", None)
        home = model._open_rows(X, weights, keep_gradients="out" in signature.parameters)
        rows = through_device(home, model.device)
        if rows is home:
            given.arguments["X"] = home
            return method(*given.args, **given.kwargs)
        state = model._fitted_state()
        state.pop("labels_", None)  # as long as the data, and no method reads it
        twin = copy.copy(model)
        vars(twin).update(move_arrays(state, home.like, rows.like))
        given.arguments.update(self=twin, X=rows)
        result = method(*given.args, **given.kwargs)
        if not isinstance(result, Estimator):
            return move_arrays(result, rows.like, home.like)
        for name in model._fitted_state():
            delattr(model, name)
        vars(model).update(move_arrays(twin._fitted_state(), rows.like, home.like))
        return model

    return call
