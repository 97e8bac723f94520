"""The linear maps after which seuclidean and mahalanobis distances are Euclidean."""

import functools
from collections.abc import Iterator

import numpy as np

from mvarray._reporting import name_problems
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.block import Block
from mvarray.data._rows.complete import is_complete, no_complete_row_error
from mvarray.distance._column_options import check_option
from mvarray.distance._mapping import Metric
from mvarray.distance._metrics import MetricChoice
from mvarray.stats._moments import block_moments, merge_moments
from mvarray_backends.arrays import (
    Array,
    cast,
    detach,
    epsilon,
    item_bytes,
    namespace,
    to_host,
    tracks_gradients,
    widest_float,
)
from mvarray_backends.portable.distances import root
from mvarray_backends.tiles import read_rows, tiles

_MATRICES_AT_ONCE = 5  # of p×p numbers, while a covariance is inverted


def whitening_factor(
    choice: MetricChoice,
    parts: list[Array],
    batch_shape: tuple[int, ...],
    names: tuple[str, ...] | None,
    metric: Metric,
) -> Array:
    """Column factors (b, p) or a matrix (b, p, p), given or estimated from ``parts`` (b, ., p)."""
    like, n_columns = parts[0], parts[0].shape[2]
    xp = namespace(like)
    if choice.V is not None:
        variances = check_option(choice.V, "V", like, batch_shape, (n_columns,))
        if not bool(xp.all(variances > 0)):
            raise ValueError("V must hold one variance above 0 for each column of X.")
        return 1 / xp.sqrt(variances)
    if choice.name == "mahalanobis":
        check_memory(
            f"The {n_columns:,}×{n_columns:,} covariance for mahalanobis distances",
            _MATRICES_AT_ONCE * like.shape[0] * n_columns**2 * item_bytes(like, widest_float(like)),
            like,
            'Reduce the columns first, as by pca, or use metric="seuclidean".',
        )
    if choice.VI is not None:
        return _square_root(
            check_option(choice.VI, "VI", like, batch_shape, (n_columns, n_columns))
        )

    diagonal, n_rows = choice.name == "seuclidean", sum(part.shape[1] for part in parts)
    is_wide = not diagonal and n_rows <= n_columns
    blocks = (block for part in parts for block in _blocks(part, metric))
    summaries = (block_moments(x, diagonal=diagonal or is_wide, precise=True) for x in blocks)
    moments = functools.reduce(merge_moments, summaries)
    variances, unit, counts = moments.variances_in_units, moments.unit, n_rows
    if metric.has_gaps:
        variances, unit, counts = (
            xp.reshape(x, (like.shape[0], -1)) for x in (variances, unit, moments.weight)
        )
        if not metric.is_pairwise and (is_empty := to_host(counts)[:, 0] == 0).any():
            raise no_complete_row_error("X" + name_problems(is_empty, batch_shape))
    if (affected := to_host(xp.any(variances == 0, axis=1))).any():
        column = int(np.argwhere(to_host(variances == 0))[0, 1])
        raise ValueError(
            f"Column {names[column] if names else column!r} of X is constant"
            f"{' or never observed' if metric.is_pairwise else ''}"
            f"{name_problems(affected, batch_shape)}, so {choice.name} distances are "
            f"not defined. Drop the column, or pass {'V' if diagonal else 'VI'}."
        )
    if is_wide:
        raise _rank_error(n_columns, f"{n_rows - 1} at most")
    deviations = xp.sqrt(variances)
    factors = ((counts - 1) / counts) ** 0.5 / deviations / unit
    if diagonal:
        return factors
    correlation = moments.spread / deviations[:, :, None] / deviations[:, None, :]
    _check_full_rank(correlation, like, batch_shape)
    return factors[:, :, None] * xp.matrix_transpose(xp.linalg.inv(xp.linalg.cholesky(correlation)))


def _blocks(X: Array, metric: Metric) -> Iterator[Block]:
    """The rows, with no weight on what is dropped. Under "pairwise" each column is a problem."""
    if not metric.has_gaps:
        yield Block(X)
        return
    xp, (n_problems, n_rows, n_columns) = namespace(X), X.shape
    for span in tiles(n_rows, 64 * n_problems * n_columns, X):
        rows = read_rows(X, span)
        if metric.is_pairwise:
            rows = xp.reshape(rows.mT, (n_problems * n_columns, -1, 1))
        yield Block(xp.where(xp.isnan(rows), 0.0, rows), cast(is_complete(rows), rows.dtype))


def _square_root(inverse: Array) -> Array:
    """F with F Fᵀ = ``inverse`` (b, p, p), which may be singular."""
    xp = namespace(inverse)
    sizes = root(xp.abs(xp.linalg.diagonal(inverse)))
    sizes = xp.where(sizes > 0, sizes, 1.0)
    balanced = inverse / sizes[:, :, None] / sizes[:, None, :]
    balanced = (balanced + xp.matrix_transpose(balanced)) / 2
    smallest = float(xp.min(xp.linalg.eigvalsh(detach(balanced))))
    if smallest < -1e-5 * inverse.shape[1]:
        raise ValueError(
            "VI has a negative eigenvalue. Pass the inverse of a covariance matrix, "
            "or leave VI out to estimate it."
        )
    # Unlike eigenvectors, a Cholesky factor has gradients where eigenvalues repeat.
    if smallest > 16 * inverse.shape[1] * epsilon(inverse):
        return sizes[:, :, None] * xp.linalg.cholesky(balanced)
    values, vectors = xp.linalg.eigh(detach(balanced))
    roots = xp.sqrt(xp.where(values > 0, values, 0.0))[:, None, :]
    factor = sizes[:, :, None] * vectors * roots
    if not tracks_gradients(balanced):
        return factor
    # A term of value 0 with the symmetric root's derivative, which divides by no eigenvalues' gap.
    change, sums = vectors.mT @ (balanced - detach(balanced)) @ vectors, roots + roots.mT
    return factor + sizes[:, :, None] * (vectors @ (change / xp.where(sums > 0, sums, xp.inf)))


def _check_full_rank(correlation: Array, data: Array, batch_shape: tuple[int, ...]) -> None:
    ranks = numerical_rank(correlation, data)
    n_columns = correlation.shape[1]
    if (ranks < n_columns).any():
        raise _rank_error(
            n_columns, f"{ranks.min()}{name_problems(ranks < n_columns, batch_shape)}"
        )


def _rank_error(n_columns: int, rank: str) -> ValueError:
    return ValueError(
        f"The covariance of the {n_columns} columns of X has rank {rank}, so mahalanobis distances "
        "are not defined. Drop dependent columns, reduce them by pca, or pass VI."
    )


def numerical_rank(correlation: Array, data: Array) -> np.ndarray:
    """How many directions (b,) stand above the rounding of ``data`` and of the arithmetic."""
    values = to_host(namespace(correlation).linalg.eigvalsh(detach(correlation)))
    noise = max(8 * correlation.shape[1] * epsilon(correlation), (16 * epsilon(data)) ** 2)
    return (values > noise * values.max(axis=1, keepdims=True)).sum(axis=1)
