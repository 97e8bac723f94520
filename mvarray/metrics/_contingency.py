"""The table of counts of two partitions, held as its non-zero cells."""

from typing import NamedTuple

import numpy as np

from mvarray.metrics._labels import number_clusters


class Contingency(NamedTuple):
    """On the host. No count is 0."""

    row_sizes: np.ndarray
    """(k,): of the first partition's clusters."""
    column_sizes: np.ndarray
    """(l,): of the second's."""
    cells: np.ndarray
    """(m,): places in the flattened table (k, l)."""
    counts: np.ndarray
    """(m,)"""

    @property
    def total(self) -> int:
        return int(self.row_sizes.sum())

    @property
    def is_match(self) -> bool:
        """Whether the partitions are the same, whatever their clusters are called."""
        return len(self.counts) == len(self.row_sizes) == len(self.column_sizes)

    def margins(self) -> tuple[np.ndarray, np.ndarray]:
        """The sizes (m,) of the two clusters that meet in each cell."""
        rows, columns = np.divmod(self.cells, len(self.column_sizes))
        return self.row_sizes.take(rows), self.column_sizes.take(columns)


def cross_tabulate(first: np.ndarray, second: np.ndarray) -> Contingency:
    """Of two labelings (n,), with n above 0."""
    a, b = number_clusters(first), number_clusters(second)
    places = a.labels * len(b.sizes) + b.labels
    if len(a.sizes) * len(b.sizes) > len(places):
        return Contingency(a.sizes, b.sizes, *np.unique(places, return_counts=True))
    table = np.bincount(places)  # no larger than the labels, and it needs no sorting
    cells = np.flatnonzero(table)
    return Contingency(a.sizes, b.sizes, cells, table.take(cells))
