"""What ``pdist`` and ``cdist`` give for data with no rows or no columns, which SciPy accepts."""

import math
from typing import Any

import numpy as np

from mvarray.data._checks.convert import as_array, as_companion, is_scipy_sparse
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._sources import gathered
from mvarray.distance._callables import holds_objects
from mvarray.distance._metrics import MetricChoice
from mvarray.distance._output import as_target, asks_for_float64
from mvarray_backends.arrays import Array, compute_dtype, full, namespace, widest_float
from mvarray_backends.portable.matrix_tiles import empty, put

# Between rows of no columns a sum is 0, but a share of the columns is not defined.
_SHARES = ("hamming", "rogerstanimoto", "russellrao")
_WITHOUT_COLUMNS = {"cosine": 1.0, "correlation": 1.0} | dict.fromkeys(_SHARES, math.nan)


def is_empty(X: Any) -> bool:
    """Whether ``X`` has the axes of a matrix, but no values."""
    if isinstance(X, list | tuple):
        return bool(X) and all(isinstance(row, list | tuple) and not row for row in X)
    shape = getattr(X, "shape", ())
    return len(shape) >= 2 and any(isinstance(size, int) and size == 0 for size in shape)


def is_one_row(X: Any) -> bool:
    """Such data have no pairs, and no variances either."""
    if isinstance(X, list | tuple):
        return len(X) == 1 and np.ndim(X[0]) == 1
    return tuple(getattr(X, "shape", ()))[-2:-1] == (1,)


def empty_distances(X: Any, Y: Any, choice: MetricChoice, out: Any) -> Array:
    """The matrix from ``X`` to ``Y``, or without ``Y`` the condensed vector."""
    names = ("X", "X") if Y is None else ("XA", "XB")
    left = as_array(_numbers(X, names[0], choice), names[0])
    right = left if Y is None else as_companion(_numbers(Y, "XB", choice), "XB", left, "XA")
    for name, rows in zip(names, (left, right), strict=True):
        if rows.ndim < 2:
            raise ValueError(f"{name} must be a 2-dimensional array, but has shape {rows.shape}.")
    if left.shape[-1] != right.shape[-1]:
        raise ValueError(
            f"XA and XB must have the same number of columns, but have {left.shape[-1]} and "
            f"{right.shape[-1]}."
        )
    batch_shape, n = np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-2]
    shape = (n * (n - 1) // 2,) if Y is None else (n, right.shape[-2])
    dtype = namespace(left).result_type(compute_dtype(left), compute_dtype(right))
    value = _WITHOUT_COLUMNS.get(choice.name, 0.0)
    if choice.function and math.prod((*batch_shape, *shape)):
        value = float(choice.function(*[empty((0,), left, left.dtype)] * 2))
    if out is None:
        return full((*batch_shape, *shape), value, left, dtype)
    dtype = widest_float(left) if asks_for_float64(out) else dtype
    put(as_target(out, batch_shape, shape, left, dtype), ..., value)
    return out


def _numbers(X: Any, name: str, choice: MetricChoice) -> Any:
    """``X`` in memory, or zeros of its shape if it is no dense matrix of numbers."""
    if is_scipy_sparse(X):
        return np.broadcast_to(np.zeros((), X.dtype), X.shape)
    if choice.function and holds_objects(X):
        return np.broadcast_to(0.0, np.shape(X))
    return gathered(X, name, ALLOWED)[0]
