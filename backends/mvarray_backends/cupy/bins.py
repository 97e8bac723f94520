"""Binned sums by ``cupy.add.at``. Its additions come one by one, which only float64 survives."""

import cupy


def binned_sums(values: cupy.ndarray, bins: cupy.ndarray, n_bins: int) -> cupy.ndarray:
    if values.dtype != cupy.float64:
        return NotImplemented
    sums = cupy.zeros((n_bins, len(values)), dtype=values.dtype)
    cupy.add.at(sums, bins, values.T)
    return sums.T
