"""Distances between two sets of sparse rows, by a kernel."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mvarray_backends.cpu.buffers import aligned_empty
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.sparse.differences import cancellation_share
from mvarray_backends.sparse.packed import Packed, kernels_for, padded, task_spans
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import tile_bytes

# Columns that more of the rows have on both sides are faster in a dense product.
COMMON_SHARE = 1 / 10
_SHORT_LINE = 32  # a line of so few rows costs less than a list of any length


class _Turned(NamedTuple):
    """Rows by their columns, as ``sparse_pairs.measure`` takes them."""

    line_of_column: np.ndarray
    table: np.ndarray
    starts: np.ndarray
    owners: np.ndarray
    listed: np.ndarray
    lengths: np.ndarray
    origin: np.ndarray


Measure = Callable[[slice, np.ndarray], None]


def distances_by_kernel(X: SparseValues, Y: SparseValues, kind: str) -> np.ndarray | None:
    """(n, m) in float64, or None to decline."""
    if X.shape[1] < Y.shape[1]:  # the fewer rows are turned over
        distances = distances_by_kernel(Y, X, kind)
        return None if distances is None else distances.T
    if (measure := measurer(X, Y, kind)) is None:
        return None
    out = np.empty((X.shape[1], Y.shape[1]))
    run_tasks(lambda span: measure(span, out[span]), row_tasks(X, Y))
    return out


def row_tasks(X: SparseValues, Y: SparseValues) -> list[slice]:
    return task_spans(X.shape[1], X.matrix.nnz + _work(X, Y) // 8)


def measurer(X: SparseValues, Y: SparseValues, kind: str) -> Measure | None:
    """What writes the distances from some rows of ``X`` to a C-ordered float64 array, or None."""
    (_, n_rows, n_columns), width = X.shape, padded(Y.shape[1])
    if (kernels := kernels_for("sparse_pairs", np.float64, n_columns, _work(X, Y))) is None:
        return None
    left, right = X.packed(), Y.packed()
    least = max(0, int(COMMON_SHARE * (Y.shape[1] - _SHORT_LINE)))
    common = np.flatnonzero(right.column_counts > least)
    if 8 * width * len(common) > tile_bytes(common):  # few long rows would be made dense
        common = np.flatnonzero(right.column_counts > int(COMMON_SHARE * width))
    # BLAS multiplies six times as fast, once it has made up for the rest of its path.
    if width > _SHORT_LINE and 6 * left.column_counts[common].sum() > n_rows * (len(common) + 200):
        return None
    turned, (edges, *entries) = _turn_over(kernels, right, common, left), left.arrays(wide=True)
    options = cancellation_share(X.dtype), kind == "euclidean", kind == "cosine"
    given, room = (right.arrays(wide=True), *turned, *options), left.longest + len(turned.origin)

    def measure(span: slice, out: np.ndarray) -> None:
        scratch = np.empty(room), np.empty(room, np.intp), np.empty(room, np.intp)
        products = aligned_empty((width,), out.dtype)
        kernels.measure((edges[span.start :], *entries), *given, *scratch, products, out)

    return measure


def without_empty_columns(X: SparseValues, Y: SparseValues) -> tuple[SparseValues, SparseValues]:
    """Only where the columns far outnumber the entries, as those of hashed words do."""
    sides = X.matrix, Y.matrix
    if X.shape[2] <= 8 * (X.matrix.nnz + Y.matrix.nnz):
        return X, Y
    used, indices = np.unique(np.concatenate([side.indices for side in sides]), return_inverse=True)
    left, right = (
        type(rows)((rows.data, own, rows.indptr), shape=(rows.shape[0], len(used) + 1))
        for rows, own in zip(sides, np.split(indices, [X.matrix.nnz]), strict=True)
    )
    return SparseValues(left), SparseValues(right)


def _work(X: SparseValues, Y: SparseValues) -> int:
    return (X.shape[1] + X.matrix.nnz // 8) * padded(Y.shape[1])


def _turn_over(kernels: ModuleType, rows: Packed, common: np.ndarray, others: Packed) -> _Turned:
    """Columns that most rows have may be far from zero, so they come first and are centred."""
    n_rows, counts = rows.matrix.shape[0], rows.column_counts
    is_full = 2 * counts[common] >= n_rows
    is_full &= others.column_counts[common] > COMMON_SHARE * others.matrix.shape[0]
    lines = np.full(len(counts), -2, np.int32)
    lines[np.concatenate([common[is_full], common[~is_full]])] = np.arange(len(common))
    n_entries = len(rows.data)
    lists = np.empty(len(counts) + 1, np.intp), np.empty(n_entries, np.int32), np.empty(n_entries)
    lengths = np.full(padded(n_rows), np.nan)
    table = aligned_empty((len(common), len(lengths)), lengths.dtype)
    table.fill(0)
    kernels.turn_over(*rows.arrays(wide=True), counts, lines, table, *lists, lengths)
    full, origin = table[: np.count_nonzero(is_full), :n_rows], np.empty(0)
    if len(full):
        origin = central_row(full.T[None])[0, 0].copy()
        full -= origin[:, None]
    lengths += np.einsum("ij,ij->j", table, table)
    return _Turned(lines, table, *lists, lengths, origin)
