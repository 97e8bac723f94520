"""Inside the library every array has exactly one batch axis, of b problems, in front."""

import math
from functools import partial
from typing import TypeVar

import numpy as np

from mvarray_backends.arrays import Array, from_host, namespace
from mvarray_backends.nested import map_leaves

Nested = TypeVar("Nested")


def flatten_batch(x: Array, core_axes: int = 2) -> Array:
    """``x`` with exactly one batch axis before its last ``core_axes``."""
    split = x.ndim - core_axes
    if split == 0:
        return x[None, ...]
    return namespace(x).reshape(x, (math.prod(x.shape[:split]), *x.shape[split:]))


def restore_batch(x: Array, batch_shape: tuple[int, ...]) -> Array:
    """The inverse of ``flatten_batch``."""
    return namespace(x).reshape(x, (*batch_shape, *x.shape[1:]))


def trailing(values: Array, like: Array) -> Array:
    """``values`` with axes of length 1 appended, to broadcast against ``like``."""
    return values[(..., *[None] * (like.ndim - values.ndim))]


def select(first_wins: Array, first: Nested, second: Nested) -> Nested:
    """Along the leading axes of the mask ``first_wins``, the arrays of ``first`` or ``second``.

    A mask on the host serves arrays anywhere, and costs nothing if it is all alike.
    """
    if isinstance(first_wins, np.ndarray) and (first_wins.all() or not first_wins.any()):
        return first if first_wins.flat[0] else second
    return map_leaves(partial(_where, first_wins), first, second)


def _where(mask: Array, first: Array, second: Array) -> Array:
    if isinstance(mask, np.ndarray):
        mask = from_host(mask, first)
    return namespace(first).where(trailing(mask, first), first, second)
