"""Averages over rows, taken about an origin near the data so that nothing cancels.

``shares`` (b, n) are the rows' weights over their total, or None for 1 / n each. A row whose
share is zero is not looked at.
"""

import math

from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    full,
    item_bytes,
    namespace,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import read_rows, tiles

# Rounding grows with the length of a float32 sum, so longer ones are made of several.
_LONGEST_SUM = 2**15


@primitive
def column_extents(X: Array, shares: Array | None) -> tuple[Array, Array, Array]:
    """The least value, a rough mean and the greatest value (b, p) of ``X`` (b, n, p) by column."""
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    low = full((n_problems, n_columns), math.inf, X)
    high, half_mean = -low, xp.zeros_like(low)
    for span in tiles(n_rows, 2 * n_problems * n_columns * item_bytes(X), X, most=_LONGEST_SUM):
        rows = read_rows(X, span)
        if shares is None:
            share = full((n_problems, 1, rows.shape[1]), 1 / n_rows, X)
            low, high = (
                xp.minimum(low, xp.min(rows, axis=1)),
                xp.maximum(high, xp.max(rows, axis=1)),
            )
        else:
            share, used = cast(shares[:, None, span], rows.dtype), shares[:, span, None] > 0
            low = xp.minimum(low, xp.min(xp.where(used, rows, math.inf), axis=1))
            high = xp.maximum(high, xp.max(xp.where(used, rows, -math.inf), axis=1))
        half_mean = half_mean + ((share / 2) @ rows)[:, 0, :]  # a whole one could round to inf
    return low, 2 * xp.minimum(xp.maximum(half_mean, low / 2), high / 2), high


@primitive
def shifted_moments(
    X: Array, shares: Array | None, origin: Array, scale: Array, *, precise: bool, diagonal: bool
) -> tuple[Array, Array]:
    """Averages of z (b, p) and of z zᵀ (b, p, p), in the widest float, for z = (x − origin) scale.

    ``origin`` and ``scale`` are (b, p), and the scales are powers of two. Products are formed in
    the compute type, or the widest if ``precise``. With ``diagonal``, the second result is (b, p).
    """
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    wide = widest_float(X)
    dtype = wide if precise else compute_dtype(X)
    scale = cast(scale, dtype)[:, None, :]
    origin = cast(origin, dtype)[:, None, :] * scale
    first = second = full((), 0, X, wide)
    row_bytes = 3 * n_problems * n_columns * item_bytes(X, dtype)
    for span in tiles(n_rows, row_bytes, X, most=_LONGEST_SUM):
        rows = read_rows(X, span)
        if shares is None:
            z = weighted = cast(rows, dtype) * scale - origin
        else:
            share = cast(shares[:, span, None], dtype)
            z = cast(xp.where(share > 0, rows, 0.0), dtype) * scale - origin
            weighted = z * share
        ones = full((n_problems, 1, rows.shape[1]), 1, X, dtype)
        first = first + cast((ones @ weighted)[:, 0, :], wide)
        products = (ones @ (weighted * z))[:, 0, :] if diagonal else weighted.mT @ z
        second = second + cast(products, wide)
    if not diagonal:
        second = (second + second.mT) / 2
    return (first / n_rows, second / n_rows) if shares is None else (first, second)
