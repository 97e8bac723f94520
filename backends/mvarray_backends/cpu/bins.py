"""Binned sums by NumPy's ``bincount``, which adds in float64."""

import numpy as np


def binned_sums(values: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    return np.array([np.bincount(bins, row, n_bins) for row in values], values.dtype)
