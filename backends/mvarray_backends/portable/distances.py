"""Matrices of distances between rows that are already in their compute type and in safe units."""

import functools
import operator

from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    compute_dtype,
    detach,
    holds_bytes,
    item_bytes,
    namespace,
    on_accelerator,
    tracks_gradients,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.byte_products import byte_distances
from mvarray_backends.portable.contingency import BOOLEAN_KINDS, boolean_distances
from mvarray_backends.portable.euclidean import column_gaps, squared_distances, squares_by_product
from mvarray_backends.portable.matrix_tiles import (
    ARRAYS_A_TILE,
    empty,
    fill_by_tiles,
    mirror_upper,
    tile_shape,
)
from mvarray_backends.portable.ratios import (
    bray_curtis,
    canberra,
    jensen_shannon_divergence,
    ratio,
    summed,
)
from mvarray_backends.portable.sphere import haversines

# "cosine" is half the squared distance, which it is between rows of length one.
PRODUCT_KINDS = ("euclidean", "sqeuclidean", "cosine")
COORDINATE_KINDS = ("manhattan", "chebyshev", "minkowski", "hamming")
# "jensenshannon" takes ``split_shares``, and "haversine" ``sphere_rows``.
RATIO_KINDS = ("braycurtis", "canberra", "jensenshannon", "haversine")
_ARRAYS_A_TERM = {"minkowski": 5, "canberra": 5, "jensenshannon": 7}  # the other kinds take 3
_SCATTER_BYTES = 40  # for each pair, what the portable repair of spoiled pairs takes
_MOST_COLUMNS_ONE_BY_ONE = 32  # a CPU is slow to reduce so short an axis


