"""Checks of the values in data, weights and labels."""

import functools
import math
from typing import Any

import numpy as np

from mvarray._batches import flatten_batch
from mvarray.data._checks.convert import as_companion
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    detach,
    index_dtype,
    namespace,
    to_host,
)
from mvarray_backends.portable.magnitude import largest_magnitude
from mvarray_backends.tiles import read_rows, tiles


def check_finite(
    X: Array,
    name: str = "X",
    column_names: tuple[str, ...] | None = None,
    *,
    first_row: int = 0,
    gaps: Gaps = REFUSED,
) -> np.ndarray:
    """Refuse infinity in ``X`` (..., n, p), and NaN unless ``gaps`` allows it.

    Return each problem's largest magnitude.
    """
    return survey_values(X, name, column_names, first_row=first_row, gaps=gaps)[0]


def survey_values(
    X: Array,
    name: str = "X",
    column_names: tuple[str, ...] | None = None,
    *,
    first_row: int = 0,
    gaps: Gaps = REFUSED,
) -> tuple[np.ndarray, bool]:
    """As ``check_finite``, and also whether any value is missing."""
    flat = flatten_batch(detach(X))
    largest = to_host(largest_magnitude(flat)).astype(np.float64)
    if np.isfinite(largest).all():
        return largest, False
    if not gaps.are_refused and np.isfinite(largest := _largest_observed(flat)).all():
        return largest, True
    problem = int(np.flatnonzero(~np.isfinite(largest))[0])
    row, column, value = _first_refused(flat[problem : problem + 1, ...], gaps)
    where = f"row {first_row + row}, column {column_names[column] if column_names else column!r}"
    if X.ndim > 2:
        where += f" of problem {[int(i) for i in np.unravel_index(problem, X.shape[:-2])]}"
    raise not_finite_error(name, value, where, gaps)


def not_finite_error(name: str, value: float, where: str, gaps: Gaps = REFUSED) -> ValueError:
    if math.isnan(value):
        return ValueError(f"{name} contains NaN (a missing value) at {where}. {gaps.remedy}")
    return ValueError(f"{name} contains infinity at {where}. {REFUSED.remedy}")


def _largest_observed(X: Array) -> np.ndarray:
    xp = namespace(X)
    parts = (read_rows(X, span) for span in tiles(X.shape[1], 16 * X.shape[0] * X.shape[2], X))
    sizes = (largest_magnitude(xp.where(xp.isnan(part), 0.0, part)) for part in parts)
    return to_host(functools.reduce(xp.maximum, sizes)).astype(np.float64)


def _first_refused(X: Array, gaps: Gaps) -> tuple[int, int, float]:
    for span in tiles(X.shape[1], 16 * X.shape[2], X):
        rows = to_host(read_rows(X, span))[0]
        refused = ~np.isfinite(rows) if gaps.are_refused else np.isinf(rows)
        for row, column in np.argwhere(refused)[:1]:
            return span.start + int(row), int(column), float(rows[row, column])
    raise AssertionError("unreachable: the caller found a value that is not finite")


def check_weights(sample_weight: Any, X: Array) -> Array | None:
    """The weights (b, n) of the rows of ``X`` (..., n, p), in its compute type."""
    if sample_weight is None:
        return None
    xp = namespace(X)
    weights = cast(as_companion(sample_weight, "sample_weight", X), compute_dtype(X))
    if weights.ndim == 0:
        weights = xp.broadcast_to(weights, (X.shape[-2],))
    weights = broadcast_to_batch(weights, "sample_weight", tuple(X.shape[:-2]), (X.shape[-2],))
    check_weight_values(weights)
    if not bool(xp.all(xp.any(weights > 0, axis=1))):
        raise ValueError(
            f"All sample_weight values are zero in {weights.dtype}. Give some row a weight."
        )
    return weights


def check_weight_values(weights: Array, *, first_row: int = 0) -> None:
    xp = namespace(weights)
    usable = xp.isfinite(weights) & (weights >= 0)
    if not bool(xp.all(usable)):
        problem, row = np.argwhere(~to_host(usable))[0]
        raise ValueError(
            f"sample_weight must be finite and not negative, but is "
            f"{to_host(weights)[problem, row]} at row {first_row + row}. Use 0 to leave a row out."
        )


def check_labels(value: Any, name: str, like: Array, n_labels: int) -> Array:
    """Integer labels from 0 to ``n_labels - 1``, where ``like`` is."""
    labels = as_companion(value, name, like)
    xp = namespace(labels)
    if not xp.isdtype(labels.dtype, "integral"):
        raise TypeError(f"{name} must hold integers, but its type is {labels.dtype}.")
    labels = cast(labels, index_dtype(like))
    outside = (labels < 0) | (labels >= n_labels)
    if bool(xp.any(outside)):
        where = np.argwhere(to_host(outside))[0].tolist()
        raise ValueError(
            f"{name} must lie from 0 to {n_labels - 1}, "
            f"but is {to_host(labels)[tuple(where)]} at {where}."
        )
    return labels
