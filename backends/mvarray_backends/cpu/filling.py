"""The kernels write straight into the array."""

import numpy as np

from mvarray_backends.cpu.buffers import lane_count
from mvarray_backends.cpu.distances import fill_by_coordinates, fill_from_squares, matrix_kernels
from mvarray_backends.portable.distances import PRODUCT_KINDS


def write_distances(
    X: np.ndarray,
    Y: np.ndarray | None,
    out: np.ndarray,
    kind: str,
    power: float,
    weights: np.ndarray | None,
) -> np.ndarray:
    others, by_products = X if Y is None else Y, kind in PRODUCT_KINDS and weights is None
    is_plain = out.flags.carray and out.dtype == X.dtype == others.dtype
    # A thin matrix has ways of its own, and costs little to copy.
    is_thin = Y is not None and min(out.shape[1:]) < lane_count(np.dtype(np.float32))
    if is_thin or not is_plain:
        return NotImplemented
    if (kernels := matrix_kernels(X, others.shape[1], kind, by_products)) is None:
        return NotImplemented
    target, layout = out, kernels.MIRRORED if Y is None else kernels.WHOLE
    if out.ndim == 2:
        target, layout = out[:, None, :], kernels.CONDENSED
    if by_products:
        fill_from_squares(kernels, X, others, kind, target, layout)
    else:
        fill_by_coordinates(kernels, X, others, weights, kind, power, target, layout)
    return out
