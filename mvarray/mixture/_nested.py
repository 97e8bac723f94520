"""Parameters and statistics are an array or a tuple of them, to any depth."""

from collections.abc import Callable
from typing import Any

from mvarray_backends.arrays import Array


def map_leaves(function: Callable[..., Array], first: Any, *others: Any) -> Any:
    """Apply ``function`` to the corresponding arrays, keeping the tuple types of ``first``."""
    if not isinstance(first, tuple):
        return function(first, *others)
    parts = [map_leaves(function, *items) for items in zip(first, *others, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)


def trailing(values: Array, like: Array) -> Array:
    """``values`` with axes of length 1 appended, to broadcast against ``like``."""
    return values[(..., *[None] * (like.ndim - values.ndim))]
