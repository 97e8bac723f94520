"""Groups of sparse rows, each with only the columns that it uses.

A centre that starts at one of a group's rows never leaves zero in the others.
"""

from typing import NamedTuple

import numpy as np

from mvarray_backends.groups import Groups
from mvarray_backends.sparse.csr import cells
from mvarray_backends.sparse.values import SparseValues


class OwnColumns(NamedTuple):
    rows: SparseValues
    """The members, as wide as the group that uses most columns."""
    groups: Groups
    used: np.ndarray
    """The flat places in (m, p) of the groups' columns, ascending."""
    places: np.ndarray
    """The number that each has in ``rows``."""
    n_columns: int

    @classmethod
    def of(cls, X: SparseValues, groups: Groups) -> "OwnColumns":
        matrix, n_groups, n_columns = X.matrix[groups.members], len(groups.sizes), X.shape[2]
        of_entries = cells(matrix, np.arange(n_groups).repeat(groups.sizes))
        is_used = np.zeros(n_groups * n_columns, bool)
        is_used[of_entries] = True
        (used,) = is_used.nonzero()
        firsts = used.searchsorted(n_columns * np.arange(n_groups))
        places = np.arange(len(used)) - firsts[used // n_columns]
        numbers = np.empty(len(is_used), matrix.indices.dtype)
        numbers[used] = places
        shape = (matrix.shape[0], int(places.max(initial=0)) + 1)
        rows = type(matrix)((matrix.data, numbers.take(of_entries), matrix.indptr), shape=shape)
        renumbered = Groups(np.arange(shape[0]), groups.sizes, groups.weights)
        return cls(SparseValues(rows), renumbered, used, places, n_columns)

    def widened(self, centers: np.ndarray) -> np.ndarray:
        """Centres (m, 2, width) of these rows, in all p columns."""
        wide = np.zeros((len(centers), 2, self.n_columns), centers.dtype)
        owners, columns = np.divmod(self.used, self.n_columns)
        wide[owners, :, columns] = centers[owners, :, self.places]
        return wide
