"""Sums over the sparse rows that share a label."""

from itertools import product
from types import ModuleType

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.sparse.csr import Csr, cells, per_entry, sums_at
from mvarray_backends.sparse.differences import cancellation_share
from mvarray_backends.sparse.packed import Packed, kernels_for, task_spans
from mvarray_backends.sparse.values import SparseValues, WideRows
from mvarray_backends.tiles import spans

_LEAST_PART_ENTRIES = 2**16
_MOST_PARTS = 16


def segment_sums(
    X: SparseValues,
    labels: np.ndarray,
    origins: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    shares, heaviest = None, 1.0
    if weights is not None:  # a power of two brings them near 1, so that no square overflows
        heaviest = float(np.ldexp(0.5, np.frexp(weights.max())[1]))
        shares = weights[0].astype(np.float64) / heaviest
    work = X.matrix.nnz + origins.size
    kernels = kernels_for("sparse_centers", X.dtype, X.shape[2], work)
    if kernels and X.dtype == origins.dtype:
        sums, totals = _by_kernel(kernels, X.packed(row_scale), labels[0], shares, origins[0])
    else:
        sums, totals = _by_arrays(X.widened(row_scale), labels[0], shares, origins[0])
    if heaviest != 1:
        sums *= heaviest
    return sums[None], totals[None] * heaviest


def _by_kernel(
    kernels: ModuleType,
    rows: Packed,
    labels: np.ndarray,
    weights: np.ndarray | None,
    origins: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Few sums are found for several parts of the rows, and many for several sets of clusters."""
    (k, n_columns), n_rows, n_entries = origins.shape, len(labels), len(rows.data)
    shares = np.ones(n_rows) if weights is None else weights
    labels, origins = read_only(labels, np.intp), read_only(origins)
    # The parts follow from the shape alone, as they decide the order of the additions.
    worthwhile = n_entries // max(_LEAST_PART_ENTRIES, 4 * origins.size) // 2 * 2
    parts = list(spans(n_rows, -(-n_rows // max(1, min(worthwhile, _MOST_PARTS)))))
    sets = [slice(0, k)]
    if len(parts) == 1 or origins.size > _LEAST_PART_ENTRIES:
        sets = task_spans(k, n_entries // len(parts) + origins.size // 4)
    sums, totals = np.empty((len(parts), k, n_columns)), np.empty((len(parts), k))
    share = cancellation_share(origins.dtype)

    def add(task: tuple[int, slice]) -> None:
        part, clusters = task
        span, results = parts[part], (sums[part], totals[part])
        given = *rows.arrays(span), labels[span], shares[span], origins
        members = np.empty(span.stop - span.start + 1, np.intp)
        scratch = members, np.empty(n_columns), np.empty((k, 2))
        kernels.add_clusters(*given, clusters.start, clusters.stop, share, *scratch, *results)

    run_tasks(add, list(product(range(len(parts)), sets)))
    return (sums[0], totals[0]) if len(parts) == 1 else (sums.sum(axis=0), totals.sum(axis=0))


def _by_arrays(
    rows: WideRows, labels: np.ndarray, weights: np.ndarray | None, origins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (matrix, squares, _), k = rows, len(origins)
    shares = np.ones(len(labels)) if weights is None else weights
    totals, sums = sums_at(labels, shares, k), _plain_sums(matrix, labels, weights, k)
    # Where a cluster's spread is small beside its mean, taking the origin away now would cancel.
    least = (1 - cancellation_share(origins.dtype)) * totals * sums_at(labels, shares * squares, k)
    is_tight = np.vecdot(sums, sums) > least
    sums -= totals[:, None] * origins
    if is_tight.any():
        own = np.flatnonzero(is_tight[labels])
        numbers = np.cumsum(is_tight)[labels[own]] - 1
        sums[is_tight] = _offset_sums(matrix[own], numbers, shares[own], origins[is_tight])
    return sums, totals


def _plain_sums(matrix: Csr, labels: np.ndarray, weights: np.ndarray | None, k: int) -> np.ndarray:
    """Each label's rows become one long row, whose repeated columns ``toarray`` adds."""
    order = np.argsort(labels, kind="stable")
    rows = matrix[order]
    data = rows.data if weights is None else rows.data * per_entry(rows, weights[order])
    edges = rows.indptr[np.searchsorted(labels[order], np.arange(k + 1))]
    return type(matrix)((data, rows.indices, edges), shape=(k, matrix.shape[1])).toarray()


def _offset_sums(
    matrix: Csr, labels: np.ndarray, weights: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    places, of_entries = cells(matrix, labels), per_entry(matrix, weights)
    offsets = sums_at(places, (matrix.data - origins.take(places)) * of_entries, origins.size)
    # Each row that lacks a column is at minus the origin there. Both weights are summed in the
    # order of the rows, so a column that no row lacks gets exactly nothing.
    present = sums_at(places, of_entries, origins.size).reshape(origins.shape)
    lacking = sums_at(labels, weights, len(origins))[:, None] - present
    return offsets.reshape(origins.shape) - lacking * origins
