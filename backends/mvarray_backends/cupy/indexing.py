"""Gathers and scatters by CuPy's integer indexing."""

import cupy


def take_rows(X: cupy.ndarray, indices: cupy.ndarray) -> cupy.ndarray:
    return X[cupy.arange(len(X))[:, None], indices]


def scatter_assign(
    target: cupy.ndarray, indices: cupy.ndarray, values: cupy.ndarray
) -> cupy.ndarray:
    target[indices] = values
    return target
