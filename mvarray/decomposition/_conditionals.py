"""What a Gaussian of low rank plus noise says about rows with gaps.

In units of each variable's own noise, a centred row is y = f B + e with standard normal f and e.
A pattern of gaps then takes one small solve: k×k for f, or with many factors one for the gaps.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.linalg._matrices import identity
from mvarray.stats._incomplete.conditionals import Conditionals, Gaussians, gaussians
from mvarray.stats._incomplete.patterns import Patterns, collect_by_pattern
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
    gaps: Array
    """(b, u, p): the distinct patterns of some rows."""
    which: Array
    """(n,): the pattern of each row."""

    def of_rows(self, values: Array) -> Array:
        """(b, n, ...) from (b, u, ...)."""
        is_one_each = self.which.shape[0] == values.shape[1]
        return values if is_one_each else gather(values, self.which, 1)


class GapFiller:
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
        self._gaussian = None if unbiased else self._whole_gaussian()

    def fill(self, centered: Array) -> Filled:
        """For the rows (b, n, p) less the mean."""
        xp, y = namespace(centered), cast(centered, self._unit.dtype) / self._unit
        gaps = xp.isnan(centered)
        if self._gaussian is None:
            found = self._in_batches(xp.where(gaps, 0.0, y), to_host(gaps))
        else:
            found = collect_by_pattern(partial(_by_matrix, self._gaussian), Block(y))
        expected = found[:, :, 1:] * self._unit
        log_density = found[:, :, 0] + xp.sum(xp.where(gaps, 0.0, -xp.log(self._unit)), axis=2)
        return Filled(gaps, cast(expected, centered.dtype), cast(log_density, centered.dtype))

    def _whole_gaussian(self) -> Gaussians | None:
        """None if the factors are the shorter way, or if the variables are nearly dependent."""
        B = self._loadings
        xp, (n_problems, k, p) = namespace(B), B.shape
        if k * k < 4 * p or (p > 4 * k and 32 * n_problems * p * p > tile_bytes(B)):
            return None
        found = gaussians(full((n_problems, 1, p), 0, B), (B.mT @ B + identity(B))[:, None, :, :])
        inflation = xp.linalg.diagonal(found.covariances) * xp.linalg.diagonal(found.precisions)
        return found if bool(xp.all(inflation <= self._most_condition)) else None

    def _in_batches(self, y: Array, gaps: np.ndarray) -> Array:
        """``_by_factors`` for the rows that have ``gaps``, and zeros for the others."""
        (n_problems, k, p), (order, is_new) = self._loadings.shape, _by_pattern(gaps)
        parts = [full((n_problems, 1, 1 + p), 0, y)]
        for span in tiles(len(order), 32 * n_problems * (k + 1) * (k + p), y):
            rows, firsts = order[span], np.r_[True, is_new[span][1:]]
            patterns = _Patterns(
                *(from_host(x, y) for x in (gaps[:, rows[firsts]], firsts.cumsum() - 1))
            )
            parts.append(self._by_factors(gather(y, from_host(rows, y), 1), patterns))
        places = np.zeros(y.shape[1], int)
        places[order] = 1 + np.arange(len(order))
        return gather(join(parts, axis=1), from_host(places, y), 1)

    def _by_factors(self, y: Array, patterns: _Patterns) -> Array:
        """(b, n, 1 + p): the log-density of each row's observed y, and then its expected y."""
        B, gaps = self._loadings, patterns.gaps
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
        volumes = xp.sum(xp.log(xp.abs(xp.linalg.diagonal(lower))), axis=2)
        volumes = volumes + xp.sum(cast(~gaps, y.dtype), axis=2) * (math.log(math.tau) / 2)
        log_density = -squares / 2 - patterns.of_rows(volumes)
        return xp.concat([log_density[:, :, None], expected], axis=2)

    def _factor_if_determined(self, gram: Array) -> tuple[Array, Array, Array]:
        """As ``cholesky_with_inverse``, with a false status where rounding would decide f."""
        xp, eps = namespace(gram), epsilon(gram)
        whole = xp.sum(self._loadings**2, axis=2)[:, None, :]
        ridge = _RIDGE * eps * (xp.linalg.diagonal(gram) + eps * whole)
        raised = gram + xp.where(whole > 0, ridge, 1.0)[..., None] * identity(gram)
        lower, inverse, fine = cholesky_with_inverse(raised)
        share = xp.sum(inverse**2 * ridge[:, :, None, :], axis=(2, 3))
        return lower, inverse, fine & (share < _MOST_RIDGE_SHARE)


def _by_matrix(model: Gaussians, tile: Block, patterns: Patterns) -> Array:
    """The same as ``_by_factors``, from the p×p matrices."""
    given = Conditionals(tile.values, patterns, model)
    parts = [given.log_densities().mT, given.deviations[:, 0, :, :]]
    return namespace(tile.values).concat(parts, axis=2)


def _by_pattern(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of ``gaps`` (b, n, p) that have any, by pattern, and where a new one begins."""
    rows = np.flatnonzero(gaps.any(axis=(0, 2)))
    packed = np.concatenate(np.packbits(gaps[:, rows], axis=2), axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}")[:, 0]
    kinds = np.unique(keys, return_inverse=True)[1]
    order = np.argsort(kinds, kind="stable")
    return rows[order], np.diff(kinds[order], prepend=-1) != 0
