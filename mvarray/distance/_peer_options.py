"""Options of scikit-learn's ``pairwise_distances``, in terms of our own."""

import numbers
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, TypeAlias

import numpy as np

from mvarray._errors import ValueAndTypeError
from mvarray._options import check_flag
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.frames import is_frame
from mvarray.data._checks.gaps import ALLOWED, MissingPairwise
from mvarray.data._sources import gathered
from mvarray.distance._callables import holds_objects
from mvarray.distance._metrics import MetricOrPrecomputed
from mvarray_backends import settings
from mvarray_backends.arrays import cast, compute_dtype, namespace

Finite: TypeAlias = bool | Literal["allow-nan"]


def thread_limit(n_jobs: int | None) -> AbstractContextManager[None]:
    """Hold the kernels to ``n_jobs`` threads, where −1 is all that they have and −2 one fewer."""
    if n_jobs is None:
        return nullcontext()
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueAndTypeError(
            f"n_jobs must be None or an integer other than 0, but got {n_jobs!r}. "
            "Pass -1 for all cores."
        )
    most = settings.thread_count()
    count = min(int(n_jobs), most) if n_jobs > 0 else max(1, most + 1 + int(n_jobs))
    return settings.using(n_threads=count)


def check_finite_option(value: Any) -> Finite:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "allow-nan":
        return "allow-nan"
    raise ValueError(f"ensure_all_finite must be True, False or 'allow-nan', but got {value!r}.")


def missing_if_unchecked(metric: object) -> MissingPairwise:
    """NaN spreads to all of a row's distances, unless the metric has a way with it."""
    return "pairwise" if callable(metric) or metric == "nan_euclidean" else "drop"


def unchecked_rows(X: Any) -> Any:
    """If ``X`` holds infinity, its rows as objects, which a function gets with no check."""
    if holds_objects(X) or not (isinstance(X, list | tuple | np.ndarray) or is_frame(X)):
        return X
    values = as_array(X)
    has_infinity = values.ndim == 2 and np.isinf(values).any()
    return np.fromiter(values.copy(), object, len(values)) if has_infinity else X


def euclidean_keywords(
    X: Any, Y: Any, metric: MetricOrPrecomputed, keywords: dict[str, Any]
) -> tuple[Any, Any, MetricOrPrecomputed]:
    """The data and the metric after ``squared`` and the like, which leave ``keywords``."""
    if not isinstance(metric, str):
        return X, Y, metric
    if metric in ("euclidean", "l2"):
        for hint in ("X_norm_squared", "Y_norm_squared"):  # they only save scikit-learn time
            keywords.pop(hint, None)
        if check_flag("squared", keywords.pop("squared", False)):
            return X, Y, "sqeuclidean"
    elif metric == "nan_euclidean":
        keywords.pop("copy", None)
        if not np.isnan(marker := keywords.pop("missing_values", np.nan)):
            X, Y = _with_nan(X, "X", marker), None if Y is None else _with_nan(Y, "Y", marker)
    return X, Y, metric


def _with_nan(X: Any, name: str, marker: float) -> Any:
    values = as_array(gathered(X, name, ALLOWED)[0], name)
    xp, values = namespace(values), cast(values, compute_dtype(values))
    return xp.where(values == marker, xp.nan, values)
