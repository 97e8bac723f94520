"""A finished tree on the host. Nothing here recurses, so depth does not matter."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mvarray._batches import restore_batch
from mvarray._reporting import name_problems
from mvarray._types import ArrayLike
from mvarray.data._checks.convert import as_array
from mvarray.distance._rounding import tolerance
from mvarray_backends.arrays import Array, DType, detach, from_host, to_host
from mvarray_backends.portable.forests import roots


class Layout(NamedTuple):
    """The leaves in a row, as a dendrogram draws them."""

    positions: np.ndarray
    """(n,): the place of each leaf."""
    joins: np.ndarray
    """(n − 1,): the merge that first joins each place to the next."""


class Tree:
    """A valid linkage matrix ``Z`` (n − 1, 4)."""

    def __init__(self, Z: np.ndarray) -> None:
        self.matrix, self.n_leaves, self.heights = Z, len(Z) + 1, Z[:, 2]

    @cached_property
    def children(self) -> np.ndarray:
        return self.matrix[:, :2].astype(np.intp)

    def for_scipy(self) -> np.ndarray:
        """The matrix with sizes that SciPy accepts, where it checks them but does not read them."""
        sizes = self.matrix[:, 3]
        if sizes.min() >= 0 and sizes.max() <= self.n_leaves:
            return self.matrix
        return np.column_stack([self.matrix[:, :3], np.zeros(len(sizes))])

    def with_true_sizes(self) -> np.ndarray:
        """The matrix with counts of leaves in its last column, which may have held anything."""
        n, given = self.n_leaves, self.matrix[:, 3]
        left, right = np.concatenate([np.ones(n), given.clip(0, n)])[self.children.T]
        if np.array_equal(left + right, given):
            return self.matrix
        starts, stops = self.ranges()
        return np.column_stack([self.matrix[:, :3], stops[n:] - starts[n:]])

    def max_heights(self) -> np.ndarray:
        """The greatest height (n − 1,) at or below each merge, which inversions make greater."""
        return self.maxima(self.heights)

    def maxima(self, values: np.ndarray) -> np.ndarray:
        """The greatest of ``values`` (n − 1,) at or below each merge, in steps that double."""
        if not (values[1:] < values[:-1]).any():
            return values
        n, values = self.n_leaves, values.copy()
        parents = np.full(2 * n - 1, n - 2)
        parents[self.children[:, 0]] = parents[self.children[:, 1]] = np.arange(n - 1)
        above = parents[n:]
        while (values > values[above]).any():
            np.maximum.at(values, above, values.copy())
            above = above[above]
        return values

    def cluster_nodes(self, merged: np.ndarray) -> np.ndarray:
        """The node (n,) that each leaf belongs to after the merges in the mask ``merged``."""
        parents = np.arange(2 * self.n_leaves - 1)
        parents[self.children[merged]] = self.n_leaves + np.flatnonzero(merged)[:, None]
        return roots(parents)[: self.n_leaves]

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each node (2n − 1,) starts and stops, with the leaves in a row."""
        n, children = self.n_leaves, self.children.tolist()
        sizes = [1] * n
        for a, b in children:
            sizes.append(sizes[a] + sizes[b])
        starts = [0] * (2 * n - 1)
        for merge in reversed(range(n - 1)):
            a, b = children[merge]
            starts[a], starts[b] = starts[n + merge], starts[n + merge] + sizes[a]
        firsts = np.array(starts)
        return firsts, firsts + sizes

    def layout(self) -> Layout:
        n, (starts, stops) = self.n_leaves, self.ranges()
        joins = np.empty(n - 1, np.intp)
        joins[stops[self.children[:, 0]] - 1] = np.arange(n - 1)
        return Layout(starts[:n], joins)


class Forest(NamedTuple):
    """The trees of one call."""

    trees: list[Tree]
    batch_shape: tuple[int, ...]
    like: Array
    """The caller's array."""

    def stack(self, results: Sequence[np.ndarray], dtype: DType | None = None) -> Array:
        """A host array for each tree, as one array where the caller's is, with its batch axes."""
        stacked = results[0][None] if len(results) == 1 else np.stack(results)
        return restore_batch(from_host(stacked, self.like, dtype), self.batch_shape)


def as_trees(Z: ArrayLike) -> Forest:
    """Check linkage matrices (..., n − 1, 4)."""
    if hasattr(Z, "linkage_matrix_"):
        raise TypeError("Z must be a linkage matrix, not an estimator. Pass its linkage_matrix_.")
    array = detach(as_array(Z, "Z"))
    shape = tuple(array.shape)
    if len(shape) < 2 or shape[-1] != 4 or 0 in shape[:-2]:
        raise ValueError(
            f"Z must be a linkage matrix of shape (n − 1, 4), but its shape is {shape}. "
            "Pass the result of linkage, diana or bisecting_kmeans."
        )
    batch_shape = shape[:-2]
    matrices = to_host(array).astype(np.float64).reshape(math.prod(batch_shape), *shape[-2:])
    if (matrices[:, :, 2] < 0).any():  # as another library leaves them, from rounded distances
        heights = matrices[:, None, :, 2]
        if np.isfinite(largest := np.abs(heights).max(axis=(1, 2))).all():
            least = -tolerance(heights, largest, roots=False)
            heights[(heights < 0) & (heights >= least[:, None, None])] = 0
    for problem, matrix in enumerate(matrices):
        for violation, entries in _violations(matrix):
            if entries.any():
                row = np.nonzero(entries.T)[0][0]
                where = name_problems(np.arange(len(matrices)) == problem, batch_shape)
                raise ValueError(
                    f"Z is not a linkage matrix: row {row}{where} {violation}. "
                    "Pass the result of linkage, diana or bisecting_kmeans unchanged."
                )
    return Forest([Tree(matrix) for matrix in matrices], batch_shape, array)


def _violations(Z: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Masks whose last axis is the rows. Each check needs those before it to have passed."""
    children, own = Z[:, :2].T.copy(), np.arange(len(Z) + 1.0, 2 * len(Z) + 1)
    exists = (children >= 0) & (children < own) & (children == np.floor(children))
    yield "joins a cluster that does not exist yet", ~exists
    if np.bincount(children.astype(np.intp).ravel()).max(initial=0) > 1:
        repeated = np.ones(children.size, bool)
        repeated[np.unique(children.T, return_index=True)[1]] = False
        yield "joins a cluster for the second time", repeated.reshape(-1, 2).T
    yield "has a height that is negative or not finite", ~(np.isfinite(Z[:, 2]) & (Z[:, 2] >= 0))
