"""Means and covariances of blocks of rows, in a form that merges without loss."""

from dataclasses import dataclass
from functools import partial

from mvarray._batches import trailing
from mvarray._magnitudes import safe_scale
from mvarray._public import public_class
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import (
    Array,
    avoids_float64,
    cast,
    detach,
    full,
    holds_bytes,
    item_bytes,
    namespace,
    tracks_gradients,
    widest_float,
)
from mvarray_backends.portable.moments import centered_moments, column_origins, covariances, square
from mvarray_backends.portable.narrow_moments import narrow_moments

# Up to this many columns, reading the data costs about as much as float64 products do.
MOST_PRECISE_COLUMNS = 64
_ORDINARY_EXPONENTS = 1 / 8
_FEW_ENTRIES = 2**16


@stored_as("moments")
@public_class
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
    """(b, p): powers of two."""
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

    def covariance(self, correction: float = 0, *, narrow: bool = False) -> Array:
        """In the data's own units, where it can overflow. The shape is that of ``spread``.

        ``narrow`` rounds a full matrix to float32.
        """
        factor = self.weight / (self.weight - correction)
        if self.is_diagonal:
            return rescale(self.spread * factor[:, None], self.unit)
        return covariances(self.spread, factor, self.unit, narrow=narrow)


def moments(rows: Rows, *, diagonal: bool = False, precise: bool = False) -> Moments:
    """The moments of all rows: with ``diagonal``, variances in place of covariances.

    With ``precise`` they have the accuracy of the widest float. Without, few columns of float32
    are good to its last bit, and many are multiplied in float32.
    """
    if not diagonal:
        check_room(rows)
    return rows.reduce(partial(block_moments, diagonal=diagonal, precise=precise), merge_moments)


def check_room(rows: Rows, n_matrices: int = 2) -> None:
    """Refuse work that holds ``n_matrices`` of p×p at once for each problem, if they cannot fit."""
    p, like = rows.n_columns, rows.like
    if rows.n_problems * p * p > _FEW_ENTRIES:
        check_memory(
            f"Finding the {p:,}×{p:,} covariances of the columns of X",
            n_matrices * rows.n_problems * p * p * item_bytes(like, widest_float(like)),
            like,
            "Check that the rows are the observations. Use fewer columns, or reduce them first "
            "with pca(X, n_components), which needs no such matrix for complete rows.",
        )


def block_moments(block: Block, *, diagonal: bool = False, precise: bool = False) -> Moments:
    X = block.values
    wide = widest_float(X)
    weight, shares = _total_and_shares(block)
    is_fine = precise or X.shape[2] <= MOST_PRECISE_COLUMNS
    has_gradients = tracks_gradients(X) or tracks_gradients(weight)
    if avoids_float64(X) and (is_fine or holds_bytes(X)) and not has_gradients:
        origin, unit, offset, second = narrow_moments(X, shares, precise=precise, diagonal=diagonal)
        spread = second - square(offset, diagonal)
    else:
        origin, largest = column_origins(detach(X), None if shares is None else detach(shares))
        unit = unit_for(largest)
        offset, spread = centered_moments(
            X, shares, origin, 1 / unit, precise=is_fine, diagonal=diagonal
        )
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
        trailing(share_a, a.spread) * rescale(a.spread, a.unit / unit)
        + trailing(share_b, a.spread) * rescale(b.spread, b.unit / unit)
        + trailing(share_a * share_b, a.spread) * square(offset_a - offset_b, a.is_diagonal)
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
    # Zeros get the smallest unit, so that any other block's wins when moments merge.
    largest = xp.clip(largest, min=float(xp.finfo(largest.dtype).smallest_normal))
    return 1 / safe_scale(largest, largest, ordinary=_ORDINARY_EXPONENTS)
