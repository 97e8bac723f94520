"""Average ranks along the last axis of (b, q, n), where a row counts as often as its weight."""

from typing import NamedTuple

from mvarray_backends.arrays import Array, arange, cast, full, namespace, widest_float
from mvarray_backends.portable.indexing import gather, scatter_assign


class Order(NamedTuple):
    """Integer arrays (b, q, n)."""

    rows: Array
    """The rows by rising value."""
    n_below: Array
    """For each row, the number with a smaller value."""
    n_up_to: Array
    """For each row, the number with a smaller or equal value."""


def order_of(values: Array) -> Order:
    xp, shape = namespace(values), values.shape
    rows = xp.argsort(values, axis=2, stable=False)
    offsets = xp.reshape(shape[2] * arange(shape[0] * shape[1], values), (*shape[:2], 1))
    flat_rows = xp.reshape(rows + offsets, (-1,))
    ordered = xp.reshape(gather(xp.reshape(values, (-1,)), flat_rows), shape)
    first = full((*shape[:2], 1), True, values, xp.bool)
    is_new = xp.reshape(xp.concat([first, ordered[..., 1:] > ordered[..., :-1]], axis=2), (-1,))
    # With the columns end to end, each run of ties stops where the next one starts.
    starts = xp.nonzero(xp.concat([is_new, first[0, 0, :]]))[0]
    runs = xp.cumulative_sum(cast(is_new, rows.dtype)) - 1
    runs = scatter_assign(xp.empty_like(runs), flat_rows, runs)
    ends = (xp.reshape(gather(edges, runs), shape) - offsets for edges in (starts, starts[1:]))
    return Order(rows, *ends)


def centered_ranks(order: Order, weights: Array | None) -> Array:
    """The share of the weight below each row, less the share above. Their weighted mean is 0.

    ``weights`` are in the widest float, and broadcast against ``order``.
    """
    xp, n_rows = namespace(order.rows), order.rows.shape[2]
    if weights is None:
        return cast(order.n_below + order.n_up_to - n_rows, widest_float(order.rows)) / n_rows
    weights, rows, n_below, n_up_to = xp.broadcast_arrays(weights, *order)
    sums = _running_sums(xp.take_along_axis(weights, rows, axis=2))
    below, up_to = (xp.take_along_axis(sums, ends, axis=2) for ends in (n_below, n_up_to))
    total = sums[..., -1:]
    return (below + (up_to - total)) / xp.where(total > 0, total, 1.0)


def _running_sums(weights: Array) -> Array:
    xp = namespace(weights)
    sums = xp.cumulative_sum(weights, axis=2, include_initial=True)
    if weights.dtype != xp.float32:
        return sums
    lost = weights - (sums[..., 1:] - sums[..., :-1])  # a long float32 sum drifts
    return sums + xp.cumulative_sum(lost, axis=2, include_initial=True)
