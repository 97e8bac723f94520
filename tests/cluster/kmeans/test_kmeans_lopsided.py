"""Duplicated rows, tiny clusters and absurd counts."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import mvarray
from tests.support.datasets import iris


def duplicated():
    rng = np.random.default_rng(0)
    return rng.normal(size=(300, 8))[rng.zipf(1.5, 4000) % 300]


def lopsided(largest=5000):
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(6), [largest] + [30] * 5)
    return 20 * rng.normal(size=(6, 8))[truth] + rng.normal(size=(len(truth), 8)), truth


@pytest.mark.parametrize(
    "options",
    [
        {"train_size": 300},
        {"train_size": 300, "compute_labels": False},
        {"init": "random", "n_init": 1},
        {"init": "random", "n_init": 1, "algorithm": "macqueen"},
        {"init": "random", "n_init": 1, "algorithm": "hartigan"},
        {"algorithm": "two-level"},
        {"algorithm": "two-level", "compute_labels": False},
    ],
    ids=str,
)
def test_duplicated_rows_fill_every_cluster(options):
    X = duplicated()
    assert len(np.unique(mvarray.kmeans(X, 200, random_state=0, **options).predict(X))) == 200


def test_a_sample_of_too_few_distinct_rows_in_a_batch(backend):
    X = np.repeat(np.arange(12.0) ** 2, [150] + [5] * 11)[:, None]
    fit = mvarray.kmeans(backend.array([X, -X[::-1]]), 12, train_size=12, random_state=0)
    assert [len(set(labels)) for labels in backend.host(fit.labels)] == [12, 12]


@pytest.mark.parametrize("options", [{}, {"compute_labels": False}, {"reassignment_ratio": 0}])
def test_no_two_mini_batch_centres_coincide(options):
    model = mvarray.MiniBatchKMeans(200, init_size=300, random_state=0, **options).fit(duplicated())
    assert len(np.unique(model.cluster_centers_, axis=0)) == 200


@pytest.mark.parametrize(("largest", "batch_size"), [(5000, 1024), (5000, 64), (20_000, 1024)])
def test_mini_batches_keep_small_clusters(largest, batch_size):
    X, truth = lopsided(largest)
    for seed in range(3):
        model = mvarray.MiniBatchKMeans(6, batch_size=batch_size, random_state=seed).fit(X)
        assert adjusted_rand_score(truth, model.labels_) == 1


def test_partial_fit_keeps_small_clusters():
    X, truth = lopsided()
    model = mvarray.MiniBatchKMeans(6, random_state=0)
    for rows in np.array_split(np.random.default_rng(0).permutation(X), 5):
        model.partial_fit(rows)
    assert adjusted_rand_score(truth, model.predict(X)) == 1


def test_mini_batches_of_all_rows_stop_at_the_means(backend):
    X = iris()[0]
    model = mvarray.MiniBatchKMeans(3, random_state=0).fit(backend.array(X))
    means = [X[backend.host(model.labels_) == j].mean(axis=0) for j in range(3)]
    assert model.converged_
    assert model.n_iter_ < 20
    assert_allclose(backend.host(model.cluster_centers_), means, rtol=1e-5)


@pytest.mark.parametrize("batch_size", [2, 1024])
def test_no_centre_is_reassigned_at_a_ratio_of_zero(batch_size):
    options = {"reassignment_ratio": 0, "batch_size": batch_size, "random_state": 0}
    model = mvarray.MiniBatchKMeans(2, init=[[0], [99]], **options).fit(np.arange(20.0)[:, None])
    assert model.cluster_centers_[1, 0] == 99


def test_mini_batches_stop_at_an_inertia_of_zero():
    X = np.tile([[0.0], [8.0]], (1500, 1))
    assert mvarray.MiniBatchKMeans(2, init=[[1], [7]], random_state=0).fit(X).n_iter_ < 10
    with pytest.warns(ConvergenceWarning, match="too few distinct"):
        mvarray.MiniBatchKMeans(3, random_state=0).fit(X)


@pytest.mark.parametrize(
    "call",
    [
        lambda X: mvarray.kmeans(X, 2, n_init=10**12),
        lambda X: mvarray.MiniBatchKMeans(2, n_init=10**12).fit(X),
        lambda X: mvarray.choose_k(X, n_init=10**12),
        lambda X: mvarray.choose_k(X, 10**10),
        lambda X: mvarray.choose_k(X, range(2, 10**10)),
        lambda X: mvarray.choose_k(X, itertools.repeat(2)),
        lambda X: mvarray.choose_k(X, method="gap", n_references=10**12),
        lambda X: mvarray.representatives(X, mvarray.kmeans(X, 2), 10**14),
    ],
)
def test_absurd_counts_are_refused(call):
    with pytest.raises(ValueError, match=r"100,000|bytes"):
        call(iris()[0])
