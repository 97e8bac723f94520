"""The nearest centre of each row."""

from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    epsilon,
    item_bytes,
    join,
    namespace,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.indexing import scatter_assign, take_rows
from mvarray_backends.search_state import SearchState
from mvarray_backends.tiles import read_rows, tiles


def rounding_slack(X: Array) -> float:
    """A bound on the error of |x|² + |c|² − 2x·c, as a share of |x|² + |c|²."""
    return (X.shape[-1] + 16) * epsilon(X)


@primitive
def nearest_center(
    X: Array,
    centers: Array,
    *,
    row_scale: Array | None = None,
    state: SearchState | None = None,
) -> tuple[Array, Array]:
    """Each row's nearest centre (b, n) and its squared distance (b, n). The first of equals wins.

    ``X`` is (b, n, p) of any real type, ``centers`` (b, k, p) of its compute type. A matrix
    product proposes the centre, and direct differences decide wherever its rounding leaves doubt.
    A caller that asks again about the same rows may pass the same ``state``, to skip work.
    """
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    n_centers = centers.shape[1]
    origin = central_row(centers)
    shifted = centers - origin
    # Shrunken norms make each estimate a lower bound of the true squared distance.
    shrink = 1 - rounding_slack(X)
    center_terms = shrink * xp.sum(shifted * shifted, axis=2)[:, None, :]
    factors = xp.matrix_transpose(-2 * shifted)
    every_center = arange(n_centers, X)

    found = []
    row_bytes = n_problems * (3 * n_centers + 4 * n_columns) * item_bytes(X)
    for span in tiles(n_rows, row_bytes, X):
        rows = read_rows(X, span, row_scale)
        moved = rows - origin
        scores = moved @ factors + center_terms
        labels = xp.argmin(scores, axis=2)
        gaps = rows - take_rows(centers, labels)
        squares = xp.vecdot(gaps, gaps)
        runner_up = xp.min(xp.where(labels[..., None] == every_center, xp.inf, scores), axis=2)
        found.append((labels, squares, runner_up + shrink * xp.vecdot(moved, moved) <= squares))
    labels, squares, doubtful = (join(list(parts), axis=1) for parts in zip(*found, strict=True))
    return settle_doubtful_rows(X, centers, row_scale, labels, squares, doubtful)


def settle_doubtful_rows(
    X: Array, centers: Array, row_scale: Array | None, labels: Array, squares: Array, doubt: Array
) -> tuple[Array, Array]:
    """Redo by direct differences the rows where ``doubt`` is true. Makes one host read."""
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    (doubtful,) = xp.nonzero(xp.reshape(doubt, (-1,)))
    if doubtful.shape[0] == 0:
        return labels, squares
    new_labels, new_squares = [], []
    for span in tiles(doubtful.shape[0], 3 * centers.shape[1] * n_columns * item_bytes(X), X):
        problems, indices = doubtful[span] // n_rows, doubtful[span] % n_rows
        rows = cast(X[problems[:, None], indices[:, None], arange(n_columns, X)], centers.dtype)
        if row_scale is not None:
            rows = rows * row_scale[problems, indices][:, None]
        rivals = centers if n_problems == 1 else xp.take(centers, problems, axis=0)
        gaps = rows[:, None, :] - rivals
        direct = xp.vecdot(gaps, gaps)
        new_labels.append(xp.argmin(direct, axis=1))
        new_squares.append(xp.min(direct, axis=1))

    def patched(old: Array, new: list[Array]) -> Array:
        flat = scatter_assign(xp.reshape(old, (-1,)), doubtful, join(new, axis=0))
        return xp.reshape(flat, old.shape)

    return patched(labels, new_labels), patched(squares, new_squares)
