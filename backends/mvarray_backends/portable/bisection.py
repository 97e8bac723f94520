"""Rows that each meet only the two centres of their own group.

Groups of unequal sizes are cut into runs of one length, which are the problems of a batch. So a
pass takes as many operations for a thousand groups as for one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    item_bytes,
    join,
    namespace,
    to_host,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.groups import Groups, owner_order
from mvarray_backends.portable.bins import binned_sums
from mvarray_backends.portable.clusters import weighted_sum
from mvarray_backends.portable.indexing import gather, take_rows
from mvarray_backends.portable.nearest import nearest_center
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.sparse.values import SparseValues, stored_width
from mvarray_backends.tiles import even_spans, spans, tile_bytes, tiles

_SHORT_RUN = 8  # its own centres and sums take about as much room as so many rows


@primitive
def side_statistics(X: Array, groups: Groups, centers: Array) -> tuple[Array, Array, Array, Array]:
    """``cluster_statistics`` of each group of the rows ``X`` (1, n, p) and its centres (m, 2, p).

    The inertia is that of each side, (m, 2). The pass leaves its labels in ``groups.sides``, and
    the next one may write over its sums and totals.
    """
    xp, last = namespace(centers), groups.sides
    runs = last if isinstance(last, _Runs) else _Runs(X, groups)
    tables, labels = [], []
    for index, (rows, weights, owners) in enumerate(runs.tiles()):
        own = gather(centers, owners)
        sides, squares = nearest_center(rows, own)
        sums, totals = segment_sums(rows, sides, own, weights=weights)
        changed = sides != runs.labels[index] if runs.labels else xp.ones_like(sides, dtype=xp.bool)
        changed = changed if weights is None else changed & (weights > 0)
        inertias = [weighted_sum(xp.where(sides == side, squares, 0.0), weights) for side in (0, 1)]
        figures = xp.stack([*inertias, cast(xp.any(changed, axis=1), totals.dtype)], axis=1)
        table = xp.concat([xp.reshape(sums, (sums.shape[0], -1)), totals, figures], axis=1)
        if runs.are_groups:
            tables.append(table)
        else:
            table = binned_sums(table.T, owners, centers.shape[0]).T
            tables = [tables[0] + table if tables else table]
        labels.append(sides)
    table, runs.labels, groups.sides = join(tables, axis=0), labels, runs
    return xp.reshape(table[:, :-5], centers.shape), table[:, -5:-3], table[:, -3:-1], table[:, -1]


@primitive
def member_squares(X: Array, groups: Groups, points: Array) -> Array:
    """The squared distance from each member to its group's own of ``points`` (m, 1, p)."""
    return _nearest(X, groups, points)[1]


@primitive
def descend(X: Array, pairs: Array, children: np.ndarray) -> tuple[Array, Array]:
    """Each row's leaf (1, n) in a tree of splits, and its squared distance from the last centre.

    A row starts at split 0, and goes on to the nearer of that split's ``pairs`` (s, 2, p), as
    ``side_statistics`` finds it. The host's ``children`` (s, 2) hold the next split, or ~leaf.
    """
    at, squares = np.zeros(X.shape[1], np.intp), np.empty(X.shape[1])
    rows = np.arange(X.shape[1])
    while len(rows):
        rows = rows[owner_order(at[rows], len(children))]
        splits, sizes = np.unique(at[rows], return_counts=True)
        found = _nearest(X, Groups(rows, sizes), gather(pairs, from_host(splits, pairs)))
        at[rows], squares[rows] = children[at[rows], to_host(found[0])], to_host(found[1])
        rows = rows[at[rows] >= 0]
    return from_host(~at[None], pairs), from_host(squares[None], pairs)


def _nearest(X: Array, groups: Groups, centers: Array) -> tuple[Array, Array]:
    """``nearest_center`` for each member, among the ``centers`` (m, k, p) of its group."""
    runs, xp = _Runs(X, Groups(groups.members, groups.sizes), keeps_rows=False), namespace(centers)
    found = [nearest_center(tile.rows, gather(centers, tile.owners)) for tile in runs.tiles()]
    places = from_host(np.flatnonzero(runs.is_member), centers)
    labels, squares = (
        gather(join([xp.reshape(part, (-1,)) for part in parts], axis=0), places)
        for parts in zip(*found, strict=True)
    )
    return labels, squares


class _Tile(NamedTuple):
    rows: Array  # (runs, length, p)
    weights: Array | None  # (runs, length): 0 for the copies that fill up a group's last run
    owners: Array  # (runs,): their groups


class _Runs:
    """Sparse rows hold one problem, so each of their groups is one run, in a tile of its own."""

    def __init__(self, X: Array, groups: Groups, *, keeps_rows: bool = True) -> None:
        count, row_bytes = len(groups.members), stored_width(X) * item_bytes(X)
        if isinstance(X, SparseValues):
            owners, slots = np.arange(len(groups.sizes)), np.arange(count)
            self.is_member, self._edges = np.ones(count, bool), groups.edges
            self._spans = list(spans(len(owners), 1))
        else:
            length = _run_length(groups.sizes, tile_bytes(X) // (4 * row_bytes))
            owners, edges = groups.cut(length)
            slots = edges[:-1, None] + np.arange(length)
            is_member = slots < edges[1:, None]
            slots = np.where(is_member, slots, slots[:, :1]).ravel()
            self.is_member, self._edges = is_member.ravel(), length * np.arange(len(edges))
            self._spans = list(tiles(len(owners), 4 * (length + _SHORT_RUN) * row_bytes, X))
        self._X, self._owners = X, from_host(owners, X)
        self._indices, self._weights = from_host(groups.members[slots], X), None
        if groups.weights is not None:
            self._weights = from_host(groups.weights[slots] * self.is_member, X)
        elif keeps_rows and len(slots) > count:
            self._weights = cast(from_host(self.is_member, X), compute_dtype(X))
        self.are_groups = len(owners) == len(groups.sizes)
        self.labels: list[Array] = []
        fits = len(self._spans) == 1 or 2 * len(slots) * row_bytes <= settings.working_bytes()
        self._kept = list(map(self._tile, self._spans)) if keeps_rows and fits else None

    def tiles(self) -> Iterable[_Tile]:
        return self._kept or map(self._tile, self._spans)

    def on_host(self) -> np.ndarray:
        xp = namespace(self._owners)
        return to_host(join([xp.reshape(x, (-1,)) for x in self.labels], axis=0))[self.is_member]

    def _tile(self, span: slice) -> _Tile:
        xp, count = namespace(self._owners), span.stop - span.start
        slots = slice(int(self._edges[span.start]), int(self._edges[span.stop]))
        rows = take_rows(self._X, self._indices[None, slots])
        if count > 1:
            rows = xp.reshape(rows, (count, -1, rows.shape[2]))
        weights = None if self._weights is None else xp.reshape(self._weights[slots], (count, -1))
        return _Tile(rows, weights, self._owners[span])


def _run_length(sizes: np.ndarray, most: int) -> int:
    """Filling up the groups' last runs adds at most half as many rows again, if they are long."""
    count, largest = int(sizes.sum()), int(sizes.max())
    are_alike = largest * len(sizes) <= 1.5 * count
    length = largest if are_alike else max(_SHORT_RUN, count // (2 * len(sizes)))
    return even_spans(largest, min(length, most))[0].stop
