"""Squared distances from sparse rows to sparse or dense ones."""

import numpy as np

from mvarray_backends.arrays import Array
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.sparse.csr import Csr, with_data
from mvarray_backends.sparse.differences import (
    cancellation_share,
    squares_between,
    squares_to_points,
)
from mvarray_backends.sparse.pairs import COMMON_SHARE, distances_by_kernel, without_empty_columns
from mvarray_backends.sparse.products import for_each_chunk
from mvarray_backends.sparse.values import SparseValues


def squared_distances(X: SparseValues, Y: Array) -> np.ndarray:
    if not isinstance(Y, SparseValues):
        return _to_points(X, Y[0].astype(np.float64, copy=False))
    return distances_between(X, Y, "sqeuclidean")


def distances_between(X: SparseValues, Y: SparseValues, kind: str) -> np.ndarray:
    """(1, n, m), of one of the ``PRODUCT_KINDS``."""
    X, Y = without_empty_columns(X, Y)
    if (found := distances_by_kernel(X, Y, kind)) is not None:
        return np.ascontiguousarray(found, X.dtype)[None]
    squares = np.ascontiguousarray(_squares_by_arrays(X, Y))
    # What ``from_squares`` does, in place: a new array would cost as much as a sparse product.
    if kind == "cosine":
        return np.minimum(np.multiply(squares, 0.5, out=squares), 2, out=squares)
    return np.sqrt(squares, out=squares) if kind == "euclidean" else squares


def _squares_by_arrays(X: SparseValues, Y: SparseValues) -> np.ndarray:
    if X.shape[1] * X.shape[2] <= 2 * Y.matrix.nnz:  # a few rows cost little as dense points
        return _to_points(Y, X.widened().matrix.toarray()).mT
    left, right = X.widened().matrix, Y.widened().matrix
    squares, lengths = _by_products(left, right)
    spoiled = np.flatnonzero(squares < cancellation_share(X.dtype) * lengths[:, None])
    rows, columns = np.divmod(spoiled, Y.shape[1])
    squares[rows, columns] = squares_between(left, right, rows, columns)
    return squares.astype(X.dtype, copy=False)[None]


def _to_points(X: SparseValues, points: np.ndarray) -> np.ndarray:
    out = np.empty((*X.shape[:2], len(points)), X.dtype)
    rows, lengths = X.widened(), np.vecdot(points, points)

    def fill(span: slice, squares: np.ndarray) -> None:
        squares += lengths
        squares += rows.squares[span, None]
        own, labels = np.nonzero(squares < cancellation_share(X.dtype) * rows.squares[span, None])
        squares[own, labels] = squares_to_points(rows.matrix, points, span.start + own, labels)
        out[0, span] = squares

    for_each_chunk(rows, points, fill)
    return out


def _by_products(X: Csr, Y: Csr) -> tuple[np.ndarray, np.ndarray]:
    """|x|² + |y|² − 2x·y (n, m) and |x|² (n,), with the common columns about a central row."""
    is_common = _is_common(X) & _is_common(Y)
    common, is_rare = np.flatnonzero(is_common), (~is_common).astype(np.float64)
    left, right = (rows[:, common].toarray() for rows in (X, Y))
    origin = central_row(right[None])[0]
    left -= origin
    right -= origin
    lengths, other_lengths = (
        with_data(rows, rows.data**2) @ is_rare + np.vecdot(part, part)
        for rows, part in ((X, left), (Y, right))
    )
    left = np.column_stack([-2 * left, lengths, np.ones(len(left))])
    squares = left @ np.column_stack([right, np.ones(len(right)), other_lengths]).T
    if 4 * X.nnz < Y.nnz:  # turning the larger one over would take most of the time
        squares += (Y @ _turned_over(X, -2 * is_rare)).toarray().T
    else:
        squares += (X @ _turned_over(Y, -2 * is_rare)).toarray()
    return squares, lengths


def _is_common(rows: Csr) -> np.ndarray:
    return np.bincount(rows.indices, minlength=rows.shape[1]) > COMMON_SHARE * rows.shape[0]


def _turned_over(rows: Csr, factors: np.ndarray) -> Csr:
    """The transpose, of the columns times ``factors`` (p,), without any that those make zero."""
    columns = with_data(rows, rows.data * factors.take(rows.indices)).T.tocsr(copy=True)
    columns.eliminate_zeros()
    return columns
