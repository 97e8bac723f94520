"""The E-step of Gaussian mixtures.

All three primitives take ``X`` (b, n, p) of any real type and, in its compute type, ``means``
(b, k, p) and ``whiteners``: upper triangular matrices (b, k, p, p), or diagonals (b, k, p).
Component j sees a row as z = (x − means[j]) @ whiteners[j].

Moments are those of z, not of x. They are near the identity wherever the data sit and however
thin a component is, so float32 sums of them lose nothing that matters.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    full,
    item_bytes,
    join,
    namespace,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.posterior import log_negligible, posteriors
from mvarray_backends.tiles import read_rows, tiles

# A float32 sum of more terms than this loses digits.
_LONGEST_NARROW_SUM = 2**14


class WhitenedMoments(NamedTuple):
    """Sums over rows, weighted by weight × posterior, in the device's widest float type."""

    counts: Array
    """(b, k): of 1."""
    first: Array
    """(b, k, p): of z."""
    second: Array
    """Shaped like the whiteners: of z zᵀ, or of z² for diagonals."""


def farthest(like: Array) -> float:
    """Where |z|² is cut off, so that a row too remote to measure still has posteriors."""
    return float(namespace(like).finfo(like.dtype).max) / 4


@primitive
def gaussian_log_joint(X: Array, means: Array, whiteners: Array, offsets: Array) -> Array:
    """``offsets`` (b, k) minus |z|² / 2 for each row and component, as (b, n, k)."""
    xp = namespace(X)
    parts = [_log_joint(z * z, offsets) for _, z in _whitened_tiles(X, means, whiteners, None)]
    return xp.matrix_transpose(join(parts, axis=2))


@primitive
def gaussian_e_step(
    X: Array, means: Array, whiteners: Array, offsets: Array, *, weights: Array | None = None
) -> tuple[Array, Array, WhitenedMoments]:
    """Log-densities, posteriors and moments in one pass, with nothing kept for any row.

    With the terms of ``gaussian_log_joint``, it returns the sum over rows (b,) of their
    log-sum-exp, the sum of their largest term, and the moments. Rows count ``weights`` (b, n)
    times. A posterior more than ``log_negligible`` below its row's largest counts as zero.
    """
    xp, wide, least = namespace(X), widest_float(X), log_negligible(X)
    log_likelihood = classified = full((X.shape[0],), 0, X, wide)
    moments = _no_moments(means, whiteners)
    for span, z in _whitened_tiles(X, means, whiteners, weights):
        squares = z * z
        shares, totals, tops = posteriors(_log_joint(squares, offsets), axis=1, least=least)
        totals, tops = cast(totals, wide), cast(tops, wide)
        if weights is not None:
            shares = shares * weights[:, None, span]
            counted = cast(weights[:, span], wide)
            totals, tops = totals * counted, tops * counted
        log_likelihood = log_likelihood + xp.sum(totals, axis=1)
        classified = classified + xp.sum(tops, axis=1)
        moments = _add_moments(moments, z, shares, squares)
    return log_likelihood, classified, moments


@primitive
def labelled_moments(
    X: Array, means: Array, whiteners: Array, labels: Array, *, weights: Array | None = None
) -> WhitenedMoments:
    """The moments when each row belongs wholly to the component in ``labels`` (b, n)."""
    every_label = arange(means.shape[1], X)[None, :, None]
    moments = _no_moments(means, whiteners)
    for span, z in _whitened_tiles(X, means, whiteners, weights):
        shares = cast(labels[:, None, span] == every_label, z.dtype)
        if weights is not None:
            shares = shares * weights[:, None, span]
        moments = _add_moments(moments, z, shares)
    return moments


def _whitened_tiles(
    X: Array, means: Array, whiteners: Array, weights: Array | None
) -> Iterator[tuple[slice, Array]]:
    """Spans of rows with their z (b, k, p, rows), from differences so that nothing cancels."""
    xp = namespace(X)
    n_problems, n_components, n_columns = means.shape
    row_bytes = n_problems * n_components * (5 * n_columns + 8) * item_bytes(X)
    for span in tiles(X.shape[1], row_bytes, X, most=_LONGEST_NARROW_SUM):
        rows = read_rows(X, span)
        if weights is not None:  # a row that is left out may be large enough to overflow
            rows = xp.where(weights[:, span, None] > 0, rows, means[:, :1, :])
        # Flattening forces a transposed copy, which gives every later operation long runs.
        columns = xp.reshape(xp.matrix_transpose(rows), (n_problems, -1))
        gaps = xp.reshape(columns, (n_problems, 1, n_columns, -1)) - means[..., None]
        if whiteners.ndim == 4:
            yield span, xp.matrix_transpose(whiteners) @ gaps
        else:
            yield span, gaps * whiteners[..., None]


def _log_joint(squares: Array, offsets: Array) -> Array:
    xp, limit = namespace(squares), farthest(squares)
    distances = xp.sum(squares, axis=2)
    return offsets[:, :, None] - 0.5 * xp.where(distances < limit, distances, limit)


def _no_moments(means: Array, whiteners: Array) -> WhitenedMoments:
    shapes = (means.shape[:2], means.shape, whiteners.shape)
    return WhitenedMoments(*(full(shape, 0, means, widest_float(means)) for shape in shapes))


def _add_moments(
    moments: WhitenedMoments, z: Array, shares: Array, squares: Array | None = None
) -> WhitenedMoments:
    xp, wide = namespace(z), moments.counts.dtype
    if moments.second.ndim == 4:
        second = (z * shares[:, :, None, :]) @ xp.matrix_transpose(z)
    else:
        second = ((z * z if squares is None else squares) @ shares[..., None])[..., 0]
    return WhitenedMoments(
        moments.counts + xp.sum(cast(shares, wide), axis=2),
        moments.first + cast((z @ shares[..., None])[..., 0], wide),
        moments.second + cast(second, wide),
    )
