"""The two passes of k-means by kernels. Their tasks and scratch are prepared once for a fit."""

from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from mvarray_backends.cpu.buffers import aligned_empty
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.sparse.differences import cancellation_share
from mvarray_backends.sparse.packed import Packed, kernels_for, padded, task_spans
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import spans

_LEAST_PART_ENTRIES = 2**16
_MOST_PARTS = 16

_Task = tuple[Any, ...]


class Passes:
    """Over these rows, for k centres (k, p) of their type, which are C-ordered and read-only."""

    def __init__(self, kernels: ModuleType, rows: Packed, k: int) -> None:
        self.rows, self.k, self._kernels = rows, k, kernels
        self._n_rows, self._n_columns = rows.matrix.shape
        self._share = cancellation_share(rows.data.dtype)

    def nearest(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Labels and float64 squares (n,). A row that cannot be settled has a negative square."""
        kernels, (table, terms, measures, turns, assignments) = self._kernels, self._search
        given = self.rows.used_columns[1], table, centers, terms, self._share
        labels, squares = np.empty(self._n_rows, np.intp), np.empty(self._n_rows)

        def assign(task: _Task) -> None:
            span, arrays, scratch = task
            kernels.assign(*arrays, *given, *scratch, labels[span], squares[span])

        run_tasks(lambda task: kernels.measure_centers(centers, *task), measures)
        run_tasks(lambda task: kernels.turn_centers(centers, *task), turns)
        run_tasks(assign, assignments)
        return labels, squares

    def sums(
        self, labels: np.ndarray, weights: np.ndarray | None, origins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(k, p) and (k,), for ``labels`` and float64 ``weights`` (n,)."""
        (n_parts, tasks), labels = self._additions, read_only(labels, np.intp)
        shares = self._ones if weights is None else weights
        sums, totals = np.empty((n_parts, *origins.shape)), np.empty((n_parts, self.k))

        def add(task: _Task) -> None:
            part, span, arrays, rest = task
            given = labels[span], shares[span], origins
            self._kernels.add_clusters(*arrays, *given, *rest, sums[part], totals[part])

        run_tasks(add, tasks)
        return (sums[0], totals[0]) if n_parts == 1 else (sums.sum(axis=0), totals.sum(axis=0))

    @cached_property
    def _ones(self) -> np.ndarray:
        return np.ones(self._n_rows)

    @cached_property
    def _search(self) -> tuple[np.ndarray, np.ndarray, list[_Task], list[_Task], list[_Task]]:
        rows, k, width, used = self.rows, self.k, padded(self.k), self.rows.used_columns[0]
        table = aligned_empty((len(used), width), rows.data.dtype)
        terms, room = np.full((6, width), np.nan), max(rows.longest, k)
        return (
            table,
            terms,
            [(own.start, own.stop, terms) for own in task_spans(k, k * self._n_columns // 4)],
            [(used[own], table[own]) for own in task_spans(len(used), len(used) * k // 2)],
            [
                (own, rows.arrays(own), (np.empty(room), np.empty(room, np.intp), np.empty(width)))
                for own in task_spans(self._n_rows, len(rows.data) * (1 + width // 32))
            ],
        )

    @cached_property
    def _additions(self) -> tuple[int, list[_Task]]:
        """Few sums are found for several parts of the rows, and many for sets of clusters."""
        k, n_entries, size = self.k, len(self.rows.data), self.k * self._n_columns
        # The parts follow from the shape alone, as they decide the order of the additions.
        worthwhile = min(n_entries // max(_LEAST_PART_ENTRIES, 4 * size) // 2 * 2, _MOST_PARTS)
        parts = list(spans(self._n_rows, -(-self._n_rows // max(1, worthwhile))))
        sets = [slice(0, k)]
        if len(parts) == 1 or size > _LEAST_PART_ENTRIES:
            sets = task_spans(k, n_entries // len(parts) + size // 4)

        def rest(span: slice, clusters: slice) -> _Task:
            members = np.empty(span.stop - span.start + 1, np.intp)
            scratch = members, np.empty(self._n_columns), np.empty((k, 2))
            return clusters.start, clusters.stop, self._share, *scratch

        return len(parts), [
            (part, span, self.rows.arrays(span), rest(span, clusters))
            for part, span in enumerate(parts)
            for clusters in sets
        ]


def passes_for(X: SparseValues, centers: np.ndarray, row_scale: np.ndarray | None) -> Passes | None:
    """Those for ``centers`` (1, k, p), or None if the kernels do not serve."""
    k = centers.shape[1]
    work = (len(X.matrix.data) + X.shape[2]) * padded(k)
    kernels = kernels_for("sparse_centers", X.dtype, X.shape[2], work)
    if kernels is None or X.dtype != centers.dtype:
        return None
    rows, last = X.packed(row_scale), X.last_passes
    if last is None or last.rows is not rows or last.k != k:
        last = X.last_passes = Passes(kernels, rows, k)
    return last
