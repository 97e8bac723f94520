"""A few large eigenproblems, by the cuSOLVER routine that suits them."""

import cupy

from mvarray_backends.arrays import cast, compute_dtype
from mvarray_backends.portable import eigh as portable

# CuPy sends every stack, even of one matrix, to a Jacobi solver that is meant for small ones.
_LARGEST_JACOBI = 32
_LARGEST_STACKED = 256


def symmetric_eigh(
    A: cupy.ndarray, largest: int | None = None
) -> tuple[cupy.ndarray, cupy.ndarray]:
    if not _solved_singly(A):
        return NotImplemented
    first = 0 if largest is None else A.shape[1] - largest
    pairs = [cupy.linalg.eigh(cast(a, compute_dtype(A))) for a in A]
    vectors = cupy.stack([found[:, first:] for _, found in pairs])
    values = cupy.stack([found[first:] for found, _ in pairs])
    return values, vectors * portable.column_signs(vectors)


def symmetric_eigvalsh(A: cupy.ndarray) -> cupy.ndarray:
    if not _solved_singly(A):
        return NotImplemented
    return cupy.stack([cupy.linalg.eigvalsh(cast(a, compute_dtype(A))) for a in A])


def _solved_singly(A: cupy.ndarray) -> bool:
    return A.shape[1] > (_LARGEST_JACOBI if len(A) == 1 else _LARGEST_STACKED)
