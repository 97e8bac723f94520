"""Cholesky factors by cuSOLVER, whose status stays on the device."""

import inspect

import cupy
import cupyx

from mvarray_backends.portable import cholesky


def cholesky_with_inverse(A: cupy.ndarray) -> tuple[cupy.ndarray, cupy.ndarray, cupy.ndarray]:
    # The portable version finds a failure in the factor itself, so nothing need wait for a code.
    with cupyx.errstate(linalg="ignore"):
        return inspect.unwrap(cholesky.cholesky_with_inverse)(A)
