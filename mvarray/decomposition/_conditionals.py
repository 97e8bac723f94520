"""What a Gaussian of low rank plus noise says about rows with gaps.

In units of each variable's own noise, a centred row is y = f B + e with standard normal f and e.
A pattern of gaps then takes one small solve: k×k for f, or m×m for its m gaps if that is less work.
"""

import math
from typing import NamedTuple

import numpy as np

from mvarray.linalg._matrices import identity
from mvarray_backends.arrays import (
    Array,
    cast,
    epsilon,
    from_host,
    full,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.cholesky import cholesky_with_inverse
from mvarray_backends.portable.indexing import gather
from mvarray_backends.tiles import tile_bytes, tiles

_RIDGE = 8  # in rounding errors
_MOST_RIDGE_SHARE = 0.05


class Filled(NamedTuple):
    gaps: Array
    """(b, n, p): where the rows hold NaN."""
    expected: Array
    """(b, n, p): at the gaps, the expected centred values."""
    log_density: Array
    """(b, n): for rows that have a gap, that of their observed values."""


class _Patterns(NamedTuple):
    gaps: np.ndarray
    """(b, u, p) on the host: the distinct patterns of some rows."""
    which: Array
    """(n,): the pattern of each row."""

    def of_rows(self, values: Array) -> Array:
        """(b, n, ...) from (b, u, ...)."""
        is_one_each = self.which.shape[0] == values.shape[1]
        return values if is_one_each else gather(values, self.which, 1)


class _Precision(NamedTuple):
    matrix: Array
    """(b, p, p)"""
    whitener: Array
    """(b, p, p): W, where the matrix is WᵀW."""
    log_volume: Array
    """(b, 1): half the log-determinant of the covariance."""


class Conditionals:
    """For the arrays of a ``LatentModel``, each with one batch axis.

    With ``unbiased`` the observed values alone decide f, with no pull towards 0. Rows whose values
    do not determine it get NaN, and the densities mean nothing.
    """

    def __init__(
        self, axes: Array, deviations: Array, noise: Array, scale: Array, *, unbiased: bool
    ) -> None:
        xp, allowed_error = namespace(axes), epsilon(axes) ** (2 / 3)
        axes, deviations, noise, scale = (
            cast(x, widest_float(x)) for x in (axes, deviations, noise, scale)
        )
        # Where the axes span everything, the least deviation along them serves as the noise.
        noise = xp.where(noise > 0, noise, xp.min(deviations, axis=1, keepdims=True))
        size = xp.max(deviations, axis=1, keepdims=True)
        deviations, noise = deviations / size, noise / size
        stretch = xp.sqrt(xp.clip(deviations - noise, min=0.0)) * xp.sqrt(deviations + noise)
        loadings = stretch[:, :, None] * axes
        # With the rounding error of its variance as a variable's least noise, solves stay sound.
        own = xp.maximum(noise, xp.sqrt(epsilon(axes) * xp.sum(loadings**2, axis=1)))
        self._loadings, self._unit = loadings / own[:, None, :], (scale * size * own)[:, None, :]
        self._unbiased, self._most_condition = unbiased, allowed_error / epsilon(axes)
        largest = xp.max(xp.linalg.vector_norm(self._loadings, axis=2))
        self._survives_squaring = float(largest) ** 2 <= self._most_condition
        self._precision = None if unbiased else self._useful_precision()

    def fill(self, centered: Array) -> Filled:
        """For the rows (b, n, p) less the mean."""
        xp, gaps = namespace(centered), namespace(centered).isnan(centered)
        n_problems, n_rows, p = centered.shape
        y = cast(xp.where(gaps, 0.0, centered), self._unit.dtype) / self._unit
        on_host = to_host(gaps)
        order, counts, is_new = _by_pattern(on_host)
        # Complete rows take these zeros.
        expected, costs = [full((n_problems, 1, p), 0, y)], [full((n_problems, 1), 0, y)]
        for span, by_precision in self._batches(counts):
            rows, firsts = order[span], np.r_[True, is_new[span][1:]]
            patterns = _Patterns(on_host[:, rows[firsts]], from_host(firsts.cumsum() - 1, y))
            solve = self._by_precision if by_precision else self._by_factors
            values, cost = solve(gather(y, from_host(rows, y), 1), patterns)
            expected.append(values)
            costs.append(cost)
        places = np.zeros(n_rows, int)
        places[order] = 1 + np.arange(len(order))
        values, cost = (gather(join(x, axis=1), from_host(places, y), 1) for x in (expected, costs))
        log_units = xp.log(self._unit) + math.log(math.tau) / 2
        log_density = 0.0 - cost - xp.sum(xp.where(gaps, 0.0, log_units), axis=2)
        return Filled(gaps, *(cast(x, centered.dtype) for x in (values * self._unit, log_density)))

    def _useful_precision(self) -> _Precision | None:
        """None if the factors are the shorter way, or if the variables are nearly dependent."""
        B = self._loadings
        xp, (n_problems, k, p) = namespace(B), B.shape
        if k * k < 4 * p or (p > 4 * k and 32 * n_problems * p * p > tile_bytes(B)):
            return None
        covariance = B.mT @ B + identity(B)
        lower, whitener, fine = cholesky_with_inverse(covariance)
        matrix = whitener.mT @ whitener
        inflation = xp.linalg.diagonal(covariance) * xp.linalg.diagonal(matrix)
        if not bool(xp.all(fine[:, None] & (inflation <= self._most_condition))):
            return None
        return _Precision(matrix, whitener, _log_determinant(lower)[:, None])

    def _batches(self, counts: np.ndarray) -> list[tuple[slice, bool]]:
        """Spans of rows with the rising ``counts`` of gaps, and whether the precision solves it."""
        B = self._loadings
        n_problems, k, p = B.shape
        few = int(np.sum(counts**3.0 < p * k * k)) if self._precision else 0
        m = int(counts[few - 1]) if few else 0
        first = tiles(few, 48 * n_problems * (m * m + p), B)
        rest = tiles(len(counts) - few, 32 * n_problems * (k + 1) * (k + p), B)
        return [(span, True) for span in first] + [
            (slice(few + span.start, few + span.stop), False) for span in rest
        ]

    def _by_factors(self, y: Array, patterns: _Patterns) -> tuple[Array, Array]:
        """The expected rows, and the negative log-densities less their constants."""
        B, gaps = self._loadings, from_host(patterns.gaps, y)
        xp, unit = namespace(B), identity(B.mT)
        seen = xp.where(gaps[:, :, None, :], 0.0, B[:, None, :, :])
        if self._unbiased or self._survives_squaring:
            gram = seen @ seen.mT
            lower, inverse, determined = (
                self._factor_if_determined(gram)
                if self._unbiased
                else cholesky_with_inverse(gram + unit)
            )
            inverse = patterns.of_rows(inverse)
            turned = (y @ B.mT)[:, :, None, :] @ inverse.mT
        else:
            prior = xp.broadcast_to(unit, (*seen.shape[:2], *unit.shape))
            basis, upper = xp.linalg.qr(xp.concat([seen.mT, prior], axis=2))
            lower, inverse = upper.mT, patterns.of_rows(xp.linalg.inv(upper).mT)
            turned = y[:, :, None, :] @ patterns.of_rows(basis[:, :, : y.shape[2], :])
        factors = (turned @ inverse)[:, :, 0, :]
        expected = factors @ B
        left = xp.where(patterns.of_rows(gaps), 0.0, y - expected)
        squares = xp.sum(left * left, axis=2) + xp.sum(factors * factors, axis=2)
        if self._unbiased:
            expected = xp.where(patterns.of_rows(determined)[:, :, None], expected, math.nan)
        return expected, squares / 2 + patterns.of_rows(_log_determinant(lower))

    def _factor_if_determined(self, gram: Array) -> tuple[Array, Array, Array]:
        """As ``cholesky_with_inverse``, with a false status where rounding would decide f."""
        xp, eps = namespace(gram), epsilon(gram)
        whole = xp.sum(self._loadings**2, axis=2)[:, None, :]
        ridge = _RIDGE * eps * (xp.linalg.diagonal(gram) + eps * whole)
        raised = gram + xp.where(whole > 0, ridge, 1.0)[..., None] * identity(gram)
        lower, inverse, fine = cholesky_with_inverse(raised)
        share = xp.sum(inverse**2 * ridge[:, :, None, :], axis=(2, 3))
        return lower, inverse, fine & (share < _MOST_RIDGE_SHARE)

    def _by_precision(self, y: Array, patterns: _Patterns) -> tuple[Array, Array]:
        """The same as ``_by_factors``, from the block of the precision matrix at the gaps."""
        assert self._precision is not None
        precision, whitener, log_volume = self._precision
        xp, (n_problems, _, p) = namespace(y), y.shape
        ranks = patterns.gaps.cumsum(axis=2)
        # A pattern of fewer gaps is padded with observed columns, and its block with the identity.
        columns = np.argsort(~patterns.gaps, axis=2, kind="stable")[:, :, : ranks.max()]
        is_gap = from_host(np.take_along_axis(patterns.gaps, columns, axis=2), y)
        columns = from_host(columns, y)
        entries = columns[..., None] * p + columns[..., None, :]
        flat = (xp.reshape(x, (n_problems, -1)) for x in (precision, entries))
        blocks = xp.reshape(xp.take_along_axis(*flat, axis=1), entries.shape)
        blocks = xp.where(is_gap[..., None] & is_gap[..., None, :], blocks, identity(blocks))
        lower, inverse, _ = cholesky_with_inverse(blocks)

        inverse = patterns.of_rows(inverse)
        pulls = xp.take_along_axis(y @ precision, patterns.of_rows(columns), axis=2)
        found = -(pulls[:, :, None, :] @ inverse.mT @ inverse)[:, :, 0, :]
        slots = patterns.of_rows(from_host(np.maximum(ranks - 1, 0), y))
        gaps = patterns.of_rows(from_host(patterns.gaps, y))
        expected = xp.where(gaps, xp.take_along_axis(found, slots, axis=2), y)
        squares = xp.sum((expected @ whitener.mT) ** 2, axis=2)
        return expected, squares / 2 + log_volume + patterns.of_rows(_log_determinant(lower))


def _by_pattern(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of ``gaps`` (b, n, p) that have any, in order of their count and then their pattern.

    Also those counts, and whether each row's pattern differs from that of the row before.
    """
    counts = gaps.sum(axis=2).max(axis=0)
    rows = np.flatnonzero(counts)
    packed = np.concatenate(np.packbits(gaps[:, rows], axis=2), axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}")[:, 0]
    kinds = np.unique(keys, return_inverse=True)[1]
    order = np.lexsort((kinds, counts[rows]))
    return rows[order], counts[rows[order]], np.diff(kinds[order], prepend=-1) != 0


def _log_determinant(triangle: Array) -> Array:
    xp = namespace(triangle)
    return xp.sum(xp.log(xp.abs(xp.linalg.diagonal(triangle))), axis=-1)
