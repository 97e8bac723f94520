"""The nearest dense centre of each sparse row."""

from types import ModuleType

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.search_state import SearchState
from mvarray_backends.sparse.csr import row_counts
from mvarray_backends.sparse.differences import EPSILON, cancellation_share, squares_to_points
from mvarray_backends.sparse.packed import Packed, kernels_for, padded, task_spans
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
    work = (X.matrix.nnz + X.shape[2]) * padded(centers.shape[1])
    kernels = kernels_for("sparse_centers", X.dtype, X.shape[2], work)
    if kernels and X.dtype == centers.dtype:
        labels, squares = _by_kernels(kernels, X.packed(row_scale), read_only(centers[0]))
    else:
        labels, squares = _by_arrays(X, centers, row_scale)
    X.last_search = Search(centers, row_scale, labels, squares)
    return labels, squares


def _by_kernels(
    kernels: ModuleType, rows: Packed, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (used, lines), k, n_rows = rows.used_columns, len(centers), rows.matrix.shape[0]
    width, share = padded(k), cancellation_share(centers.dtype)
    table, terms = rows.table(width), np.full((6, width), np.nan)
    labels, squares = np.empty((1, n_rows), np.intp), np.empty((1, n_rows))

    def measure(span: slice) -> None:
        kernels.measure_centers(centers, span.start, span.stop, terms)

    def turn(span: slice) -> None:
        kernels.turn_centers(centers, used[span], table[span])

    def assign(span: slice) -> None:
        room = max(rows.longest, k)
        scratch = np.empty(room), np.empty(room, np.intp), np.empty(width)
        results = labels[0, span], squares[0, span]
        kernels.assign(*rows.arrays(span), lines, table, centers, terms, share, *scratch, *results)

    run_tasks(measure, task_spans(k, centers.size // 4))
    run_tasks(turn, task_spans(len(used), len(used) * k // 2))
    run_tasks(assign, task_spans(n_rows, len(rows.data) * (1 + width // 32)))
    if squares.min() < 0:
        left = np.flatnonzero(squares < 0)
        unsettled = SparseValues(rows.matrix[left])
        labels[:, left], squares[:, left] = _by_arrays(unsettled, centers[None], None)
    return labels, squares.astype(centers.dtype, copy=False)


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
