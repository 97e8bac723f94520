"""Condensed distances: the pairs (0, 1), (0, 2), ..., (n − 2, n − 1) as one vector."""

from collections.abc import Callable, Iterator
from typing import Any

from mvarray._batches import flatten_batch, restore_batch
from mvarray._options import check_choice
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.values import check_finite
from mvarray.distance._given import check_laws, object_count
from mvarray.distance._metrics import choose_metric
from mvarray.distance._points import Points, as_points
from mvarray.distance._room import check_room
from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    detach,
    full,
    item_bytes,
    namespace,
)
from mvarray_backends.portable.matrix_tiles import empty, put
from mvarray_backends.portable.triangles import expand_condensed, row_start, upper_triangle
from mvarray_backends.tiles import spans


def pdist(
    X: Any, metric: str = "euclidean", *, p: float | None = None, V: Any = None, VI: Any = None
) -> Array:
    """The distances between all pairs of rows, in SciPy's condensed order.

    Parameters
    ----------
    X : array (..., n, p)
    metric, p, V, VI
        As for ``pairwise_distances``.

    Returns
    -------
    array (..., n(n − 1)/2)
    """
    points, _ = as_points(X, None, choose_metric(metric, p, V, VI), keep_gradients=True)
    condensed = condense(
        lambda span: upper_strip(points, span), points.n_rows, points.raw, points.result_dtype
    )
    return restore_batch(condensed, points.batch_shape)


def squareform(X: Any, *, force: str | None = None, checks: bool = True) -> Array:
    """Turn condensed distances into a square matrix, or a square matrix into condensed distances.

    Parameters
    ----------
    X : array (n(n − 1)/2,) or (..., n, n)
    force : "tomatrix" or "tovector", optional
        The direction. ``"tomatrix"`` lets ``X`` be a batch of vectors (..., n(n − 1)/2).
    checks : bool
        Whether to refuse a matrix that is not finite and symmetric with a zero diagonal, to
        within rounding. The upper triangle is what is kept.

    Returns
    -------
    array (..., n, n) or (..., n(n − 1)/2)
    """
    array = as_array(X)
    direction = force and check_choice("force", force, ("tomatrix", "tovector"))
    if array.ndim >= 1 and (direction == "tomatrix" or (array.ndim == 1 and not direction)):
        return _to_matrix(array)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or 0 in array.shape:
        raise ValueError(
            f"X must be a condensed vector or a square matrix, but its shape is "
            f"{tuple(array.shape)}. For a batch of vectors, pass force='tomatrix'."
        )
    square, batch_shape = flatten_batch(array), tuple(array.shape[:-2])
    if checks:
        check_laws(detach(square), check_finite(array), "X", batch_shape, signed=True)
    n, dtype = square.shape[1], compute_dtype(square)
    condensed = condense(lambda span: square[:, span, span.start :], n, square, dtype)
    return restore_batch(condensed, batch_shape)


def upper_strip(points: Points, span: slice, *, restore: bool = True) -> Array:
    """The distances (b, rows, n − start) from the rows ``span`` to themselves and later rows."""
    rest = points.rows(slice(span.start, points.n_rows))
    if span.stop == points.n_rows:
        return rest.matrix(None, restore=restore)
    return points.rows(span).matrix(rest, restore=restore)


def strip_spans(n: int, n_problems: int) -> Iterator[slice]:
    """Slices of rows whose strips, with the indices to condense them, fit the working memory."""
    return spans(n, settings.working_bytes() // (8 * n * (6 + 3 * n_problems)))


def condense(strip: Callable[[slice], Array], n: int, like: Array, dtype: DType) -> Array:
    """Condensed vectors from strips like ``upper_strip``'s, for the b problems of ``like``."""
    n_problems, n_pairs = like.shape[0], n * (n - 1) // 2
    check_room(
        f"The condensed vector of {n:,} objects",
        n_problems * n_pairs * item_bytes(like, dtype),
        like,
        "Use distance_blocks to go through distances block by block, or work on a sample.",
    )
    out = empty((n_problems, n_pairs), like, dtype)
    for span in strip_spans(n, n_problems):
        pairs = slice(row_start(span.start, n), row_start(span.stop, n))
        if pairs.start < pairs.stop:
            out = put(out, (..., pairs), upper_triangle(cast(strip(span), dtype)))
    return out


def _to_matrix(array: Array) -> Array:
    n, batch_shape = object_count(array.shape[-1], "X"), tuple(array.shape[:-1])
    if n == 1:
        return full((*batch_shape, 1, 1), 0, array)
    vectors = flatten_batch(array, 1)
    n_bytes = vectors.shape[0] * n * n * item_bytes(array)
    check_room(f"The {n:,}×{n:,} matrix", n_bytes, array, "Keep the condensed form.")
    dtype = compute_dtype(array)
    widen = dtype == namespace(array).float64
    square = expand_condensed(vectors if widen else cast(vectors, dtype), n, 0, widen)
    return restore_batch(square, batch_shape)
