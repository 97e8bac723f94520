"""One sweep of moving rows between clusters, a row at a time."""

import numpy as np

from mvarray_backends.arrays import Array, arange, cast, epsilon, from_host, namespace, to_host
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.indexing import scatter_assign
from mvarray_backends.tiles import read_rows, tile_bytes

# A move must gain this many rounding errors, or rounding alone could keep rows moving.
LEAST_GAIN = 64
_LEAST_WINDOW = 16


@primitive
def relocate_rows(
    X: Array,
    labels: Array,
    origins: Array,
    sums: Array,
    totals: Array,
    *,
    weights: Array | None = None,
    row_scale: Array | None = None,
    count_shift: bool,
    spherical: bool,
) -> tuple[Array, Array, Array]:
    """Visit the rows in order, move each to its cheapest cluster, and update both clusters.

    ``sums`` and ``totals`` are the ``segment_sums`` of ``labels`` around ``origins``; all three
    come back updated. A row's cost is its squared distance to the centre, or with ``count_shift``
    the exact change of inertia. An empty cluster costs nothing, and a cluster's last row stays.
    """
    xp = namespace(X)
    results = []
    for b in range(X.shape[0]):
        one = slice(b, b + 1)
        scale = None if row_scale is None else row_scale[one, :]
        shares = xp.ones_like(labels[b, :]) if weights is None else weights[b, :]
        clusters = (cast(origins[b, ...], sums.dtype), sums[b, ...], totals[b, :])
        rows = (X[one, ...], scale, cast(shares, sums.dtype))
        results.append(_sweep(*rows, labels[b, :], *clusters, count_shift, spherical))
    new_labels, new_sums, new_totals = (xp.stack(parts) for parts in zip(*results, strict=True))
    return new_labels, new_sums, new_totals


def _sweep(
    X: Array,
    row_scale: Array | None,
    weights: Array,
    labels: Array,
    origins: Array,
    sums: Array,
    totals: Array,
    count_shift: bool,
    spherical: bool,
) -> tuple[Array, Array, Array]:
    """Price a window of rows at once, make its first move, and go on from the next row."""
    xp = namespace(X)
    n_rows, slack = X.shape[1], LEAST_GAIN * epsilon(sums)
    every_cluster = arange(origins.shape[0], X)
    widest = max(1, tile_bytes(X) // (32 * origins.shape[0] * origins.shape[1]))
    moves: list[tuple[int, int]] = []
    start, window = 0, _LEAST_WINDOW
    while start < n_rows:
        span = slice(start, min(start + min(window, widest), n_rows))
        rows, shares = cast(read_rows(X, span, row_scale)[0, ...], sums.dtype), weights[span, None]
        own = labels[span, None] == every_cluster
        leaving = xp.sum(xp.where(own, totals, 0.0), axis=1, keepdims=True)
        free = (shares > 0) & (leaving - shares > slack * leaving)
        shifts = xp.where(free, xp.where(own, -shares, shares), 0.0) * float(count_shift)
        costs = _costs(rows, origins, sums, totals, shifts, spherical)
        staying = xp.sum(xp.where(own, costs, 0.0), axis=1)
        gains = staying - xp.min(costs, axis=1) > slack * (1.0 if spherical else staying)
        targets = to_host(xp.where(gains & free[:, 0], xp.argmin(costs, axis=1), -1))
        if (targets < 0).all():
            start, window = span.stop, min(2 * window, widest)
            continue
        i = int(np.argmax(targets >= 0))
        signs = cast(every_cluster == int(targets[i]), sums.dtype) - cast(own[i, :], sums.dtype)
        sums = sums + (shares[i, 0] * signs)[:, None] * (rows[i, :] - origins)
        totals = totals + shares[i, 0] * signs
        moves.append((start + i, int(targets[i])))
        start, window = start + i + 1, max(_LEAST_WINDOW, window // 2)
    moved, targets = (from_host(side, X) for side in np.array(moves, int).reshape(-1, 2).T)
    return scatter_assign(xp.asarray(labels, copy=True), moved, targets), sums, totals


def _costs(
    rows: Array, origins: Array, sums: Array, totals: Array, shifts: Array, spherical: bool
) -> Array:
    """The change of inertia (n, k) per unit of weight as clusters gain the weight ``shifts``."""
    xp = namespace(rows)
    occupied = totals > 0
    totals = xp.where(occupied, totals, 1.0)
    offsets = sums / totals[:, None]
    if not spherical:
        gaps = rows[:, None, :] - origins - offsets
        return xp.where(occupied, xp.vecdot(gaps, gaps) * totals / (totals + shifts), 0.0)
    # On the sphere a cluster's inertia is 2 × (its weight − the length of its sum of rows).
    resultants = (origins + offsets) * totals[:, None]
    own, theirs = xp.vecdot(rows, rows)[:, None], xp.vecdot(resultants, resultants)
    growth = 2 * (rows @ xp.matrix_transpose(resultants)) + shifts * own
    lengths = xp.sqrt(xp.abs(theirs + shifts * growth)) + xp.sqrt(theirs)
    return xp.where(occupied, xp.sqrt(own) - growth / xp.where(lengths > 0, lengths, 1.0), 0.0)
