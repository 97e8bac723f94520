"""Turn what users pass into real-valued arrays, or say why that cannot be done."""

import sys
from numbers import Number
from typing import Any

import array_api_compat
import numpy as np

from mvarray.data._checks.frames import frame_values, is_frame
from mvarray.data._checks.vectors import VectorColumn, holds_vectors, is_arrow_vector
from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import (
    Array,
    from_host,
    join,
    library,
    namespace,
    place,
    to_host,
    widest_float,
)
from mvarray_backends.nested import map_leaves


def as_array(value: Any, name: str = "X") -> Array:
    """``value`` as an array of real numbers in its stored type. Lists and frames become NumPy."""
    if type(value) is np.ndarray and value.dtype.kind == "f" and value.dtype.isnative:
        return value
    if is_sparse(value):
        remedy = ADAPTERS[type(value)].dense_method
        raise TypeError(f"{name} is sparse, but dense data is required. Pass {name}.{remedy}().")
    if library(value) == "dask":
        raise TypeError(
            f"{name} is a Dask collection, but must be in memory here. Pass {name}.compute()."
        )
    if library(value) == "polars" and hasattr(value, "collect"):
        raise TypeError(f"{name} is a lazy frame, but must be in memory. Pass {name}.collect().")
    if is_frame(value):
        return frame_values(value, name)
    if library(value) == "pyarrow" and hasattr(value, "type") and is_arrow_vector(value.type):
        column, chunks = VectorColumn(name), getattr(value, "chunks", [value])
        pieces = list(column.pieces(map(column.from_arrow, filter(len, chunks))))
        return join(pieces or [np.empty((0, 1))], axis=0)
    if not array_api_compat.is_array_api_obj(value) or library(value) == "numpy":
        value = _as_numpy(value, name)
    if namespace(value).isdtype(value.dtype, "complex floating"):
        raise ValueError(
            f"Complex data not supported: pass the real and imaginary parts of {name} as columns."
        )
    return value


def as_companion(value: Any, name: str, like: Array, like_name: str = "X") -> Array:
    """A further argument, which must be where ``like`` is. A list or a scalar is sent there."""
    array = as_array(value, name)
    if isinstance(value, list | tuple | range | int | float):
        return from_host(array, like)
    if place(array) != place(like):
        raise ValueError(
            f"{name} is an array of {place(array)}, but {like_name} is of {place(like)}. "
            "Convert one so that both have the same library and device."
        )
    return array


def move_argument(value: Any, name: str, like: Array) -> Array:
    """``value`` as an array where ``like`` is, wherever it was."""
    array = as_array(value, name)
    return array if place(array) == place(like) else from_host(to_host(array), like)


def move_options(like: Array, **options: Any) -> list[Any]:
    """The options, with those that are arrays moved to where ``like`` is.

    That is scikit-learn's rule for estimators, and the rule of ``device=``.
    """
    return [
        value
        if value is None or callable(value) or isinstance(value, str | list | tuple | Number)
        else move_argument(value, name, like)
        for name, value in options.items()
    ]


def move_arrays(value: Any, target: Array, *, only_from: Array | None = None) -> Any:
    """``value`` with the arrays of numbers inside it where ``target`` is, in their own types."""

    def move(leaf: Any) -> Any:
        if not is_array(leaf) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "O"):
            return leaf
        if only_from is not None and place(leaf) != place(only_from):
            return leaf
        if place(leaf) == place(target):
            return leaf
        host = to_host(leaf)
        if host.dtype.kind != "f":
            return from_host(host, target)
        narrow = host.dtype.itemsize <= 4
        return from_host(
            host, target, namespace(target).float32 if narrow else widest_float(target)
        )

    return map_leaves(move, value)


def is_array(value: Any) -> bool:
    return array_api_compat.is_array_api_obj(value) and not isinstance(value, np.generic)


def is_sparse(value: Any) -> bool:
    return ADAPTERS[type(value)].is_sparse(value) or is_scipy_sparse(value)


def is_scipy_sparse(value: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")
    return scipy_sparse is not None and scipy_sparse.issparse(value)


def lists_masked_arrays(value: Any) -> bool:
    """NumPy would join such a list without its masks."""
    return isinstance(value, list | tuple) and np.ma.MaskedArray in map(type, value)


def _first_masked(value: Any) -> list[int] | None:
    if lists_masked_arrays(value):
        places = enumerate(map(_first_masked, value))
        return next(([i, *where] for i, where in places if where is not None), None)
    return np.argwhere(np.ma.getmaskarray(value))[0].tolist() if np.ma.is_masked(value) else None


def _as_numpy(value: Any, name: str) -> np.ndarray:
    if type(value) is not np.ndarray and (where := _first_masked(value)) is not None:
        raise ValueError(
            f"{name} has a masked entry at {where}. Drop such rows, replace the entries with "
            ".filled(value), or pass missing= if the call takes it."
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: give all its rows one length.") from error
    if array.dtype.kind == "O":
        if holds_vectors(array):
            return VectorColumn(name).from_objects(array)
        if pandas := sys.modules.get("pandas"):  # whose NA is no float
            array = np.where(pandas.isna(array), np.nan, array)
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} must hold only numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(
            f"{name} must hold numbers, but its type is {array.dtype}. "
            "Encode or drop strings, dates and records first."
        )
    if not array.dtype.isnative:
        return array.astype(array.dtype.newbyteorder("="))
    return array
