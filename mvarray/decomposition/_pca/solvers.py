"""Ways to the leading eigenpairs of the covariance matrix of scaled columns."""

from typing import NamedTuple

import numpy as np

from mvarray.data._rows.array import sparse_block
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._pca.lanczos import Operator, leading_pairs
from mvarray.decomposition._pca.products import (
    covariance_times,
    plain_scaling,
    tile_row_bytes,
    weighted_sparse_rows,
)
from mvarray.linalg._matrices import identity
from mvarray.stats._scaling import Scaling, correlation_matrix, standard_scaling
from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    DType,
    arange,
    avoids_float64,
    cast,
    epsilon,
    from_host,
    full,
    item_bytes,
    join,
    namespace,
    on_accelerator,
    to_host,
)
from mvarray_backends.portable import pieces
from mvarray_backends.portable.eigh import symmetric_eigh, symmetric_eigvalsh
from mvarray_backends.portable.pairs import Pair
from mvarray_backends.portable.runs import long_product, partial_bytes, run_length
from mvarray_backends.tiles import tile_bytes, tiles


class Spectrum(NamedTuple):
    variances: Array
    """(b, k), falling, with no correction."""
    axes: Array
    """(b, p, k)"""
    error: float
    """The rounding error of the variances, as a share of the largest."""
    rest: Array | None = None
    """(b, 1): the sum of the other variances, if the solver found them."""


def prefers_matrix(rows: Rows) -> bool:
    """Whether the precise covariance matrix can spare a GPU passes over the rows in float64."""
    like, p = rows.like, rows.n_columns
    if not on_accelerator(like) or p > rows.n_rows:
        return False
    if 6 * 8 * rows.n_problems * p * p > tile_bytes(like):
        return False
    if like.dtype == namespace(like).float32 or rows.largest.max() > 255:
        return avoids_float64(like)
    return avoids_float64(rows.take(np.zeros((rows.n_problems, 1), int)).values)


def survives_squaring(scaling: Scaling, like: Array) -> bool:
    """Whether ``by_square_root`` has the last bit of float32 right, or 12 digits of float64."""
    values = to_host(symmetric_eigvalsh(correlation_matrix(standard_scaling(scaling.moments))))
    allowed = max(epsilon(like) / 4, 1e-12)
    return bool((4 * epsilon(scaling.factor) * values[:, -1] < allowed * values[:, 0]).all())


def by_covariance(scaling: Scaling, count: int, dtype: DType) -> Spectrum:
    return leading_spectrum(scaling.covariance(narrow=dtype != scaling.factor.dtype), count)


def by_svd(rows: Rows, scaling: Scaling, count: int) -> Spectrum:
    """The SVD of the data's triangular factor, built tile by tile. Nothing is squared."""
    xp, dtype, p = namespace(rows.like), scaling.factor.dtype, rows.n_columns

    def stack(*parts: Array) -> Array:
        stacked = join(list(parts), axis=1)
        return xp.linalg.qr(stacked)[1] if stacked.shape[1] > p else stacked

    def summarize(block: Block) -> Array:
        factor, waiting = full((rows.n_problems, 0, p), 0, rows.like, dtype), []
        for tile in block.tiles(tile_row_bytes(16 * p, rows)):
            waiting.append(weighted_rows(scaling, tile, dtype))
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


def gram_fits(rows: Rows) -> bool:
    """For wide sparse rows it always does, as it is smaller than the dense rows of ``by_svd``."""
    is_smaller = rows.n_rows < rows.n_columns and sparse_block(rows) is not None
    return is_smaller or gram_bytes(rows) <= settings.working_bytes()


def by_gram(rows: Rows, scaling: Scaling, count: int, dtype: DType) -> Spectrum:
    """From the n×n inner products of the rows, whose nonzero eigenvalues are the same."""
    if not gram_fits(rows):
        raise ValueError(
            f'svd_solver="gram" needs {gram_bytes(rows):,} bytes for {rows.n_rows:,} rows, which '
            'is more than working_memory. Use "covariance_eigh" or "randomized", or raise '
            "working_memory in mvarray.config."
        )
    block = rows.whole()
    X, weights = block.values, block.weights
    xp = namespace(rows.like)
    if avoids_float64(X) and dtype != xp.float32:
        return _by_gram_of_pieces(block, scaling, count)
    if sparse_block(rows):
        centered, roots = weighted_sparse_rows(block, scaling)
        left = leading_spectrum(
            cast(centered.row_products() * roots * roots[:, None], dtype)[None], count
        )
        axes = cast(centered.transposed_times(left.axes[0] * roots[:, None]), dtype)[None]
        return with_right_angles(left, axes, rows.like)
    column_bytes = 2 * rows.n_problems * rows.n_rows * item_bytes(X, dtype)
    spans = list(tiles(rows.n_columns, tile_row_bytes(column_bytes, rows), X))
    plain = plain_scaling(rows, scaling, dtype) if weights is None else None

    def columns(span: slice) -> Array:
        if plain is None:
            return weighted_rows(scaling, Block(X[:, :, span], weights), dtype, span)
        z = cast(X[:, :, span], dtype) - plain.origin[:, :, span]
        z -= plain.shift[:, :, span]
        z *= plain.factor[:, :, span] * rows.n_rows**-0.5
        return z

    gram = 0
    for span in spans:
        z = columns(span).mT
        gram = gram + cast(long_product(z, z, run_length(rows.n_rows)), dtype)
    left = leading_spectrum(gram, count)

    def stretched_axes(span: slice) -> Array:
        if span == spans[-1]:
            return left.axes.mT @ z.mT
        if plain is None or not plain.is_near:
            return left.axes.mT @ columns(span)
        product = left.axes.mT @ cast(X[:, :, span], dtype)
        product -= xp.sum(left.axes, axis=1)[:, :, None] * plain.origin[:, :, span]
        return product * (plain.factor[:, :, span] * rows.n_rows**-0.5)

    return with_right_angles(left, join(list(map(stretched_axes, spans)), axis=2).mT, rows.like)


