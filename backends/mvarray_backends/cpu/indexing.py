"""Gathers and scatters by NumPy's integer indexing."""

import numpy as np


def take_rows(X: np.ndarray, indices: np.ndarray) -> np.ndarray:
    # np.take would first copy the whole of a strided array.
    return X[np.arange(len(X))[:, None], indices]


def scatter_assign(target: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    target[indices] = values
    return target
