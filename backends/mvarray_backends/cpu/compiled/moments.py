"""One pass over a chunk of rows (b, n, p) for its extents, and one for its sums and products.

``shares`` and their ``roots`` are (b, n), or empty if the rows count alike. Rows whose share is
zero are skipped. ``tile`` is scratch of ``TILE_VECTORS`` vectors. Sums are float64.
"""

import numpy as np

from mvarray_backends.cpu.compiled.column_products import (
    TILE_HEIGHT,
    TILE_PANELS,
    add_products,
    add_wide,
)
from mvarray_backends.cpu.compiled.edges import load_some, store_some
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import element, filled, fma, lanes, maximum, minimum, store
from mvarray_backends.cpu.compiled.transposition import block_side, transpose_block

TILE_VECTORS = TILE_HEIGHT * TILE_PANELS
FINISHED_ROWS = 32
_ROWS_AT_ONCE = 8


@kernel
def extend(
    X: np.ndarray,
    shares: np.ndarray,
    equal_share: float,
    tile: np.ndarray,
    low: np.ndarray,
    half_mean: np.ndarray,
    high: np.ndarray,
) -> None:
    n_problems, n_rows, n_columns = X.shape
    for b in range(n_problems):
        for top in range(b * n_rows, (b + 1) * n_rows, _ROWS_AT_ONCE):
            for j in range(0, n_columns, lanes(X)):
                at, count = b * n_columns + j, min(lanes(X), n_columns - j)
                least, greatest = load_some(low, at, count, X), load_some(high, at, count, X)
                total = filled(X, 0)
                for i in range(top, min(top + _ROWS_AT_ONCE, (b + 1) * n_rows)):
                    share = element(shares, i) if shares.size else equal_share
                    if share > 0:
                        values = load_some(X, i * n_columns + j, count, X)
                        least, greatest = minimum(values, least), maximum(values, greatest)
                        total = fma(values, filled(X, share / 2), total)
                store_some(low, at, count, least)
                store_some(high, at, count, greatest)
                store(tile, 0, total)
                add_wide(tile, 0, count, half_mean, at)


@kernel
def settle(
    low: np.ndarray,
    half_mean: np.ndarray,
    high: np.ndarray,
    origin: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Fill in the results (b, p) of ``column_origins`` from the extents (g, b, p) of the groups."""
    for b in range(origin.shape[0]):
        for j in range(origin.shape[1]):
            least, half, greatest = np.inf, 0.0, -np.inf
            for g in range(len(low)):
                least, greatest = min(least, low[g, b, j]), max(greatest, high[g, b, j])
                half += half_mean[g, b, j]
            if least > greatest:
                least = greatest = 0.0
            origin[b, j], largest[b, j] = min(max(2 * half, least), greatest), max(-least, greatest)


@kernel
def accumulate(
    X: np.ndarray,
    roots: np.ndarray,
    origin: np.ndarray,
    scale: np.ndarray,
    first: int,
    last: int,
    run: int,
    panels: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    products: np.ndarray,
) -> None:
    """Add the sums (b, p) and products of z = x × scale − origin, for a band of the columns.

    ``products`` is (b, p, p), and gets the upper triangle from ``run`` rows at a time, which pass
    through ``panels``. With no panels it is (b, 1, p), and gets the squares.
    """
    n_problems, n_rows, n_columns = X.shape
    width = lanes(tile)
    for b in range(n_problems):
        for start in range(b * n_rows, (b + 1) * n_rows, run):
            stop = min(start + run, (b + 1) * n_rows)
            for top in range(start, stop, _ROWS_AT_ONCE):
                for j in range(0, last, width):
                    at, count = b * n_columns + j, min(width, last - j)
                    factors = load_some(scale, at, count, tile)
                    shift = load_some(origin, at, count, tile)
                    total = squares = filled(tile, 0)
                    for i in range(top, min(top + _ROWS_AT_ONCE, stop)):
                        root = element(roots, i) if roots.size else tile.dtype.type(1)
                        z = filled(tile, 0)
                        if root > 0:
                            z = load_some(X, i * n_columns + j, count, tile) * factors - shift
                            z *= filled(tile, root)
                        total, squares = fma(z, filled(tile, root), total), fma(z, z, squares)
                        if panels.size:
                            store(panels, j * panels.shape[1] + (i - start) * width, z)
                    if j >= first:
                        store(tile, 0, total)
                        add_wide(tile, 0, count, sums, at)
                    if not panels.size:
                        store(tile, 0, squares)
                        add_wide(tile, 0, count, products, at)
            if panels.size:
                add_products(panels, stop - start, first, last, tile, products[b])


@kernel
def finish(
    products: np.ndarray, others: np.ndarray, total: float, means: np.ndarray, first: int, last: int
) -> None:
    """Turn some rows of the upper triangles (b, p, p) into covariances, and mirror them.

    ``others`` (b, g, p, p) are added first. ``first`` is a multiple of ``FINISHED_ROWS``.
    """
    for b in range(len(products)):
        for top in range(first, last, FINISHED_ROWS):
            bottom = min(top + FINISHED_ROWS, last)
            for i in range(top, bottom):
                row, later_means, mean = products[b, i, i:], means[b, i:], means[b, i]
                for g in range(others.shape[1]):
                    other = others[b, g, i, i:]
                    for j in range(len(row)):
                        row[j] += other[j]
                for j in range(len(row)):
                    row[j] = row[j] / total - mean * later_means[j]
            _mirror(products[b], top, bottom)


@step
def _mirror(S: np.ndarray, top: int, bottom: int) -> None:
    size, side = len(S), block_side(S)
    for j in range(top, size, side):
        for i in range(top, min(bottom, j + 1), side):
            if i < j and j + side <= size:
                transpose_block(S, i * size + j, size, S, j * size + i, size)
            else:
                for column in range(j, min(j + side, size)):
                    for row in range(i, min(i + side, column)):
                        S[np.uintp(column), np.uintp(row)] = element(S, row * size + column)


@kernel
def rescale(
    spread: np.ndarray,
    multiplier: np.ndarray,
    factor: np.ndarray,
    bound: float,
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """Some rows of ``covariances``, or with no ``multiplier`` of ``scaled_covariances``."""
    for b in range(len(out)):
        for i in range(first, last):
            row, own, factors, target = spread[b, i], factor[b, i], factor[b], out[b, i]
            if multiplier.size:
                common = multiplier[b]
                for j in range(len(row)):
                    target[j] = row[j] * common * own * factors[j]
            else:
                for j in range(len(row)):
                    value = row[j] * (own * factors[j])
                    target[j] = bound if value > bound else -bound if value < -bound else value
