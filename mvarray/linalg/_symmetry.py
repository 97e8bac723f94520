"""The check that matrices are symmetric."""

import math

import numpy as np

from mvarray._reporting import name_problems
from mvarray_backends.arrays import Array, compute_dtype, detach, namespace, to_host
from mvarray_backends.portable.eigh import asymmetry


def rounding_allowance(A: Array) -> float:
    """How far from an exact property, relative to its size, arithmetic can have left ``A``."""
    xp = namespace(A)
    dtype = A.dtype if xp.isdtype(A.dtype, "real floating") else compute_dtype(A)
    # A float64 matrix may well have been computed in float32.
    return max(math.sqrt(float(xp.finfo(dtype).eps)), 1e-5)


def check_symmetric(
    A: Array, name: str, batch_shape: tuple[int, ...], scaled: Array | None = None
) -> np.ndarray:
    """Refuse clearly asymmetric matrices in ``A`` (b, p, p). Return their largest magnitudes.

    A matrix that is not finite passes, and its magnitude is not finite either. ``scaled``, the
    matrices in other units, is judged in their place if given.
    """
    scaled = A if scaled is None else scaled
    largest, half_gaps = map(to_host, asymmetry(detach(scaled)))
    asymmetric = half_gaps > rounding_allowance(A) / 2 * largest
    if asymmetric.any():
        first = int(asymmetric.argmax())
        matrix, judged = (to_host(x[first, ...]).astype(np.float64) for x in (A, scaled))
        i, j = divmod(int(np.abs(judged / 2 - judged.T / 2).argmax()), len(matrix))
        raise ValueError(
            f"{name} is not symmetric{name_problems(asymmetric, batch_shape)}: entry [{i}, {j}] is "
            f"{matrix[i, j]:g}, but [{j}, {i}] is {matrix[j, i]:g}. "
            f"Pass ({name} + {name}.mT) / 2 if its symmetric part is meant."
        )
    return largest
