"""Rows at length one, less a point amid them, with float64 for one row at a time."""

import math

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    filled,
    fma,
    lanes,
    load,
    min_of,
    minimum,
    sum_of,
)


@step
def _scale_near_one(line: np.ndarray) -> None:
    zero = least = filled(line, 0)
    for at in range(0, len(line), lanes(line)):
        least = minimum(least, zero - absolute(load(line, at)))
    factor = math.ldexp(1.0, min(max(-math.frexp(min_of(least))[1], -1020), 1020))
    for j in range(len(line)):
        line[j] *= factor


@step
def _center(line: np.ndarray, n_columns: int) -> None:
    first, total = line[0], filled(line, 0)
    for j in range(n_columns):
        line[j] -= first  # leaves a constant row exactly zero
    for at in range(0, len(line), lanes(line)):
        total += load(line, at)
    mean = sum_of(total) / n_columns
    for j in range(n_columns):
        line[j] -= mean


@kernel
def fill_offsets(
    X: np.ndarray,
    origins: np.ndarray,
    centered: bool,
    out: np.ndarray,
    directionless: np.ndarray,
    line: np.ndarray,
) -> None:
    """``line`` is float64 zeros for one row of ``X`` (b, n, p), in a whole number of vectors."""
    n_problems, n_rows, n_columns = X.shape
    for b in range(n_problems):
        for i in range(n_rows):
            for j in range(n_columns):
                line[j] = X[b, i, j]
            if X.itemsize == line.itemsize:  # the square of any float32 fits
                _scale_near_one(line)
            if centered:
                _center(line, n_columns)
            squares = filled(line, 0)
            for at in range(0, len(line), lanes(line)):
                squares = fma(load(line, at), load(line, at), squares)
            length = math.sqrt(sum_of(squares))
            directionless[b, i] = length == 0
            length = length if length else 1.0
            for j in range(n_columns):
                out[b, i, j] = line[j] / length - origins[b, 0, j]
