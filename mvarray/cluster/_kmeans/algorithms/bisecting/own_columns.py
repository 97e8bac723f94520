"""Groups of sparse rows, each with only the columns that it uses.

A centre that starts at one of a group's rows never leaves zero in the others.
"""

from typing import NamedTuple

import numpy as np

from mvarray_backends.groups import Groups, ranges
from mvarray_backends.sparse.csr import cells
from mvarray_backends.sparse.values import SparseValues


class OwnColumns(NamedTuple):
    rows: SparseValues
    """The members, as wide as the group that uses most columns."""
    groups: Groups
    used: np.ndarray
    """The flat places in (m, p) of the groups' columns, ascending."""
    counts: np.ndarray
    """(m,): how many each group has."""
    n_columns: int

    @classmethod
    def of(cls, X: SparseValues, groups: Groups) -> "OwnColumns":
        matrix, n_groups, n_columns = X.matrix[groups.members], len(groups.sizes), X.shape[2]
        of_entries = cells(matrix, np.arange(n_groups).repeat(groups.sizes))
        is_used = np.zeros(n_groups * n_columns, bool)
        is_used[of_entries] = True
        (used,) = is_used.nonzero()
        counts = np.diff(used.searchsorted(n_columns * np.arange(n_groups + 1)))
        numbers = np.empty(len(is_used), matrix.indices.dtype)
        numbers[used] = ranges(np.zeros_like(counts), counts)
        shape = (matrix.shape[0], max(1, int(counts.max())))
        rows = type(matrix)((matrix.data, numbers.take(of_entries), matrix.indptr), shape=shape)
        renumbered = Groups(np.arange(shape[0]), groups.sizes, groups.weights)
        return cls(SparseValues(rows), renumbered, used, counts, n_columns)

    def widened(self, centers: np.ndarray) -> np.ndarray:
        """Centres (m, 2, width) of these rows, in all p columns."""
        wide = np.zeros((len(centers), 2, self.n_columns), centers.dtype)
        stop = 0
        for group, count in enumerate(self.counts.tolist()):  # far quicker than one mixed index
            columns = self.used[stop : (stop := stop + count)] - group * self.n_columns
            for side in range(2):
                wide[group, side][columns] = centers[group, side, :count]
        return wide
