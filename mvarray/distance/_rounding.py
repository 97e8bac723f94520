"""How far rounding can have moved distances that were computed elsewhere."""

import numpy as np

from mvarray_backends.arrays import Array, epsilon, to_host
from mvarray_backends.tiles import read_rows

_EPS32, _EPS64 = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))
_STEPS = 32  # a long product may be off by so many roundings
_MOST_FROM_FLOAT32 = 0.01  # so that −1 beside ten million is not taken for rounding
_SAMPLE_SIDE = 32


def tolerance(distances: Array, largest: np.ndarray, *, roots: bool) -> np.ndarray:
    """The error (b,) to forgive in ``distances`` (b, n, m) of the ``largest`` magnitudes.

    Their type says little, as they may have been widened since. With ``roots`` it allows for square
    roots of rounding errors, which are much larger than those, but never negative.
    """
    sample = _sample(distances)
    found = np.maximum(
        _STEPS * epsilon(distances) * largest,
        np.minimum(_STEPS * _EPS32 * largest, _MOST_FROM_FLOAT32),
    )
    # One less a similarity is off by roundings of 1, however small all the distances are. It shows
    # in their lack of finer digits.
    is_coarse = (np.fmod(sample, _EPS32 / 8) == 0).all(axis=1) & (largest >= _EPS32 / 8)
    floors = np.where(is_coarse, _EPS32, np.where(largest >= _EPS64 / 4, _EPS64, 0.0))
    found = np.maximum(found, _STEPS * floors)
    if not roots:
        return found
    return np.where(_was_float32(sample), np.maximum(found, root_error(_EPS32, largest)), found)


def root_error(eps: float, largest: np.ndarray) -> np.ndarray:
    """Matrices from other libraries are off by about the square root of the rounding."""
    return 4 * eps**0.5 * largest


def _sample(distances: Array) -> np.ndarray:
    _, height, width = distances.shape
    rows_apart = -(-height // _SAMPLE_SIDE)
    columns_apart = -(-width * min(height, _SAMPLE_SIDE) // _SAMPLE_SIDE**2)
    some = read_rows(distances[:, ::rows_apart, ::columns_apart], slice(None))
    return to_host(some).astype(np.float64).reshape(distances.shape[0], -1)


def _was_float32(sample: np.ndarray) -> np.ndarray:
    """Whether (b,) the numbers have float32's digits: no more, and not just those of counts."""
    digits = np.frexp(sample)[0] * 2**24
    return (digits % 1 == 0).all(axis=1) & (digits % 16 != 0).any(axis=1)
