"""The E-step of Gaussian mixtures.

All three primitives take ``X`` (b, n, p) of any real type and, in its compute type, ``means``
(b, k, p) and ``whiteners``: upper triangular matrices (b, k, p, p), or diagonals (b, k, p).
Component j sees a row as z = (x − means[j]) @ whiteners[j]. One matrix (b, 1, p, p) may stand for
all components, whose second moments are then added up.

Moments are those of z, not of x. They are near the identity wherever the data sit and however
thin a component is, so float32 sums of them lose nothing that matters.
"""

import math
import operator
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    full,
    item_bytes,
    join,
    namespace,
    on_accelerator,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.nested import map_leaves
from mvarray_backends.portable.posterior import log_negligible, posteriors
from mvarray_backends.portable.runs import add_runs, in_runs
from mvarray_backends.tiles import read_rows, tiles

# A float32 sum of more terms than this loses digits.
_LONGEST_NARROW_SUM = 2**14
_SHORTEST_RUN = 2**10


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

    def of_tile(span: slice) -> Array:
        z = _whiten(read_rows(X, span)[:, None, ...], means, whiteners)
        return _log_joint(z * z, offsets)[:, 0, ...]

    return namespace(X).matrix_transpose(join([of_tile(s) for s in _spans(X, means)], axis=2))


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

    def of_tile(span: slice) -> tuple[Array, WhitenedMoments]:
        z, counted = _whitened_runs(X, span, means, whiteners, weights)
        squares = z * z if whiteners.ndim == 3 else None
        log_joint = _log_joint(z * z if squares is None else squares, offsets)
        shares, *scores = posteriors(log_joint, axis=2, least=least)
        by_row = cast(xp.stack(scores, axis=2), wide)
        if counted is not None:
            shares, by_row = shares * counted, by_row * counted
        return add_runs(xp.sum(by_row, axis=3)), _moments(z, shares, squares, whiteners)

    scores, moments = add_up(map(of_tile, _spans(X, means)))
    return scores[:, 0], scores[:, 1], moments


@primitive
def labelled_moments(
    X: Array, means: Array, whiteners: Array, labels: Array, *, weights: Array | None = None
) -> WhitenedMoments:
    """The moments when each row belongs wholly to the component in ``labels`` (b, n)."""
    every_label = arange(means.shape[1], X)[:, None]

    def of_tile(span: slice) -> WhitenedMoments:
        z, counted = _whitened_runs(X, span, means, whiteners, weights)
        own = in_runs(labels[:, span, None], _run_length(whiteners), labels[:, :1, None])
        shares = cast(own.mT == every_label, z.dtype)
        shares = shares if counted is None else shares * counted
        return _moments(z, shares, z * z if whiteners.ndim == 3 else None, whiteners)

    return add_up(map(of_tile, _spans(X, means)))


def add_up(sums: Iterable[Any]) -> Any:
    """The total of the tiles' ``sums``, each a tuple of arrays."""
    return reduce(partial(map_leaves, operator.add), sums)


def _spans(X: Array, means: Array) -> Iterator[slice]:
    n_problems, n_components, n_columns = means.shape
    if on_accelerator(X):
        numbers, most = n_components * (3 * n_columns + 8) + 4 * n_columns + 16, None
    else:
        numbers, most = n_components * (5 * n_columns + 8), _LONGEST_NARROW_SUM
    return tiles(X.shape[1], n_problems * numbers * item_bytes(X), X, most=most)


def _run_length(whiteners: Array) -> int:
    """A CPU's tile is one run. Elsewhere, a run's sums take less room than its posteriors."""
    if not on_accelerator(whiteners):
        return _LONGEST_NARROW_SUM
    n_sums = math.prod(whiteners.shape[2:])
    return min(max(_SHORTEST_RUN, 2 * n_sums), _LONGEST_NARROW_SUM)


def _whitened_runs(
    X: Array, span: slice, means: Array, whiteners: Array, weights: Array | None
) -> tuple[Array, Array | None]:
    """The z of some rows, and how often each counts (b, runs, 1, length) unless it is once."""
    rows, longest = read_rows(X, span), _run_length(whiteners)
    n_rows, counted = rows.shape[1], None if weights is None else weights[:, span]
    if counted is not None:  # a row that is left out may be large enough to overflow
        rows = namespace(X).where(counted[..., None] > 0, rows, means[:, :1, :])
    runs = in_runs(rows, longest, rows[:, :1, :])
    if counted is None and runs.shape[1] * runs.shape[2] > n_rows:
        counted = full((1, n_rows), 1, rows)
    if counted is not None:
        counted = in_runs(counted[..., None], longest).mT
    return _whiten(runs, means, whiteners), counted


def _whiten(runs: Array, means: Array, whiteners: Array) -> Array:
    """z (b, runs, k, p, length), from differences so that nothing cancels."""
    xp = namespace(runs)
    n_problems, n_runs, length, n_columns = runs.shape
    # Flattening forces a transposed copy, which gives every later operation long rows.
    columns = xp.reshape(xp.matrix_transpose(runs), (n_problems, -1))
    columns = xp.reshape(columns, (n_problems, n_runs, 1, n_columns, length))
    gaps = columns - means[:, None, :, :, None]
    if whiteners.ndim == 4:
        return xp.matrix_transpose(whiteners)[:, None, ...] @ gaps
    return gaps * whiteners[:, None, :, :, None]


def _log_joint(squares: Array, offsets: Array) -> Array:
    xp, limit = namespace(squares), farthest(squares)
    distances = xp.sum(squares, axis=3)
    return offsets[:, None, :, None] - 0.5 * xp.where(distances < limit, distances, limit)


def _moments(z: Array, shares: Array, squares: Array | None, whiteners: Array) -> WhitenedMoments:
    """Given the ``squares`` of z, the second moments are diagonals."""
    xp = namespace(z)
    if squares is None:
        second = (z * shares[..., None, :]) @ xp.matrix_transpose(z)
    else:
        second = (squares @ shares[..., None])[..., 0]
    counts = xp.sum(shares if on_accelerator(z) else cast(shares, widest_float(z)), axis=3)
    counts, first, second = map(add_runs, (counts, (z @ shares[..., None])[..., 0], second))
    if whiteners.shape[1] < second.shape[1]:
        second = xp.sum(second, axis=1, keepdims=True)
    return WhitenedMoments(counts, first, second)
