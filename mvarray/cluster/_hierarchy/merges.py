"""From a list of merges to SciPy's linkage matrix."""

from typing import NamedTuple

import numpy as np


class Merges(NamedTuple):
    """The n − 1 merges of a tree, on the host. Each names one row of either cluster."""

    lower: np.ndarray
    higher: np.ndarray
    costs: np.ndarray

    @staticmethod
    def zeros(count: int) -> "Merges":
        return Merges(np.zeros(count, np.intp), np.zeros(count, np.intp), np.zeros(count))

    def take(self, indices: np.ndarray) -> "Merges":
        return Merges(*(column[indices] for column in self))

    def by_cost(self) -> "Merges":
        return self.take(np.lexsort((self.higher, self.lower, self.costs)))


def from_splits(splits: list[tuple[int, int, float]]) -> Merges:
    """The merges that undo ``splits``, which list a parent before its no higher children."""
    if not splits:
        return Merges.zeros(0)
    merges = Merges(*map(np.array, zip(*reversed(splits), strict=True)))
    return merges.take(np.argsort(merges.costs, kind="stable"))


def find_root(parents: list[int], node: int) -> int:
    """The root of ``node`` in a forest, whose paths this shortens."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


def roots(parents: np.ndarray) -> np.ndarray:
    """The root of every node of a forest, in steps that double."""
    while ((grandparents := parents[parents]) != parents).any():
        parents = grandparents
    return parents


def linkage_matrix(merges: Merges) -> np.ndarray:
    """The matrix (n − 1, 4) of ``merges`` in their order, with their costs as heights."""
    n = len(merges.costs) + 1
    parents, sizes, rows = list(range(2 * n - 1)), [1] * n, []
    pairs = zip(merges.lower.tolist(), merges.higher.tolist(), strict=True)
    for node, (lower, higher) in enumerate(pairs, start=n):
        a, b = find_root(parents, lower), find_root(parents, higher)
        parents[a] = parents[b] = node
        sizes.append(sizes[a] + sizes[b])
        rows.append((min(a, b), max(a, b), 0, sizes[node]))
    Z = np.array(rows, np.float64).reshape(n - 1, 4)
    Z[:, 2] = merges.costs
    return Z
