"""Inside the library every array has exactly one batch axis, of b problems, in front."""

import math
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mvarray_backends.arrays import Array, from_host, join, namespace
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


def join_problems(batches: list[Nested]) -> Nested:
    """Several batches of one structure, as a single one. What is not an array is the first's."""

    def joined(*parts: Any) -> Any:
        return join(list(parts), axis=0) if getattr(parts[0], "ndim", 0) else parts[0]

    return batches[0] if len(batches) == 1 else map_leaves(joined, *batches)


def split_problems(batch: Nested, count: int) -> list[Nested]:
    """The inverse of ``join_problems``, for ``count`` batches of one size that hold only arrays."""

    def part(index: int, x: Array) -> Array:
        size = x.shape[0] // count
        return x[index * size : (index + 1) * size, ...]

    return [batch] if count == 1 else [map_leaves(partial(part, i), batch) for i in range(count)]


def trailing(values: Array, like: Array) -> Array:
    """``values`` with axes of length 1 appended, to broadcast against ``like``."""
    return values[(..., *[None] * (like.ndim - values.ndim))]


def select(first_wins: Array, first: Nested, second: Nested) -> Nested:
    """Along the leading axes of the mask ``first_wins``, the arrays of ``first`` or ``second``.

    A mask on the host serves arrays anywhere. One over problems (b,) costs nothing if it is all
    alike, as the winner is then returned as it is, with no broadcasting.
    """
    on_host = isinstance(first_wins, np.ndarray) and first_wins.ndim == 1
    if on_host and np.count_nonzero(first_wins) in (0, len(first_wins)):
        return first if first_wins[0] else second
    return map_leaves(partial(_where, first_wins), first, second)


def _where(mask: Array, first: Array, second: Array) -> Array:
    if isinstance(mask, np.ndarray):
        mask = from_host(mask, first)
    return namespace(first).where(trailing(mask, first), first, second)
