"""Scatter matrices, and the criteria that are built from them."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from mvarray._public import result_class
from mvarray._types import ArrayLike, Data
from mvarray.data._checks.gaps import MissingDrop, check_missing
from mvarray.data._checks.memory import check_memory
from mvarray.distance._whitening import numerical_rank
from mvarray.metrics._labels import stack_problems
from mvarray.metrics._partition import Partition, as_partitions, symmetric
from mvarray_backends.arrays import Array, cast, item_bytes, namespace, to_host

_MISSING = get_args(MissingDrop)


@result_class
@dataclass(frozen=True, eq=False)
class ScatterMatrices:
    """The result of ``scatter_matrices``: sums of squares and cross products, divided by n.

    Attributes
    ----------
    within : array (..., p, p)
        Of the rows about the means of their clusters.
    between : array (..., p, p)
        Of those means about the mean of all rows, each counted once for every row it has.
    total : array (..., p, p)
        The sum of the two, which is the covariance of the data with the divisor n.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [10.0], [12.0]]
    >>> scatter = mvarray.scatter_matrices(X, [0, 0, 1, 1])
    >>> [round(x.item(), 6) for x in (scatter.within, scatter.between, scatter.total)]
    [1.0, 25.0, 26.0]
    """

    within: Array
    between: Array
    total: Array


@result_class
@dataclass(frozen=True, eq=False)
class ClusterCriteria:
    """The result of ``cluster_criteria``, from the matrices W, B and T of ``scatter_matrices``.

    Attributes
    ----------
    trace_within : array (...)
        tr W. Lower is better. It alone changes under an invertible linear map of the columns.
    wilks_lambda : array (...)
        det W / det T. Lower is better.
    hotelling_trace : array (...)
        tr(W⁻¹B). Higher is better.
    trace_within_total : array (...)
        tr(T⁻¹W). Lower is better.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [10.0], [12.0]]
    >>> criteria = mvarray.cluster_criteria(X, [0, 0, 1, 1])
    >>> round(float(criteria.trace_within), 6), round(float(criteria.hotelling_trace), 6)
    (1.0, 25.0)
    """

    trace_within: Array
    wilks_lambda: Array
    hotelling_trace: Array
    trace_within_total: Array


def scatter_matrices(
    X: Data, labels: ArrayLike, *, missing: MissingDrop = "raise"
) -> ScatterMatrices:
    """Split the covariance of ``X`` into the parts within and between clusters.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. The batch axes broadcast against those of ``X``.
    missing : "raise" or "drop", default "raise"
        What to do about NaN. "drop" leaves the incomplete rows out, whatever their labels.

    Returns
    -------
    ScatterMatrices
        The two parts and their sum.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [2.0, 0.0], [5.0, -1.0], [5.0, 1.0]]
    >>> mvarray.scatter_matrices(X, [0, 0, 1, 1]).within.diagonal().round(6).tolist()
    [0.5, 0.5]
    """
    partitions, shape = as_partitions(X, labels, gaps=check_missing(missing, _MISSING))
    found: list[list[Array]] = []
    for partition in partitions:
        if not found:  # the three results of each problem are held twice, as they are stacked
            _check_room(partition, 2 * 8 + 6 * math.prod(shape) * item_bytes(partition.rows.like))
        centers = _weighted_centers(partition)
        within, between = _within(partition), symmetric(centers.mT @ centers)
        found.append([_in_data_units(x, partition) for x in (within, between, within + between)])
    return ScatterMatrices(*(stack_problems(list(x), shape) for x in zip(*found, strict=True)))


def cluster_criteria(
    X: Data, labels: ArrayLike, *, missing: MissingDrop = "raise"
) -> ClusterCriteria:
    """Four classical measures of how well a partition separates its clusters.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations. Within the clusters, no column may be constant or depend on the others.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. The batch axes broadcast against those of ``X``.
    missing : "raise" or "drop", default "raise"
        What to do about NaN. "drop" leaves the incomplete rows out, whatever their labels.

    Returns
    -------
    ClusterCriteria
        Traces and determinants of the scatter matrices.

    References
    ----------
    Friedman, H. P. and Rubin, J. (1967). On some invariant criteria for grouping data. Journal of
    the American Statistical Association 62, 1159–1178.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [2.0, 0.0], [5.0, -1.0], [5.0, 1.0]]
    >>> round(float(mvarray.cluster_criteria(X, [0, 0, 1, 1]).wilks_lambda), 3)
    0.111
    """
    partitions, shape = as_partitions(X, labels, gaps=check_missing(missing, _MISSING))
    found = [_criteria(partition) for partition in partitions]
    return ClusterCriteria(*(stack_problems(list(x), shape) for x in zip(*found, strict=True)))


def _criteria(partition: Partition) -> list[Array]:
    _check_room(partition, 4 * 8)
    if 0 < (most := partition.rows.n_rows - partition.n_clusters) < partition.rows.n_columns:
        raise _rank_error(partition.rows.n_columns, f"{most} at most")
    within, like = _within(partition), partition.rows.like
    xp = namespace(within)
    deviations = xp.sqrt(xp.linalg.diagonal(within))
    _check_no_constant_column(deviations, partition)
    correlation = within / deviations[:, None] / deviations
    rank = int(numerical_rank(correlation[None, ...], like)[0])
    if rank < within.shape[0]:
        raise _rank_error(within.shape[0], rank)
    # The eigenvalues of W⁻¹B, as singular values, so that small ones survive next to huge ones.
    centers = xp.matrix_transpose(_weighted_centers(partition) / deviations)
    ratios = xp.linalg.svdvals(xp.linalg.solve(xp.linalg.cholesky(correlation), centers)) ** 2
    ratios = ratios[: min(partition.n_clusters - 1, rank)]  # the others are zero
    shares = 1 / (1 + ratios)
    unitless = xp.prod(shares), xp.sum(ratios), xp.sum(shares) + (rank - shares.shape[0])
    trace = _in_data_units(xp.linalg.trace(within), partition)
    return [trace, *(cast(value, like.dtype) for value in unitless)]


def _check_no_constant_column(deviations: Array, partition: Partition) -> None:
    for column in np.flatnonzero(to_host(deviations) == 0)[:1].tolist():
        names = partition.rows.column_names
        raise ValueError(
            f"Column {names[column] if names else column!r} of X is constant within every cluster, "
            "so the within scatter has no inverse. Drop the column, or use scatter_matrices."
        )


def _check_room(partition: Partition, bytes_each: int) -> None:
    p, remedy = partition.rows.n_columns, "Reduce the columns first, as by pca."
    check_memory(f"The scatter of {p:,} columns", bytes_each * p * p, partition.rows.like, remedy)


def _rank_error(n_columns: int, rank: object) -> ValueError:
    return ValueError(
        f"The within scatter of the {n_columns} columns of X has rank {rank}, so it has "
        "no inverse. Drop dependent columns or reduce them by pca, or use scatter_matrices."
    )


def _within(partition: Partition) -> Array:
    return partition.within_products() / partition.rows.n_rows


def _weighted_centers(partition: Partition) -> Array:
    """The matrix (k, p) whose cross products are the between scatter."""
    xp = namespace(partition.sizes)
    return xp.sqrt(partition.sizes / partition.rows.n_rows)[:, None] * partition.centers()


def _in_data_units(squares: Array, partition: Partition) -> Array:
    xp, dtype = namespace(squares), partition.rows.like.dtype
    with np.errstate(over="ignore"):
        result = cast(squares / partition.scale / partition.scale, dtype)
    if not bool(xp.all(xp.isfinite(result))):
        raise ValueError(f"The scatter of X overflows {dtype}. Divide X by a constant.")
    return result
