"""Cholesky factors that report a failure instead of raising it."""

from collections.abc import Callable

from mvarray_backends.arrays import Array, device, epsilon, full, namespace
from mvarray_backends.dispatch import primitive


@primitive
def cholesky_with_inverse(A: Array) -> tuple[Array, Array, Array]:
    """The lower factors L of the symmetric ``A`` (..., p, p), their inverses, and a status (...).

    The status is false where a matrix is not positive definite. Both results are then the
    identity, and the other matrices are unaffected.
    """
    xp = namespace(A)
    size = A.shape[-1]
    identity = xp.eye(size, dtype=A.dtype, device=device(A))
    diagonal = xp.linalg.diagonal(A)
    fine = xp.all(xp.isfinite(A), axis=(-2, -1)) & xp.all(diagonal > 0, axis=-1)
    # A unit diagonal keeps the pivoting of the general inverse from mixing unlike scales.
    roots = xp.sqrt(xp.where(fine[..., None], diagonal, 1.0))[..., None]
    unit = xp.where(fine[..., None, None], A / roots / xp.matrix_transpose(roots), identity)
    lower = factor_or_zero(xp.reshape(unit, (-1, size, size)), xp.linalg.cholesky)
    lower = xp.reshape(lower, A.shape)
    # Some libraries return an unfinished factor in silence.
    restored = xp.abs(xp.sum(lower * lower, axis=-1) - 1) < epsilon(A) ** 0.5
    fine = fine & xp.all(restored & (xp.linalg.diagonal(lower) > 0), axis=-1)
    lower = xp.where(fine[..., None, None], lower, identity)
    roots = xp.where(fine[..., None, None], roots, 1.0)
    return lower * roots, xp.tril(xp.linalg.inv(lower)) / xp.matrix_transpose(roots), fine


def factor_or_zero(A: Array, factor: Callable[[Array], Array]) -> Array:
    """``factor(A)`` for matrices (m, p, p), with zeros for each one on which it raises."""
    try:
        return factor(A)
    except (ValueError, RuntimeError) as error:
        if "LinAlgError" not in type(error).__name__:
            raise
    if A.shape[0] == 1:
        return full(A.shape, 0, A)
    half = A.shape[0] // 2
    parts = [factor_or_zero(part, factor) for part in (A[:half, ...], A[half:, ...])]
    return namespace(A).concat(parts, axis=0)
