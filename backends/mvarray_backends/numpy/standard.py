"""NumPy's standard namespace: array-api-compat's, less wrappers that outlast a small operation."""

import operator
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import array_api_compat.numpy
import numpy as np

_compat: Any = array_api_compat.numpy  # its star imports hide its names from type checkers


def __getattr__(name: str) -> Any:
    globals()[name] = value = getattr(_compat, name)
    return value


sum, min, max, any, all = (
    partial(operation.reduce, axis=None)
    for operation in (np.add, np.minimum, np.maximum, np.logical_or, np.logical_and)
)
arange, empty, eye, full = np.arange, np.empty, np.eye, np.full
ones_like, zeros_like = np.ones_like, np.zeros_like
finfo, isdtype = cache(np.finfo), cache(np.isdtype)
matrix_transpose = operator.attrgetter("mT")
linalg = SimpleNamespace(
    **{name: getattr(_compat.linalg, name) for name in _compat.linalg.__all__}
    | {"diagonal": lambda x, /, *, offset=0: x.diagonal(offset, -2, -1)}
)


def astype(x: np.ndarray, dtype: Any, /, *, copy: bool = True) -> np.ndarray:
    return x.astype(dtype, copy=copy)


def reshape(x: np.ndarray, /, shape: tuple[int, ...]) -> np.ndarray:
    return x.reshape(shape)


def broadcast_to(x: np.ndarray, /, shape: tuple[int, ...]) -> np.ndarray:
    if type(x) is not np.ndarray or x.shape != shape:
        return np.broadcast_to(x, shape)
    view = x.view()
    view.setflags(write=False)  # as NumPy's is, so that no update in place reaches the caller
    return view


def take(x: np.ndarray, indices: np.ndarray, /, *, axis: int | None = None) -> np.ndarray:
    return x.take(indices, axis)


def argmin(x: Any, /, *, axis: int | None = None, keepdims: bool = False) -> Any:
    return x.argmin(axis, keepdims=keepdims)


def argmax(x: Any, /, *, axis: int | None = None, keepdims: bool = False) -> Any:
    return x.argmax(axis, keepdims=keepdims)


def clip(x: np.ndarray, /, min: Any = None, max: Any = None) -> np.ndarray:
    if x.dtype.kind != "f" or (min is None and max is None):
        return _compat.clip(x, min, max)
    clipped = x if min is None else np.maximum(x, min)
    clipped = clipped if max is None else np.minimum(clipped, max)
    return clipped.astype(x.dtype, copy=False)