@primitive
def distance_matrix(
    X: Array,
    Y: Array | None,
    kind: str,
    power: float = 2.0,
    margin: int = 0,
    weights: Array | None = None,
) -> Array:
    """Distances (b, n, m) between the rows of ``X`` (b, n, p) and ``Y`` (b, m, p), of any size.

    ``kind`` is one of the kinds above or of the ``BOOLEAN_KINDS``, and ``power`` is Minkowski's.
    Without ``Y`` the result is bitwise symmetric with a zero diagonal. It gets ``margin`` further
    rows and columns, which are not filled. Under ``PRODUCT_KINDS``, both sets of rows may also be
    bytes for which ``spares_float64`` holds, and under "cosine" those may have any length.

    ``weights`` (b, p), of the rows' type, multiply each column's term. "cosine", "chebyshev",
    "jensenshannon" and "haversine" take none. Under "minkowski" a column of weight 0 holds zeros.
    """
    others = X if Y is None else Y
    (n_problems, n_left, n_columns), n_right = X.shape, others.shape[1]

    def tile(left: slice, right: slice) -> Array:
        return _block(X[:, left, :], others[:, right, :], kind, power, weights)

    arrays = 2 * ARRAYS_A_TILE if holds_bytes(X) else ARRAYS_A_TILE
    pair_bytes = arrays * item_bytes(X) + (0 if on_accelerator(X) else _SCATTER_BYTES)
    size = tile_shape(n_left, n_right, n_problems * pair_bytes, X)
    # A tall, thin tile also holds copies of its rows.
    most_rows = max(min(size), size[0] * size[1] // n_columns)
    size = (min(size[0], most_rows), min(size[1], most_rows))
    if margin == 0 and size == (n_left, n_right):
        block = _block(X, others, kind, power, weights)
        return mirror_upper(block) if Y is None else block
    out = empty((n_problems, n_left + margin, n_right + margin), X, compute_dtype(X))
    return fill_by_tiles(out, tile, (n_left, n_right), size, symmetric=Y is None)


@primitive
def coordinate_distances(X: Array, Y: Array, kind: str, power: float = 2.0) -> Array:
    """One block (b, n, m) of a distance in ``COORDINATE_KINDS``, which no matrix product gives."""
    return _by_terms(X, Y, kind, power, None)


def _by_terms(X: Array, Y: Array, kind: str, power: float, weights: Array | None) -> Array:
    (n_problems, n_left, n_columns), n_right = X.shape, Y.shape[1]
    xp = namespace(X)
    fold = {"manhattan": operator.iadd, "chebyshev": xp.maximum}.get(kind)
    # A fold would share the gradient unevenly between equal gaps.
    is_plain = weights is None and not (tracks_gradients(X) or tracks_gradients(Y))
    if not is_plain or on_accelerator(X) or not 0 < n_columns <= _MOST_COLUMNS_ONE_BY_ONE:
        fold = None

    def tile(left: slice, right: slice) -> Array:
        if fold:
            return functools.reduce(fold, map(xp.abs, column_gaps(X[:, left, :], Y[:, right, :])))
        return reduce_terms(X[:, left, None, :], Y[:, None, right, :], kind, power, weights)

    arrays = 4 if fold else n_columns * _ARRAYS_A_TERM.get(kind, 3)
    size = tile_shape(n_left, n_right, arrays * n_problems * item_bytes(X), X)
    out = empty((n_problems, n_left, n_right), X, X.dtype)
    return fill_by_tiles(out, tile, (n_left, n_right), size, symmetric=False)


def root(values: Array, power: float = 2.0) -> Array:
    """The ``power``-th root of values that are not negative, with a zero gradient at zero."""
    xp = namespace(values)
    if not tracks_gradients(values):
        return xp.sqrt(values) if power == 2 else values ** (1 / power)
    positive = values > 0
    safe = xp.where(positive, values, 1.0)
    return xp.where(positive, xp.sqrt(safe) if power == 2 else safe ** (1 / power), 0.0)


def from_squares(squares: Array, kind: str) -> Array:
    """The distances of one of the ``PRODUCT_KINDS``, given the squared Euclidean ones."""
    if kind == "cosine":
        return namespace(squares).where(squares > 4, 2.0, squares / 2)
    return root(squares) if kind == "euclidean" else squares


def with_directionless(tile: Array, rows: Array | None, columns: Array | None) -> Array:
    """``tile`` (b, n, m) with 1 for the masked rows and columns, which have no cosine."""
    xp = namespace(tile)
    tile = tile if rows is None else xp.where(rows[:, :, None], 1.0, tile)
    return tile if columns is None else xp.where(columns[:, None, :], 1.0, tile)


def with_diagonal(tile: Array, offset: int, value: float) -> Array:
    """``tile`` (b, n, m) with ``value`` wherever the column is the row plus ``offset``."""
    if not -tile.shape[1] < offset < tile.shape[2]:
        return tile
    own = arange(tile.shape[1], tile)[:, None] + offset
    return namespace(tile).where(own == arange(tile.shape[2], tile), value, tile)


def _block(X: Array, Y: Array, kind: str, power: float, weights: Array | None) -> Array:
    if kind in BOOLEAN_KINDS:
        return boolean_distances(X, Y, kind, weights)
    if kind in COORDINATE_KINDS and weights is None:
        return coordinate_distances(X, Y, kind, power)
    if kind not in PRODUCT_KINDS:
        return _by_terms(X, Y, kind, power, weights)
    if holds_bytes(X):
        return byte_distances(X, Y, kind)
    squares = squared_distances(X, Y) if weights is None else squares_by_product(X, Y, weights)
    return from_squares(squares, kind)


def reduce_terms(
    left: Array, right: Array, kind: str, power: float = 2.0, weights: Array | None = None
) -> Array:
    """A coordinate or ratio kind between rows that broadcast to (b, n, m, p)."""
    xp = namespace(left)
    if kind == "braycurtis":
        return bray_curtis(left, right, weights)
    if kind == "canberra":
        return canberra(left, right, weights)
    if kind == "jensenshannon":
        return root(jensen_shannon_divergence(left, right))
    if kind == "haversine":
        return 2 * xp.atan2(*map(root, haversines(left, right)))
    if kind == "hamming":
        unequal = summed(cast(left != right, left.dtype), weights)
        if weights is None:
            return unequal / left.shape[3]
        return ratio(unequal, xp.sum(weights, axis=1)[:, None, None])
    gaps = xp.abs(left - right)
    if kind == "manhattan":
        return summed(gaps, weights)
    largest = xp.max(gaps, axis=3)
    if kind == "chebyshev":
        return largest
    # As shares of the largest gap, powers neither overflow nor all vanish.
    unit = xp.where(largest > 0, detach(largest), 1.0)
    shares = gaps / unit[..., None]
    powers = root(shares, 1 / power) if power < 1 else shares**power
    return unit * root(summed(powers, weights), power)