def with_right_angles(left: Spectrum, axes: Array, like: Array) -> Spectrum:
    """From Zᵀu (b, p, k), for the eigenvectors u of ZZᵀ. An axis of no variance may be zeros.

    Rounding bends them by about its share of the least variance.
    """
    xp = namespace(axes)
    if not on_accelerator(axes):
        variances = to_host(left.variances).astype(np.float64)
        variances = np.where(variances > left.error * variances[:, :1], variances, np.inf)
        largest = np.where(variances < np.inf, variances, 0).max(axis=1, keepdims=True)
        bend = epsilon(axes) * (largest / variances).max()
        if bend**2 * axes.shape[2] <= epsilon(like):
            axes = axes * from_host(variances[:, None, :] ** -0.5, axes)
            if bend > 4 * epsilon(like):  # Gram–Schmidt, to first order
                overlaps, unit = axes.mT @ axes, identity(axes)
                axes = axes @ (unit * (3 - overlaps) / 2 - xp.triu(overlaps, k=1))
            return left._replace(axes=axes)
    return left._replace(axes=xp.linalg.qr(axes)[0])


def _by_gram_of_pieces(block: Block, scaling: Scaling, count: int) -> Spectrum:
    X, n_pieces = block.values, pieces.FOR_FLOAT64
    xp, (n_problems, n_rows, n_columns) = namespace(X), X.shape
    column_bytes = n_rows * pieces.entry_bytes(n_pieces) + partial_bytes(n_rows**2, pieces.RUN)
    spans = list(tiles(n_columns, n_problems * column_bytes, X))
    roots = xp.sqrt(scaling.shares(block))

    def columns(span: slice) -> Pair:
        return scaling.apply_in_pairs(Block(X[:, :, span], block.weights), span)

    transposed = (pieces.split(columns(span).transposed(), n_pieces) for span in spans)
    gram: Array = sum(map(pieces.products, transposed))
    variances, left, error, _ = leading_spectrum((gram + gram.mT) / 2 * roots * roots.mT, count)
    left = pieces.split(Pair.of(left * roots), n_pieces)
    axes = [pieces.products(pieces.split(columns(span), n_pieces), left) for span in spans]
    return Spectrum(variances, xp.linalg.qr(join(axes, axis=1))[0], error)


def by_random_subspace(
    rows: Rows, scaling: Scaling, count: int, dtype: DType, start: np.ndarray, n_iterations: int
) -> Spectrum:
    """Subspace iteration from ``start`` (p, count + spare), after Halko, Martinsson and Tropp."""
    xp, times = namespace(rows.like), covariance_times(rows, scaling, dtype)
    basis = from_host(start[None], rows.like, dtype)
    for _ in range(n_iterations + 1):
        basis = xp.linalg.qr(times(basis.mT).mT)[0]
    variances, rotation, error, _ = leading_spectrum(times(basis.mT) @ basis, count)
    return Spectrum(variances, basis @ rotation, error)


def leading_spectrum(matrix: Array, count: int) -> Spectrum:
    xp, size = namespace(matrix), matrix.shape[1]
    error = 4 * epsilon(matrix)
    if size > 40 * (count + 10) and not on_accelerator(matrix):
        # These products suffice if the eigenvalues fall, and otherwise the direct solver is faster.
        like, most_products = full(matrix.shape[:2], 0, matrix), 80 + 6 * count + size // 50
        A = Operator(lambda x: x @ matrix, like, error, 4, 2 * size**2, most_products)
        if found := leading_pairs(A, count, 0, np.zeros((1, 1))):
            return Spectrum(from_host(found.values, matrix), found.vectors.mT, error)
    values, vectors = symmetric_eigh(matrix, count)
    return Spectrum(xp.flip(values, axis=1), xp.flip(vectors, axis=2), error)


def weighted_rows(
    scaling: Scaling, tile: Block, dtype: DType, columns: slice = slice(None)
) -> Array:
    """Rows whose sum of outer products is the covariance matrix."""
    roots = namespace(tile.values).sqrt(scaling.shares(tile))
    return scaling.apply(tile, dtype, columns) * cast(roots, dtype)
