"""Eigenproblems of real symmetric matrices, with one order and one rule for signs."""

from collections.abc import Iterator

from mvarray_backends.arrays import Array, cast, compute_dtype, detach, item_bytes, join, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import tiles

# cuSOLVER's batched solvers fail on batches of some tens of thousands.
_MOST_MATRICES = 8192


@primitive
def symmetric_eigh(A: Array, largest: int | None = None) -> tuple[Array, Array]:
    """Ascending eigenvalues (b, k), and eigenvectors (b, p, k) in columns, of ``A`` (b, p, p).

    ``A`` must be finite and symmetric: only its lower triangle is read. The ``largest`` k
    eigenvalues are kept, by default all p. Signs follow ``column_signs``.
    """
    xp = namespace(A)
    first = 0 if largest is None else A.shape[1] - largest
    all_values, all_vectors = [], []
    for part in _parts(A):
        # The standard promises no order, but every library's solver ascends.
        values, vectors = xp.linalg.eigh(part)
        vectors = vectors[:, :, first:]
        all_values.append(values[:, first:])
        all_vectors.append(vectors * column_signs(vectors))
    return join(all_values, axis=0), join(all_vectors, axis=0)


@primitive
def symmetric_eigvalsh(A: Array) -> Array:
    """The eigenvalues (b, p) of ``symmetric_eigh`` alone."""
    return join([namespace(A).linalg.eigvalsh(part) for part in _parts(A)], axis=0)


def column_signs(vectors: Array) -> Array:
    """The signs (b, 1, k) that make each column's largest entry in ``vectors`` (b, p, k) positive.

    Entries equal in magnitude to within rounding tie, and the first wins.
    """
    xp = namespace(vectors)
    vectors = detach(vectors)
    sizes = xp.abs(vectors)
    least = xp.max(sizes, axis=1, keepdims=True) * tie_ratio(float(xp.finfo(vectors.dtype).eps))
    first = xp.argmax(xp.astype(sizes >= least, xp.int8), axis=1, keepdims=True)
    return 1 - 2 * xp.astype(xp.take_along_axis(vectors, first, axis=1) < 0, vectors.dtype)


def tie_ratio(eps: float) -> float:
    """The share of the largest entry at which another ties with it."""
    return 1 - eps ** (2 / 3)


def _parts(A: Array) -> Iterator[Array]:
    n_matrices, size, _ = A.shape
    for span in tiles(n_matrices, 8 * size * size * item_bytes(A), A, most=_MOST_MATRICES):
        yield cast(A[span, ...], compute_dtype(A))
