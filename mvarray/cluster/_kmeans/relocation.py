"""MacQueen's and Hartigan's algorithms: move one row at a time, until none moves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.partition import partition_inertia, partition_sums
from mvarray.cluster._kmeans.summary import Fit, cluster_means, summarize
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, cast, full, index_dtype, join, namespace, widest_float
from mvarray_backends.portable.relocation import relocate_rows


@stored_as("relocation state")
class RelocationState(NamedTuple):
    labels: Array  # (b, n)
    means: Array  # (b, k, p)
    centers: Array  # (b, k, p): the means, or on the sphere their directions
    history: Array  # (b, sweeps)
    n_iter: Array  # (b,)
    running: Array  # (b,)


def relocate(
    rows: Rows,
    geometry: Geometry,
    centers: Array,
    labels: Array | None,
    *,
    count_shift: bool,
    max_iter: int,
    on_step: Callable[[RelocationState], None],
    state: RelocationState | None = None,
) -> Fit:
    """Hartigan's algorithm counts how a move shifts both centres; MacQueen's does not."""
    state = _start(rows, geometry, centers, labels) if state is None else state
    while state.history.shape[1] < max_iter and bool(namespace(centers).any(state.running)):
        on_step(state := _sweep(rows, geometry, state, count_shift))
    # The result labels each row by its nearest centre, which can only lower the inertia.
    final = rows.reduce(partial(summarize, geometry=geometry, centers=state.centers))
    history = join([state.history[:, :-1], final.inertia[:, None]], axis=1)
    return Fit(state.centers, final.totals, history, state.n_iter, ~state.running)


def _start(rows: Rows, geometry: Geometry, centers: Array, labels: Array | None) -> RelocationState:
    if labels is None:
        labels = join([geometry.nearest(block, centers)[0] for block in rows.blocks()], axis=1)
    means = cluster_means(centers, *partition_sums(rows, geometry, labels, centers))
    history = full((rows.n_problems, 0), 0, centers, widest_float(centers))
    n_iter = full((rows.n_problems,), 0, centers, index_dtype(centers))
    return RelocationState(labels, means, centers, history, n_iter, n_iter == 0)


def _sweep(
    rows: Rows, geometry: Geometry, state: RelocationState, count_shift: bool
) -> RelocationState:
    xp, running = namespace(state.means), state.running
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
            count_shift=count_shift,
            spherical=geometry.spherical,
        )
        parts.append(part)
    labels = xp.where(running[:, None], join(parts, axis=1), state.labels)
    means = xp.where(running[:, None, None], cluster_means(state.means, sums, totals), state.means)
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
