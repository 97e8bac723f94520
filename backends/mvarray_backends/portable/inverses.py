"""Inverses of many small positive definite matrices."""

from mvarray_backends.arrays import Array, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.cholesky import cholesky_with_inverse


@primitive
def definite_inverses(A: Array) -> tuple[Array, Array]:
    """The inverses of the positive definite ``A`` (..., m, m), and the log determinants of ``A``.

    A matrix that rounding has left singular gets some finite result.
    """
    xp = namespace(A)
    lower, whitener, _ = cholesky_with_inverse(A)
    return whitener.mT @ whitener, 2 * xp.sum(xp.log(xp.linalg.diagonal(lower)), axis=-1)
