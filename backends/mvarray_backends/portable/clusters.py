"""Assign rows to their nearest centres and summarise each cluster."""

from mvarray_backends.arrays import Array, cast, full, namespace, widest_float
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.nearest import nearest_center
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.search_state import SearchState


@primitive
def cluster_statistics(
    X: Array,
    centers: Array,
    *,
    weights: Array | None = None,
    row_scale: Array | None = None,
    state: SearchState | None = None,
) -> tuple[Array, Array, Array, Array]:
    """``segment_sums`` of the nearest centres, then the inertia (b,) and the changes (b,).

    A problem's changes are 0 if every row that has weight keeps the label of the last call with
    this ``state``, and positive otherwise. All four results have the widest float type.
    """
    labels, squares = nearest_center(X, centers, row_scale=row_scale, state=state)
    return summarize_assignment(X, centers, labels, squares, weights, row_scale, state)


def summarize_assignment(
    X: Array,
    centers: Array,
    labels: Array,
    squares: Array,
    weights: Array | None,
    row_scale: Array | None,
    state: SearchState | None,
    summed: tuple[Array, Array] | None = None,
) -> tuple[Array, Array, Array, Array]:
    """``cluster_statistics``, given the results of ``nearest_center`` and maybe of the sums."""
    sums, totals = summed or segment_sums(X, labels, centers, weights=weights, row_scale=row_scale)
    inertia = weighted_sum(squares, weights)
    changes = full((X.shape[0],), 1, totals)
    if state is not None:
        if state.labels is not None:
            changed = labels != state.labels
            changed = changed if weights is None else changed & (weights > 0)
            changes = cast(namespace(X).any(changed, axis=1), totals.dtype)
        state.labels = labels  # last, so that a call that fails can be made again
    return sums, totals, inertia, changes


def weighted_sum(values: Array, weights: Array | None) -> Array:
    """The sum (b,) of ``values`` (b, n), in the widest float type."""
    wide = widest_float(values)
    terms = values if weights is None else cast(values, wide) * cast(weights, wide)
    return namespace(values).sum(terms, axis=1, dtype=wide)
