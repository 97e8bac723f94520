"""Bring results, labels and rows from any library to the host."""

from typing import Any, NamedTuple

import numpy as np

from mvarray._types import ArrayLike
from mvarray.data._rows.protocol import Rows
from mvarray.metrics._labels import home_of, host_labels, number_clusters
from mvarray_backends.arrays import to_host

MOST_POINTS = 20_000


class Groups(NamedTuple):
    codes: np.ndarray
    """(n,): places among the names."""
    names: list[Any]
    colors: np.ndarray
    """Places in the palette. Clusters that are numbered from 0 keep theirs in every plot."""


def field(fit: Any, *names: str) -> Any:
    """The first of ``names`` that a result has, or a fitted estimator with an underscore."""
    if hasattr(fit, "get_params"):
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(fit)
        fit, names = getattr(fit, "result_", fit), (*(f"{name}_" for name in names), *names)
    if hasattr(fit, "dtype") or hasattr(fit, "dtypes"):  # a column may have any name
        return None
    return next((x for name in names if (x := getattr(fit, name, None)) is not None), None)


def host_field(fit: Any, name: str, ndim: int, wanted: str) -> np.ndarray:
    if (value := field(fit, name)) is None:
        raise wrong_kind(fit, wanted)
    return one_problem(value, ndim)


def one_problem(value: Any, ndim: int) -> np.ndarray:
    array = to_host(value)
    if array.ndim > ndim:
        raise ValueError(
            f"A plot shows one problem, but this is a batch of shape "
            f"{array.shape[: array.ndim - ndim]}. Fit the one that you want to see."
        )
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def wrong_kind(given: Any, wanted: str) -> TypeError:
    return TypeError(f"This plot takes {wanted}, but got a {type(given).__name__}.")


def one_each(values: ArrayLike, name: str, count: int, what: str) -> np.ndarray:
    array = to_host(values)
    if array.shape != (count,):
        raise ValueError(
            f"{name} must have one entry for each of {count} {what}, but has shape {array.shape}."
        )
    return array


def as_groups(labels: Any, n_rows: int) -> Groups:
    """The groups of ``labels`` (n,), or of a fit's, in sorted order."""
    if (fitted := field(labels, "labels")) is not None:
        labels = one_problem(fitted, 1)
    elif hasattr(labels, "predict"):
        raise ValueError(
            "This fit has no labels, as with compute_labels=False. Pass fit.predict(X)."
        )
    values = one_each(labels, "labels", n_rows, "rows of X")
    found = number_clusters(host_labels(values, "labels", home_of(values)))
    names = values[found.first_rows]
    order = np.argsort(names.astype(str) if names.dtype.kind == "O" else names)
    is_numbered = names.dtype.kind in "iu" and names.min() >= 0
    colors = names[order] % 20 if is_numbered else np.arange(len(names)) % 20
    return Groups(np.argsort(order)[found.labels], list(names[order]), colors)


def shown_rows(n_rows: int, most: int = MOST_POINTS) -> np.ndarray:
    """All rows, or the same random sample each time."""
    if n_rows <= most:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, most, replace=False))


def host_rows(rows: Rows, chosen: np.ndarray) -> np.ndarray:
    return to_host(rows.take(chosen[None, :]).values)[0].astype(np.float64)
