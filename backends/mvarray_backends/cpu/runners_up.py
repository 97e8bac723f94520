"""Searches among centres with no spreads, most of which a list of earlier runners-up settles.

Each cluster has a list of rows, and a floor under its cost to any cluster that has none of them.
In a reducible linkage that floor outlasts the merges of others. A listed cluster that costs less
than the floor is the one that a search of all would find.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.slot_ranges import MOST_SLOTS, part_count
from mvarray_backends.cpu.threads import run_tasks, single_threaded_blas
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.portable.partners import least_rounded_square
from mvarray_backends.tiles import spans

_LENGTH = 16
# With less, a search of all costs as little as keeping a list.
_LEAST_COLUMNS, _LEAST_NUMBERS = 128, 2**20
_SIDE = 384  # of a tile of products that stays in the second-level cache
_COPIED_BYTES = 2**20
_SPANS_PER_THREAD = 16  # of queries, whose lists from each range of slots are held at once
_LEAST_TASK_WORK, _LEAST_TASK_NUMBERS = 2**24, 2**14

_Lines: TypeAlias = tuple[np.ndarray, ...]
_Found: TypeAlias = tuple[np.ndarray, np.ndarray]


class Cloud(NamedTuple):
    """The first three are as ``cheapest_partners`` takes them."""

    coarse: np.ndarray
    fine: np.ndarray
    shares: np.ndarray
    labels: np.ndarray
    """By slot in use, and negative where retired."""
    slots: np.ndarray
    """By label."""
    groups: np.ndarray
    """By label, and negative for those that are left out. A partner is of another group."""


def runners_up_of(coarse: np.ndarray, sizes: np.ndarray) -> "RunnersUp | None":
    """Empty lists for the rows ``coarse`` of weights ``sizes``, or None where they do not pay."""
    if coarse.shape[1] < _LEAST_COLUMNS or coarse.size < _LEAST_NUMBERS or len(coarse) > MOST_SLOTS:
        return None
    kernels = compiled("runners_up", coarse.dtype, coarse.size * len(coarse), least_work=0)
    return None if kernels is None else RunnersUp(kernels, coarse, sizes)


class RunnersUp:
    """Its tables are by label, and a cluster's label is one of its rows."""

    def __init__(self, kernels: ModuleType, coarse: np.ndarray, sizes: np.ndarray) -> None:
        n, self._kernels = len(coarse), kernels
        self._bounds, self._listed, _ = _empty_lists(np.arange(n), coarse.dtype)
        self._floors, self._sizes, self._lightest = np.zeros(n), sizes.copy(), float(sizes.min())
        # A union's mate is the part whose list it has yet to take in.
        self._parents, self._mates = np.tile(np.arange(n, dtype=np.int32), (2, 1))
        self._memory = self._listed, self._bounds, self._floors, self._parents, self._mates
        self._most_copied = max(16, min(_SIDE, _COPIED_BYTES // coarse[0].nbytes))
        self._norms, self._is_empty = np.einsum("ij,ij->i", coarse, coarse), True
        slack, largest = rounding_slack(coarse), float(np.finfo(coarse.dtype).max)
        self._rounding = slack, slack * least_rounded_square(coarse), largest
        self._credit = 0

    @property
    def is_useful(self) -> bool:
        """Where rounding hides the order of many rivals, new lists settle too few searches."""
        return self._credit >= 0

    def note_merges(
        self, cloud: Cloud, sizes: np.ndarray, a: np.ndarray, b: np.ndarray, costs: np.ndarray
    ) -> None:
        """Ward's reciprocal pairs have merged, and kept the labels ``a``. ``sizes`` are by slot."""
        # Lance and Williams's formula rises with the third cluster's size, so the least holds.
        to_a, to_b = (np.maximum(self._floors[part], costs) for part in (a, b))
        weight_a, weight_b = (self._sizes[part] + self._lightest for part in (a, b))
        total = weight_a + self._sizes[b]
        with np.errstate(over="ignore"):
            floors = weight_a / total * to_a + weight_b / total * to_b
        floors -= self._lightest / total * costs
        # There is no room for the lists of more than two parts.
        turns = np.bincount(np.concatenate([a, b]))
        is_pair = (turns[a] + turns[b] == 2) & (self._mates[a] == a) & (self._mates[b] == b)
        self._floors[a], self._mates[a], self._parents[b] = np.where(is_pair, floors, 0), b, a
        unions = a[self._parents[a] == a]
        self._sizes[unions] = sizes[cloud.slots[unions]]
        for span in spans(len(unions), self._most_copied):
            centers = cloud.coarse[cloud.slots[unions[span]]]
            self._norms[unions[span]] = np.einsum("ij,ij->i", centers, centers)

    def recall(self, cloud: Cloud, queries: np.ndarray) -> _Found:
        """The least costs and their labels, or a lower bound and −1 where a list cannot tell."""
        costs, partners = np.zeros(len(queries)), np.full(len(queries), -1)
        if self._is_empty:
            return costs, partners
        coarse, fine, shares, _, slots, groups = cloud
        arrays = tuple(map(read_only, (coarse, fine[0], fine[1], shares, slots, groups)))

        # Threads shorten the same paths to the roots. Whichever write wins, it is an ancestor.
        def recall(span: slice) -> None:
            shape, seen_by = (1, _LENGTH + 1), np.full(len(slots), -1, np.int32)
            scratch = np.empty(shape), np.empty(shape, np.int32), seen_by
            job = arrays, self._norms, self._memory, read_only(queries[span]), self._rounding
            self._kernels.recall(*job, scratch, costs[span], partners[span])

        each = max(1, _LEAST_TASK_NUMBERS // coarse.shape[1], len(queries) // 16)
        run_tasks(recall, list(spans(len(queries), each)))
        return costs, partners

    def search(
        self, cloud: Cloud, queries: np.ndarray, settle: Callable[[np.ndarray], _Found]
    ) -> _Found:
        """The least costs and their labels, from new lists, or failing those from ``settle``."""
        self._renew(cloud, queries)
        costs, partners = self.recall(cloud, queries)
        tied = np.flatnonzero(partners < 0)
        self._credit += len(queries) - 2 * len(tied)
        if len(tied):
            costs[tied], partners[tied] = settle(queries[tied])
        return costs, partners

    def _renew(self, cloud: Cloud, queries: np.ndarray) -> None:
        (slack, underflow, _), (coarse, _, shares, labels, _, groups) = self._rounding, cloud
        groups = np.where(labels < 0, -1, groups.take(labels))
        terms = (1 - slack) * self._norms.take(labels) - underflow
        with np.errstate(over="ignore"):
            numbers = (x.astype(coarse.dtype) for x in (groups, shares[: len(labels)]))
            slots = labels, *numbers, np.where(groups < 0, np.nan, terms)
        with single_threaded_blas():
            if self._is_empty:
                self._list_all(coarse, slots)
            else:
                at_once = _SPANS_PER_THREAD * settings.thread_count() * self._most_copied
                for span in spans(len(queries), at_once):
                    self._list_some(coarse, slots, cloud.slots[queries[span]])
        self._is_empty = False

    def _list_all(self, coarse: np.ndarray, slots: _Lines) -> None:
        """The first search, which precedes all merges. Each product serves both its rows."""
        lists, count = (self._bounds, self._listed, self._bounds[:, -1].copy()), len(self._floors)
        blocks = list(spans(count, min(_SIDE, -(-count // 4))))

        def offer(tile: tuple[slice, slice]) -> None:
            a, b = tile
            sides = _part(slots, a), _part(slots, b), _part(lists, b)
            back = _part(lists, slice(0) if a == b else a)
            self._kernels.offer(coarse[a] @ coarse[b].T, *sides, back)

        # No two tiles of a turn share a block, so no two threads share a list.
        for turn in range(len(blocks)):
            pairs = ((block, blocks[turn - i]) for i, block in enumerate(blocks))
            run_tasks(offer, [(a, b) for a, b in pairs if a.start <= b.start])
        self._floors[:] = self._bounds[:, -1]

    def _list_some(self, coarse: np.ndarray, slots: _Lines, queries: np.ndarray) -> None:
        n_slots, query_spans = len(slots[0]), list(spans(len(queries), self._most_copied))
        # Reading the centres costs as much as 16 more queries.
        work = n_slots * coarse.shape[1] * (query_spans[0].stop + 16)
        n_parts = part_count(work, len(query_spans), _LEAST_TASK_WORK)

        def scan(task: tuple[slice, int]) -> _Lines:
            own, part = queries[task[0]], task[1]
            centers, asked = coarse[own].T, _part(slots, own)
            lists, height = _empty_lists(asked[0], coarse.dtype), _SIDE**2 // len(own)
            left, right = n_slots * part // n_parts, n_slots * (part + 1) // n_parts
            for start in range(left, right, height):
                span = slice(start, min(start + height, right))
                sides = _part(slots, span), asked, lists, _part(lists, slice(0))
                self._kernels.offer(coarse[span] @ centers, *sides)
            return lists

        found = run_tasks(scan, [(span, part) for span in query_spans for part in range(n_parts)])
        for i, span in enumerate(query_spans):
            parts, own = found[i * n_parts : (i + 1) * n_parts], slots[0][queries[span]]
            bounds, listed = (np.hstack([lists[line] for lists in parts]) for line in (0, 1))
            least = np.arange(len(own))[:, None], bounds.argsort(axis=1)[:, :_LENGTH]
            self._bounds[own], self._listed[own] = bounds[least], listed[least]
            self._floors[own] = self._bounds[own, -1]


def _empty_lists(owners: np.ndarray, dtype: np.dtype) -> _Lines:
    bounds = np.full((len(owners), _LENGTH), np.finfo(dtype).max, dtype)
    return bounds, np.repeat(owners.astype(np.int32)[:, None], _LENGTH, 1), bounds[:, -1].copy()


def _part(lines: _Lines, span: slice | np.ndarray) -> _Lines:
    return tuple(line[span] for line in lines)
