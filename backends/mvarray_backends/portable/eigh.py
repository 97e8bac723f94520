"""Eigenproblems of real symmetric matrices, with one order and one rule for signs."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    detach,
    epsilon,
    item_bytes,
    join,
    namespace,
    on_accelerator,
    tracks_gradients,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import tiles

# cuSOLVER's batched solvers fail on batches of some tens of thousands.
_MOST_MATRICES = 8192
_LARGEST_WIDENED = 128


@primitive
def symmetric_eigh(A: Array, largest: int | None = None) -> tuple[Array, Array]:
    """Ascending eigenvalues (b, k), and eigenvectors (b, p, k) in columns, of ``A`` (b, p, p).

    ``A`` must be finite and symmetric: only its lower triangle is read. The ``largest`` k
    eigenvalues are kept, by default all p. Signs follow ``column_signs``.
    """
    first = 0 if largest is None else A.shape[1] - largest
    all_values, all_vectors = [], []
    for part in _parts(A):
        # The standard promises no order, but every library's solver ascends.
        values, vectors = _solve(_solver_of_pairs(part), part)
        vectors = cast(vectors[:, :, first:], part.dtype)
        all_values.append(cast(values[:, first:], part.dtype))
        all_vectors.append(vectors * column_signs(vectors))
    return join(all_values, axis=0), join(all_vectors, axis=0)


@primitive
def narrow_eigh(A: Array) -> tuple[Array, Array]:
    """``symmetric_eigh``, where errors of the rounding of the largest eigenvalue will do.

    An override may then spare itself float64, which keeps more digits of the small eigenvalues.
    """
    return symmetric_eigh(A)


@primitive
def symmetric_eigvalsh(A: Array) -> Array:
    """The eigenvalues (b, p) of ``symmetric_eigh`` alone."""
    if tracks_gradients(A):  # their derivative needs the vectors, and the next one those vectors'
        return symmetric_eigh(A)[0]
    xp = namespace(A)
    return join([cast(_solve(xp.linalg.eigvalsh, a), a.dtype) for a in _parts(A)], axis=0)


@primitive
def asymmetry(A: Array) -> tuple[Array, Array]:
    """The largest magnitude (b,) in each matrix of ``A`` (b, p, p), and in its (A − Aᵀ) / 2.

    If an entry is not finite, nor is the first result, and the second means nothing.
    """
    xp = namespace(A)
    largest, gaps = [], []
    for part in _parts(A):
        largest.append(xp.max(xp.abs(part), axis=(1, 2)))
        halves = xp.where(xp.isfinite(largest[-1])[:, None, None], part, 0.0) / 2
        gaps.append(xp.max(halves - halves.mT, axis=(1, 2)))
    return join(largest, axis=0), join(gaps, axis=0)


@primitive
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


def _solver_of_pairs(A: Array) -> Callable[[Array], Any]:
    if tracks_gradients(A):
        return partial(ADAPTERS[type(A)].eigh_with_gradients, eps=epsilon(A))
    return namespace(A).linalg.eigh


def _solve(solver: Callable[[Array], Any], A: Array) -> Any:
    """float32 solvers can give up on badly scaled matrices, so use float64 if cheap or needed."""
    wide = widest_float(A)
    if A.dtype != wide and (on_accelerator(A) or A.shape[1] > _LARGEST_WIDENED):
        with suppress(RuntimeError):  # the base of a GPU library's LinAlgError
            return solver(A)
    return solver(cast(A, wide))
