"""Ways to the leading eigenpairs of the covariance matrix of scaled columns."""

from typing import NamedTuple

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.stats._scaling import Scaling, standard_scaling
from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    DType,
    arange,
    cast,
    epsilon,
    from_host,
    full,
    item_bytes,
    join,
    namespace,
)
from mvarray_backends.portable.eigh import symmetric_eigh
from mvarray_backends.tiles import tiles


class Spectrum(NamedTuple):
    variances: Array
    """(b, k), falling, with no correction."""
    axes: Array
    """(b, p, k)"""
    error: float
    """The rounding error of the variances, as a share of the largest."""
    rest: Array | None = None
    """(b, 1): the sum of the other variances, if the solver found them."""


def by_covariance(scaling: Scaling, count: int, dtype: DType) -> Spectrum:
    return _leading(cast(scaling.covariance(), dtype), count)


def by_svd(rows: Rows, scaling: Scaling, count: int) -> Spectrum:
    """The SVD of the data's triangular factor, built tile by tile. Nothing is squared."""
    xp, dtype, p = namespace(rows.like), scaling.factor.dtype, rows.n_columns

    def stack(*parts: Array) -> Array:
        stacked = join(list(parts), axis=1)
        return xp.linalg.qr(stacked)[1] if stacked.shape[1] > p else stacked

    def summarize(block: Block) -> Array:
        factor, waiting = full((rows.n_problems, 0, p), 0, rows.like, dtype), []
        for tile in block.tiles(16 * p):
            waiting.append(_weighted(scaling, tile, dtype))
            if sum(part.shape[1] for part in waiting) >= 2 * p:  # fewer do not repay a QR
                factor, waiting = stack(factor, *waiting), []
        return stack(factor, *waiting)

    factor = rows.reduce(summarize, stack)
    if factor.shape[1] < count:  # weights can stand for more rows than there are
        factor = stack(factor, full((rows.n_problems, count - factor.shape[1], p), 0, factor))
    return _spectrum_of_factor(factor, count)


def by_square_root(scaling: Scaling, count: int) -> Spectrum:
    """The SVD of a root of the matrix, found from the correlations so that units cost no digits."""
    xp = namespace(scaling.factor)
    values, vectors = symmetric_eigh(standard_scaling(scaling.moments).covariance())
    values = xp.where(values > 16 * epsilon(values) * values[:, -1:], values, 0.0)
    root = xp.sqrt(values)[:, :, None] * vectors.mT * xp.sqrt(scaling.variances)[:, None, :]
    return _spectrum_of_factor(root, count)


def _spectrum_of_factor(factor: Array, count: int) -> Spectrum:
    """For the matrix factorᵀ factor."""
    xp, error = namespace(factor), (8 * epsilon(factor)) ** 2
    _, singular_values, axes = xp.linalg.svd(factor, full_matrices=False)
    values = singular_values**2
    beyond = (arange(values.shape[1], values) >= count) & (values > error * values[:, :1])
    rest = xp.sum(xp.where(beyond, values, 0.0), axis=1, keepdims=True)
    return Spectrum(values[:, :count], axes[:, :count, :].mT, error, rest)


def gram_bytes(rows: Rows) -> int:
    """For one problem's Gram matrix, its eigenvectors and the solver's workspace."""
    return 3 * 8 * rows.n_rows**2


def by_gram(rows: Rows, scaling: Scaling, count: int, dtype: DType) -> Spectrum:
    """From the n×n inner products of the rows, whose nonzero eigenvalues are the same."""
    if gram_bytes(rows) > settings.working_bytes():
        raise ValueError(
            f'svd_solver="gram" needs {gram_bytes(rows):,} bytes for {rows.n_rows:,} rows, which '
            'is more than working_memory. Use "covariance_eigh" or "randomized", or raise '
            "working_memory in mvarray.config."
        )
    xp, block = namespace(rows.like), rows.whole()
    X, weights = block.values, block.weights
    column_bytes = 2 * rows.n_problems * rows.n_rows * item_bytes(X, dtype)
    spans = list(tiles(rows.n_columns, column_bytes, X))

    def columns(span: slice) -> Array:
        return _weighted(scaling, Block(X[:, :, span], weights), dtype, span)

    variances, left, error, _ = _leading(sum(z @ z.mT for z in map(columns, spans)), count)
    # QR both sets the lengths to 1 and restores the right angles that rounding bends.
    axes = xp.linalg.qr(join([columns(span).mT @ left for span in spans], axis=1))[0]
    return Spectrum(variances, axes, error)


def by_random_subspace(
    rows: Rows, scaling: Scaling, count: int, dtype: DType, start: np.ndarray, n_iterations: int
) -> Spectrum:
    """Subspace iteration from ``start`` (p, count + spare), after Halko, Martinsson and Tropp."""
    xp = namespace(rows.like)

    def times_covariance(basis: Array) -> Array:
        def of_tile(tile: Block) -> Array:
            z = scaling.apply(tile, dtype)
            return ((z @ basis) * cast(scaling.shares(tile), dtype)).mT @ z

        row_bytes = rows.n_columns * item_bytes(rows.like, dtype)
        product: Array = rows.reduce(lambda block: sum(map(of_tile, block.tiles(row_bytes))))
        return product.mT

    basis = from_host(start[None], rows.like, dtype)
    for _ in range(n_iterations + 1):
        basis = xp.linalg.qr(times_covariance(basis))[0]
    variances, rotation, error, _ = _leading(basis.mT @ times_covariance(basis), count)
    return Spectrum(variances, basis @ rotation, error)


def _leading(matrix: Array, count: int) -> Spectrum:
    xp = namespace(matrix)
    values, vectors = symmetric_eigh(matrix, count)
    error = 4 * float(xp.finfo(matrix.dtype).eps)
    return Spectrum(xp.flip(values, axis=1), xp.flip(vectors, axis=2), error)


def _weighted(scaling: Scaling, tile: Block, dtype: DType, columns: slice = slice(None)) -> Array:
    """Rows whose sum of outer products is the covariance matrix."""
    roots = namespace(tile.values).sqrt(scaling.shares(tile))
    return scaling.apply(tile, dtype, columns) * cast(roots, dtype)
