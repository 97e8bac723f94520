"""Sparse rows as the Numba kernels take them."""

from functools import cached_property
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from mvarray_backends import settings
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled, load
from mvarray_backends.sparse.csr import Csr, row_counts

_LANES = 8
_TASK_WORK = 2**16  # about half a millisecond
_MOST_TASK_WORK = 2**24
_ENOUGH_TASKS_EACH = 4


class Packed:
    """A matrix in one layout, so that each kernel compiles once for each float type."""

    def __init__(self, matrix: Csr) -> None:
        self.matrix = matrix
        self.edges, self.data = read_only(matrix.indptr, np.intp), read_only(matrix.data)
        self.columns = read_only(matrix.indices, np.int32)

    def arrays(self, span: slice | None = None, *, wide: bool = False) -> tuple[np.ndarray, ...]:
        """The edges of some rows, and all the columns and data, in float64 if ``wide``."""
        edges = self.edges if span is None else self.edges[span.start : span.stop + 1]
        return edges, self.columns, self._wide_data if wide else self.data

    @cached_property
    def _wide_data(self) -> np.ndarray:
        return read_only(self.data, np.float64)

    @cached_property
    def longest(self) -> int:
        """The most entries that a row has."""
        return int(row_counts(self.matrix).max())

    @cached_property
    def column_counts(self) -> np.ndarray:
        counts = np.zeros(self.matrix.shape[1], np.intp)
        load("sparse_products").count_columns(self.columns, counts)
        return counts

    @cached_property
    def used_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns that have an entry, and each column's place (p,) among them."""
        used = np.flatnonzero(self.column_counts != 0)
        places = np.empty(self.matrix.shape[1], np.int32)
        places[used] = np.arange(len(used))
        return used, places


def kernels_for(module: str, dtype: DTypeLike, n_columns: int, work: int) -> ModuleType | None:
    """They number the columns in 32 bits."""
    return compiled(module, dtype, work, least_work=0) if n_columns < 2**31 else None


def padded(count: int) -> int:
    """``count`` raised to whole vectors."""
    return -(-count // _LANES) * _LANES


def task_spans(count: int, work: int) -> list[slice]:
    """Slices over ``count`` items that take ``work`` vector operations. No bit depends on them."""
    if work < 2 * _TASK_WORK:
        return [slice(0, count)]
    n_threads = min(settings.thread_count(), work // _TASK_WORK)
    each = min(work // (4 * n_threads * _TASK_WORK), _ENOUGH_TASKS_EACH)
    n_tasks = min(count, max(n_threads * max(1, each), work // _MOST_TASK_WORK))
    return [slice(count * i // n_tasks, count * (i + 1) // n_tasks) for i in range(n_tasks)]
