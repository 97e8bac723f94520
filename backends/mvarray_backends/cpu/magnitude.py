"""The largest magnitude, in one pass over memory. It is exact, whichever code finds it."""

import sys
from types import ModuleType

import numpy as np

from mvarray_backends import settings
from mvarray_backends.arrays import compute_dtype
from mvarray_backends.cpu import kernel_files, loader
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.tiles import spans

_LEAST_COMPILED_SIZE = 2**15
_CACHED_BYTES = 2**19  # so much is still in the cache when it is read again
_TASK_BYTES = 2**22  # less does not repay waking a thread


def largest_magnitude(X: np.ndarray) -> np.ndarray:
    if not X.size:
        return NotImplemented
    dtype, kernels = compute_dtype(X), _kernels_for(X)
    if kernels is None and 2 * X.nbytes <= _CACHED_BYTES and X.dtype == dtype:
        return np.maximum.reduce(np.abs(X), axis=(1, 2))
    if abs(X.strides[1]) < abs(X.strides[2]):
        X = X.mT

    def measure(part: np.ndarray) -> np.ndarray:
        if kernels is None or not part.flags.c_contiguous:
            ends = [_ends(piece) for piece in _cut(part, _CACHED_BYTES)]
            sizes = np.abs(np.concatenate(ends, axis=1).astype(dtype))
            return np.maximum.reduce(sizes.reshape(2, len(part), -1), axis=(0, 2))
        bits = read_only(part).reshape(len(part), -1).view(f"u{X.itemsize}")
        tops = np.empty(len(part), bits.dtype)
        kernels.largest_bits(bits, tops)
        return tops.view(X.dtype).astype(dtype)

    if X.nbytes < 2 * _TASK_BYTES:
        return measure(X)
    found = np.concatenate(run_tasks(measure, _cut(X, _TASK_BYTES)))
    return np.maximum.reduce(found.reshape(len(X), -1), axis=1)


def _kernels_for(X: np.ndarray) -> ModuleType | None:
    """The kernel saves too little to load Numba for, so it only serves beside others."""
    is_large = X.size >= _LEAST_COMPILED_SIZE or settings.current().always_compile
    is_plain = X.dtype.char in "efd" and X.dtype.isnative
    if is_large and is_plain and f"{kernel_files.PACKAGE}.jit" in sys.modules:
        return loader.load("magnitude") if loader.numba_loads() else None
    return None


def _cut(X: np.ndarray, n_bytes: int) -> list[np.ndarray]:
    """Into parts of that size or up to twice it: whole problems, or as many parts of each."""
    n_problems, n_rows, _ = X.shape
    if (count := X[0].nbytes // n_bytes) <= 1:
        count = max(1, X.nbytes // n_bytes)
        return [X[span] for span in spans(n_problems, -(-n_problems // count))]
    row_spans = list(spans(n_rows, -(-n_rows // count)))
    return [X[b : b + 1, span] for b in range(n_problems) for span in row_spans]


def _ends(X: np.ndarray) -> list[np.ndarray]:
    """Two values for each problem, one of which has the largest magnitude."""
    if X.dtype != np.float16:
        return [np.minimum.reduce(X, axis=(1, 2)), np.maximum.reduce(X, axis=(1, 2))]
    # NumPy compares float16 slowly. Without the sign, the bits sort alike, NaN last.
    # The signed maximum finds the largest positive value, the unsigned one the negative.
    return [X.view(kind).max(axis=(1, 2)).view(np.float16) for kind in (np.int16, np.uint16)]
