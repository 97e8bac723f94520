"""What the tests of hierarchical clustering share."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import mvarray

METHODS = ["single", "complete", "average", "weighted", "ward", "centroid", "median"]
FIVE = [9, 3, 6, 11, 7, 5, 10, 9, 2, 9]
NO_MATRIX = 0.008  # MiB of working memory in which the matrix of 40 rows does not fit


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def chain(n):
    """The tree in which row i joins all earlier rows at height i."""
    rows = np.arange(1.0, n)
    return np.c_[np.r_[0, n : 2 * n - 2], rows, rows, rows + 1]


def tree(backend, X, *arguments, **options):
    return backend.host(mvarray.linkage(backend.array(X), *arguments, **options))


def assert_same_tree(Z, expected, backend):
    expected = np.asarray(expected)
    assert_array_equal(Z[:, [0, 1, 3]], expected[:, [0, 1, 3]])
    assert_allclose(Z[:, 2], expected[:, 2], rtol=backend.tolerance(1e-10, 1e-4))
