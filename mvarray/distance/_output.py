"""The option ``out``: an array of the caller's, which the distances are written into."""

from dataclasses import replace
from typing import Any

import array_api_compat
import numpy as np

from mvarray._batches import flatten_batch
from mvarray._errors import ValueAndTypeError
from mvarray.data._checks.convert import as_companion, is_array
from mvarray.distance._points import Points
from mvarray_backends.arrays import Array, DType, namespace, to_host, tracks_gradients, widest_float
from mvarray_backends.portable.matrix_tiles import empty, fill_by_tiles, put, working_bytes
from mvarray_backends.portable.triangles import row_start, upper_triangle
from mvarray_backends.tiles import spans


def asks_for_float64(out: Any, *data: object) -> bool:
    """Whether ``out`` has that type. It must be an array that ``data`` do not lie in."""
    if not is_array(out):
        raise ValueAndTypeError(f"out must be an array, but is a {type(out).__name__}.")
    if not array_api_compat.is_writeable_array(out):
        raise ValueAndTypeError("out is read-only. Pass an array that can be written to, or none.")
    if tracks_gradients(out):
        raise ValueError("out requires gradients, so it cannot be overwritten. Pass out.detach().")
    if any(_overlap(out, x) for x in data):
        raise ValueError("out shares memory with the data. Pass a separate array.")
    return bool(out.dtype == namespace(out).float64)


def widened(points: Points, *, keep_type: bool = False) -> Points:
    """The same rows, measured in float64. With ``keep_type``, results are rounded from that."""
    if points.result_dtype == (widest := widest_float(points.raw)):
        return points
    metric = replace(points.metric, widens=True) if keep_type else points.metric
    dtype = points.result_dtype if keep_type else widest
    return Points(points.raw, metric, dtype, points.batch_shape)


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


def fill_matrix(target: Array, left: Points, right: Points | None) -> None:
    """Put ``left.matrix(right)`` in ``target``."""
    others = right or left

    def tile(rows: slice, columns: slice) -> Array:
        return left.metric.to_data_units(left.tile(rows, others, columns), left.result_dtype)

    counts = left.n_rows, others.n_rows
    fill_by_tiles(target, tile, counts, left.tile_shape(others), symmetric=right is None)
    if right is None:
        left.with_own_distances(target)


def fill_condensed(target: Array, points: Points) -> None:
    """Put ``points.condensed()`` in ``target``."""
    n = points.n_rows
    for span in spans(n - 1, working_bytes(target) // (72 * n * points.n_problems)):
        pairs = slice(row_start(span.start, n), row_start(span.stop, n))
        put(target, (..., pairs), upper_triangle(points.upper_band(span)))


def _overlap(out: Array, x: object) -> bool:
    on_host = isinstance(out, np.ndarray) and isinstance(x, np.ndarray)
    return np.may_share_memory(out, x) if on_host else out is x


def _is_contiguous(out: Array) -> bool:
    """The standard does not say, but reshaping any other array could copy it."""
    if hasattr(out, "is_contiguous"):
        return out.is_contiguous()
    return (out if hasattr(out, "flags") else to_host(out)).flags.c_contiguous
