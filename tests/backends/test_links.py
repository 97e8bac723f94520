"""The kernels of merges along a graph make the merges of the definition, ties and hubs too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvarray.cluster._hierarchy.graph import Graph
from mvarray_backends import settings
from mvarray_backends.portable import links
from mvarray_backends.portable.forests import number_merges


def hubs(n, n_hubs, n_more, rng):
    """Each row is linked to two of a few hubs, which form a path, and some to each other."""
    centers = rng.permutation(n)[:n_hubs]
    first = np.concatenate([np.tile(np.arange(n), 2), centers[1:], rng.integers(n, size=n_more)])
    second = np.concatenate(
        [rng.choice(centers, 2 * n), centers[:-1], rng.integers(n, size=n_more)]
    )
    return Graph.of_pairs(n, first, second)[1:]


def by_both(merge, *arguments):
    for kernels in ("tuned", "portable"):
        with settings.using(kernels=kernels, always_compile=True):
            copies = [x.copy() if isinstance(x, np.ndarray) else x for x in arguments]
            yield number_merges(*merge(*copies))


@pytest.mark.parametrize("method", links.BY_LENGTHS)
def test_tied_lengths(method):
    rng = np.random.default_rng(0)
    lower, higher = hubs(300, 20, 600, rng)
    lengths, sizes = np.sort(rng.integers(9, size=len(lower))) / 7, rng.integers(1, 4, 300) / 1
    order = rng.permutation(len(lower))
    job = sizes, lower[order], higher[order], lengths, method
    assert_array_equal(*by_both(links.merge_by_lengths, *job))


@pytest.mark.parametrize(
    ("method", "p", "n_hubs", "n_more"),
    [("ward", 1, 1, 0), ("ward", 2, 4, 100), ("centroid", 5, 2, 700), ("median", 2, 3, 0)],
)
def test_hubs_that_drift(method, p, n_hubs, n_more):
    rng = np.random.default_rng(p)
    X, sizes = rng.normal(size=(700, p)), np.exp(rng.normal(size=700))
    ours, defined = by_both(
        links.merge_by_centers, X, sizes, *hubs(700, n_hubs, n_more, rng), method
    )
    assert_array_equal(ours[:, :2], defined[:, :2])
    assert_allclose(ours[:, 2], defined[:, 2], rtol=1e-13)


def test_tied_centers():
    rng = np.random.default_rng(0)
    X = rng.integers(30, size=(600, 1)) / 1  # one column has no order of summing
    job = X, np.ones(600), *hubs(600, 3, 200, rng), "ward"
    assert_array_equal(*by_both(links.merge_by_centers, *job))
