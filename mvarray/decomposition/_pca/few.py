"""A few components of large data, by Lanczos iteration on products with the rows."""

import numpy as np

from mvarray.data._rows.array import sparse_block
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._pca.lanczos import Operator, Pairs, across, leading_pairs
from mvarray.decomposition._pca.products import (
    covariance_times,
    tile_row_bytes,
    weighted_sparse_rows,
)
from mvarray.decomposition._pca.solvers import Spectrum, with_right_angles
from mvarray.stats._scaling import Scaling
from mvarray_backends.arrays import (
    Array,
    DType,
    arange,
    cast,
    epsilon,
    from_host,
    full,
    namespace,
    on_accelerator,
    to_host,
)
from mvarray_backends.sparse.squares import WIDTH, Square

_PRODUCTS_PER_DIMENSION = 4
_LEAST_SETTLED_SHARE = 1e-2


def has_dear_passes(rows: Rows) -> bool:
    """Whether a pass costs much the same for any number of vectors, in launches or in reading."""
    return on_accelerator(rows.like) or rows.resident() is None


def by_lanczos(rows: Rows, scaling: Scaling, count: int, dtype: DType) -> Spectrum | None:
    """None if the iteration has no room, or is slower than a direct solver."""
    xp, wide, (n, p) = namespace(rows.like), scaling.factor.dtype, rows.shape[-2:]
    block, eps = sparse_block(rows), float(xp.finfo(dtype).eps)
    of_rows = block is not None and n < p
    if block is None:
        times, work = covariance_times(rows, scaling, dtype), 4 * n * p
        width = count + 10 if has_dear_passes(rows) else 4 if count <= 4 else 8
    else:
        z, roots = weighted_sparse_rows(block, scaling)
        times, work = Square.of(z, roots, of_rows=of_rows).times, 10 * z.matrix.nnz
        width = WIDTH
    size = n if of_rows else p
    like = full((rows.n_problems, size), 0, rows.like, wide)
    A = Operator(times, like, 4 * eps, width, work, _PRODUCTS_PER_DIMENSION * size + 200)

    # Unlike a matrix that was formed, products with the rows keep the small variances' digits.
    is_fine = dtype == wide and (scaling.moments.is_diagonal or block is not None)
    error = (64 * eps) ** 2 if is_fine else A.error
    least_share = A.error / epsilon(rows.like) ** 0.5
    tolerance = max(4 * epsilon(rows.like), 1e-12)
    found = leading_pairs(A, count, tolerance, np.zeros((1, 1)))
    if found and is_fine and _is_drowned(found.values, least_share).any():
        if block is None:
            A = A._replace(times=covariance_times(rows, scaling, dtype, centers_first=True))
        found = _in_stages(A, found, tolerance, error, least_share)
    if found is None:
        return None
    spectrum = Spectrum(from_host(found.values, like), found.vectors.mT, error)
    if of_rows:
        axes = z.transposed_times(spectrum.axes[0] * roots[:, None])[None]
        spectrum = with_right_angles(spectrum, axes, rows.like)
    if is_fine:
        total = to_host(xp.sum(scaling.variances, axis=1))
        if (total - found.values.sum(axis=1) < least_share * total).any():
            measure = _rest if block is None else _rest_of_sparse
            return spectrum._replace(rest=measure(rows, scaling, spectrum))
    return spectrum


def _is_drowned(values: np.ndarray, least_share: float) -> np.ndarray:
    return values[:, -1:] < least_share * values[:, :1]


def _in_stages(
    A: Operator, first: Pairs, tolerance: float, error: float, least_share: float
) -> Pairs | None:
    """Values under ``least_share`` of the largest are sought again, across the large ones.

    Those under ``error`` of the very largest are rounding error at any stage.
    """
    xp, count = namespace(A.like), first.values.shape[1]
    found = first
    latest: Pairs | None = first
    while latest:
        floor, largest = error * np.abs(found.values[:, :1]), latest.values[:, :1]
        drowned = _is_drowned(latest.values, least_share) & (largest > floor)
        if not drowned.any():
            return found
        is_settled = (latest.values >= _LEAST_SETTLED_SHARE * largest)[drowned[:, 0]]
        n_left = is_settled.shape[1] - int(is_settled.sum(axis=1).min())
        values, settled = found.values[:, :-n_left], found.vectors[:, : count - n_left, :]
        if latest := leading_pairs(A.across(settled), n_left, tolerance, floor / 4):
            vectors = xp.linalg.qr(xp.concat([settled, latest.vectors], axis=1).mT)[0].mT
            found = Pairs(np.concatenate([values, latest.values], axis=1), vectors)
    return None


def _rest(rows: Rows, scaling: Scaling, spectrum: Spectrum) -> Array:
    """The variance (b, 1) across the axes, by a pass, as a difference from the total cancels."""
    xp, axes = namespace(spectrum.axes), spectrum.axes.mT
    row_bytes = tile_row_bytes(32 * rows.n_columns, rows)

    def of_tile(tile: Block) -> Array:
        left = across(scaling.apply(tile, axes.dtype), axes)
        return xp.sum(xp.vecdot(left, left)[:, :, None] * scaling.shares(tile), axis=1)

    return rows.reduce(lambda block: sum(map(of_tile, block.tiles(row_bytes))))


def _rest_of_sparse(rows: Rows, scaling: Scaling, spectrum: Spectrum) -> Array:
    """The same, measured anew only in the columns where the axes take most."""
    xp, axes = namespace(spectrum.axes), spectrum.axes.mT
    count, p = axes.shape[1:]
    taken = (spectrum.variances[:, None, :] @ axes**2)[:, 0, :]
    picked = xp.argsort(-taken, axis=1)[:, :count, None] == arange(p, axes)
    directions = across(cast(picked, axes.dtype), axes)
    images = covariance_times(rows, scaling, axes.dtype)(directions)
    others = xp.sum(xp.where(xp.any(picked, axis=1), 0.0, scaling.variances - taken), axis=1)
    return xp.clip(others + xp.sum(directions * images, axis=(1, 2)), min=0.0)[:, None]
