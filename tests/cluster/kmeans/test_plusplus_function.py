from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare

import mvarray
from tests.support.datasets import blobs
from tests.support.trees import normal


def test_it_gives_rows_with_weight_and_the_same_on_every_backend(backend):
    X, weights = normal(2, 50, 3), np.arange(50) % 2
    found = mvarray.kmeans_plusplus(
        backend.array(X), 6, sample_weight=weights.tolist(), random_state=0
    )
    centers, indices = map(backend.host, found)
    assert_allclose(centers, np.take_along_axis(X, indices[..., None], 1), rtol=1e-7)
    assert weights[indices].all()
    for alone in (X[1], scipy.sparse.csr_array(X[1])):
        expected = mvarray.kmeans_plusplus(alone, 6, sample_weight=weights, random_state=0)
        assert_array_equal(indices[1], expected[1])


@pytest.mark.parametrize("working_memory", [0.01, 256], ids=["sample", "all rows"])
def test_it_is_the_start_of_kmeans_and_indexes_the_callers_rows(working_memory):
    X, truth = blobs(700, 4, 13, spread=100)
    X[::9, 0] = np.nan
    options = {"random_state": 0, "missing": "drop"}
    with mvarray.config(working_memory=working_memory):
        centers, indices = mvarray.kmeans_plusplus(X, 13, **options)
        labels = mvarray.kmeans(X, 13, **options).labels
    assert_array_equal(centers, X[indices])
    assert sorted(truth[indices]) == labels[indices].tolist() == list(range(13))


def test_one_trial_draws_by_squared_distance():
    x, n_draws, rng = np.array([0.0, 1, 3]), 200, np.random.default_rng(0)
    draws = Counter(
        tuple(mvarray.kmeans_plusplus(x[:, None], 2, n_local_trials=1, random_state=rng)[1])
        for _ in range(n_draws)
    )
    squares = np.subtract.outer(x, x) ** 2
    law, pairs = squares / squares.sum(axis=1, keepdims=True) / 3, np.argwhere(squares)
    found = [draws[tuple(pair)] for pair in pairs]
    assert chisquare(found, n_draws * law[tuple(pairs.T)]).pvalue > 1e-3


def test_many_trials_take_the_best_row():
    X = normal(12, 2)
    first, second = mvarray.kmeans_plusplus(X, 2, n_local_trials=2000, random_state=0)[1]
    squares = ((X[:, None] - X) ** 2).sum(axis=2)
    assert second == np.minimum(squares, squares[first]).sum(axis=1).argmin()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_clusters": 7}, "n_samples=6 should be >= n_clusters=7"),
        ({"n_local_trials": 0}, "n_local_trials must be at least 1"),
        ({"x_squared_norms": [1, 2]}, "The length of x_squared_norms"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        mvarray.kmeans_plusplus(normal(6, 2), **{"n_clusters": 2, **options})
