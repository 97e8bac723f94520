"""Distances that the caller computed: their checks, and their square matrix."""

import math
from typing import NamedTuple

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._reporting import name_problems, warn
from mvarray._types import Data
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.values import check_finite, survey_values
from mvarray.data._sources import gathered
from mvarray.distance._rounding import root_error, tolerance
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    detach,
    epsilon,
    from_host,
    full,
    item_bytes,
    namespace,
    to_host,
)
from mvarray_backends.portable.matrix_tiles import tile_shape
from mvarray_backends.tiles import spans, tiles

_IF_UNKNOWN = (
    "Every pair needs a distance, whatever missing= says. Leave out the objects that lack one, or "
    'pass the observations themselves with missing="drop" or missing="pairwise".'
)
_VIOLATIONS = (
    "it is not symmetric. Pass ({name} + {name}.T) / 2.",
    "it contains non-zero distances from objects to themselves, so its diagonal is not zero. "
    "Turn similarities into distances first.",
    "it has negative entries. Turn similarities into distances first.",
)


class Square(NamedTuple):
    """Checked matrices of distances."""

    values: Array
    """(b, n, n)"""
    batch_shape: tuple[int, ...]
    largest: np.ndarray
    """(b,)"""
    is_rounded: bool
    """Whether rounding may have left entries below 0, which stand for 0."""


def object_count(length: int, name: str) -> int:
    """How many objects have ``length`` pairs."""
    n = (1 + math.isqrt(1 + 8 * length)) // 2
    if n * (n - 1) // 2 != length:
        raise ValueError(
            f"A 1-D {name} holds condensed distances, n(n − 1)/2 of them for n objects, but its "
            f"length is {length}. For observations of one variable, pass {name}.reshape(-1, 1)."
        )
    return n


def checked_condensed(condensed: Array, name: str) -> tuple[Array, np.ndarray]:
    """Refuse anything but distances (m,). Return them with none below 0, and the largest (1,)."""
    xp = namespace(condensed)
    extremes = []
    for span in tiles(condensed.shape[0], item_bytes(condensed), condensed):
        part = cast(condensed[span], compute_dtype(condensed))
        extremes += [xp.min(part), xp.max(part)]
    found = to_host(xp.stack(extremes)).astype(np.float64) if extremes else np.zeros(1)
    least = 0.0
    if np.isfinite(found).all():
        if found.min() >= 0:
            return condensed, found.max(keepdims=True)
        largest = np.abs(found).max(keepdims=True)
        least = -tolerance(condensed[None, None, :], largest, roots=False)[0]
        if found.min() >= least:
            return xp.where(condensed > 0, condensed, 0.0), largest
    values = to_host(condensed)
    refused = values < least if least else ~np.isfinite(values)
    place = int(np.argmax(refused if refused.any() else values < 0))
    remedy = _IF_UNKNOWN if np.isnan(values[place]) else "Replace the value."
    raise ValueError(
        f"Distances must be finite and not negative, but {name} is {values[place]} at entry "
        f"{place}. {remedy}"
    )


def as_square(value: Data, name: str = "X") -> Square:
    """Check distance matrices (..., n, n)."""
    array = detach(as_array(gathered(value, name, ALLOWED)[0], name))
    check_not_condensed(array, name)
    array = as_matrices(array, name)
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(
            f"With metric='precomputed', {name} must be a square matrix of distances, but its "
            f"shape is {tuple(array.shape)}. For observations, name the metric to use."
        )
    batch_shape, largest = tuple(array.shape[:-2]), check_all_given(array, name)
    square = flatten_batch(array)
    is_rounded = check_distance_matrix(square, largest, name, batch_shape, signed=False)
    return Square(square, batch_shape, largest, is_rounded)


def check_not_condensed(value: object, name: str) -> None:
    if getattr(value, "ndim", None) == 1:
        raise ValueError(
            f"With metric='precomputed', {name} must be a matrix of distances here, but it has one "
            f"axis. For condensed distances, pass squareform({name})."
        )


def check_all_given(distances: Array, name: str, remedy: str = _IF_UNKNOWN) -> np.ndarray:
    """``check_finite`` for matrices of distances, whose NaN no choice of ``missing`` mends."""
    largest, has_gaps = survey_values(distances, name, gaps=ALLOWED)
    if has_gaps:
        unknown = to_host(namespace(distances).isnan(distances))
        *problem, row, column = map(int, np.unravel_index(unknown.argmax(), unknown.shape))
        raise ValueError(
            f"{name} holds distances, and contains NaN (a missing value) at row {row}, column "
            f"{column}{f' of problem {problem}' if problem else ''}. {remedy}"
        )
    return largest


def check_distance_matrix(
    square: Array, largest: np.ndarray, name: str, batch_shape: tuple[int, ...], *, signed: bool
) -> bool:
    """Refuse asymmetry, a nonzero diagonal and, unless ``signed``, negative entries.

    Return whether rounding has left a trace of any.
    """
    sizes = _violation_sizes(square)
    found = sizes > root_error(epsilon(square), largest)
    found[2] &= not signed
    if found.any():
        found &= sizes > [tolerance(square, largest, roots=roots) for roots in (True, True, False)]
        for violation, affected in zip(_VIOLATIONS, found, strict=True):
            if affected.any():
                raise ValueError(
                    f"{name} is not a distance matrix{name_problems(affected, batch_shape)}: "
                    + violation.format(name=name)
                )
    return bool(sizes.any())


def warn_if_distances(X: Array) -> None:
    """Warn if the finite observations ``X`` (b, n, p) look like a distance matrix."""
    xp = namespace(X)
    if X.shape[1] != X.shape[2] or X.shape[1] < 2:
        return
    largest = check_finite(X)
    if not bool(xp.any(cast(X[:, 0, 0], compute_dtype(X)) <= from_host(largest / 100, X))):
        return
    allowed = np.maximum(root_error(epsilon(X), largest), tolerance(X, largest, roots=True))
    if ((_violation_sizes(X) <= allowed).all(axis=0) & (largest > 2 * allowed)).any():
        from scipy.cluster.hierarchy import ClusterWarning  # a UserWarning

        warn(
            "X is square and symmetric with a zero diagonal, yet its rows are being treated as "
            'observations. If it holds distances, pass metric="precomputed".',
            ClusterWarning,
        )


def _violation_sizes(square: Array) -> np.ndarray:
    """How far (3, b) the matrices go in each of the ``_VIOLATIONS``."""
    xp, dtype = namespace(square), compute_dtype(square)
    n_problems, n, _ = square.shape
    side = min(512, *tile_shape(n, n, 4 * n_problems * item_bytes(square), square))
    asymmetry = diagonal = negative = full((n_problems,), 0, square)
    for rows in spans(n, side):
        for columns in spans(rows.stop, side):
            lower = cast(square[:, rows, columns], dtype)
            upper = cast(xp.matrix_transpose(square[:, columns, rows]), dtype)
            asymmetry = xp.maximum(asymmetry, xp.max(xp.abs(lower - upper), axis=(1, 2)))
            negative = xp.maximum(negative, -xp.min(lower, axis=(1, 2)))
        diagonal = xp.maximum(diagonal, xp.max(xp.abs(xp.linalg.diagonal(lower)), axis=1))
    return to_host(xp.stack([asymmetry, diagonal, negative]))
