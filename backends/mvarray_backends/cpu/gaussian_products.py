"""The Gaussian E-step by BLAS, where that does less work or the kernel is not compiled.

With diagonal whiteners or one shared matrix, a row need not meet each mean: distances and moments
follow from products about one origin. Those cancel, by the square of the means' whitened distance
from it. So they are taken in float64, and only if the means are near enough. Else None is returned.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvarray_backends.portable.gaussian import WhitenedMoments, farthest
from mvarray_backends.portable.posterior import log_negligible
from mvarray_backends.tiles import spans, tile_bytes

# By the bytes of a number. float32 results lose nothing, and float64 ones keep 13 digits.
_FARTHEST_MEAN = {4: 2.0**13, 8: 2.0**5}
_OWN_SPREAD = 4.0  # so near the origin, whitening rounds as it would about the means
_LARGEST_SCALE = 1e100  # diagonals and rows are squared apart
_CACHED_BYTES = 2**20
_LEAST_PANEL_ROWS = 128


class _Frame(NamedTuple):
    """In it a row is y = x − origin, or that times the shared whitener."""

    origin: np.ndarray
    whiteners: np.ndarray
    centers: np.ndarray
    """(b, k, p): the means, as y."""
    slopes: np.ndarray
    """(b, k, p): −2 × the precision times the centre."""
    lengths: np.ndarray
    """(b, k, 1): |z|² at the origin."""

    def of(self, rows: np.ndarray) -> np.ndarray:
        y = rows.astype(self.whiteners.dtype)
        y -= self.origin
        if self.whiteners.ndim == 3:
            return y
        return _times_upper(y, self.whiteners[:, 0]).astype(np.float64, copy=False)

    def distances(self, y: np.ndarray, squares: np.ndarray | None) -> np.ndarray:
        """|z|² (b, k, rows). Diagonal whiteners need the ``squares`` of y."""
        found = self.slopes @ y.mT
        found += np.vecdot(y, y)[:, None] if squares is None else self.whiteners**2 @ squares.mT
        found += self.lengths
        return found


def _frame(means: np.ndarray, whiteners: np.ndarray) -> _Frame | None:
    is_diagonal, limit = whiteners.ndim == 3, _FARTHEST_MEAN[means.itemsize]
    if not is_diagonal and whiteners.shape[1] > 1:
        return None
    origin = means.min(axis=1, keepdims=True) / 2 + means.max(axis=1, keepdims=True) / 2
    centers, wide = means.astype(np.float64) - origin, whiteners.astype(np.float64, copy=False)
    z = centers * wide if is_diagonal else centers @ wide[:, 0]
    if not (reach := np.abs(z).max()) <= limit:
        return None
    lengths = np.vecdot(z, z)[..., None]
    if not is_diagonal:
        return _Frame(origin, whiteners if reach <= _OWN_SPREAD else wide, z, -2 * z, lengths)
    if not 1 / _LARGEST_SCALE < wide.min() <= wide.max() < _LARGEST_SCALE:
        return None
    return _Frame(origin, wide, centers, -2 * z * wide, lengths)


def e_step(
    X: np.ndarray,
    means: np.ndarray,
    whiteners: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, WhitenedMoments] | None:
    if (frame := _frame(means, whiteners)) is None:
        return None
    sums = None
    for span in _row_spans(X, means, whiteners):
        rows, counted = X[:, span], None if weights is None else weights[:, None, span]
        if counted is not None:  # a row that is left out may be large enough to overflow
            rows = np.where(counted.mT > 0, rows, frame.origin)
        y = frame.of(rows)
        squares = y * y if whiteners.ndim == 3 else None
        shares = _log_joint(frame.distances(y, squares), offsets, farthest(means))
        tops, totals = _normalize(shares, log_negligible(means))
        if counted is not None:
            shares, tops, totals = shares * counted, tops * counted, totals * counted
        if squares is not None:
            second = shares @ squares
        else:
            rooted = y if counted is None else y * np.sqrt(counted.mT, dtype=np.float64)
            second = rooted.mT @ rooted
        parts = totals.sum(axis=(1, 2)), tops.sum(axis=(1, 2)), shares.sum(axis=2), shares @ y
        sums = (*parts, second) if sums is None else tuple(map(np.add, sums, (*parts, second)))
    assert sums is not None
    return sums[0], sums[1], _about_means(frame, *sums[2:])


def tied_log_joint(
    X: np.ndarray, means: np.ndarray, whiteners: np.ndarray, offsets: np.ndarray
) -> np.ndarray | None:
    if (frame := _frame(means, whiteners)) is None:
        return None
    out = np.empty((*X.shape[:2], means.shape[1]), means.dtype)
    for span in _row_spans(X, means, whiteners):
        distances = frame.distances(frame.of(X[:, span]), None)
        out[:, span] = _log_joint(distances, offsets, farthest(means)).mT
    return out


def full_log_joint(
    X: np.ndarray, means: np.ndarray, whiteners: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """From differences, for any means."""
    whiteners = np.broadcast_to(whiteners, (*means.shape, means.shape[2]))
    distances = np.empty((*means.shape[:2], X.shape[1]), means.dtype)
    for span in _row_spans(X, means, whiteners):
        rows = X[:, None, span].astype(means.dtype, copy=False)
        for some in spans(means.shape[1], _CACHED_BYTES // (4 * rows.nbytes)):
            z = _times_upper(rows - means[:, some, None], whiteners[:, some])
            distances[:, some, span] = np.vecdot(z, z)
    return _log_joint(distances, offsets, farthest(means)).mT


def _row_spans(X: np.ndarray, means: np.ndarray, whiteners: np.ndarray) -> Iterator[slice]:
    """Rows that stay in cache, unless it takes more to outweigh reading the whiteners."""
    n_problems, k, p = means.shape
    row_bytes = 8 * n_problems * (2 * k + 2 * p)
    size = max(_CACHED_BYTES // row_bytes, 4 * (k if whiteners.ndim == 3 else p))
    return spans(X.shape[1], min(size, tile_bytes(X) // row_bytes))


def _times_upper(rows: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """``rows @ upper``, leaving out most of the zeros."""
    size = upper.shape[-1]
    first, *others = spans(size, -(-size // max(1, min(4, size // _LEAST_PANEL_ROWS))))
    out = rows[..., first] @ upper[..., first, :]
    for panel in others:
        out[..., panel.start :] += rows[..., panel] @ upper[..., panel, panel.start :]
    return out


def _log_joint(distances: np.ndarray, offsets: np.ndarray, limit: float) -> np.ndarray:
    """In place of the ``distances`` (b, k, rows)."""
    np.fmin(distances, limit, out=distances)
    distances *= -0.5
    distances += offsets[..., None]
    return distances


def _normalize(terms: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Turn log joint densities (b, k, rows) into posteriors. Give their top and log-sum-exp."""
    tops = terms.max(axis=1, keepdims=True)
    terms -= tops
    kept = terms >= least
    np.exp(np.maximum(terms, least, out=terms), out=terms)
    terms *= kept
    totals = terms.sum(axis=1, keepdims=True)
    terms /= totals
    return tops, tops + np.log(totals)


def _about_means(
    frame: _Frame, counts: np.ndarray, first: np.ndarray, second: np.ndarray
) -> WhitenedMoments:
    """The moments of z from those of y."""
    centers, scales = frame.centers, frame.whiteners
    gaps = first - counts[..., None] * centers
    if scales.ndim == 3:
        second = np.maximum(second - centers * (first + gaps), 0)
        return WhitenedMoments(counts, gaps * scales, second * scales * scales)
    cross = centers.mT @ ((first + gaps) / 2)
    return WhitenedMoments(counts, gaps, (second - (cross + cross.mT))[:, None])
