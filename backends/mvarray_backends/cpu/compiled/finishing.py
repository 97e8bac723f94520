"""The last steps on a tile ``out[top:bottom, left:right]`` of a distance matrix."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.simd import element

_MIRRORED_AT_ONCE = 64


@kernel
def from_squares(
    out: np.ndarray, top: int, bottom: int, left: int, right: int, cosine: bool
) -> None:
    """Turn squared distances into Euclidean ones, or into cosine ones."""
    half, two = out.dtype.type(0.5), out.dtype.type(2)
    for i in range(top, bottom):
        line = out[i, left:right]
        if cosine:
            for j in range(len(line)):
                line[j] = min(half * line[j], two)
        else:
            for j in range(len(line)):
                line[j] = np.sqrt(line[j])


@kernel
def mirror(out: np.ndarray, top: int, bottom: int, left: int, right: int) -> None:
    """Copy the entries above the diagonal to their places below it, and zero the diagonal."""
    stride = out.shape[1]
    for start in range(top, bottom, _MIRRORED_AT_ONCE):
        for j in range(left, right):
            line = out[j, start : min(start + _MIRRORED_AT_ONCE, bottom, j)]
            for i in range(len(line)):
                line[i] = element(out, (start + i) * stride + j)
    for i in range(max(top, left), min(bottom, right)):
        out[i, i] = 0
