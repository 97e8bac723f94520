"""Cheapest partners of few columns: a k-d tree rules out, and the usual differences decide."""

from types import ModuleType

import numpy as np

from mvarray_backends.cpu import kdtree
from mvarray_backends.cpu.buffers import lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks

# The lines of the tables by place and by cell. A cell has the least of the first three, the
# greatest share, and a group that is infinite if its slots are of several.
SPREAD, SLOT, KEY, SHARE, GROUP = range(5)
_LEAST_QUERIES = 256  # a search of all slots for so many takes as long as building
_LEAST_SLOTS, _GROWTH_PER_COLUMN = 512, 1.5  # boxes rule out less with each further column
_ONE_TASK = 1024  # fewer queries do not repay a thread
_WIDE = np.dtype(np.float64)
_WIDTH, _NO_CEILINGS = lane_count(_WIDE), np.empty(0)


def tree_of(
    fine: np.ndarray,
    spreads: np.ndarray,
    shares: np.ndarray,
    groups: np.ndarray,
    keys: np.ndarray,
    n_queries: int,
) -> "PartnerTree | None":
    """A tree of the arguments of ``cheapest_partners``, or None where it does not pay."""
    n_slots, n_columns = len(keys), fine.shape[2]
    if n_columns > kdtree.MOST_COLUMNS or n_queries < _LEAST_QUERIES:
        return None
    # A tree that is searched more than once for each slot pays sooner.
    if max(n_slots, n_queries) < _LEAST_SLOTS * _GROWTH_PER_COLUMN**n_columns:
        return None
    kernels = compiled("kdtree_partners", fine.dtype, n_slots**2 * n_columns, least_work=0)
    if kernels is None:
        return None
    return PartnerTree(kernels, fine[:, :n_slots], spreads, shares, groups, keys)


class PartnerTree:
    """With the slots and the queries in the tree's order, all that a search reads is in cache."""

    def __init__(self, kernels: ModuleType, fine: np.ndarray, *slots: np.ndarray) -> None:
        numbers = np.arange(fine.shape[1])
        tree = kdtree.build(read_only(np.add(fine[0], fine[1], dtype=_WIDE)), numbers)
        self._kernels, self._tree, self._places = kernels, tree, np.empty_like(numbers)
        self._places[tree.order] = numbers
        high, low = fine.take(tree.order, axis=1)
        spreads, shares, self._groups, self._keys = (x.take(tree.order) for x in slots)
        self._cloud = high, high, low, spreads, shares, self._groups, self._keys
        self._centers = np.add(high, low, dtype=_WIDE)
        lines = [spreads, tree.order, self._keys, shares, self._groups]
        self._by_place = kdtree.by_place(lines, _WIDE)
        self._by_place[:, np.flatnonzero(self._keys < 0)] = np.nan
        self._by_cell = kdtree.by_cell(self._by_place, np.fmin, _WIDTH)
        self._by_cell[SHARE] = kdtree.by_cell(self._by_place[SHARE:GROUP], np.fmax, _WIDTH)[0]
        self._group_cells()

    def search(
        self, queries: np.ndarray, older_only: bool, ceilings: np.ndarray = _NO_CEILINGS
    ) -> tuple[np.ndarray, np.ndarray]:
        """The result of ``cheapest_partners``."""
        tree, tables, asked = self._tree, (self._by_place, self._by_cell), self._places[queries]
        turns = asked.argsort()
        costs, partners = np.empty(len(queries)), np.empty(len(queries), self._keys.dtype)

        def run(span: slice) -> None:
            own = turns[span]
            best = np.empty(len(own)), np.empty(len(own), partners.dtype)
            job = self._cloud, self._centers, asked[own], older_only, ceilings
            self._kernels.search(tree, tables, *job, *best, kdtree.new_path(tree))
            costs[own], partners[own] = best

        count = len(queries)
        run_tasks(run, kdtree.query_spans(count) if count > _ONE_TASK else [slice(0, count)])
        return costs, partners

    def search_outside(
        self, rows: np.ndarray, components: np.ndarray, ceilings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ``Search`` of a tree whose groups and keys began as the rows' numbers."""
        if len(ceilings) < len(components):
            groups = components.take(self._tree.order, out=self._groups, mode="clip")
            self._by_place[GROUP, : len(groups)] = np.where(groups < 0, np.nan, groups)
            self._group_cells()
        # The threads lower these together. Whichever write wins, it is the cost of an edge.
        return self.search(rows, False, ceilings.copy())

    def _group_cells(self) -> None:
        tree, tables = self._tree, (self._by_place, self._by_cell)
        self._kernels.group_cells(tree.starts, tree.n_leaves, tree.leaf_size, *tables)
