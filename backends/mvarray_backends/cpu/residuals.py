"""The lengths of residuals, which are never formed."""

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled, load


def residual_squares(
    X: np.ndarray, labels: np.ndarray, anchors: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    # The means come from segment sums, so one wait serves both.
    if X.dtype != np.float64 or compiled("segments", X.dtype, X.size, least_work=0) is None:
        return NotImplemented
    out, means = np.empty(X.shape[:2]), (read_only(anchors), read_only(offsets))
    load("residuals").fill_squares(read_only(X[0]), read_only(labels, np.intp), *means, out[0])
    return out
