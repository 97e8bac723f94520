"""Averages over rows, taken about an origin near the data so that nothing cancels.

``shares`` (b, n) are the rows' weights over their total, or None for 1 / n each. A row whose
share is zero is not looked at.
"""

import functools
import math

from mvarray_backends.arrays import (
    Array,
    avoids_float64,
    cast,
    compute_dtype,
    device,
    full,
    item_bytes,
    namespace,
    on_accelerator,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.runs import (
    in_runs,
    partial_bytes,
    run_length,
    run_products,
    run_sums,
    run_tiles,
)
from mvarray_backends.tiles import read_rows, spans, tile_bytes, tiles

# Rounding grows with the length of a float32 sum, so longer ones are made of several.
_LONGEST_SUM = 2**15
_FEW_COLUMNS = 16


@primitive
def column_origins(X: Array, shares: Array | None) -> tuple[Array, Array]:
    """A point near the mean and among the values, and the largest magnitude (b, p), by column."""
    xp = namespace(X)
    low, middle, high = column_extents(X, shares)
    # Clipping makes the origin of a constant column that very constant.
    origin, largest = xp.minimum(xp.maximum(middle, low), high), xp.maximum(-low, high)
    if shares is not None:
        used = low <= high  # false if no row of the block has weight
        origin, largest = xp.where(used, origin, 0.0), xp.where(used, largest, 0.0)
    return origin, largest


@primitive
def column_extents(X: Array, shares: Array | None) -> tuple[Array, Array, Array]:
    """The least value, a rough mean and the greatest value (b, p) of ``X`` (b, n, p) by column."""
    if on_accelerator(X):
        return _extents_by_reductions(X, shares)
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    found: list[tuple[Array, ...]] = []
    for span in tiles(n_rows, 2 * n_problems * n_columns * item_bytes(X), X, most=_LONGEST_SUM):
        rows = _read_tile(X, span)
        # A whole mean could round to infinity.
        if shares is None:
            half = full((n_problems, 1, rows.shape[1]), 0.5 / n_rows, X)
            least, greatest = xp.min(rows, axis=1), xp.max(rows, axis=1)
        else:
            half, used = cast(shares[:, None, span], rows.dtype) / 2, shares[:, span, None] > 0
            least = xp.min(xp.where(used, rows, math.inf), axis=1)
            greatest = xp.max(xp.where(used, rows, -math.inf), axis=1)
        found = [_merged([*found, (least, (half @ rows)[:, 0, :], greatest)])]
    low, half_mean, high = found[0]
    return low, 2 * xp.minimum(xp.maximum(half_mean, low / 2), high / 2), high


def _extents_by_reductions(X: Array, shares: Array | None) -> tuple[Array, Array, Array]:
    """A GPU sums in a tree, which loses little at any length."""
    xp, (n_problems, n_rows, n_columns) = namespace(X), X.shape
    dtype = xp.float32 if avoids_float64(X) else compute_dtype(X)
    found: list[tuple[Array, ...]] = []
    for span in tiles(n_rows, 2 * n_problems * (n_columns + 1) * item_bytes(X, dtype), X):
        rows = cast(X[:, span, :], dtype)
        if shares is None:
            share, least, greatest = 1 / n_rows, xp.min(rows, axis=1), xp.max(rows, axis=1)
        else:
            share, used = cast(shares[:, span, None], dtype), shares[:, span, None] > 0
            least = xp.min(xp.where(used, rows, math.inf), axis=1)
            greatest = xp.max(xp.where(used, rows, -math.inf), axis=1)
        found.append((least, xp.sum(rows * share, axis=1), greatest))
    low, mean, high = (cast(x, compute_dtype(X)) for x in _merged(found))
    return low, xp.clip(mean, low, high), high


def _merged(extents: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    xp = namespace(extents[0][0])
    merges = xp.minimum, xp.add, xp.maximum
    return tuple(map(functools.reduce, merges, zip(*extents, strict=True)))


def _read_tile(X: Array, span: slice) -> Array:
    """A CPU's inner loops run along memory, so a long tile of few columns is stored by column."""
    rows = read_rows(X, span)
    n_problems, n_rows, n_columns = rows.shape
    if n_columns > _FEW_COLUMNS or n_rows < 16 * n_columns or on_accelerator(X):
        return rows
    xp = namespace(rows)
    by_column = xp.reshape(rows.mT, (n_problems, n_columns * n_rows))
    return xp.reshape(by_column, (n_problems, n_columns, n_rows)).mT


@primitive
def centered_moments(
    X: Array, shares: Array | None, origin: Array, scale: Array, *, precise: bool, diagonal: bool
) -> tuple[Array, Array]:
    """The means and covariances, with no correction, of the z of ``shifted_moments``."""
    first, second = shifted_moments(X, shares, origin, scale, precise=precise, diagonal=diagonal)
    second -= square(first, diagonal)
    return first, second


def square(vectors: Array, diagonal: bool) -> Array:
    """v vᵀ (b, p, p), or its diagonal, for each of ``vectors`` (b, p)."""
    return vectors * vectors if diagonal else vectors[:, :, None] * vectors[:, None, :]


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
    first = second = None
    row_bytes = 3 * n_problems * n_columns * item_bytes(X, dtype)
    if batched := on_accelerator(X):
        length = run_length(n_columns)
        n_products = n_columns if diagonal else n_columns**2
        row_bytes = 2 * row_bytes + n_problems * partial_bytes(n_products, length)
        row_spans = run_tiles(n_rows, row_bytes, X, length)
    else:
        # Each tile's p×p product is added up, which only as many rows repay.
        least = 0 if diagonal else min(n_columns, _LONGEST_SUM)
        row_spans = spans(n_rows, max(least, min(tile_bytes(X) // row_bytes, _LONGEST_SUM)))
    for span in row_spans:
        rows = _read_tile(X, span)
        if shares is not None:
            share = cast(shares[:, span, None], dtype)
            rows = xp.where(share > 0, rows, 0.0)
        z = cast(rows, dtype) * scale
        z -= origin
        weighted = z if shares is None else z * share
        if batched:
            z = in_runs(z, length)
            weighted = z if shares is None else in_runs(weighted, length)
            sums, products = run_sums(weighted), run_products(weighted, z, diagonal=diagonal)
        else:
            ones = full((n_problems, 1, rows.shape[1]), 1, X, dtype)
            sums = (ones @ weighted)[:, 0, :]
            products = (ones @ (weighted * z))[:, 0, :] if diagonal else weighted.mT @ z
        sums, products = cast(sums, wide), cast(products, wide)
        first, second = (sums, products) if first is None else (first + sums, second + products)
    return averages(first, second, n_rows if shares is None else 1, diagonal)


def averages(first: Array, second: Array, total: int, diagonal: bool) -> tuple[Array, Array]:
    """From sums. The matrices come out exactly symmetric."""
    if diagonal:
        return first / total, second / total
    second = second + second.mT
    second /= 2 * total
    return first / total, second


@primitive
def covariances(spread: Array, multiplier: Array, unit: Array, *, narrow: bool) -> Array:
    """``spread`` (b, p, p) times ``multiplier`` (b,), out of the columns' ``unit`` (b, p).

    The units are powers of two. The result is float32 if ``narrow``.
    """
    S = spread * multiplier[:, None, None]
    S *= unit[:, :, None]
    S *= unit[:, None, :]
    return cast(S, namespace(S).float32) if narrow else S


@primitive
def scaled_covariances(spread: Array, factor: Array, *, narrow: bool, correlations: bool) -> Array:
    """``spread`` (b, p, p) after multiplying the columns by ``factor`` (b, p).

    ``correlations`` are held within ±1, with exactly 1 on the diagonal. The result is float32 if
    ``narrow``.
    """
    xp, S = namespace(spread), spread * square(factor, diagonal=False)
    S = cast(S, xp.float32) if narrow else S
    if not correlations:
        return S
    is_diagonal = xp.eye(S.shape[1], dtype=xp.bool, device=device(S))
    return xp.where(is_diagonal, 1.0, xp.clip(S, -1.0, 1.0))
