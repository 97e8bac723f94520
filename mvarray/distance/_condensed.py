"""Condensed distances: the pairs (0, 1), (0, 2), ..., (n − 2, n − 1) as one vector."""

from typing import Literal, TypeAlias, get_args

from mvarray._batches import flatten_batch, restore_batch
from mvarray._options import check_choice
from mvarray._types import ArrayLike, Data, Shaped
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.memory import check_memory
from mvarray.distance._empty import empty_distances, is_empty, is_one_row
from mvarray.distance._metrics import MetricLike, choose_metric, distance_gaps
from mvarray.distance._output import as_target, asks_for_float64, fill, widened
from mvarray.distance._points import as_points
from mvarray.distance._precomputed import check_all_given, check_distance_matrix, object_count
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
from mvarray_backends.portable.triangles import condense, expand_condensed

Direction: TypeAlias = Literal["tomatrix", "tovector", "no"]


def pdist(
    X: Data,
    metric: MetricLike = "euclidean",
    *,
    out: Shaped | None = None,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    w: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
    **kwargs: object,
) -> Array:
    """The distances between all pairs of rows, in SciPy's condensed order.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems. Under the Euclidean and
        cosine metrics, it may be a SciPy sparse matrix. Any axis may be empty.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``.
    out : array (..., n(n − 1)/2), optional
        A C-contiguous array to fill, where the data are. It is float64, which gives that accuracy
        for any data, or else of the result's usual type.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    w : array (p,) or (..., p), optional
        The weights of the columns, as for ``pairwise_distances``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN, as for ``pairwise_distances``.
    **kwargs : object
        Further arguments of a callable ``metric``.

    Returns
    -------
    array (..., n(n − 1)/2)
        The pairs (0, 1), (0, 2), ..., (n − 2, n − 1), in ``out`` if that is given. Under PyTorch
        it carries gradients.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]
    >>> mvarray.pdist(X).round(6).tolist()
    [5.0, 10.0, 5.0]
    """
    if not isinstance(metric, str) and hasattr(metric, "shape") and not callable(metric):
        raise ValueError(
            "The second argument of pdist is the metric. For the distances between two sets of "
            "rows, use pairwise_distances(X, Y)."
        )
    choice = choose_metric(metric, p, V, VI, w=w, keywords=kwargs, gaps=distance_gaps(missing))
    if is_empty(X) or (choice.name == "seuclidean" and is_one_row(X)):
        return empty_distances(X, None, choice, out)
    is_wide = out is not None and asks_for_float64(out)
    points, _ = as_points(X, None, choice, keep_gradients=True, keep_bytes=True, sparse=True)
    n = points.n_rows
    if out is None:
        _check_room(n, points.raw, points.result_dtype)
        return restore_batch(points.condensed(), points.batch_shape)
    points = widened(points) if is_wide else points
    like, dtype = points.raw, points.result_dtype
    target = as_target(out, points.batch_shape, (n * (n - 1) // 2,), like, dtype)
    fill(target, points, None)
    return out


def squareform(X: ArrayLike, force: Direction | None = None, checks: bool = True) -> Array:
    """Turn condensed distances into a square matrix, or a square matrix into condensed distances.

    Parameters
    ----------
    X : array (n(n − 1)/2,) or (..., n, n)
        Condensed distances as from ``pdist``, or square matrices, whose upper triangle is kept.
    force : "tomatrix", "tovector" or "no", optional
        The direction, which by default or with "no" follows from the number of axes.
        ``"tomatrix"`` lets ``X`` be a batch of vectors (..., n(n − 1)/2).
    checks : bool, default True
        Whether to refuse a matrix that is not finite and symmetric with a zero diagonal, to
        within rounding. The values of a vector are not checked.

    Returns
    -------
    array (..., n, n) or (..., n(n − 1)/2)
        The other form, in floats.

    Examples
    --------
    >>> import mvarray
    >>> square = mvarray.squareform([1, 2, 3])
    >>> square.tolist()
    [[0.0, 1.0, 2.0], [1.0, 0.0, 3.0], [2.0, 3.0, 0.0]]
    >>> mvarray.squareform(square).tolist()
    [1.0, 2.0, 3.0]
    """
    array = as_array(X)
    spelling = force.lower() if isinstance(force, str) else force
    direction = check_choice("force", spelling, get_args(Direction)) if force else "no"
    if array.ndim >= 1 and (direction == "tomatrix" or (array.ndim == 1 and direction == "no")):
        return _to_matrix(array)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(
            f"X must be a condensed vector or a square matrix, but its shape is "
            f"{tuple(array.shape)}. For a batch of vectors, pass force='tomatrix'."
        )
    square, batch_shape, n = flatten_batch(array), tuple(array.shape[:-2]), array.shape[-1]
    if 0 in array.shape:
        return full((*batch_shape, n * (n - 1) // 2), 0, array)
    if checks:
        largest = check_all_given(array, "X", "Pass checks=False to keep it.")
        check_distance_matrix(detach(square), largest, "X", batch_shape, signed=True)
    dtype = compute_dtype(square)
    _check_room(n, square, dtype)
    condensed = condense(lambda span: square[:, span, span.start :], n, square, dtype)
    return restore_batch(condensed, batch_shape)


def _check_room(n: int, like: Array, dtype: DType) -> None:
    check_memory(
        f"The condensed vector of {n:,} objects",
        like.shape[0] * (n * (n - 1) // 2) * item_bytes(like, dtype),
        like,
        "Use distance_blocks to go through distances block by block, or work on a sample.",
    )


def _to_matrix(array: Array) -> Array:
    n, batch_shape = object_count(array.shape[-1], "X"), tuple(array.shape[:-1])
    if n == 1:
        return full((*batch_shape, 1, 1), 0, array)
    vectors = flatten_batch(array, 1)
    n_bytes = vectors.shape[0] * n * n * item_bytes(array)
    check_memory(f"The {n:,}×{n:,} matrix", n_bytes, array, "Keep the condensed form.")
    dtype = compute_dtype(array)
    widen = dtype == namespace(array).float64
    square = expand_condensed(vectors if widen else cast(vectors, dtype), n, 0, widen)
    return restore_batch(square, batch_shape)
