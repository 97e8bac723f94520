"""The option ``out``: an array of the caller's, which the distances are written into."""

from typing import Any

import array_api_compat

from mvarray._batches import flatten_batch
from mvarray._errors import ValueAndTypeError
from mvarray.data._checks.convert import as_companion, is_array
from mvarray.distance._points import Points
from mvarray_backends.arrays import (
    Array,
    DType,
    may_overlap,
    namespace,
    to_host,
    tracks_gradients,
    widest_float,
)
from mvarray_backends.portable.filling import write_distances
from mvarray_backends.portable.matrix_tiles import empty
from mvarray_backends.portable.triangles import condense


def asks_for_float64(out: Any) -> bool:
    """Whether ``out`` has that type. It must be an array that can be written to."""
    if not is_array(out):
        raise ValueAndTypeError(f"out must be an array, but is a {type(out).__name__}.")
    if not array_api_compat.is_writeable_array(out):
        raise ValueAndTypeError("out is read-only. Pass an array that can be written to, or none.")
    if tracks_gradients(out):
        raise ValueError("out requires gradients, so it cannot be overwritten. Pass out.detach().")
    return bool(out.dtype == namespace(out).float64)


def widened(points: Points) -> Points:
    """The same rows, with distances in float64."""
    return Points(points.raw, points.metric, widest_float(points.raw), points.batch_shape)


def as_target(
    out: Any, batch_shape: tuple[int, ...], core_shape: tuple[int, ...], like: Array, dtype: DType
) -> Array:
    """A view (b, *core_shape) of ``out``, for distances of the type ``dtype`` where ``like`` is."""
    like, shape = empty((0,), like, dtype), (*batch_shape, *core_shape)
    target = as_companion(out, "out", like, "the data")
    if tuple(out.shape) != shape:
        raise ValueError(f"out has the incorrect shape {tuple(out.shape)}. It must be {shape}.")
    if not _is_contiguous(out):
        raise ValueError("out must be C-contiguous. Pass a new array, not a strided view of one.")
    if out.dtype != dtype:
        either = "" if dtype == widest_float(like) else f" or {widest_float(like)}"
        raise ValueError(f"out must be of type {dtype}{either} for these data, but is {out.dtype}.")
    return flatten_batch(target, len(core_shape))


def check_apart(target: Array, *inputs: Array | None) -> None:
    """It takes the checked arrays, since a frame hides the memory that it views."""
    if any(x is not None and may_overlap(target, x) for x in inputs):
        raise ValueError("out shares memory with the data or the weights. Pass a separate array.")


def fill(target: Array, left: Points, right: Points | None) -> None:
    """Put ``left.matrix(right)`` in ``target``, or ``left.condensed()`` if that has two axes."""
    metric, others = left.metric, right or left
    if not left.is_sparse:
        check_apart(target, left.raw, others.raw, metric.weights)
    is_plain = not (left.is_sparse or metric.has_gaps)
    if is_plain and left.needs_no_finish() and others.needs_no_finish():
        X, Y = left.all_mapped.values, right and right.all_mapped.values
        write_distances(X, Y, target, metric.kind, metric.power, metric.term_weights(X))
    elif target.ndim == 2:
        condense(left.upper_band, left.n_rows, left.raw, left.result_dtype, target)
    else:
        left.matrix(right, out=target)


def _is_contiguous(out: Array) -> bool:
    """The standard does not say, but reshaping any other array could copy it."""
    if hasattr(out, "is_contiguous"):
        return out.is_contiguous()
    return (out if hasattr(out, "flags") else to_host(out)).flags.c_contiguous
