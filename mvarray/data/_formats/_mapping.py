"""Map an array that lies as it is inside a file."""

import math
import os

import numpy as np


def map_array(
    path: str, offset: int, shape: tuple[int, ...], dtype: np.dtype, *, fortran: bool = False
) -> np.ndarray:
    found, needed = max(0, os.path.getsize(path) - offset), math.prod(shape) * dtype.itemsize
    if found < needed:
        where = f"after {found:,} of {needed:,} bytes"
        if shape and not fortran:
            where = f"in row {found // (needed // shape[0])} of {shape[0]}"
        raise ValueError(f"the file is truncated or damaged: it ends {where}. Write it again.")
    if 0 in shape:
        return np.empty(shape, dtype)
    return np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
