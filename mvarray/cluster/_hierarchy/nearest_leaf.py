"""The label of the training row that a new row is nearest to."""

import numpy as np

from mvarray.distance._metrics import MetricChoice
from mvarray.distance._neighbors import search
from mvarray.distance._points import Points, as_points
from mvarray_backends.arrays import Array, cast, compute_dtype, join, namespace, to_host


def labels_of(nearest: Array, labels: Array) -> Array:
    """The ``labels`` of the rows ``nearest``, in which −1 stands for none."""
    xp = namespace(labels)
    return xp.where(nearest >= 0, xp.take(labels, xp.where(nearest >= 0, nearest, 0)), -1)


def labels_by_distances(distances: Array, labels: Array) -> Array:
    xp = namespace(labels)
    return xp.take(labels, xp.argmin(cast(distances, compute_dtype(distances)), axis=1))


def nearest_labels(X: Array, Y: Array, labels: Array, choice: MetricChoice) -> Array:
    """For each row of ``X`` (m, p), the label of one of ``Y`` (n, p), or −1 with no distance."""
    xp, (new, known) = namespace(labels), as_points(X, Y, choice, estimate_from_x=False)
    assert known is not None
    nearest = search(new, known, 1)[1][0, :, 0]
    if known.metric.is_pairwise:
        nearest = _or_same_row(nearest, new, known)
    elif (
        known.metric.kind == "cosine"
        and (among_known := known.all_mapped.directionless) is not None
    ):
        # Rows with no direction are at 1 even from each other, but they do belong together.
        first = int(np.argmax(to_host(among_known)))
        if (among_new := new.all_mapped.directionless) is not None:
            nearest = xp.where(among_new[0, :] & (nearest >= 0), first, nearest)
    return labels_of(nearest, labels) if known.metric.needs_tiles else xp.take(labels, nearest)


def _or_same_row(nearest: Array, new: Points, known: Points) -> Array:
    """Rows that agree wherever both are observed are all at 0, but a row's own copy must win."""
    xp = namespace(nearest)

    def with_gaps_as_values(rows: Array) -> Array:
        is_gap = xp.isnan(rows := cast(rows, new.result_dtype))
        return join([xp.where(is_gap, 0.0, rows), cast(is_gap, rows.dtype)], axis=2)

    X, Y = with_gaps_as_values(new.raw), with_gaps_as_values(known.raw)
    distances, indices = search(*as_points(X, Y, MetricChoice("hamming")), 1)
    return xp.where(distances[0, :, 0] == 0, indices[0, :, 0], nearest)
