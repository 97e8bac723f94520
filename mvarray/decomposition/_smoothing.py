"""Two ways to mend an indefinite matrix: for methods that invert it, and for its components."""

import numpy as np

from mvarray.linalg._matrices import outer
from mvarray_backends.arrays import Array, namespace
from mvarray_backends.portable.eigh import symmetric_eigh

_SMOOTHED_FLOOR = 1e-5  # of the largest eigenvalue: enough for full rank in float32


def raised_to_full_rank(R: Array) -> Array:
    """Correlations (b, p, p) with their low eigenvalues at a floor, and unit variances again."""
    xp, (values, vectors) = namespace(R), symmetric_eigh(R)
    R = (vectors * xp.maximum(values, _SMOOTHED_FLOOR * values[:, -1:])[:, None, :]) @ vectors.mT
    variances = xp.linalg.diagonal(R)
    return (R + R.mT) / 2 / outer(xp.sqrt(xp.where(variances > 0, variances, 1.0)))


def lowered_to_same_trace(values: np.ndarray) -> np.ndarray:
    """From falling eigenvalues (b, p), those of the nearest semi-definite matrix of that trace.

    It has the same eigenvectors, and eigenvalues that are all lower by one amount or else 0.
    Restoring each variance instead would take a share from the leading eigenvalues.
    """
    tails = np.cumsum(values[:, :0:-1], axis=1)[:, ::-1]
    cuts = np.max(-tails / np.arange(1, values.shape[1]), axis=1, initial=0, keepdims=True)
    return np.maximum(values - cuts, 0)
