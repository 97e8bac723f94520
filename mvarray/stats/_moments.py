"""Means and covariances of blocks of rows, in a form that merges without loss."""

from dataclasses import dataclass
from functools import partial

from mvarray.data._rows import Block, Rows
from mvarray_backends.arrays import Array, cast, detach, full, namespace, widest_float
from mvarray_backends.portable.moments import column_extents, shifted_moments

# Up to this many columns, reading the data costs about as much as float64 products do.
MOST_PRECISE_COLUMNS = 64


@dataclass(frozen=True)
class Moments:
    """The first two moments of b problems, in the widest float of the device.

    Each column is measured from an ``origin`` among its values, in a ``unit`` of its own, so
    that neither the place nor the size of the data costs any digits.
    """

    weight: Array
    """(b,): the number of rows, or the sum of their weights."""
    origin: Array
    """(b, p)"""
    unit: Array
    """(b, p): powers of two, and 1 for columns of ordinary size."""
    offset: Array
    """(b, p): the mean minus the origin, in units."""
    spread: Array
    """(b, p, p), or its diagonal (b, p): the covariance with no correction, in units."""

    @property
    def mean(self) -> Array:
        return (self.origin / self.unit + self.offset) * self.unit

    @property
    def is_diagonal(self) -> bool:
        return self.spread.ndim == 2

    @property
    def variances_in_units(self) -> Array:
        """(b, p), and exactly 0 for a constant column."""
        xp = namespace(self.spread)
        variances = self.spread if self.is_diagonal else xp.linalg.diagonal(self.spread)
        return xp.where(variances > 0, variances, 0.0)

    def covariance(self, correction: float = 0) -> Array:
        """In the data's own units, where it can overflow. The shape is that of ``spread``."""
        factor = self.weight / (self.weight - correction)
        return rescale(self.spread * _each(factor, self.spread), self.unit)


def moments(rows: Rows, *, diagonal: bool = False, precise: bool = False) -> Moments:
    """The moments of all rows: with ``diagonal``, variances in place of covariances.

    Many columns of float32 are multiplied in float32, unless ``precise``.
    """
    return rows.reduce(partial(block_moments, diagonal=diagonal, precise=precise), merge_moments)


def block_moments(block: Block, *, diagonal: bool = False, precise: bool = False) -> Moments:
    X = block.values
    xp, wide = namespace(X), widest_float(X)
    weight, shares = _total_and_shares(block)
    low, middle, high = column_extents(detach(X), None if shares is None else detach(shares))
    used = low <= high  # false if no row of the block has weight
    # Clipping makes the origin of a constant column that very constant.
    origin = xp.where(used, xp.minimum(xp.maximum(middle, low), high), 0.0)
    unit = unit_for(xp.where(used, xp.maximum(-low, high), 0.0))
    precise = precise or X.shape[2] <= MOST_PRECISE_COLUMNS
    offset, second = shifted_moments(
        X, shares, origin, 1 / unit, precise=precise, diagonal=diagonal
    )
    spread = second - _square(offset, diagonal)
    return Moments(weight, cast(origin, wide), cast(unit, wide), offset, spread)


def merge_moments(a: Moments, b: Moments) -> Moments:
    """The moments of two sets of rows together (Chan, Golub and LeVeque's update)."""
    xp = namespace(a.weight)
    weight, unit = a.weight + b.weight, xp.maximum(a.unit, b.unit)
    divisor = xp.where(weight > 0, weight, 1.0)
    share_a, share_b = a.weight / divisor, b.weight / divisor
    origin = xp.where((a.weight >= b.weight)[:, None], a.origin, b.origin)
    offset_a, offset_b = (
        (part.origin / unit - origin / unit) + part.offset * (part.unit / unit) for part in (a, b)
    )
    spread = (
        _each(share_a, a.spread) * rescale(a.spread, a.unit / unit)
        + _each(share_b, a.spread) * rescale(b.spread, b.unit / unit)
        + _each(share_a * share_b, a.spread) * _square(offset_a - offset_b, a.is_diagonal)
    )
    offset = share_a[:, None] * offset_a + share_b[:, None] * offset_b
    return Moments(weight, origin, unit, offset, spread)


def rescale(spread: Array, factors: Array) -> Array:
    """Covariances (b, p, p) or variances (b, p) after multiplying the columns by ``factors``."""
    if spread.ndim == 2:
        return spread * factors * factors
    return spread * factors[:, :, None] * factors[:, None, :]


def _total_and_shares(block: Block) -> tuple[Array, Array | None]:
    X = block.values
    xp, wide = namespace(X), widest_float(X)
    if block.weights is None:
        return full((X.shape[0],), X.shape[1], X, wide), None
    weights = cast(block.weights, wide)
    total = xp.sum(weights, axis=1)
    return total, weights / xp.where(total > 0, total, 1.0)[:, None]


def unit_for(largest: Array) -> Array:
    """A power of two near each ``largest`` magnitude, or 1 where that is of ordinary size."""
    xp = namespace(largest)
    limit = 124.0 if largest.dtype == xp.float32 else 1020.0
    exponent = xp.clip(xp.ceil(xp.log2(xp.clip(largest, min=2**-limit))), max=limit)
    return 2.0 ** xp.where(xp.abs(exponent) <= limit / 8, 0.0, exponent)


def _square(vectors: Array, diagonal: bool) -> Array:
    return vectors * vectors if diagonal else vectors[:, :, None] * vectors[:, None, :]


def _each(values: Array, spread: Array) -> Array:
    """One value for each problem, shaped to multiply ``spread``."""
    return values[:, None] if spread.ndim == 2 else values[:, None, None]
