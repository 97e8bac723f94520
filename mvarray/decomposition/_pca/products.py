"""Products with the scaled and centred rows, which are never formed whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvarray.data._rows.array import sparse_block
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.stats._scaling import Scaling
from mvarray_backends.arrays import Array, DType, cast, item_bytes, namespace, on_accelerator
from mvarray_backends.portable.projection import score_weighted_sums
from mvarray_backends.portable.runs import long_product, run_length
from mvarray_backends.sparse.centered import Centered
from mvarray_backends.sparse.squares import Square

_MOST_PLAIN_UNIT = 2.0**30


class Plain(NamedTuple):
    """z = (x − origin − shift) factor, of which only the first step need touch the rows."""

    origin: Array
    """(b, 1, p), like the next two."""
    shift: Array
    factor: Array
    is_near: bool
    """Whether no column's mean exceeds its deviation, so that the first step can wait too."""

    def steps(self) -> tuple[Array | None, Array]:
        """What to subtract from the rows before a product, if anything, and what after it."""
        return (None, self.origin + self.shift) if self.is_near else (self.origin, self.shift)


def plain_scaling(rows: Rows, scaling: Scaling, dtype: DType) -> Plain | None:
    """None for extreme units, which could overflow, and on a GPU, where asking costs a wait."""
    if on_accelerator(rows.like):
        return None
    m, xp = scaling.moments, namespace(rows.like)
    unit = xp.where(scaling.factor > 0, m.unit, 1.0)
    if bool(xp.any((unit > _MOST_PLAIN_UNIT) | (unit < 1 / _MOST_PLAIN_UNIT))):
        return None
    origin = cast(cast(m.mean, dtype), unit.dtype)
    shift = (m.origin / m.unit - origin / m.unit + m.offset) * m.unit
    is_near = bool(xp.all(xp.abs(origin) <= xp.sqrt(m.variances_in_units) * m.unit))
    origin, shift, factor = (
        cast(x[:, None, :], dtype) for x in (origin, shift, scaling.factor / unit)
    )
    return Plain(origin, shift, factor, is_near)


def weighted_sparse_rows(block: Block, scaling: Scaling) -> tuple[Centered, np.ndarray]:
    """z (n, p), and the root of each row's share (n,)."""
    roots = np.sqrt(scaling.shares(block))[0, :, 0]
    return scaling.apply_implicitly(block), np.broadcast_to(roots, block.values.shape[1])


def covariance_times(
    rows: Rows, scaling: Scaling, dtype: DType, *, centers_first: bool = False
) -> Callable[[Array], Array]:
    """The product of vectors (b, m, p) with the covariance matrix, by a pass in ``dtype``.

    Without ``centers_first``, rounding leaks along the mean, which shows among tiny variances.
    """
    if block := sparse_block(rows):
        z, roots = weighted_sparse_rows(block, scaling)
        return Square.of(z, roots, of_rows=False).times
    if not scaling.moments.is_diagonal:
        matrix = scaling.covariance()
        return lambda vectors: vectors @ matrix
    plain = plain_scaling(rows, scaling, dtype)
    if plain and centers_first:
        plain = plain._replace(is_near=False)
    row_bytes = tile_row_bytes(rows.n_columns * item_bytes(rows.like, dtype), rows)

    def times(vectors: Array) -> Array:
        narrow = cast(vectors, dtype)

        def of_tile(tile: Block) -> Array:
            z = scaling.apply(tile, dtype)
            scores = (z @ narrow.mT) * cast(scaling.shares(tile), dtype)
            return cast(long_product(scores, z, run_length(narrow.shape[1])), vectors.dtype)

        def of_block(block: Block) -> Array:
            if plain is None or block.weights is not None:
                return sum(map(of_tile, block.tiles(row_bytes)))
            (origin, shift), scaled = plain.steps(), narrow * plain.factor
            # The scores sum to 0 over all rows, so the shift drops out of the second product.
            sums = score_weighted_sums(block.values, origin, scaled, scaled @ shift.mT)
            return cast(
                sums * cast(plain.factor, sums.dtype) * scaling.shares(block), vectors.dtype
            )

        return rows.reduce(of_block)

    return times


def tile_row_bytes(in_cache: int, rows: Rows) -> int:
    """A CPU's tile is sized by what should stay in its cache, and a GPU's by all temporaries."""
    return 4 * in_cache if on_accelerator(rows.like) else in_cache
