"""Cheapest partners, with the products and the search for the least fused in one kernel."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from mvarray_backends.cpu import kdtree_partners
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.distances import panel_count
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.runners_up import Cloud, runners_up_of
from mvarray_backends.cpu.slot_ranges import MOST_SLOTS, part_count
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.portable.partners import Search, least_rounded_square
from mvarray_backends.tiles import spans

_MOST_UNPACKED_QUERIES = 3  # a whole vector of queries costs about as much as this many
_MOST_PANELS = 48
_ROUNDS = 3  # Borůvka's rounds search for each row about so often
_LEAST_TASK_NUMBERS = 2**19


def cheapest_partners(
    coarse: np.ndarray,
    fine: np.ndarray,
    spreads: np.ndarray,
    shares: np.ndarray,
    groups: np.ndarray,
    keys: np.ndarray,
    queries: np.ndarray,
    older_only: bool,
) -> tuple[np.ndarray, np.ndarray]:
    slots = spreads, shares, groups, keys
    if tree := kdtree_partners.tree_of(fine, *slots, len(queries)):
        return tree.search(queries, older_only)
    if (kernels := _kernels(coarse)) is None:
        return NotImplemented
    return _AllPairs(kernels, coarse, fine, *slots).search(queries, older_only)


def outside_search(
    coarse: np.ndarray, fine: np.ndarray, spreads: np.ndarray, shares: np.ndarray
) -> Search:
    groups, keys = np.arange(len(coarse)), np.arange(len(coarse))
    if tree := kdtree_partners.tree_of(fine, spreads, shares, groups, keys, _ROUNDS * len(keys)):
        return tree.search_outside
    if (kernels := _kernels(coarse)) is None:
        return NotImplemented
    all_pairs = _AllPairs(kernels, coarse, fine, spreads, shares, groups, keys)
    lists = None if spreads.any() else runners_up_of(coarse, shares)
    cloud = Cloud(coarse, fine, shares, keys, keys, groups)

    def settle(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return all_pairs.search(rows, False)

    def search(
        rows: np.ndarray, components: np.ndarray, ceilings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        groups[:], keys[components < 0] = components, -1
        if lists is None or not lists.is_useful:
            return settle(rows)
        costs, partners = lists.recall(cloud, rows)
        is_known, own, ceilings = partners >= 0, components[rows], ceilings.copy()
        np.minimum.at(ceilings, own[is_known], costs[is_known])
        partners = np.where(is_known, partners, rows)
        if len(rest := np.flatnonzero(~is_known & (costs <= ceilings[own]))):
            costs[rest], partners[rest] = lists.search(cloud, rows[rest], settle)
        return costs, partners

    return search


def _kernels(coarse: np.ndarray) -> ModuleType | None:
    if len(coarse) > MOST_SLOTS:
        return None
    # One call can be small, but it stands for a whole tree's worth of them.
    return compiled("partners", coarse.dtype, coarse.size * len(coarse), least_work=0)


class _AllPairs:
    """It sees later changes to the arrays, if they are contiguous."""

    def __init__(
        self, kernels: ModuleType, coarse: np.ndarray, fine: np.ndarray, *slots: np.ndarray
    ) -> None:
        self._kernels, self._coarse = kernels, coarse
        self._cloud = tuple(map(read_only, (coarse, fine[0], fine[1], *slots)))
        slack = rounding_slack(coarse)
        # The second bounds the error of underflow in a sum of squares.
        self._rounding = slack, slack * least_rounded_square(coarse)
        self._width = lane_count(coarse.dtype)
        self._own_scratch: tuple[np.ndarray, ...] = ()

    def search(self, queries: np.ndarray, older_only: bool) -> tuple[np.ndarray, np.ndarray]:
        coarse, queries, n_queries = self._coarse, read_only(queries), len(queries)
        n_slots, n_columns = coarse.shape
        is_packed = n_queries > _MOST_UNPACKED_QUERIES
        if n_queries * coarse.size <= _LEAST_TASK_NUMBERS:
            best = np.full(n_queries, np.inf), np.zeros(n_queries, self._cloud[-1].dtype)
            if is_packed and (not self._own_scratch or len(self._own_scratch[2]) < n_queries):
                self._own_scratch = self._scratch(n_queries, np.empty)
            self._scan(
                queries, 0, n_slots, older_only, best, self._own_scratch if is_packed else ()
            )
            return best
        n_panels = min(panel_count(n_queries, n_columns, coarse.dtype), _MOST_PANELS)
        queries_each = self._width * n_panels
        query_spans = list(spans(n_queries, queries_each))
        work = coarse.size * min(n_queries, queries_each)
        n_parts = part_count(work, len(query_spans), _LEAST_TASK_NUMBERS)
        costs = np.full((n_parts, n_queries), np.inf)
        partners = np.zeros((n_parts, n_queries), self._cloud[-1].dtype)

        def scan(task: tuple[slice, int]) -> None:
            span, part = task
            left, right = n_slots * part // n_parts, n_slots * (part + 1) // n_parts
            right = min(right, int(queries[span].max())) if older_only else right
            scratch = self._scratch(span.stop - span.start, aligned_empty) if is_packed else ()
            best = costs[part, span], partners[part, span]
            self._scan(queries[span], left, right, older_only, best, scratch)

        run_tasks(scan, [(span, part) for span in query_spans for part in range(n_parts)])
        if n_parts == 1:
            return costs[0], partners[0]
        winner = np.lexsort((partners, costs), axis=0)[0], np.arange(n_queries)
        return costs[winner], partners[winner]

    def _scan(
        self,
        queries: np.ndarray,
        left: int,
        right: int,
        older_only: bool,
        best: tuple[np.ndarray, np.ndarray],
        scratch: tuple[np.ndarray, ...],
    ) -> None:
        job = self._cloud, queries, left, right, older_only, *self._rounding, *best
        if scratch:
            self._kernels.search_by_panels(*job, scratch)
        else:
            self._kernels.search_directly(*job)

    def _scratch(self, n_queries: int, empty: Callable[..., np.ndarray]) -> tuple[np.ndarray, ...]:
        width, n_columns, dtype = self._width, self._coarse.shape[1], self._coarse.dtype
        n_panels = -(-n_queries // width)
        return (
            empty((n_panels, n_columns, width), dtype),
            empty((5, n_panels * width), dtype),
            np.empty(n_panels * width, np.intp),
            np.empty(self._kernels.ROWS_AT_ONCE, np.intp),
            np.empty((2, self._kernels.ROWS_AT_ONCE), dtype),
            np.zeros(n_columns, dtype),
        )
