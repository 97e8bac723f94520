"""The largest magnitude, from the floats' bits: without the sign they sort alike, and NaN last."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel


@kernel
def largest_bits(bits: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` (b,) from the unsigned integers ``bits`` (b, m)."""
    unsigned, quarter = bits.dtype.type, bits.shape[1] // 4
    all_but_sign = unsigned(np.iinfo(bits.dtype).max >> unsigned(1))
    for b in range(bits.shape[0]):
        top = unsigned(0)
        for i in range(quarter):
            for part in range(4):  # memory serves several streams faster than one
                top = max(top, unsigned(bits[b, np.uintp(part * quarter + i)] & all_but_sign))
        for i in range(4 * quarter, bits.shape[1]):
            top = max(top, unsigned(bits[b, i] & all_but_sign))
        out[b] = top
