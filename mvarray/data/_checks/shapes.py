"""Checks of the shapes of arrays."""

from typing import Any

from mvarray._batches import flatten_batch
from mvarray.data._checks.convert import as_array
from mvarray_backends.arrays import Array, namespace


def as_matrices(value: Any, name: str = "X", *, batched: bool = True) -> Array:
    """``value`` as a non-empty array of shape (..., n, p), or (n, p) unless ``batched``."""
    X = as_array(value, name)
    shape = tuple(X.shape)
    if X.ndim < 2:
        raise ValueError(
            f"Expected a 2D array with one observation a row, but {name} has shape {shape}. "
            f"Reshape your data: {name}.reshape(-1, 1) for one variable, "
            f"{name}.reshape(1, -1) for one observation."
        )
    if X.ndim > 2 and not batched:
        raise ValueError(
            f"Expected a 2D array with one observation a row, but {name} has shape {shape}. "
            f"Flatten each observation with {name}.reshape(len({name}), -1), "
            "or use a function that takes batches."
        )
    if 0 in shape:
        what = "feature(s)" if shape[-1] == 0 else "sample(s)" if shape[-2] == 0 else "problem(s)"
        raise ValueError(
            f"{name} is empty: 0 {what} (shape={shape}) while a minimum of 1 is required."
        )
    return X


def broadcast_to_batch(
    x: Array, name: str, batch_shape: tuple[int, ...], core_shape: tuple[int, ...]
) -> Array:
    """``x``, given once for all problems or once for each, as (b, *core_shape)."""
    shape, wanted = tuple(x.shape), (*batch_shape, *core_shape)
    lead = shape[: max(0, len(shape) - len(core_shape))]
    fits = len(lead) <= len(batch_shape) and all(
        given in (1, size) for given, size in zip(lead[::-1], batch_shape[::-1], strict=False)
    )
    if shape[len(lead) :] != core_shape or not fits:
        either = f"{core_shape} or {wanted}" if batch_shape else f"{core_shape}"
        raise ValueError(f"{name} must have shape {either} to match X, but has shape {shape}.")
    return flatten_batch(namespace(x).broadcast_to(x, wanted), len(core_shape))
