"""Distances that the caller computed: their checks, and their square matrix."""

import math

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._reporting import name_problems, warn
from mvarray._types import Data
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.values import check_finite
from mvarray.data._sources import gathered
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


def object_count(length: int, name: str) -> int:
    """How many objects have ``length`` pairs."""
    n = (1 + math.isqrt(1 + 8 * length)) // 2
    if n * (n - 1) // 2 != length:
        raise ValueError(
            f"A 1-D {name} holds condensed distances, n(n − 1)/2 of them for n objects, but its "
            f"length is {length}. For observations of one variable, pass {name}.reshape(-1, 1)."
        )
    return n


def check_condensed(condensed: Array, name: str) -> np.ndarray:
    """Refuse anything but distances in ``condensed`` (m,). Return the largest, as (1,)."""
    xp = namespace(condensed)
    extremes = []
    for span in tiles(condensed.shape[0], item_bytes(condensed), condensed):
        part = cast(condensed[span], compute_dtype(condensed))
        extremes += [xp.min(part), xp.max(part)]
    found = to_host(xp.stack(extremes)).astype(np.float64) if extremes else np.zeros(1)
    if not (np.isfinite(found).all() and found.min() >= 0):
        values = to_host(condensed)
        place = int(np.argmax(~(np.isfinite(values) & (values >= 0))))
        raise ValueError(
            f"Distances must be finite and not negative, but {name} is {values[place]} at entry "
            f"{place}. Replace the value."
        )
    return found.max(keepdims=True)


def as_square(value: Data, name: str = "X") -> tuple[Array, tuple[int, ...], np.ndarray]:
    """Check distance matrices (..., n, n). Return them as (b, n, n), the batch, and the maxima."""
    array = detach(as_matrices(gathered(value, name)[0], name))
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(
            f"With metric='precomputed', {name} must be a square matrix of distances, but its "
            f"shape is {tuple(array.shape)}. For observations, name the metric to use."
        )
    batch_shape, largest = tuple(array.shape[:-2]), check_finite(array, name)
    square = flatten_batch(array)
    check_distance_matrix(square, largest, name, batch_shape, signed=False)
    return square, batch_shape, largest


def check_distance_matrix(
    square: Array, largest: np.ndarray, name: str, batch_shape: tuple[int, ...], *, signed: bool
) -> None:
    """Refuse asymmetry, a nonzero diagonal and, unless ``signed``, negative entries."""
    for violation, affected in _violations(square, largest, signed).items():
        if affected.any():
            raise ValueError(
                f"{name} is not a distance matrix{name_problems(affected, batch_shape)}: "
                + violation.format(name=name)
            )


def warn_if_distances(X: Array) -> None:
    """Warn if the finite observations ``X`` (b, n, p) look like a distance matrix."""
    xp = namespace(X)
    if X.shape[1] != X.shape[2] or X.shape[1] < 2:
        return
    largest = check_finite(X)
    if not bool(xp.any(cast(X[:, 0, 0], compute_dtype(X)) <= from_host(largest / 100, X))):
        return
    if (~np.any(list(_violations(X, largest, False).values()), axis=0) & (largest > 0)).any():
        warn(
            "X is square and symmetric with a zero diagonal, yet its rows are being treated as "
            'observations. If it holds distances, pass metric="precomputed".'
        )


def _violations(square: Array, largest: np.ndarray, signed: bool) -> dict[str, np.ndarray]:
    """Each way of not being a distance matrix, and the problems (b,) that it applies to."""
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
    # Matrices from other libraries are off by about the square root of the rounding.
    tolerance = 4 * math.sqrt(epsilon(square)) * largest
    found = to_host(xp.stack([asymmetry, diagonal, negative])) > tolerance
    return {
        "it is not symmetric. Pass ({name} + {name}.T) / 2.": found[0],
        "its diagonal is not zero. Turn similarities into distances first.": found[1],
        "it has negative entries. Turn similarities into distances first.": found[2] & (not signed),
    }
