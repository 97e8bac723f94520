"""Cholesky factors that report a failure instead of raising it."""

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
    lower = xp.reshape(_factor_or_zero(xp.reshape(unit, (-1, size, size))), A.shape)
    # Some libraries return an unfinished factor in silence.
    restored = xp.abs(xp.sum(lower * lower, axis=-1) - 1) < epsilon(A) ** 0.5
    fine = fine & xp.all(restored & (xp.linalg.diagonal(lower) > 0), axis=-1)
    lower = xp.where(fine[..., None, None], lower, identity)
    roots = xp.where(fine[..., None, None], roots, 1.0)
    return lower * roots, xp.tril(xp.linalg.inv(lower)) / xp.matrix_transpose(roots), fine


def _factor_or_zero(A: Array) -> Array:
    xp = namespace(A)
    try:
        return xp.linalg.cholesky(A)
    except (ValueError, RuntimeError) as error:
        if "LinAlgError" not in type(error).__name__:
            raise
    if A.shape[0] == 1:
        return full(A.shape, 0, A)
    half = A.shape[0] // 2
    return xp.concat([_factor_or_zero(A[:half, ...]), _factor_or_zero(A[half:, ...])], axis=0)
