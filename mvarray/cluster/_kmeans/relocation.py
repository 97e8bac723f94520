"""MacQueen's and Hartigan's algorithms: move one row at a time, until none moves."""

from collections.abc import Callable
from functools import partial

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.partition import partition_inertia, partition_sums
from mvarray.cluster._kmeans.summary import Fit, cluster_means, summarize
from mvarray.data._rows import Rows
from mvarray_backends.arrays import Array, cast, full, index_dtype, join, namespace
from mvarray_backends.portable.relocation import relocate_rows


def relocate(
    rows: Rows,
    geometry: Geometry,
    centers: Array,
    labels: Array | None,
    *,
    count_shift: bool,
    max_iter: int,
    on_sweep: Callable[[], None],
) -> Fit:
    """Hartigan's algorithm counts how a move shifts both centres; MacQueen's does not."""
    xp = namespace(centers)
    if labels is None:
        labels = join([geometry.nearest(block, centers)[0] for block in rows.blocks()], axis=1)
    n_iter = full((rows.n_problems,), 0, centers, index_dtype(centers))
    running = n_iter == 0
    history: list[Array] = []
    means = cluster_means(centers, *partition_sums(rows, geometry, labels, centers))

    while len(history) < max_iter and bool(xp.any(running)):
        # Fresh sums in each sweep keep rounding from building up.
        sums, totals = partition_sums(rows, geometry, labels, means)
        parts = []
        for block in rows.blocks():
            part, sums, totals = relocate_rows(
                block.values,
                labels[:, block.span],
                means,
                sums,
                totals,
                weights=geometry.weights(block),
                row_scale=geometry.row_scale(block),
                count_shift=count_shift,
                spherical=geometry.spherical,
            )
            parts.append(part)
        previous, labels = labels, xp.where(running[:, None], join(parts, axis=1), labels)
        means = xp.where(running[:, None, None], cluster_means(means, sums, totals), means)
        centers = geometry.project(means, centers)
        history.append(partition_inertia(rows, geometry, labels, centers))
        n_iter = n_iter + cast(running, n_iter.dtype)
        running = running & xp.any(labels != previous, axis=1)
        on_sweep()

    # The result labels each row by its nearest centre, which can only lower the inertia.
    final = rows.reduce(partial(summarize, geometry=geometry, centers=centers))
    history[-1] = final.inertia
    return Fit(centers, final.totals, xp.stack(history, axis=1), n_iter, ~running)
