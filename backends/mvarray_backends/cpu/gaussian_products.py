"""The Gaussian E-step by BLAS, where that does less work or the kernel is not compiled.

With diagonal whiteners or one shared matrix, a row need not meet each mean: distances and moments
follow from products about one origin. Those cancel, by the square of the means' whitened distance
from it. So they are taken in float64, and only if the means are near enough. Other steps go
from differences, one component at a time. A function returns None if it does not suit a step.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.threads import run_tasks, single_threaded_blas
from mvarray_backends.portable.gaussian import WhitenedMoments, farthest
from mvarray_backends.portable.posterior import log_negligible
from mvarray_backends.tiles import spans

# By the bytes of a number. float32 results lose nothing, and float64 ones keep 13 digits.
_FARTHEST_MEAN = {4: 2.0**13, 8: 2.0**5}
_OWN_SPREAD = 4.0  # so near the origin, whitening rounds as it would about the means
_LARGEST_SCALE = 1e100  # diagonals and rows are squared apart
_CACHED_BYTES = 2**20
_LEAST_PANEL_ROWS = 128
_LEAST_WORK_OF_A_CALL = 3 * 2**14  # below it, batched portable code beats a loop over components
_LEAST_COLUMNS = 48  # NumPy is slow along short rows, which the portable code transposes
_PRODUCTS_IN_AN_OPERATION = 32  # what BLAS does in the time of an elementwise one
_LEAST_TASKS, _MOST_TASKS = 6, 32

_Sums: TypeAlias = tuple[np.ndarray, ...]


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
    if is_diagonal:  # in each column the tightest component, such as one that sees only zeros
        problems, columns = np.arange(len(means))[:, None], np.arange(means.shape[2])
        origin = means[problems, whiteners.argmax(axis=1), columns][:, None]
    else:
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


def e_step_about_origin(
    X: np.ndarray,
    means: np.ndarray,
    whiteners: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, WhitenedMoments] | None:
    if (frame := _frame(means, whiteners)) is None:
        return None

    def sums_of(span: slice) -> _Sums:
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
        scores = totals.sum(axis=(1, 2)), tops.sum(axis=(1, 2))
        return *scores, shares.sum(axis=2), shares @ y, second

    total, classified, *moments = _add_over_tiles(sums_of, X, means, whiteners)
    return total, classified, _about_means(frame, *moments)


def tied_log_joint(
    X: np.ndarray, means: np.ndarray, whiteners: np.ndarray, offsets: np.ndarray
) -> np.ndarray | None:
    if (frame := _frame(means, whiteners)) is None:
        return None
    out = np.empty((*X.shape[:2], means.shape[1]), means.dtype)

    def fill(span: slice) -> tuple[()]:
        distances = frame.distances(frame.of(X[:, span]), None)
        out[:, span] = _log_joint(distances, offsets, farthest(means)).mT
        return ()

    _add_over_tiles(fill, X, means, whiteners)
    return out


def full_log_joint(
    X: np.ndarray, means: np.ndarray, whiteners: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    out = np.empty((*X.shape[:2], means.shape[1]), means.dtype)

    def fill(span: slice) -> tuple[()]:
        distances = _distances(X[:, span].astype(means.dtype, copy=False), means, whiteners)
        out[:, span] = _log_joint(distances, offsets, farthest(means)).mT
        return ()

    _add_over_tiles(fill, X, means, whiteners)
    return out


def e_step_by_component(
    X: np.ndarray,
    means: np.ndarray,
    whiteners: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray | None,
    labels: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, WhitenedMoments] | None:
    """Given ``labels`` in place of posteriors, the scores are zero."""
    row_work = max(X.shape[2], whiteners[0, 0].size // _PRODUCTS_IN_AN_OPERATION)
    work = min(X.shape[1], _tile_rows(means, whiteners)) * row_work
    if X.shape[2] < _LEAST_COLUMNS or work < _LEAST_WORK_OF_A_CALL:
        return None

    def sums_of(span: slice) -> _Sums:
        rows, scores = X[:, span].astype(means.dtype, copy=False), np.zeros((len(X), 2, 1))
        if labels is None:
            with np.errstate(over="ignore", invalid="ignore"):  # in rows of weight zero
                shares = _log_joint(_distances(rows, means, whiteners), offsets, farthest(means))
            scores = np.concat(_normalize(shares, log_negligible(means)), axis=1, dtype=np.float64)
        else:
            shares = labels[:, None, span] == np.arange(means.shape[1])[:, None]
        if weights is not None:
            shares, scores = shares * weights[:, None, span], scores * weights[:, None, span]
        return scores.sum(axis=2), *_member_moments(rows, means, whiteners, shares)

    scores, *moments = _add_over_tiles(sums_of, X, means, whiteners)
    return scores[:, 1], scores[:, 0], WhitenedMoments(*moments)


def _distances(rows: np.ndarray, means: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
    """|z|² (b, k, rows), from differences."""
    distances = np.empty((*means.shape[:2], rows.shape[1]), means.dtype)
    for some in spans(means.shape[1], _CACHED_BYTES // (4 * rows.nbytes)):
        gaps = rows[:, None] - means[:, some, None]
        z = _whiten(gaps, whiteners if whiteners.shape[1] == 1 else whiteners[:, some])
        distances[:, some] = np.vecdot(z, z)
    return distances


def _member_moments(
    rows: np.ndarray, means: np.ndarray, whiteners: np.ndarray, shares: np.ndarray
) -> _Sums:
    """Each component sees only the rows that have ``shares`` (b, k, rows) in it."""
    shares = shares.astype(np.float64, copy=False)
    counts, first, second = shares.sum(axis=2), np.zeros(means.shape), np.zeros(whiteners.shape)
    for b, j in np.argwhere(counts > 0).tolist():
        members, own = shares[b, j].nonzero()[0], min(j, whiteners.shape[1] - 1)
        roots = np.sqrt(shares[b, j, members])
        z = _whiten(rows[b, members] - means[b, j], whiteners[b, own]) * roots[:, None]
        first[b, j] = roots @ z
        second[b, own] += z.T @ z if whiteners.ndim == 4 else np.einsum("ij,ij->j", z, z)
    return counts, first, second


def _whiten(gaps: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
    if whiteners.ndim == gaps.ndim:
        return _times_upper(gaps, whiteners)
    return np.multiply(gaps, whiteners[..., None, :], out=gaps)


def _tile_rows(means: np.ndarray, whiteners: np.ndarray) -> int:
    """Rows stay in cache, unless it takes more of them to outweigh reading the whiteners."""
    n_problems, k, p = means.shape
    row_bytes, room = 16 * n_problems * (k + p), settings.working_bytes() // 32
    wanted = max(_CACHED_BYTES // row_bytes, 4 * (k if whiteners.ndim == 3 else p))
    return min(wanted, max(room, whiteners.nbytes) // row_bytes)


def _add_over_tiles(
    sums_of: Callable[[slice], _Sums], X: np.ndarray, means: np.ndarray, whiteners: np.ndarray
) -> _Sums:
    """Many tiles go to threads. The order of the sums does not depend on the thread count."""
    tiles = list(spans(X.shape[1], _tile_rows(means, whiteners)))
    n_tasks = min(len(tiles), _MOST_TASKS, settings.working_bytes() // (32 * whiteners.size))
    if n_tasks < _LEAST_TASKS:
        return reduce(_add, map(sums_of, tiles))
    errors: Any = np.geterr()  # each thread has its own

    def run(first: int) -> _Sums:
        with np.errstate(**errors):
            return reduce(_add, map(sums_of, tiles[first::n_tasks]))

    with single_threaded_blas():
        return reduce(_add, run_tasks(run, range(n_tasks)))


def _add(totals: _Sums, parts: _Sums) -> _Sums:
    return tuple(map(operator.iadd, totals, parts))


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
