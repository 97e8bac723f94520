"""Small host arrays to a device, for loops in which ``from_host`` would take most of the time."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mvarray_backends.arrays import Array, DType, device, library, namespace


def sender(like: Array, dtype: DType) -> Callable[[np.ndarray], Array]:
    """A function that puts writable, C-ordered host values beside ``like``, as ``dtype``."""
    if library(like) == "numpy":
        return partial(np.asarray, dtype=dtype)
    return partial(namespace(like).asarray, dtype=dtype, device=device(like))
