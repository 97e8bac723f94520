"""The nearest dense centre of each sparse row."""

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.search_state import SearchState
from mvarray_backends.sparse.csr import row_counts
from mvarray_backends.sparse.differences import EPSILON, cancellation_share, squares_to_points
from mvarray_backends.sparse.passes import Passes, passes_for
from mvarray_backends.sparse.products import for_each_chunk
from mvarray_backends.sparse.values import Search, SparseValues


def nearest_center(
    X: SparseValues,
    centers: np.ndarray,
    *,
    row_scale: np.ndarray | None = None,
    state: SearchState | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    last = X.last_search
    if last is not None and last.centers is centers and last.row_scale is row_scale:
        return last.labels, last.squares
    if passes := passes_for(X, centers, row_scale):
        labels, squares = search(passes, read_only(centers[0]))
    else:
        labels, squares = _by_arrays(X, centers, row_scale)
    X.last_search = Search(centers, row_scale, labels, squares)
    return labels, squares


def search(passes: Passes, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``nearest_center`` by the kernels, and by arrays for any rows that those cannot settle."""
    labels, squares = passes.nearest(centers)
    if squares[squares.argmin()] < 0:
        left = np.flatnonzero(squares < 0)
        unsettled = SparseValues(passes.rows.matrix[left])
        (labels[left],), (squares[left],) = _by_arrays(unsettled, centers[None], None)
    return labels[None], squares.astype(centers.dtype, copy=False)[None]


def _by_arrays(
    X: SparseValues, centers: np.ndarray, row_scale: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    points = centers[0].astype(np.float64, copy=False)
    rows, lengths = X.widened(row_scale), np.vecdot(points, points)
    roundings = row_counts(rows.matrix) + (X.shape[2] ** 0.5 + 4)
    labels, squares = np.empty(X.shape[:2], np.intp), np.empty(X.shape[:2], centers.dtype)

    def assign(span: slice, products: np.ndarray) -> None:
        estimates, own = products + lengths, rows.squares[span]
        best = estimates.argmin(axis=1)
        least = estimates[np.arange(len(best)), best]
        found = least + own
        # A centre at the distance d has (|x| + |c|)² ≤ 8|x|² + 2d², and two estimates can err.
        slack = roundings[span] * EPSILON * (8 * own + 2 * np.abs(found))
        rivals = estimates <= (least + slack)[:, None]
        is_spoiled = found < cancellation_share(centers.dtype) * own
        is_tied = np.count_nonzero(rivals, axis=1) > 1
        # Centres that share no column with the row differ by their lengths alone.
        is_tied[is_tied] = (rivals[is_tied] & (products[is_tied] != 0)).any(axis=1)
        doubtful = np.flatnonzero(is_spoiled | is_tied)
        if doubtful.size:
            places, listed = np.nonzero(rivals[doubtful])
            direct = np.full((len(doubtful), len(points)), np.inf)
            direct[places, listed] = squares_to_points(
                rows.matrix, points, span.start + doubtful[places], listed
            )
            best[doubtful], found[doubtful] = direct.argmin(axis=1), direct.min(axis=1)
        labels[0, span], squares[0, span] = best, found

    for_each_chunk(rows, points, assign)
    return labels, squares
