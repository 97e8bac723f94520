"""Bring results, labels and rows from any library to the host."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mvarray._types import ArrayLike
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._tables import variable_names
from mvarray.metrics._labels import has_label, home_of, host_labels, number_clusters
from mvarray_backends.arrays import to_host

MOST_POINTS = 20_000


class Groups(NamedTuple):
    codes: np.ndarray
    """(n,): places among the names."""
    names: list[Any]
    numbers: np.ndarray
    """Which colour and marker each has: a cluster's own number, and −1 for the rows with none."""


def field(fit: Any, *names: str) -> Any:
    """The first of ``names`` that a result has, or a fitted estimator with an underscore."""
    if hasattr(fit, "get_params"):
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(fit)
        names = (*(f"{name}_" for name in names), *names)
        if (found := field(getattr(fit, "result_", None), *names)) is not None:
            return found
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


def variables(fit: Any, given: ArrayLike | None, count: int) -> Sequence[str]:
    if given is not None:
        return list(map(str, one_each(given, "feature_names", count, "variables")))
    return variable_names(field(fit, "feature_names"), count)


def as_groups(labels: Any, n_rows: int, *, has_gaps: bool = False) -> Groups:
    """The groups of ``labels`` (n,), or of a fit's, in sorted order. A missing label is as −1."""
    noise = field(labels, "noise_weight")
    if (fitted := field(labels, "labels")) is not None:
        labels = one_problem(fitted, 1)
    elif hasattr(labels, "predict"):
        raise ValueError(
            "This fit has no labels, as with compute_labels=False. Pass fit.predict(X)."
        )
    values = one_each(labels, "labels", n_rows, "rows of X")
    given = labels if np.ma.isMaskedArray(labels) else values
    coded = host_labels(given, "labels", home_of(values), may_lack=True)
    is_known = has_label(coded)
    is_known[~is_known] = [isinstance(x, Real) and x == -1 for x in values[~is_known]]
    codes = np.full(n_rows, -1)
    names = values[:0]
    if is_known.any():
        found = number_clusters(coded[is_known])
        names = values[is_known][found.first_rows]
        order = np.argsort(names.astype(str) if names.dtype.kind == "O" else names)
        names, codes[is_known] = names[order], np.argsort(order)[found.labels]
    if _are_cluster_numbers(names) and (fitted is not None or names.tolist() != [-1, 1]):
        numbers = names.astype(np.int64)
        unassigned = "−1 (no cluster)"
        if noise is not None and float(to_host(noise)) > 0:
            unassigned = "−1 (noise or gaps)" if has_gaps else "−1 (noise)"
        shown = [unassigned if j < 0 else j for j in numbers.tolist()]
    else:
        numbers, shown = np.arange(len(names)), list(names)
    if is_known.all() or -1 in numbers:
        return Groups(np.maximum(codes, 0), shown, numbers)
    return Groups(codes + 1, ["No label", *shown], np.r_[-1, numbers])


def _are_cluster_numbers(names: np.ndarray) -> bool:
    if names.dtype.kind not in "iuf" or len(names) == 0:
        return False
    return float(names[0]) >= -1 and float(names[-1]) < 2**53 and bool((names % 1 == 0).all())


def shown_rows(n_rows: int, most: int = MOST_POINTS) -> np.ndarray:
    """All rows, or the same random sample each time."""
    if n_rows <= most:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, most, replace=False))


def host_rows(rows: Rows, chosen: np.ndarray) -> np.ndarray:
    return to_host(rows.take(chosen[None, :]).values)[0].astype(np.float64)
