"""Lloyd's algorithm: assign all rows, move all centres, and repeat."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.repair import needs_repair, refill_empty_clusters
from mvarray.cluster._kmeans.summary import Fit, Summary, cluster_means, summarize
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, cast, from_host, full, namespace, to_host


@stored_as("Lloyd state")
class LloydState(NamedTuple):
    centers: Array  # (b, k, p)
    summary: Summary  # of the rows around these centres
    history: Array  # (b, iterations)
    n_iter: np.ndarray  # (b,), on the host like the two below
    running: np.ndarray
    has_empty_cluster: np.ndarray


def lloyd(
    rows: Rows,
    geometry: Geometry,
    centers: Array,
    *,
    max_iter: int,
    tolerance: Array,
    on_step: Callable[[LloydState], None],
    state: LloydState | None = None,
) -> Fit:
    """Iterate from ``centers``, or go on from a stored ``state`` that has them."""
    fresh = start(rows, geometry, centers)  # on resuming too: it sets the labels to compare with
    state = fresh if state is None else state
    while state.running.any() and state.history.shape[1] < max_iter:
        state = step(rows, geometry, state, tolerance)
        on_step(state)
    return finish(state)


def start(rows: Rows, geometry: Geometry, centers: Array) -> LloydState:
    n_problems = rows.n_problems
    summary = rows.reduce(partial(summarize, geometry=geometry, centers=centers))
    history = full((n_problems, 0), 0, summary.inertia)
    empty = to_host(needs_repair(geometry, centers, summary))
    running = np.ones(n_problems, bool)
    return LloydState(centers, summary, history, np.zeros(n_problems, int), running, empty)


def step(rows: Rows, geometry: Geometry, state: LloydState, tolerance: Array) -> LloydState:
    xp = namespace(state.centers)
    before = state.summary
    if state.has_empty_cluster.any():
        before = refill_empty_clusters(rows, geometry, state.centers, before)

    means = cluster_means(state.centers, before.sums, before.totals)
    centers = geometry.project(means, state.centers)
    if not state.running.all():  # a finished problem keeps the result that it would get alone
        centers = xp.where(from_host(state.running, centers)[:, None, None], centers, state.centers)
    after = rows.reduce(partial(summarize, geometry=geometry, centers=centers))

    shift = cast(xp.sum((centers - state.centers) ** 2, axis=(1, 2)), tolerance.dtype)
    settled = (before.changes == 0) | (shift <= tolerance)
    settled, empty = to_host(xp.stack([settled, needs_repair(geometry, centers, after)]))
    running = state.running & (~settled | empty | state.has_empty_cluster)
    history = xp.concat([state.history, after.inertia[:, None]], axis=1)
    return LloydState(centers, after, history, state.n_iter + state.running, running, empty)


def finish(state: LloydState) -> Fit:
    centers, summary = state.centers, state.summary
    # The last permitted iteration may have been the one that settled the labels.
    settled = (summary.changes == 0) & from_host(~state.has_empty_cluster, centers)
    converged = from_host(~state.running, centers) | settled
    return Fit(centers, summary.totals, state.history, from_host(state.n_iter, centers), converged)
