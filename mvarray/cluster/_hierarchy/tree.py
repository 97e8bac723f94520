"""A finished tree on the host. Nothing here recurses, so depth does not matter."""

import math
from typing import NamedTuple

import numpy as np

from mvarray._reporting import name_problems
from mvarray._types import ArrayLike
from mvarray.data._checks.convert import as_array
from mvarray.distance._rounding import tolerance
from mvarray_backends.arrays import Array, detach, to_host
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
        self.n_leaves = len(Z) + 1
        self.children, self.heights = Z[:, :2].astype(np.intp), Z[:, 2]

    def max_heights(self) -> np.ndarray:
        """The greatest height (n − 1,) at or below each merge, which inversions make greater."""
        tallest = [0.0] * self.n_leaves
        for (a, b), height in zip(self.children.tolist(), self.heights.tolist(), strict=True):
            tallest.append(max(height, tallest[a], tallest[b]))
        return np.array(tallest[self.n_leaves :])

    def cluster_nodes(self, merged: np.ndarray) -> np.ndarray:
        """The node (n,) that each leaf belongs to after the merges in the mask ``merged``."""
        parents = np.arange(2 * self.n_leaves - 1)
        parents[self.children[merged]] = self.n_leaves + np.flatnonzero(merged)[:, None]
        return roots(parents)[: self.n_leaves]

    def layout(self) -> Layout:
        n, children = self.n_leaves, self.children.tolist()
        sizes = [1] * n
        for a, b in children:
            sizes.append(sizes[a] + sizes[b])
        starts, joins = [0] * (2 * n - 1), np.zeros(n - 1, np.intp)
        for merge in reversed(range(n - 1)):
            a, b = children[merge]
            starts[a], starts[b] = starts[n + merge], starts[n + merge] + sizes[a]
            joins[starts[b] - 1] = merge
        return Layout(np.array(starts[:n]), joins)


def as_trees(Z: ArrayLike) -> tuple[list[Tree], tuple[int, ...], Array]:
    """Check linkage matrices (..., n − 1, 4). Return the trees, their batch shape and the array."""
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
        for violation, rows in _violations(matrix).items():
            if rows.any():
                where = name_problems(np.arange(len(matrices)) == problem, batch_shape)
                raise ValueError(
                    f"Z is not a linkage matrix: row {rows.argmax()}{where} {violation}. "
                    "Pass the result of linkage, diana or bisecting_kmeans unchanged."
                )
    return [Tree(matrix) for matrix in matrices], batch_shape, array


def _violations(Z: np.ndarray) -> dict[str, np.ndarray]:
    children, own = Z[:, :2], np.arange(len(Z) + 1, 2 * len(Z) + 1)[:, None]
    exists = (children >= 0) & (children < own) & (children == np.floor(children))
    repeated = np.ones(children.size, bool)
    repeated[np.unique(children, return_index=True)[1]] = False
    return {
        "joins a cluster that does not exist yet": ~exists.all(axis=1),
        "joins a cluster for the second time": repeated.reshape(-1, 2).any(axis=1),
        "has a height that is negative or not finite": ~(np.isfinite(Z[:, 2]) & (Z[:, 2] >= 0)),
    }
