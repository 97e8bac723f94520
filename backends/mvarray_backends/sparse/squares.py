"""Repeated products with the square of centred sparse rows."""

from itertools import pairwise
from types import ModuleType
from typing import Self

import numpy as np

from mvarray_backends.arrays import join
from mvarray_backends.cpu.buffers import aligned_empty
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.sparse.centered import Centered
from mvarray_backends.sparse.csr import Csr, per_entry, with_data
from mvarray_backends.tiles import spans

WIDTH = 8
"""How many vectors one pass multiplies."""
_LEAST_TASK_ENTRIES = 2**17
_MOST_TASKS = 8


class Square:
    """ZᵀWZ, for Z = ``matrix`` − ``heights`` ``shift``ᵀ and the diagonal W of ``weights``."""

    def __init__(
        self, matrix: Csr, heights: np.ndarray, shift: np.ndarray, weights: np.ndarray
    ) -> None:
        self._matrix, self._shift = matrix, shift
        self._heights, self._weights = read_only(heights), read_only(weights)
        self._edges = read_only(matrix.indptr, np.intp)
        self._columns = read_only(matrix.indices, np.int32)
        # Each task sums into a result of its own, which its entries must repay.
        count = matrix.nnz // max(_LEAST_TASK_ENTRIES, WIDTH * matrix.shape[1])
        count = min(_MOST_TASKS, max(1, count // 2 * 2))
        cuts = np.searchsorted(matrix.indptr, np.arange(count) * (matrix.nnz // count)).tolist()
        self._tasks = list(pairwise([*cuts, matrix.shape[0]]))

    @classmethod
    def of(cls, z: Centered, roots: np.ndarray, *, of_rows: bool) -> Self:
        """YᵀY, or YYᵀ, for Y = diag(``roots``) Z."""
        if not of_rows:
            return cls(z.matrix, np.ones(len(roots)), z.shift, roots**2)
        turned = with_data(z.matrix, z.matrix.data * per_entry(z.matrix, roots)).T.tocsr()
        return cls(turned, z.shift, roots, np.ones(len(z.shift)))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Its product with each of ``vectors`` (1, m, size)."""
        matrix, wide = self._matrix, vectors[0].astype(np.float64, copy=False)
        shifts = np.einsum("ij,j", wide, self._shift)  # BLAS would wake its threads
        work = len(wide) * matrix.nnz
        if matrix.shape[1] < 2**31 and (
            kernels := compiled("sparse_squares", np.float64, work, least_work=0)
        ):
            parts = [self._pass(kernels, wide[s], shifts[s]) for s in spans(len(wide), WIDTH)]
            products = join(parts, axis=0)
        else:
            scores = (matrix @ wide.T - self._heights[:, None] * shifts) * self._weights[:, None]
            products = (matrix.T @ scores).T - np.outer(self._heights @ scores, self._shift)
        return products.astype(vectors.dtype, copy=False)[None]

    def _pass(self, kernels: ModuleType, vectors: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        count, size = vectors.shape
        table = aligned_empty((size + 1, WIDTH), np.dtype(np.float64))
        table[:size, :count], table[size, :count], table[:, count:] = vectors.T, -shifts, 0
        entries = self._columns, read_only(self._matrix.data)

        def multiply(task: tuple[int, int]) -> np.ndarray:
            own, found = slice(*task), aligned_empty(table.shape, table.dtype)
            found.fill(0)
            edges, of_rows = self._edges[own.start :], (self._weights[own], self._heights[own])
            kernels.add_square_products(edges, *entries, *of_rows, table, found)
            return found

        total, *others = run_tasks(multiply, self._tasks)
        for found in others:
            total += found
        products = total[size, :count, None] * self._shift
        return np.subtract(total.T[:count, :size], products, out=products)
