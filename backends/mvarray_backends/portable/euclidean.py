"""Squared Euclidean distances at the speed of a matrix product."""

import functools
import operator
from collections.abc import Iterator

from mvarray_backends.arrays import Array, detach, item_bytes, join, namespace, on_accelerator
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.indexing import gather, scatter_assign
from mvarray_backends.tiles import tiles

# |x|² + |y|² − 2x·y has lost more than four bits once it is below this share of |x|² + |y|².
CANCELLATION_SHARE = 1 / 16
_CENTRAL_SAMPLE = 15
_MOST_DIRECT_COLUMNS = 4  # so few take fewer passes one by one than a product and its repair


def central_row(Y: Array) -> Array:
    """A point (b, 1, p) amid the rows of ``Y`` (b, m, p), to measure them from.

    It is the median of a few rows: an outlier cannot drag it away, and integers stay integers.
    """
    sample = namespace(Y).sort(central_sample(detach(Y)), axis=1, stable=False)
    middle = sample.shape[1] // 2
    return sample[:, middle : middle + 1, :]


def central_sample(Y: Array) -> Array:
    """The rows that ``central_row`` is the median of."""
    return Y[:, :: -(-Y.shape[1] // _CENTRAL_SAMPLE), :]


def column_gaps(X: Array, Y: Array) -> Iterator[Array]:
    """The differences (b, n, m) between ``X`` (b, n, p) and ``Y`` (b, m, p) in each column."""
    return (X[:, :, None, j] - Y[:, None, :, j] for j in range(X.shape[2]))


@primitive
def squared_distances(X: Array, Y: Array) -> Array:
    """Squared distances (b, n, m) between the rows of ``X`` (b, n, p) and ``Y`` (b, m, p).

    Pairs that cancellation would spoil are recomputed from their differences, so equal rows give
    exactly 0 and nothing is negative. Both arrays have one compute type, in units where squares
    do not overflow. This is one block: it takes about four arrays of the result's size.
    """
    if 0 < X.shape[2] <= _MOST_DIRECT_COLUMNS and not on_accelerator(X):
        return functools.reduce(operator.iadd, (gap * gap for gap in column_gaps(X, Y)))
    return squares_by_product(X, Y)


def squares_by_product(X: Array, Y: Array, weights: Array | None = None) -> Array:
    """``squared_distances``, in which each column's square may have one of ``weights`` (b, p)."""
    xp = namespace(X)
    origin = central_row(Y)
    left, right = X - origin, Y - origin
    x, y = (rows if weights is None else rows * weights[:, None, :] for rows in (left, right))
    norms = xp.sum(x * left, axis=2)[:, :, None] + xp.sum(y * right, axis=2)[:, None, :]
    squares = norms - 2 * (x @ xp.matrix_transpose(right))
    (spoiled,) = xp.nonzero(xp.reshape(squares < CANCELLATION_SHARE * norms, (-1,)))
    if spoiled.shape[0] == 0:
        return squares
    n_problems, n_left, n_right = squares.shape
    direct = paired_squared_distances(
        xp.reshape(X, (n_problems * n_left, -1)),
        xp.reshape(Y, (n_problems * n_right, -1)),
        spoiled // n_right,
        spoiled // (n_left * n_right) * n_right + spoiled % n_right,
        weights,
    )
    return xp.reshape(scatter_assign(xp.reshape(squares, (-1,)), spoiled, direct), squares.shape)


def paired_squared_distances(
    X: Array, Y: Array, left: Array, right: Array, weights: Array | None = None
) -> Array:
    """Squared distances from rows ``left`` of ``X`` (n, p) to rows ``right`` of ``Y`` (m, p).

    Each row of ``weights`` (b, p) serves a b-th of the rows of ``X``.
    """
    xp = namespace(X)
    parts = []
    for span in tiles(left.shape[0], 4 * X.shape[1] * item_bytes(X), X):
        gaps = gather(X, left[span]) - gather(Y, right[span])
        squares = gaps * gaps
        if weights is not None:
            squares = squares * gather(weights, left[span] // (X.shape[0] // weights.shape[0]))
        parts.append(xp.sum(squares, axis=1))
    return join(parts, axis=0)
