"""Distance matrices, whole or a band of rows at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mvarray._batches import flatten_batch, restore_batch
from mvarray._options import check_count
from mvarray._public import result_class
from mvarray._types import ArrayLike, Data, Shaped
from mvarray.data._checks.convert import is_scipy_sparse
from mvarray.data._checks.gaps import Gaps, MissingPairwise
from mvarray.data._checks.memory import check_memory
from mvarray.distance._given import as_given, as_given_sparse
from mvarray.distance._metrics import (
    MetricChoice,
    MetricOrPrecomputed,
    choose_metric,
    distance_gaps,
)
from mvarray.distance._output import as_target, asks_for_float64, check_apart, fill, widened
from mvarray.distance._peer_options import (
    Finite,
    check_finite_option,
    euclidean_keywords,
    missing_if_unchecked,
    thread_limit,
    unchecked_rows,
)
from mvarray.distance._points import Points, as_points
from mvarray.distance._slips import check_second_rows
from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    item_bytes,
    namespace,
    widest_float,
)
from mvarray_backends.portable.matrix_tiles import mirror_upper, put, working_bytes
from mvarray_backends.tiles import spans


@result_class
class DistanceBlock(NamedTuple):
    """Consecutive rows of a distance matrix, as ``distance_blocks`` yields them. A named tuple.

    Attributes
    ----------
    rows : slice
        Which rows of ``X`` these are.
    distances : array (..., rows, m)
        Their distances to every row of ``Y``, or of ``X`` without it.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]
    >>> first = next(mvarray.distance_blocks(X, block_rows=2))
    >>> first.rows, first.distances.shape
    (slice(0, 2, None), (2, 3))
    """

    rows: slice
    distances: Array


def pairwise_distances(
    X: Data,
    Y: Data | None = None,
    metric: MetricOrPrecomputed = "euclidean",
    *,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    w: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
    out: Shaped | None = None,
    n_jobs: int | None = None,
    ensure_all_finite: Finite = True,
    **kwargs: object,
) -> Array:
    """The distance from each row of ``X`` to each row of ``Y``.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems. Under the Euclidean and
        cosine metrics, ``X`` and ``Y`` may be SciPy sparse matrices.
    Y : array (..., m, p), file or source of blocks, optional
        Its batch axes broadcast against those of ``X``. Without it, the distances are among the
        rows of ``X``: bitwise symmetric, with a zero diagonal.
    metric : str or callable, default "euclidean"
        "euclidean" (or "l2"), "sqeuclidean", "cosine", "correlation", "manhattan" (or "cityblock"
        or "l1"), "chebyshev", "minkowski", "seuclidean", "mahalanobis", "braycurtis", "canberra",
        "jensenshannon", "haversine", "nan_euclidean", "hamming", "jaccard", "dice",
        "rogerstanimoto", "russellrao", "sokalsneath" or "yule". A row of zeros under cosine, or a
        constant row under correlation, is at 1 from every other. A function of two rows is called
        for each pair, and lets the data be any objects. With "precomputed", ``X`` (..., n, m)
        holds the distances, and is checked and returned.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". The default is those of the rows of ``X`` and ``Y``
        together, with one less than their number as the divisor.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis", by default estimated from the same rows.
    w : array (p,) or (..., p), optional
        The weights of the columns, none negative, each of which multiplies its column's terms. They
        do not serve "seuclidean", "mahalanobis", "jensenshannon", "haversine" or "nan_euclidean".
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN. With "drop", all distances of an incomplete row are NaN. With
        "pairwise", two rows are compared on the coordinates that both have, and a sum over those is
        scaled by p over their count. A pair that shares none is NaN.
        It does not serve "mahalanobis", "jensenshannon", "haversine" or weights.
    out : array (..., n, m), optional
        A C-contiguous array to fill, where the data are. It is float64, which gives that accuracy
        for any data, or else of the result's usual type.
    n_jobs : int, optional
        The most threads for the CPU kernels. −1 is all that ``config`` allows, which is the
        default, and −2 is one fewer.
    ensure_all_finite : bool or "allow-nan", default True
        Unless it is True, NaN is let through: a function gets it, and a named metric acts as under
        ``missing="drop"``. False also lets infinity through to a function or as "precomputed".
    **kwargs : object
        Further arguments of a callable ``metric``. "euclidean" and "nan_euclidean" take those of
        scikit-learn: ``squared``, and ``missing_values`` for the latter.

    Returns
    -------
    array (..., n, m)
        It is ``out`` if that is given. Under PyTorch it carries gradients, which are zero where the
        distance is.

    Raises
    ------
    MemoryError
        Before any work, if the result exceeds the free memory. It is also a ``ValueError``.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]
    >>> mvarray.pairwise_distances(X).round(6).tolist()
    [[0.0, 5.0, 10.0], [5.0, 0.0, 5.0], [10.0, 5.0, 0.0]]
    >>> mvarray.pairwise_distances(X, [[1.0, 1.0]], "manhattan").tolist()
    [[2.0], [5.0], [12.0]]
    >>> mvarray.pairwise_distances(X, [[1.0, float("nan")]], "l1", missing="pairwise").tolist()
    [[2.0], [4.0], [10.0]]
    """
    check_second_rows(Y)
    finite = ensure_all_finite is True or check_finite_option(ensure_all_finite)
    if finite is not True and missing == "raise":
        missing = missing_if_unchecked(metric)
    Y = None if Y is X else Y
    if kwargs:
        X, Y, metric = euclidean_keywords(X, Y, metric, kwargs)
    gaps = distance_gaps(missing)
    choice = choose_metric(metric, p, V, VI, w=w, keywords=kwargs, precomputed=True, gaps=gaps)
    if choice.function and not finite:
        X, Y = unchecked_rows(X), unchecked_rows(Y)
    with thread_limit(n_jobs):
        if choice.name == "precomputed":
            return _given_matrix(X, Y, gaps, out, allows_infinity=not finite)
        return whole_matrix(X, Y, choice, out)


def distance_blocks(
    X: Data,
    Y: Data | None = None,
    metric: MetricOrPrecomputed = "euclidean",
    *,
    block_rows: int | None = None,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    w: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
    n_jobs: int | None = None,
    **kwargs: object,
) -> Iterator[DistanceBlock]:
    """Go through the matrix of ``pairwise_distances`` a band of rows at a time, from the top.

    The arguments are checked at once, and each band is computed when it is asked for.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems. Under the Euclidean and
        cosine metrics, ``X`` and ``Y`` may be SciPy sparse matrices.
    Y : array (..., m, p), file or source of blocks, optional
        The rows to measure to. The default is ``X``.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed".
    block_rows : int, optional
        Rows in each band. The default is as many as fit an eighth of the working memory.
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
    n_jobs : int, optional
        The most threads to use, as for ``pairwise_distances``.
    **kwargs : object
        Further arguments of a callable ``metric``.

    Yields
    ------
    DistanceBlock
        A slice of the rows of ``X``, and their distances in a new array.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]
    >>> for rows, distances in mvarray.distance_blocks(X, block_rows=2):
    ...     print(rows.start, distances.round(6).tolist())
    0 [[0.0, 5.0, 10.0], [5.0, 0.0, 5.0]]
    2 [[10.0, 5.0, 0.0]]
    """
    check_second_rows(Y, "block_rows")
    Y, gaps = None if Y is X else Y, distance_gaps(missing)
    choice = choose_metric(metric, p, V, VI, w=w, keywords=kwargs, precomputed=True, gaps=gaps)
    with thread_limit(n_jobs):
        chosen = settings.current()
        if choice.name == "precomputed":
            return _given_blocks(as_given(X, Y, gaps)[0], block_rows)
        left, right = as_points(X, Y, choice, keep_gradients=True, keep_bytes=True, sparse=True)

    def block(span: slice) -> DistanceBlock:
        with settings.using(chosen):  # the caller may have left its config block by now
            return DistanceBlock(span, restore_batch(band(left, right, span), left.batch_shape))

    shape = (left.n_problems, left.n_rows, (right or left).n_rows)
    return map(block, _band_spans(shape, left.raw, left.result_dtype, block_rows))


def whole_matrix(X: Data, Y: Data | None, choice: MetricChoice, out: Shaped | None) -> Array:
    """The distances from ``X`` to ``Y``, or among the rows of ``X``, in ``out`` or a new array."""
    is_wide = out is not None and asks_for_float64(out)
    left, right = as_points(X, Y, choice, keep_gradients=True, keep_bytes=True, sparse=True)
    if is_wide:
        left, right = widened(left), right and widened(right)
    others, like, dtype = right or left, left.raw, left.result_dtype
    counts = (left.n_rows, others.n_rows)
    if out is None:
        check_memory(
            f"The {counts[0]:,}×{counts[1]:,} distance matrix",
            left.n_problems * math.prod(counts) * item_bytes(like, dtype),
            like,
            "Use distance_blocks to go through it block by block, or nearest_neighbors.",
        )
        return restore_batch(left.matrix(right), left.batch_shape)
    fill(as_target(out, left.batch_shape, counts, like, dtype), left, right)
    return out


def band(left: Points, right: Points | None, span: slice, *, in_data_units: bool = True) -> Array:
    """The rows ``span`` (b, rows, m) of ``left.matrix(right)``."""
    if right is None and span.stop - span.start == left.n_rows:
        return left.matrix(None, in_data_units=in_data_units)
    some = left.rows(span)
    distances = some.matrix(right or left, in_data_units=in_data_units)
    if right is not None:
        return distances
    return put(distances, (..., span), some.with_own_distances(mirror_upper(distances[..., span])))


def _band_spans(
    shape: tuple[int, ...], like: Array, dtype: DType, block_rows: int | None
) -> Iterator[slice]:
    """Over the rows of matrices of the ``shape`` (..., n, m)."""
    n_rows = shape[-2]
    row_bytes = math.prod(shape) // n_rows * item_bytes(like, dtype)
    if block_rows is None:
        return spans(n_rows, working_bytes(like) // (8 * row_bytes))
    height = min(check_count("block_rows", block_rows), n_rows)
    check_memory("One block", height * row_bytes, like, "Lower block_rows.")
    return spans(n_rows, height)


def _given_matrix(
    X: Data, Y: Data | None, gaps: Gaps, out: Shaped | None, *, allows_infinity: bool
) -> Array:
    if is_scipy_sparse(X) and out is None:
        return as_given_sparse(X, Y)
    given, _ = as_given(X, Y, gaps, allows_infinity=allows_infinity)
    if out is None:
        return cast(given, compute_dtype(given))
    dtype = widest_float(given) if asks_for_float64(out) else compute_dtype(given)
    target = as_target(out, tuple(given.shape[:-2]), tuple(given.shape[-2:]), given, dtype)
    check_apart(target, given)
    for span in _band_spans(tuple(given.shape), given, dtype, None):
        put(target, (slice(None), span, ...), cast(flatten_batch(given[..., span, :]), dtype))
    return out


def _given_blocks(given: Array, block_rows: int | None) -> Iterator[DistanceBlock]:
    xp, dtype = namespace(given), compute_dtype(given)
    return (
        DistanceBlock(span, xp.astype(given[..., span, :], dtype, copy=True))
        for span in _band_spans(tuple(given.shape), given, dtype, block_rows)
    )
