"""Steps on a ``csr_array`` whose indices are sorted and distinct. None changes its arrays."""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from mvarray_backends.groups import ranges
from mvarray_backends.tiles import tile_bytes

Csr: TypeAlias = Any

_BYTES_PER_ENTRY = 48


def with_data(matrix: Csr, data: np.ndarray) -> Csr:
    changed = copy.copy(matrix)  # the constructor would check the indices again
    changed.data = data
    return changed


def row_range(matrix: Csr, span: slice) -> Csr:
    start, stop, step = span.indices(matrix.shape[0])
    if step != 1:
        return matrix[span]
    if stop - start == matrix.shape[0]:
        return matrix
    edges = matrix.indptr[start : stop + 1]
    own = slice(edges[0], edges[-1])
    arrays = matrix.data[own], matrix.indices[own], edges - edges[0]
    return type(matrix)(arrays, shape=(stop - start, matrix.shape[1]))


def dense_rows_at(matrix: Csr, rows: np.ndarray) -> np.ndarray:
    """``matrix[rows].toarray()``, in a tenth of the time for a few rows."""
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    entries, found = ranges(starts, counts), np.zeros((len(rows), matrix.shape[1]), matrix.dtype)
    found[np.arange(len(rows)).repeat(counts), matrix.indices[entries]] = matrix.data[entries]
    return found


def only_columns(matrix: Csr, used: np.ndarray) -> Csr:
    """Its ascending columns ``used``, which hold all its entries."""
    places = np.empty(matrix.shape[1], matrix.indices.dtype)
    places[used] = np.arange(len(used))
    arrays = matrix.data, places.take(matrix.indices), matrix.indptr
    return type(matrix)(arrays, shape=(matrix.shape[0], len(used)))


def row_counts(matrix: Csr) -> np.ndarray:
    return matrix.indptr[1:] - matrix.indptr[:-1]


def per_entry(matrix: Csr, of_rows: np.ndarray) -> np.ndarray:
    """Each row's value, once for each of its entries."""
    return np.repeat(of_rows, row_counts(matrix))


def over_rows(matrix: Csr, of_entries: np.ndarray, merge: np.ufunc = np.add) -> np.ndarray:
    """The values of each row's entries merged, and 0 for a row that has none."""
    merged, filled = np.zeros(matrix.shape[0], of_entries.dtype), np.flatnonzero(row_counts(matrix))
    merged[filled] = merge.reduceat(of_entries, matrix.indptr[filled])
    return merged


def cells(matrix: Csr, labels: np.ndarray) -> np.ndarray:
    """Each entry's flat place in an array (k, p) that has a row for each label."""
    places = per_entry(matrix, labels.astype(np.intp) * matrix.shape[1])
    places += matrix.indices
    return places


def sums_at(places: np.ndarray, values: np.ndarray | None, size: int) -> np.ndarray:
    """The float64 sum of the ``values``, by default ones, at each of ``size`` places."""
    return np.bincount(places, values, size).astype(np.float64, copy=False)


def entry_tiles(counts: np.ndarray) -> Iterator[slice]:
    """Slices over items of so many entries each, whose temporaries fit a tile."""
    numbers = np.cumsum(counts + 1, dtype=np.int64) * _BYTES_PER_ENTRY // tile_bytes(counts)
    starts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
    return (slice(*ends) for ends in pairwise([*starts, len(counts)]))
