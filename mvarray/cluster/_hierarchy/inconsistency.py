"""How far each merge stands above those just below it.

SciPy takes the variances from sums of squared heights, which lose all digits where heights agree to
eight, as some do in any large tree of single linkage. So they come from differences here.
"""

import numbers
from typing import Any

import numpy as np

from mvarray._errors import ValueAndTypeError
from mvarray._types import ArrayLike
from mvarray.cluster._hierarchy.tree import Tree, as_trees
from mvarray_backends.arrays import Array, widest_float

_TIED_WITHIN = 1e-12  # heights this close are equal but for rounding
_TOP_EXPONENT = 400  # of the heights while they are squared


def inconsistent(Z: ArrayLike, d: int = 2) -> Array:
    """Compare the height of each merge with those of the merges just below it.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.
    d : int, default 2
        How many levels of merges count, of which the merge itself is the first. 0 acts as 1.

    Returns
    -------
    array (..., n − 1, 4)
        For each merge: the mean of those heights, their standard deviation (with n − 1), their
        number, and by how many deviations the merge is above the mean. Where the heights agree to
        12 digits, the deviation and that coefficient are 0. In float64 where the device has it.

    References
    ----------
    Jain, A. K. and Dubes, R. C. (1988). Algorithms for Clustering Data. Prentice Hall.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [1.0], [5.0], [7.0]])
    >>> mvarray.inconsistent(Z)[-1].round(3).tolist()
    [2.333, 1.528, 3.0, 1.091]
    """
    forest, depth = as_trees(Z), check_depth("d", d)
    tables = [height_statistics(tree, depth) for tree in forest.trees]
    return forest.stack(tables, widest_float(forest.like))


def check_depth(name: str, value: Any) -> int:
    if not (isinstance(value, numbers.Real) and float(value) >= 0 and float(value).is_integer()):
        raise ValueAndTypeError(f"{name} must be a nonnegative integer, but got {value!r}.")
    return int(float(value))


def height_statistics(tree: Tree, depth: int) -> np.ndarray:
    """The table (n − 1, 4) of ``inconsistent``. Each round pools a merge with its two parts."""
    n = tree.n_leaves
    shift = _TOP_EXPONENT - int(np.frexp(tree.heights.max(initial=0))[1])
    heights = np.ldexp(tree.heights, shift)
    # Entry 0 stands for every leaf, and counts for nothing. Means are taken from the own height.
    parts = np.maximum(tree.children.T - (n - 1), 0, order="C")
    drops = np.append(0, heights)[parts] - heights
    counts, means, squares = np.zeros((3, n))
    counts[1:] = 1
    for _ in range(depth - 1):
        part_counts, part_means = counts[parts], means[parts] + drops
        pooled = 1 + part_counts.sum(axis=0)
        if np.array_equal(pooled, counts[1:]):
            break
        mean = (part_counts * part_means).sum(axis=0) / pooled
        spread = squares[parts] + part_counts * (part_means - mean) ** 2
        counts[1:], means[1:], squares[1:] = pooled, mean, mean**2 + spread.sum(axis=0)
    counts, means = counts[1:], means[1:]
    deviations = np.sqrt(squares[1:] / np.maximum(counts - 1, 1))
    varies = deviations > _TIED_WITHIN * heights
    coefficients = np.divide(0 - means, deviations, out=np.zeros(n - 1), where=varies)
    sizes = np.ldexp([heights + means, deviations * varies], -shift)
    return np.stack([*sizes, counts, coefficients], axis=1)
