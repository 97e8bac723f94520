"""What the scan and the k-d tree share, which both rank points for a panel of rows at once."""

from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from mvarray_backends.cpu import kdtree
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.portable.distances import PRODUCT_KINDS

RULES = {
    **dict.fromkeys(PRODUCT_KINDS, kdtree.SUM_OF_SQUARES),
    "manhattan": kdtree.SUM,
    "chebyshev": kdtree.LARGEST,
}
MOST_POINTS = 2**24  # float32 holds the numbers of so many
MOST_KEPT = 512  # beyond this, partitioning a row of distances can be faster than inserting


class Finish(NamedTuple):
    """How a total becomes a distance, and the range of its floats."""

    is_rooted: bool
    is_cosine: bool
    least: np.floating
    largest: np.floating


@cache
def finish_of(kind: str, dtype: np.dtype) -> Finish:
    limits = np.finfo(dtype)
    return Finish(kind == "euclidean", kind == "cosine", limits.tiny, limits.max)


def vector_arrays(lengths: list[int], dtype: np.dtype) -> list[np.ndarray]:
    """Scratch arrays (length, lanes), cut from one, as aligning takes longer than allocating."""
    whole = aligned_empty((sum(lengths), lane_count(dtype)), dtype)
    return [whole[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]
