"""float16 to float32, several times faster than NumPy's conversion."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel


@kernel
def widen(bits: np.ndarray, out: np.ndarray) -> None:
    """Write the float16 numbers whose uint16 ``bits`` are given into the float32 ``out``."""
    for i in range(len(bits)):
        word = np.uint32(bits[i])
        magnitude = np.uint32(word & 0x7FFF)
        # The exponent's bias grows from 15 to 127; infinity and NaN keep an exponent of all ones.
        rebias = np.uint32(0x70000000 if magnitude >= 0x7C00 else 0x38000000)
        value = np.uint32((magnitude << 13) + rebias).view(np.float32)
        if magnitude < 0x0400:
            value = np.float32(np.int32(magnitude)) * np.float32(2.0**-24)
        out[i] = -value if word & 0x8000 else value
