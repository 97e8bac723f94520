"""Sums over the sparse rows that share a label."""

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.sparse.csr import Csr, cells, per_entry, sums_at
from mvarray_backends.sparse.differences import cancellation_share
from mvarray_backends.sparse.passes import passes_for
from mvarray_backends.sparse.values import SparseValues, WideRows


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
    if passes := passes_for(X, origins, row_scale):
        sums, totals = passes.sums(labels[0], shares, read_only(origins[0]))
    else:
        sums, totals = _by_arrays(X.widened(row_scale), labels[0], shares, origins[0])
    if heaviest != 1:
        sums *= heaviest
    return sums[None], totals[None] * heaviest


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
