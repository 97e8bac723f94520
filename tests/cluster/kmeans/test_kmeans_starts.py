import itertools
from collections import Counter
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist
from scipy.stats import chisquare
from sklearn.metrics import adjusted_rand_score

import mvarray
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts import seeding
from mvarray.cluster._kmeans.starts.plusplus import RowSampler, greedy_plusplus
from mvarray.data._rows.block import Block
from mvarray.data._sources import as_rows
from tests.support.datasets import blobs


@pytest.mark.parametrize("init", ["k-means++", "random", "random-partition", "spaced"])
def test_a_seed_gives_the_same_fit_on_every_backend(backend, init):
    X, _ = blobs(150, 4, 5, spread=2)
    with mvarray.config(kernels="portable"):
        expected = mvarray.kmeans(X, 12, init=init, n_init=1, random_state=7)
    result = mvarray.kmeans(backend.array(X), 12, init=init, n_init=1, random_state=7)
    assert_array_equal(backend.host(result.labels), expected.labels)


def test_plusplus_finds_every_separate_cluster(backend):
    X, truth = blobs(600, 5, 60, spread=300)
    result = mvarray.kmeans(backend.array(X), 60, random_state=0)
    assert adjusted_rand_score(truth, backend.host(result.labels)) == 1


def greedy_plusplus_law(X, n_clusters, n_trials):
    """The exact probability of each sequence of rows, by enumeration."""
    squares = cdist(X, X, "sqeuclidean")
    law = {(first,): 1 / len(X) for first in range(len(X))}
    for _ in range(n_clusters - 1):
        longer = Counter()
        for chosen, chance in law.items():
            closest = squares[list(chosen)].min(axis=0)
            for trials in itertools.product(np.flatnonzero(closest), repeat=n_trials):
                best = min(trials, key=lambda row: np.minimum(closest, squares[row]).sum())
                longer[(*chosen, best)] += chance * np.prod(closest[list(trials)] / closest.sum())
        law = longer
    return law


def test_pooled_draws_follow_the_law_of_greedy_plusplus():
    X = np.array([[0.0], [1.1], [2.7], [4.6], [7.0]])
    law = greedy_plusplus_law(X, 3, n_trials=3)
    draws = Counter(map(tuple, greedy_plusplus(Block(X[None]), None, 3, list(range(1500)))[0]))
    common = [key for key in law if law[key] * 1500 >= 5]
    observed, expected = [draws[key] for key in common], [law[key] * 1500 for key in common]
    observed, expected = [*observed, 1500 - sum(observed)], [*expected, 1500 - sum(expected)]
    assert chisquare(observed, expected).pvalue > 0.01


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_starts_drawn_together_are_those_drawn_one_by_one(backend, dtype):
    rng = np.random.default_rng(0)
    X, weights = rng.integers(200, size=(2, 40, 3)), rng.integers(3, size=(2, 40))
    rows = as_rows(backend.array(X, dtype), backend.array(weights))
    draw = partial(seeding.plusplus_centers, rows, Geometry.of(rows, "euclidean"), 7)
    together, rng = backend.host(draw(np.random.default_rng(1), 3)), np.random.default_rng(1)
    assert_array_equal(together, np.concatenate([backend.host(draw(rng)) for _ in range(3)]))


@pytest.mark.parametrize("n_values", [5, 10**6])
def test_rows_are_drawn_in_the_stable_order_of_their_first_column(n_values):
    X = np.random.default_rng(0).permutation(600)[:, None] % n_values * 1.0
    drawn = RowSampler(Block(X[None])).draw(None, 1 - (np.arange(600) + 0.5) / 600)
    assert drawn[0].tolist() == sorted(range(600), key=lambda row: X[row, 0])


def test_seeding_from_a_sample_keeps_a_tiny_far_cluster(backend):
    X, truth = blobs(70_000, 2, 3, spread=50)
    X[[5, 6]], truth[[5, 6]] = [[1e5, 0], [1e5, 1]], 3
    with mvarray.config(working_memory=4):
        rows = as_rows(backend.array(X))
        centers = seeding.plusplus_centers(
            rows, Geometry.of(rows, "euclidean"), 4, np.random.default_rng(0)
        )
    assert adjusted_rand_score(truth, cdist(X, backend.host(centers)[0]).argmin(axis=1)) == 1


def test_spaced_rows_keep_their_distance(backend):
    X = np.random.default_rng(0).uniform(size=(700, 2))
    rows = as_rows(backend.array(X))
    geometry, rng = Geometry.of(rows, "euclidean"), np.random.default_rng(0)
    centers = backend.host(seeding.spaced_centers(rows, geometry, 12, rng, 0.22))[0]
    assert pdist(centers).min() >= 0.22
    assert cdist(centers, X).min(axis=1).max() < 1e-6
    with pytest.raises(ValueError, match=r"Only 1 rows.*Lower min_distance"):
        mvarray.kmeans(backend.array(X), 3, init="spaced", min_distance=2)


def test_random_rows_are_distinct_and_have_weight(backend):
    rows = as_rows(backend.array(np.arange(10.0)[:, None]), [0, 1] * 5)
    centers = seeding.random_centers(
        rows, Geometry.of(rows, "euclidean"), 5, np.random.default_rng(0)
    )
    assert sorted(backend.host(centers).ravel()) == [1, 3, 5, 7, 9]


def test_a_callable_start(backend):
    def first_rows(X, n_clusters, random_state):
        assert isinstance(random_state, np.random.RandomState)
        return X[:n_clusters, :]

    X = backend.array([[10], [0], [1], [11]], float)
    result = mvarray.kmeans(X, 2, init=first_rows, n_init=2)
    assert_allclose(backend.host(result.centers), [[10.5], [0.5]])


def test_restarts_of_a_given_start_are_pointless():
    with pytest.warns(RuntimeWarning, match="performing only one init instead of n_init=3"):
        mvarray.kmeans([[0], [1]], 2, init=[[0], [1]], n_init=3)
