"""Split each of many groups of rows in two, as one batch of Lloyd's problems."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, Literal, NamedTuple, TypeAlias

import array_api_extra as xpx
import numpy as np

from mvarray._fitting.driver import best_run
from mvarray.cluster._kmeans.algorithms.base import KMeansRun
from mvarray.cluster._kmeans.algorithms.bisecting.own_columns import OwnColumns
from mvarray.cluster._kmeans.algorithms.empty_clusters import refill_empty_clusters
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd, LloydState
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import Start
from mvarray.cluster._kmeans.starts.pairs import (
    derived_keys,
    plusplus_pairs,
    points_at,
    random_pairs,
)
from mvarray.cluster._kmeans.statistics import Summary
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray_backends.arrays import (
    Array,
    from_host,
    join,
    namespace,
    to_host_together,
    widest_float,
)
from mvarray_backends.groups import Groups
from mvarray_backends.portable.bisection import side_statistics
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.segments import cluster_means
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import problems_at_once

PairInit: TypeAlias = Literal["k-means++", "random"]

_WORKING_UNITS = Geometry(False, np.ones(1))  # the rows are scaled once, before the first split
_DRAWS = 3  # of a start
_LEAST_SCATTER = 1 / 16  # of the inertia that it is derived from
_LEAST_NARROWED = 512  # columns


class Halves(NamedTuple):
    """Of m groups. All but the centres are on the host, and the figures are (m, 2)."""

    centers: Array
    sides: np.ndarray
    """0 or 1 for each member."""
    totals: np.ndarray
    inertias: np.ndarray
    """Around the centres."""
    scatters: np.ndarray
    """Around the means, which the centres are only up to their tolerance and their rounding."""


@dataclass
class _LastPass:
    centers: Array = None
    figures: Any = None


@dataclass(frozen=True)
class GroupedLloyd(Lloyd):
    """Its problems are ``groups`` of the ``rows``, with two centres each."""

    groups: Groups
    last: _LastPass = field(default_factory=_LastPass)

    @classmethod
    def over(cls, X: Array, groups: Groups, tolerances: np.ndarray) -> "GroupedLloyd":
        rows = ArrayRows(Block(X), (), np.ones(1))
        tolerance = from_host(tolerances, rows.like, widest_float(rows.like))
        return cls(rows, _WORKING_UNITS, 2, tolerance, groups)

    def start(self, start: Start) -> LloydState:
        self.groups.sides = None
        return super().start(start)

    def summarizer(self, centers: Array) -> Callable[[Block], Summary]:
        return partial(self._summarize, centers)

    def _summarize(self, centers: Array, block: Block) -> Summary:
        figures = side_statistics(block.values, self.groups, centers)
        self.last.centers, self.last.figures = centers, figures
        sums, totals, inertias, changes = figures
        return Summary(sums, totals, inertias[:, 0] + inertias[:, 1], changes)

    def refilled(self, state: LloydState) -> Summary:
        """Unequal rows as a start leave no side empty, so this is rare, and goes group by group."""
        X, summary, xp = self.rows.whole().values, state.summary, namespace(state.centers)
        sums, totals = xp.asarray(summary.sums, copy=True), xp.asarray(summary.totals, copy=True)
        for index in np.flatnonzero(state.has_empty_cluster).tolist():
            group, own = self.groups.take(np.array([index])), (slice(index, index + 1), ...)
            weights = None if group.weights is None else from_host(group.weights[None], X)
            block = Block(take_rows(X, from_host(group.members[None], X)), weights)
            rows, part = (
                ArrayRows(block, (), self.rows.largest),
                Summary(*(x[own] for x in summary)),
            )
            part = refill_empty_clusters(rows, self.geometry, state.centers[own], part)
            sums, totals = xpx.at(sums)[own].set(part.sums), xpx.at(totals)[own].set(part.totals)
        return summary._replace(sums=sums, totals=totals)

    def restarts_at_once(self) -> int:
        X = self.rows.whole().values
        work = len(self.groups.members) * (X.shape[2] + 16)
        return 1 if isinstance(X, SparseValues) else problems_at_once(work, 64 * work, X)

    def repeated(self, times: int) -> "GroupedLloyd":
        groups = self.groups.take(np.tile(np.arange(len(self.groups.sizes)), times))
        return GroupedLloyd(self.rows, self.geometry, 2, join([self.tolerance] * times, 0), groups)

    def halves(self, centers: Array) -> Halves:
        if centers is not self.last.centers:
            self._summarize(centers, self.rows.whole())
        (sums, totals, inertias, _), xp = self.last.figures, namespace(centers)
        assert self.groups.sides is not None
        offsets = sums / xp.where(totals > 0, totals, 1.0)[..., None]
        totals, inertias, excess = to_host_together(totals, inertias, xp.vecdot(sums, offsets))
        scatters = np.maximum(inertias - excess, 0)
        return Halves(centers, self.groups.sides.on_host(), totals, inertias, scatters)


@dataclass(frozen=True)
class Splitting:
    """How a cluster is split."""

    init: PairInit | Callable[[np.ndarray, int], Array]
    """A function gets the ascending indices of a cluster's rows and a seed, and gives (1, 2, p)."""
    n_init: int
    max_iter: int
    tol: float

    def narrows(self, X: Array) -> bool:
        """Whether groups go without the columns that they leave empty."""
        is_wide = isinstance(X, SparseValues) and X.shape[2] >= _LEAST_NARROWED
        return is_wide and not callable(self.init)

    def split(
        self, X: Array, groups: Groups, variances: np.ndarray, keys: np.ndarray
    ) -> tuple[Halves, KMeansRun]:
        """Each group has its columns' mean variance, and a key that its starts follow from."""
        own = OwnColumns.of(X, groups) if self.narrows(X) else None
        if own is not None:
            X, groups = own.rows, own.groups
        lloyd, firsts = GroupedLloyd.over(X, groups, self.tol * variances), count(0, _DRAWS)

        def draw() -> Start:
            return Start(self._pairs(X, groups, derived_keys(keys, next(firsts), _DRAWS)))

        run = best_run(lloyd, draw, max_iter=self.max_iter, n_init=self.n_init)
        halves = lloyd.halves(run.centers)
        return halves if own is None else halves._replace(centers=own.widened(run.centers)), run

    def _pairs(self, X: Array, groups: Groups, bits: np.ndarray) -> Array:
        if callable(self.init):
            each = zip(
                np.split(groups.members, groups.edges[1:-1]), bits[:, 0].tolist(), strict=True
            )
            return join([self.init(np.sort(rows), seed) for rows, seed in each], axis=0)
        shares = ((bits >> 12) + 0.5) * 2.0**-52
        return (random_pairs if self.init == "random" else plusplus_pairs)(X, groups, shares)


def measured(X: Array, group: Groups) -> tuple[Array, Halves]:
    """One group's mean (1, p) and figures. With equal centres, all rows take the first."""
    lloyd = GroupedLloyd.over(X, group, np.zeros(1))
    first = len(group.members) // 2 if group.weights is None else group.weights.argmax()
    centers = points_at(X, np.full((1, 2), group.members[first]))
    for _ in range(2):
        halves = lloyd.halves(centers)
        mean = cluster_means(centers, *lloyd.last.figures[:2])[:, :1, :]
        if halves.scatters[0, 0] >= _LEAST_SCATTER * halves.inertias[0, 0]:
            break
        centers = join([mean, mean], axis=1)
    return mean[:, 0, :], halves
