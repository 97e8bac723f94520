"""Lloyd's algorithm: assign all rows, move all centres, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mvarray._batches import join_problems, select
from mvarray.cluster._kmeans.algorithms.base import KMeansMethod, KMeansRun
from mvarray.cluster._kmeans.algorithms.empty_clusters import needs_refill, refill_empty_clusters
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import Start
from mvarray.cluster._kmeans.statistics import (
    Spread,
    Summary,
    column_spread,
    inertia_and_weight,
    partition_means,
    summarize,
)
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.repeated import RepeatedRows, copies_at_once
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import (
    Array,
    from_host,
    full,
    namespace,
    to_host,
    to_host_together,
    widest_float,
)


@stored_as("Lloyd state")
class LloydState(NamedTuple):
    centers: Array  # (b, k, p)
    summary: Summary  # of the rows around these centres
    history: Array  # (b, iterations)
    n_iter: np.ndarray  # (b,), on the host like the two below
    running: np.ndarray
    has_empty_cluster: np.ndarray

    @property
    def n_steps(self) -> int:
        return self.history.shape[1]

    @property
    def is_running(self) -> bool:
        return bool(np.count_nonzero(self.running))


@dataclass(frozen=True)
class Lloyd(KMeansMethod[LloydState]):
    n_clusters: int
    tolerance: Array
    """(b,): the sum of the centres' squared shifts at which a problem has converged."""
    spread: Spread | None = field(default=None, kw_only=True)
    """What the tolerance came from, which a summary of the fit can use."""

    refills: ClassVar[bool] = True

    @classmethod
    def of(cls, rows: Rows, geometry: Geometry, n_clusters: int, tol: float = 0) -> Self:
        if tol == 0 or (spread := column_spread(rows, geometry)) is None:
            return cls(rows, geometry, n_clusters, shift_tolerance(rows, geometry, tol))
        tolerance = namespace(spread.means).sum(spread.variances, axis=1) * (tol / rows.n_columns)
        return cls(rows, geometry, n_clusters, tolerance, spread=spread)

    def start(self, start: Start) -> LloydState:
        centers, n_problems = start.centers, start.centers.shape[0]
        summary = self.rows.reduce(self.summarizer(centers))
        history = full((n_problems, 0), 0, summary.inertia)
        empty = to_host(needs_refill(self.geometry, centers, summary)) & self.refills
        running = np.ones(n_problems, bool)
        return LloydState(centers, summary, history, np.zeros(n_problems, int), running, empty)

    def step(self, state: LloydState) -> LloydState:
        geometry, xp = self.geometry, namespace(state.centers)
        before = (
            self.refilled(state) if np.count_nonzero(state.has_empty_cluster) else state.summary
        )

        centers, shift = geometry.move(state.centers, before.sums, before.totals)
        centers = select(state.running, centers, state.centers)
        after = self.rows.reduce(self.summarizer(centers))

        settled = (before.changes == 0) | (shift <= self.tolerance)
        settled, empty = to_host_together(settled, needs_refill(geometry, centers, after))
        empty = empty if self.refills else np.zeros_like(empty)
        running = state.running & (~settled | empty | state.has_empty_cluster)
        history = xp.concat([state.history, after.inertia[:, None]], axis=1)
        return LloydState(centers, after, history, state.n_iter + state.running, running, empty)

    def finish(self, state: LloydState) -> KMeansRun:
        centers, summary = state.centers, state.summary
        # The last permitted iteration may have been the one that settled the labels.
        settled = (summary.changes == 0) & from_host(~state.has_empty_cluster, centers)
        converged, n_iter = (
            from_host(~state.running, centers) | settled,
            from_host(state.n_iter, centers),
        )
        return KMeansRun(centers, summary.totals, state.history, n_iter, converged)

    def refilled(self, state: LloydState) -> Summary:
        return refill_empty_clusters(self.rows, self.geometry, state.centers, state.summary)

    def summarizer(self, centers: Array) -> Callable[[Block], Summary]:
        return partial(summarize, geometry=self.geometry, centers=centers)

    def resume(self, state: LloydState) -> LloydState:
        self.start(Start(state.centers))  # gives the blocks the labels to compare with
        return state

    def restarts_at_once(self) -> int:
        return copies_at_once(self.rows, self.n_clusters * self.rows.n_columns)

    def repeated(self, times: int) -> "Lloyd":
        geometry, tolerance = join_problems([(self.geometry, self.tolerance)] * times)
        return Lloyd(RepeatedRows(self.rows, times), geometry, self.n_clusters, tolerance)


class LloydWithoutRefills(Lloyd):
    """A centre with no rows stays where it is."""

    refills = False


def shift_tolerance(rows: Rows, geometry: Geometry, tol: float) -> Array:
    """scikit-learn's meaning of ``tol``: that share of the mean variance of the columns (b,)."""
    if tol == 0:
        return full((rows.n_problems,), 0, rows.like, widest_float(rows.like))
    inertia, total = inertia_and_weight(rows, geometry, partition_means(rows, geometry, None, 1))
    return tol * inertia / (rows.n_columns * namespace(total).where(total > 0, total, 1.0))
