"""Sums over the rows that share a label, and the means that they give."""

from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    full,
    item_bytes,
    namespace,
    on_accelerator,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.runs import long_product
from mvarray_backends.tiles import read_rows, tiles

# A float32 sum of more terms than this loses digits.
_LONGEST_NARROW_SUM = 4096


@primitive
def segment_sums(
    X: Array,
    labels: Array,
    origins: Array,
    *,
    weights: Array | None = None,
    row_scale: Array | None = None,
) -> tuple[Array, Array]:
    """Each label's sum of ``weight * (row - origin)`` (b, k, p) and of ``weight`` (b, k).

    ``X`` is (b, n, p), ``labels`` (b, n) and ``origins`` (b, k, p). An origin near its rows keeps
    the sum accurate far from zero. Both results have the device's widest float type.
    """
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    n_labels = origins.shape[1]
    wide = widest_float(X)
    sums = full(origins.shape, 0, X, wide)
    totals = full((n_problems, n_labels), 0, X, wide)
    every_label = arange(n_labels, X)[None, :, None]
    row_bytes = n_problems * (3 * n_columns + 3 * n_labels) * item_bytes(X)
    heaviest = full((n_problems, 1), 1, X)
    if weights is not None:  # huge weights become shares, so that no product overflows
        top = xp.max(weights, axis=1, keepdims=True)
        heaviest = xp.where(top > 2.0**20, top, 1.0)
    most = None if on_accelerator(X) else _LONGEST_NARROW_SUM
    for span in tiles(n_rows, row_bytes, X, most=most):
        offsets = read_rows(X, span, row_scale) - take_rows(origins, labels[:, span])
        membership = cast(labels[:, None, span] == every_label, offsets.dtype)
        if weights is not None:
            membership = membership * (weights[:, span] / heaviest)[:, None, :]
        sums = sums + cast(long_product(membership.mT, offsets, _LONGEST_NARROW_SUM), wide)
        totals = totals + cast(xp.sum(membership, axis=2, dtype=None if most else wide), wide)
    return sums * cast(heaviest, wide)[..., None], totals * cast(heaviest, wide)


@primitive
def move_centers(centers: Array, sums: Array, totals: Array) -> tuple[Array, Array]:
    """The means (b, k, p) from ``segment_sums`` around ``centers``, and their ``squared_shift``."""
    means = cluster_means(centers, sums, totals)
    return means, squared_shift(centers, means)


def cluster_means(origins: Array, sums: Array, totals: Array) -> Array:
    """The means (b, k, p) from sums around ``origins``. An empty cluster stays at its origin."""
    xp = namespace(origins)
    offsets = sums / xp.where(totals > 0, totals, 1.0)[..., None]
    return cast(cast(origins, sums.dtype) + offsets, origins.dtype)


def squared_shift(old: Array, new: Array) -> Array:
    """The sum (b,) of the centres' squared moves, in the widest float type."""
    return cast(namespace(old).sum((new - old) ** 2, axis=(1, 2)), widest_float(old))
