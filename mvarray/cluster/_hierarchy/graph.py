"""Which rows may merge: the edges of a graph, from any of the ways of giving one."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mvarray._types import ArrayLike
from mvarray.cluster._hierarchy.objects import Objects
from mvarray.data._checks.convert import as_array, is_array, is_sparse
from mvarray_backends.arrays import Array, detach, to_host
from mvarray_backends.portable.entries import nonzero_entries

Connectivity: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]


class Graph(NamedTuple):
    """Distinct edges between different rows, on the host."""

    n_rows: int
    lower: np.ndarray
    higher: np.ndarray

    @staticmethod
    def of_pairs(n_rows: int, first: np.ndarray, second: np.ndarray) -> "Graph":
        """The pairs may repeat, come either way round, and join a row to itself."""
        keys = np.minimum(first, second, dtype=np.intp) * n_rows
        keys += np.maximum(first, second)
        keys = keys[first != second]
        keys.sort()
        is_new = np.ones(len(keys), bool)
        is_new[1:] = keys[1:] != keys[:-1]
        return Graph(n_rows, *np.divmod(keys[is_new], n_rows))

    def among(self, kept: np.ndarray) -> "Graph":
        """The graph of the rows in a mask, numbered anew."""
        numbers, stays = np.cumsum(kept) - 1, kept[self.lower] & kept[self.higher]
        return Graph(int(kept.sum()), numbers[self.lower[stays]], numbers[self.higher[stays]])

    def components(self) -> tuple[int, np.ndarray]:
        """Their number, and each row's. They count in the order of their first rows.

        The edges must be in the order of their lower rows, as ``of_pairs`` leaves them.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        n, starts = self.n_rows, np.searchsorted(self.lower, np.arange(self.n_rows + 1))
        matrix = csr_array((np.ones(len(self.higher)), self.higher, starts), shape=(n, n))
        count, labels = connected_components(matrix, directed=False)
        return int(count), labels.astype(np.intp)


def as_graph(connectivity: Connectivity, leaves: Array, kept: np.ndarray | None) -> Graph:
    """The graph of the rows ``leaves``, which are those of the caller's in any mask ``kept``."""
    if callable(connectivity):
        return _read(_checked(connectivity(leaves)), leaves.shape[0], None)
    return _read(_checked(connectivity), leaves.shape[0], kept)


def as_graphs(
    connectivity: Connectivity, problems: list[Objects], batch_shape: tuple[int, ...]
) -> list[Graph]:
    """The graph of each problem of a batch, which may share one."""
    if callable(connectivity):
        tables = (x.like if x.points is None else x.like[0, ...] for x in problems)
        return [
            _read(_checked(connectivity(table)), objects.count, None)
            for table, objects in zip(tables, problems, strict=True)
        ]
    given = _checked(connectivity)
    parts = [given] * len(problems)
    if batch_shape and tuple(given.array.shape[:-2]) == batch_shape:
        parts = [given._replace(array=given.array[(*at, ...)]) for at in np.ndindex(batch_shape)]
    return [_read(part, x.count, x.kept) for part, x in zip(parts, problems, strict=True)]


class _Given(NamedTuple):
    array: Any
    lists_neighbors: bool


def _checked(value: Any) -> _Given:
    # A plain pair is what scikit-learn's searches return, and what a model file makes of ours.
    if isinstance(value, tuple) and len(value) == 2 and is_array(value[1]) and value[1].ndim > 1:
        return _Given(to_host(value[1]), True)
    return _Given(value if is_sparse(value) else detach(as_array(value, "connectivity")), False)


def _read(given: _Given, count: int, kept: np.ndarray | None) -> Graph:
    n, shape = count if kept is None else len(kept), tuple(given.array.shape)
    if len(shape) != 2 or shape[0] != n or not (given.lists_neighbors or shape[1] == n):
        raise ValueError(
            f"Wrong shape for connectivity: it is {shape}, but X has {n} rows. Pass a matrix of "
            f"shape ({n}, {n}), or the whole result of nearest_neighbors(X, k=...)."
        )
    pairs = _listed_pairs(given.array) if given.lists_neighbors else _marked_pairs(given.array)
    graph = Graph.of_pairs(n, *pairs)
    return graph if kept is None else graph.among(kept)


def _listed_pairs(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n, k = indices.shape
    if indices.dtype.kind not in "iu" or (k and not -1 <= indices.min() <= indices.max() < n):
        raise ValueError(
            f"The neighbours in connectivity must be rows of X, from 0 to {n - 1}, or −1 for none. "
            "Pass the distances and indices of nearest_neighbors(X, k=...), with no Y."
        )
    rows, others = np.repeat(np.arange(n), k), indices.astype(np.intp, copy=False).reshape(-1)
    return rows, np.where(others < 0, rows, others)


def _marked_pairs(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    rows, columns, values = nonzero_entries(matrix)
    # Sparse tensors are built without this check, and the kernels make none.
    if len(rows) and any(x.min() < 0 or x.max() >= matrix.shape[0] for x in (rows, columns)):
        raise ValueError(
            f"connectivity has an entry outside its shape, {tuple(matrix.shape)}. Build it again, "
            f"with rows and columns from 0 to {matrix.shape[0] - 1}."
        )
    if not (is_finite := np.isfinite(values)).all():
        at = is_finite.argmin()
        raise ValueError(
            f"connectivity is {values[at]} at row {rows[at]}, column {columns[at]}. Use 0 for no "
            "edge, and any other finite number for an edge."
        )
    return rows, np.where(values == 0, rows, columns)
