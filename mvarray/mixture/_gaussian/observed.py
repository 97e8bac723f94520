"""Gaussian mixtures on rows with gaps: the observed values' density, and the gaps' moments.

Within each component a gap has a conditional mean and covariance. With both in the sums, the
M-step is that of complete rows (Ghahramani and Jordan 1994; Hunt and Jorgensen 2003).
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._density import Density, GappedDensity, log_of, normalize
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.factors import diagonal_of, times_transpose
from mvarray.mixture._gaussian.noise import Noise, NoisyDensity
from mvarray.stats._incomplete.conditionals import Conditionals, Gaussians
from mvarray.stats._incomplete.patterns import Patterns, collect_by_pattern, pattern_tiles
from mvarray.stats._moments import unit_for
from mvarray_backends.arrays import Array, cast, compute_dtype, join, namespace, widest_float
from mvarray_backends.portable.gaussian import WhitenedMoments, add_up, farthest
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.portable.posterior import log_negligible, posteriors

_LONGEST_NARROW_SUM = 2**12
_VALUE_BYTES = 32  # of temporaries, for each value and component


class _Independent:
    """Rows (b, n, p) under diagonal Gaussians, where a gap owes nothing to the other columns."""

    def __init__(self, values: Array, means: Array, whiteners: Array) -> None:
        xp = namespace(values)
        dtype = xp.result_type(compute_dtype(values), means.dtype)
        values, self._means, self._whiteners = (cast(x, dtype) for x in (values, means, whiteners))
        gaps = xp.isnan(values)
        z = (values[:, None, ...] - self._means[:, :, None, :]) * self._whiteners[:, :, None, :]
        self._gaps, self.whitened = cast(gaps, dtype), xp.where(gaps[:, None, ...], 0.0, z)

    def log_densities(self) -> Array:
        xp, z = namespace(self._gaps), self.whitened
        peaks = xp.log(self._whiteners) - math.log(math.tau) / 2
        return peaks @ (1 - self._gaps).mT - xp.vecdot(z, z) / 2

    def second_moments(self, z: Array, shares: Array) -> Array:
        return (shares[:, :, None, :] @ (z * z))[:, :, 0, :] + shares @ self._gaps

    def expected(self, shares: Array) -> Array:
        return shares.mT @ self._means


class _Correlated:
    """One of the ``pattern_tiles`` under Gaussians whose ``model`` is of the rows × ``scale``."""

    def __init__(self, values: Array, patterns: Patterns, model: Gaussians, scale: Array) -> None:
        self._values, self._model, self._scale = cast(values, scale.dtype), model, scale
        self._found = Conditionals(self._values * scale, patterns, model)

    @property
    def whitened(self) -> Array:
        return self._found.deviations @ self._model.whiteners

    def log_densities(self) -> Array:
        logs = namespace(self._scale).log(self._scale)
        return self._found.log_densities() + _sum_observed(logs, self._values)

    def second_moments(self, z: Array, shares: Array) -> Array:
        whiteners = self._model.whiteners
        unseen = whiteners.mT @ self._found.covariance_sum(shares) @ whiteners
        return (z * shares[..., None]).mT @ z + unseen

    def expected(self, shares: Array) -> Array:
        xp, shifts = namespace(shares), self._found.deviations * shares[..., None]
        return (shares.mT @ self._model.means + xp.sum(shifts, axis=1)) / self._scale


class Marginals:
    """Of a mixture with ``log_weights`` (b, k), or (b, k + 1) with ``noise``, in data units."""

    def __init__(
        self, log_weights: Array, means: Array, whiteners: Array, noise: Noise | None
    ) -> None:
        self._log_weights, self._means, self._whiteners = log_weights, means, whiteners
        self._noise, self._k = noise, means.shape[1]

    def log_joint(self, X: Array) -> Array:
        """(b, n, k), as in a ``Density``."""
        return self._collect(lambda values, given: self._log_joint(values, given).mT, Block(X))

    def impute(self, block: Block) -> Array:
        xp, k = namespace(block.values), self._k

        def filled(values: Array, given: Any) -> Array:
            shares = normalize(self._log_joint(values, given).mT)[0].mT
            expected = given.expected(shares[:, :k, :])
            if self._noise is not None:
                center = xp.sum(cast(self._noise.bounds, shares.dtype) / 2, axis=1, keepdims=True)
                expected = expected + shares[:, k, :, None] * center
            values = cast(values, compute_dtype(values))
            return xp.where(xp.isnan(values), cast(expected, values.dtype), values)

        return self._collect(filled, block)

    def e_step(self, block: Block, of_complete: Callable[[Block], Any]) -> Any:
        """As ``gaussian_e_step``, which ``of_complete`` is for the tiles that have no gap."""
        p = block.values.shape[2]
        with np.errstate(over="ignore", invalid="ignore"):  # remote rows are cut off
            return add_up(
                of_complete(tile)
                if patterns is not None and patterns.n_observed.min() == p
                else self._sums(tile, self._given(tile, patterns))
                for tile, patterns in self._tiles(block)
            )

    def _sums(self, tile: Block, given: Any) -> tuple[Array, Array, WhitenedMoments]:
        xp, wide = namespace(tile.values), widest_float(tile.values)
        log_joint, z = self._log_joint(tile.values, given), given.whitened
        shares, *scores = posteriors(log_joint, axis=1, least=log_negligible(self._means))
        weights = cast(observed_weights(tile), shares.dtype)
        shares = shares * weights[:, None, :]
        own = shares[:, : self._k, :]
        if tile.weights is not None:  # a row that is left out may be large enough to overflow
            z = xp.where(weights[:, None, :, None] > 0, z, 0.0)
        second = cast(given.second_moments(z, own), wide)
        if self._whiteners.shape[1] < self._k:
            second = xp.sum(second, axis=1, keepdims=True)
        first = cast((own[:, :, None, :] @ z)[:, :, 0, :], wide)
        total, classified = (xp.sum(cast(x, wide) * cast(weights, wide), axis=1) for x in scores)
        return total, classified, WhitenedMoments(xp.sum(cast(shares, wide), axis=2), first, second)

    def _log_joint(self, values: Array, given: Any) -> Array:
        terms = given.log_densities()
        least = -farthest(terms) / 2
        terms = namespace(terms).where(terms > least, terms, least)
        if self._noise is not None:
            log_sides = cast(self._log_sides, terms.dtype)
            terms = join([terms, -_sum_observed(log_sides, values)], axis=1)
        return terms + cast(self._log_weights, terms.dtype)[..., None]

    def _tiles(self, block: Block) -> Iterator[tuple[Block, Patterns | None]]:
        if self._whiteners.ndim == 4:
            return pattern_tiles(block, self._k)
        row_bytes = _VALUE_BYTES * self._k * (block.values.shape[2] + 2)
        return ((tile, None) for tile in block.tiles(row_bytes, most=_LONGEST_NARROW_SUM))

    def _given(self, tile: Block, patterns: Patterns | None) -> _Independent | _Correlated:
        if patterns is None:
            return _Independent(tile.values, self._means, self._whiteners)
        return _Correlated(tile.values, patterns, *self._rescaled)

    def _collect(self, compute: Callable[[Array, Any], Array], block: Block) -> Array:
        def of_tile(tile: Block, patterns: Patterns | None) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                return compute(tile.values, self._given(tile, patterns))

        if self._whiteners.ndim == 4:
            return collect_by_pattern(of_tile, block, self._k)
        return join([of_tile(*tile) for tile in self._tiles(block)], axis=1)

    @cached_property
    def _log_sides(self) -> Array:
        assert self._noise is not None
        return self._noise.log_sides()[:, None, :]

    @cached_property
    def _rescaled(self) -> tuple[Gaussians, Array]:
        """The Gaussians in units where no square overflows, and the powers of two (b, 1, p)."""
        xp, wide = namespace(self._means), widest_float(self._means)
        means, whiteners = cast(self._means, wide), cast(self._whiteners, wide)
        scale = unit_for(xp.max(diagonal_of(whiteners), axis=1, keepdims=True))
        whiteners = whiteners / scale[..., None]
        matrices = times_transpose(xp.linalg.inv(whiteners).mT), times_transpose(whiteners)
        logs = -2 * xp.sum(xp.log(diagonal_of(whiteners)), axis=2)
        each = (
            xp.broadcast_to(x, (*means.shape[:2], *x.shape[2:]))
            for x in (*matrices, whiteners, logs)
        )
        return Gaussians(means * scale, *each), scale


class ObservedDensity(GappedDensity):
    """That of each row's observed values. A row that has none gets the weights as posteriors."""

    _unusable_log_density = 0.0

    def __init__(self, whole: Density) -> None:
        super().__init__(whole)
        noise, gaussians = None, whole
        if isinstance(whole, NoisyDensity):
            noise, gaussians = whole.noise, whole.gaussians
        assert isinstance(gaussians, GaussianDensity)
        log_weights = gaussians.log_weights
        if noise is not None:
            log_weights = log_of(cast(whole.weights, widest_float(whole.weights)))
        self._marginals = Marginals(log_weights, gaussians.means, gaussians.whiteners, noise)

    def log_joint(self, X: Array) -> Array:
        return self._marginals.log_joint(X)

    def usable(self, X: Array) -> Array:
        return observed_counts(X) > 0

    def impute(self, rows: Rows, out: Any = None) -> Array:
        """The rows, with each gap's conditional means averaged by the posteriors."""

        def filled(block: Block) -> Array:
            return cast(self._marginals.impute(block), rows.like.dtype)

        return rows.collect(filled, out)

    def _of_rows(self, finish: Callable[[Array], Array], X: Array, fill: float) -> Array:
        return finish(self.log_joint(X)) if math.isnan(fill) else super()._of_rows(finish, X, fill)


def observed_weights(block: Block) -> Array:
    """The rows' weights (b, n), with 0 for a row that has no value."""
    has_value = cast(observed_counts(block.values) > 0, compute_dtype(block.values))
    return has_value if block.weights is None else has_value * block.weights


def _sum_observed(terms: Array, values: Array) -> Array:
    """(b, 1, n): the sum of ``terms`` (b, 1, p) over each row's observed columns."""
    return terms @ cast(~namespace(values).isnan(values), terms.dtype).mT
