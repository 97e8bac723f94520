"""MacQueen's and Hartigan's algorithms: move one row at a time, until none moves."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mvarray._batches import select
from mvarray.cluster._kmeans.algorithms.base import KMeansMethod, KMeansRun
from mvarray.cluster._kmeans.starts.options import Start
from mvarray.cluster._kmeans.statistics import partition_inertia, partition_sums, summarize
from mvarray.cluster._kmeans.training import assign_every_row
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import (
    Array,
    cast,
    full,
    index_dtype,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.relocation import relocate_rows
from mvarray_backends.portable.segments import cluster_means


@stored_as("relocation state")
class RelocationState(NamedTuple):
    labels: Array  # (b, n)
    means: Array  # (b, k, p)
    centers: Array  # (b, k, p): the means, or on the sphere their directions
    history: Array  # (b, sweeps)
    n_iter: Array  # (b,)
    running: Array  # (b,)

    @property
    def n_steps(self) -> int:
        return self.history.shape[1]

    @property
    def is_running(self) -> bool:
        return bool(namespace(self.running).any(self.running))


@dataclass(frozen=True)
class Relocation(KMeansMethod[RelocationState]):
    count_shift: bool
    """Hartigan's algorithm counts how a move shifts both centres; MacQueen's does not."""

    def start(self, start: Start) -> RelocationState:
        (centers, labels), rows, geometry = start, self.rows, self.geometry
        if labels is None:
            labels = self._nearest(centers)
        sums, totals = partition_sums(rows, geometry, labels, centers)
        if start.labels is None and not to_host(totals).all():  # as when a row was drawn twice
            centers = assign_every_row(rows, geometry, centers)[0]
            labels = self._nearest(centers)
            sums, totals = partition_sums(rows, geometry, labels, centers)
        means = cluster_means(centers, sums, totals)
        history = full((rows.n_problems, 0), 0, centers, widest_float(centers))
        n_iter = full((rows.n_problems,), 0, centers, index_dtype(centers))
        return RelocationState(labels, means, centers, history, n_iter, n_iter == 0)

    def step(self, state: RelocationState) -> RelocationState:
        """One sweep over the rows."""
        rows, geometry, xp, running = (
            self.rows,
            self.geometry,
            namespace(state.means),
            state.running,
        )
        # Fresh sums in each sweep keep rounding from building up.
        sums, totals = partition_sums(rows, geometry, state.labels, state.means)
        parts = []
        for block in rows.blocks():
            part, sums, totals = relocate_rows(
                block.values,
                state.labels[:, block.span],
                state.means,
                sums,
                totals,
                weights=geometry.weights(block),
                row_scale=geometry.row_scale(block),
                count_shift=self.count_shift,
                spherical=geometry.spherical,
            )
            parts.append(part)
        labels = select(running, join(parts, axis=1), state.labels)
        means = select(running, cluster_means(state.means, sums, totals), state.means)
        centers = geometry.project(means, state.centers)
        inertia = partition_inertia(rows, geometry, labels, centers)
        return RelocationState(
            labels,
            means,
            centers,
            history=xp.concat([state.history, inertia[:, None]], axis=1),
            n_iter=state.n_iter + cast(running, state.n_iter.dtype),
            running=running & xp.any(labels != state.labels, axis=1),
        )

    def finish(self, state: RelocationState) -> KMeansRun:
        # The result labels each row by its nearest centre, which can only lower the inertia.
        final = self.rows.reduce(partial(summarize, geometry=self.geometry, centers=state.centers))
        history = join([state.history[:, :-1], final.inertia[:, None]], axis=1)
        return KMeansRun(state.centers, final.totals, history, state.n_iter, ~state.running)

    def _nearest(self, centers: Array) -> Array:
        return join([self.geometry.nearest(block, centers)[0] for block in self.rows.blocks()], 1)
