"""From a list of merges to SciPy's linkage matrix."""

from typing import NamedTuple

import numpy as np

from mvarray_backends.portable.forests import merge_order, number_merges


class Merges(NamedTuple):
    """The n − 1 merges of a tree, on the host. Each names one row of either cluster."""

    lower: np.ndarray
    higher: np.ndarray
    costs: np.ndarray

    @staticmethod
    def zeros(count: int) -> "Merges":
        return Merges(np.zeros(count, np.intp), np.zeros(count, np.intp), np.zeros(count))

    def take(self, indices: np.ndarray) -> "Merges":
        return Merges(self.lower[indices], self.higher[indices], self.costs[indices])

    def by_cost(self) -> "Merges":
        return self.take(merge_order(*self))


def from_splits(splits: list[tuple[int, int, float]]) -> Merges:
    """The merges that undo ``splits``, which list a parent before its no higher children."""
    if not splits:
        return Merges.zeros(0)
    merges = Merges(*map(np.array, zip(*reversed(splits), strict=True)))
    return merges.take(np.argsort(merges.costs, kind="stable"))


def linkage_matrix(merges: Merges) -> np.ndarray:
    """The matrix (n − 1, 4) of ``merges`` in their order, with their costs as heights."""
    return number_merges(*merges)
