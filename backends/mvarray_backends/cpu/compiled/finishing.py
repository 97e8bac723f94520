"""The last step on a tile ``out[top:bottom, left:right]`` of a symmetric distance matrix."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.simd import element
from mvarray_backends.cpu.compiled.transposition import block_side, transpose_block

_MIRRORED_AT_ONCE = 128


@kernel
def mirror(out: np.ndarray, top: int, bottom: int, left: int, right: int) -> None:
    """Copy the entries above the diagonal to their places below it, and zero the diagonal."""
    stride, side = out.shape[1], block_side(out)
    for start in range(top, bottom, _MIRRORED_AT_ONCE):
        stop = min(start + _MIRRORED_AT_ONCE, bottom)
        for first in range(left, right, side):
            i = start
            while i + side <= min(stop, first) and first + side <= right:
                transpose_block(out, i * stride + first, stride, out, first * stride + i, stride)
                i += side
            if i < stop:
                for j in range(first, min(first + side, right)):
                    row = i
                    while row < min(stop, j):
                        out[np.uintp(j), np.uintp(row)] = element(out, row * stride + j)
                        row += 1
    for i in range(max(top, left), min(bottom, right)):
        out[i, i] = 0
