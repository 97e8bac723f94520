"""Centred columns of a size that is safe to square: standardised, or all in one common unit."""

from dataclasses import dataclass

import numpy as np

from mvarray._reporting import name_problems
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.stats._moments import Moments, unit_for
from mvarray_backends.arrays import Array, DType, cast, detach, namespace, to_host
from mvarray_backends.portable.moments import scaled_covariances
from mvarray_backends.portable.pairs import Pair
from mvarray_backends.sparse.centered import Centered
from mvarray_backends.sparse.values import dense


@dataclass(frozen=True)
class Scaling:
    """The map z = (x − mean) / divisor. Arrays are in the widest float."""

    moments: Moments
    divisor: Array
    """(b, p)"""
    factor: Array
    """(b, p): ``moments.unit / divisor``, and 0 for a constant column."""

    @property
    def variances(self) -> Array:
        """Of z (b, p), with no correction."""
        return self.moments.variances_in_units * self.factor * self.factor

    def covariance(self, *, narrow: bool = False) -> Array:
        """Of z (b, p, p), with no correction. ``narrow`` rounds it to float32."""
        spread = self.moments.spread
        return scaled_covariances(spread, self.factor, narrow=narrow, correlations=False)

    def apply(self, tile: Block, dtype: DType, columns: slice = slice(None)) -> Array:
        """z (b, n, p) for a tile that holds these ``columns``. Rows of no weight stay finite."""
        z = self._in_units(tile, dtype, columns)
        origin, offset, factor = (cast(x, dtype) for x in self._steps(columns))
        z -= origin
        z -= offset
        return z * factor

    def apply_in_pairs(self, tile: Block, columns: slice = slice(None)) -> Pair:
        """The same to about 48 bits, for a tile that fits float32."""
        z = Pair(self._in_units(tile, namespace(self.factor).float32, columns))
        origin, offset, factor = map(Pair.of, self._steps(columns))
        return z.minus(origin).minus(offset).times(factor)

    def apply_implicitly(self, block: Block) -> Centered:
        """z (n, p) for a sparse block."""
        origin, offset, factor = (x[0, 0] for x in self._steps(slice(None)))
        weights = None if block.weights is None else block.weights[0]
        z = Centered.of(block.values, weights, origin, offset, 1 / self.moments.unit[0])
        return z.scaled(factor)

    def _in_units(self, tile: Block, dtype: DType, columns: slice) -> Array:
        m, values = self.moments, cast(dense(tile.values), dtype)
        if tile.weights is not None:
            origin = cast(m.origin[:, None, columns], dtype)
            values = namespace(values).where(tile.weights[..., None] > 0, values, origin)
        return values / cast(m.unit[:, None, columns], dtype)

    def _steps(self, columns: slice) -> list[Array]:
        m = self.moments
        return [x[:, None, columns] for x in (m.origin / m.unit, m.offset, self.factor)]

    def shares(self, tile: Block) -> Array:
        """Each row's part of the total weight, shaped to multiply (b, n, 1)."""
        total = self.moments.weight[:, None, None]
        if tile.weights is None:
            return 1 / total
        return cast(tile.weights, total.dtype)[..., None] / total


def standard_scaling(moments: Moments) -> Scaling:
    """To variances of 1 with no correction. A constant column is divided by 1."""
    xp = namespace(moments.spread)
    variances = moments.variances_in_units
    varies = variances > 0
    deviations = xp.sqrt(xp.where(varies, variances, 1.0))
    divisor = xp.where(varies, deviations * moments.unit, 1.0)
    return Scaling(moments, divisor, xp.where(varies, 1 / deviations, 0.0))


def common_scaling(moments: Moments, like: Array) -> Scaling:
    """By one power of two for each problem, which is 1 for data of ordinary size in ``like``."""
    xp = namespace(like)
    variances = detach(moments.variances_in_units)
    largest = xp.max(xp.sqrt(variances) * moments.unit, axis=1, keepdims=True)
    unit = cast(unit_for(cast(xp.where(largest > 0, largest, 1.0), like.dtype)), largest.dtype)
    factor = xp.where(variances > 0, moments.unit, 0.0) / unit
    return Scaling(moments, xp.broadcast_to(unit, factor.shape), factor)


def correlation_matrix(scaling: Scaling, *, narrow: bool = False) -> Array:
    """(b, p, p) from a standard scaling: within ±1, and exactly 1 on the diagonal."""
    spread = scaling.moments.spread
    return scaled_covariances(spread, scaling.factor, narrow=narrow, correlations=True)


def check_no_constant_column(moments: Moments, rows: Rows) -> None:
    constant = to_host(moments.variances_in_units == 0)
    if constant.any():
        column = int(np.argwhere(constant)[0, 1])
        raise ValueError(
            f"Column {rows.column_names[column] if rows.column_names else column!r} of X is "
            f"constant{name_problems(constant.max(axis=1), rows.batch_shape)}, so it has no "
            "correlations. Drop the column."
        )
