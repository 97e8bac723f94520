"""Distances that set the gaps between two rows against the size of their values."""

from mvarray_backends.arrays import Array, cast, detach, item_bytes, join, namespace, widest_float
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.directions import near_one
from mvarray_backends.portable.matrix_tiles import empty, put
from mvarray_backends.portable.pairs import halves
from mvarray_backends.tiles import tiles


def ratio(part: Array, whole: Array) -> Array:
    """``part / whole``, and 0 where both are."""
    return part / namespace(whole).where(whole > 0, whole, 1.0)


def summed(terms: Array, weights: Array | None) -> Array:
    """The sums of ``terms`` (b, n, m, p), with the ``weights`` (b, p) of the columns."""
    xp = namespace(terms)
    return xp.sum(terms if weights is None else terms * weights[:, None, None, :], axis=3)


def canberra(left: Array, right: Array, weights: Array | None) -> Array:
    xp = namespace(left)
    return summed(ratio(xp.abs(left - right), xp.abs(left) + xp.abs(right)), weights)


def bray_curtis(left: Array, right: Array, weights: Array | None) -> Array:
    """It is 0 between rows of zeros, and infinite between any other row and its negative."""
    xp = namespace(left)
    gaps, sums = summed(xp.abs(left - right), weights), summed(xp.abs(left + right), weights)
    return xp.where((sums == 0) & (gaps > 0), xp.inf, ratio(gaps, sums))


@primitive
def split_shares(rows: Array) -> Array:
    """Each of ``rows`` (b, n, p) over its sum, as leading digits and then the rest: (b, n, 2p).

    One float for each share would round away the gaps between close rows. The rounding of a
    row's sum moves all its shares alike, which changes a divergence only in the second order.
    """
    n_problems, n_rows, n_columns = rows.shape
    out = empty((n_problems, n_rows, 2 * n_columns), rows, rows.dtype)
    for span in tiles(n_rows, 8 * n_problems * n_columns * item_bytes(rows), rows):
        out = put(out, (slice(None), span, ...), _split_shares(rows[:, span, :]))
    return out


def _split_shares(rows: Array) -> Array:
    xp, wide = namespace(rows), widest_float(rows)
    bits = 12 if rows.dtype == xp.float32 else 27
    # Sums round by the layout, so this puts all rows in one, and equal rows stay equal.
    rows = xp.reshape(xp.reshape(near_one(rows), (-1,)), rows.shape)
    wide_sums = xp.sum(rows, axis=2, keepdims=True, dtype=wide)
    sums = cast(xp.where(wide_sums > 0, wide_sums, 1.0), rows.dtype)
    upper = halves(detach(sums), bits)[0]
    lower = cast(wide_sums - cast(upper, wide), rows.dtype)
    heads = halves(detach(rows / sums), bits)[0]
    return join([heads, (rows - heads * upper - heads * lower) / sums], axis=2)


def jensen_shannon_divergence(left: Array, right: Array) -> Array:
    """Between ``split_shares``, in nats.

    Two shares with the sum s and the gap st add s((1 + t) ln(1 + t) + (1 − t) ln(1 − t)) / 4.
    """
    xp, p = namespace(left), left.shape[3] // 2
    gaps, sums = (both[..., :p] + both[..., p:] for both in (left - right, left + right))
    t = ratio(xp.abs(gaps), sums)
    t, inner = xp.where(t < 1, t, 1.0), xp.where(t < 1, t, 0.0)
    up, down = xp.log1p(t), xp.log1p(-inner)
    near = xp.log1p(-inner * inner) + t * (up - down)  # the same, with no terms that cancel
    return xp.sum(sums * xp.where(t < 0.5, near, (1 + t) * up + (1 - t) * down), axis=3) / 4
