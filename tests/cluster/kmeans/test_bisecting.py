import inspect

import numpy as np
import pytest
import scipy.sparse
import sklearn.cluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import mvarray
from mvarray import BisectingKMeans
from mvarray.cluster._kmeans.algorithms.bisecting import halves
from mvarray_backends import settings
from mvarray_backends.groups import Groups
from mvarray_backends.portable.bisection import side_statistics
from mvarray_backends.sparse import bisection as sparse_bisection
from tests.support.datasets import blobs
from tests.support.estimators import run_check
from tests.support.trees import normal

exhaustive = pytest.mark.exhaustive
STRATEGIES = ["biggest_inertia", "largest_cluster"]


def ends(X, n_clusters, random_state):
    return X[:: X.shape[0] - 1, :]


def assert_describes(model, X, weights=None, backend=None, rtol=1e-12):
    """The centres are the means of the labels, and the inertia is theirs."""
    host = np.asarray if backend is None else backend.host
    X, labels, centers = X.astype(float), host(model.labels_), host(model.cluster_centers_)
    weights = np.ones(len(X)) if weights is None else weights
    means = [np.average(X[labels == j], 0, weights[labels == j]) for j in range(len(centers))]
    assert_allclose(centers, means, rtol=rtol, atol=rtol * np.abs(means).max(axis=1).min())
    assert_allclose(model.inertia_, weights @ ((X - centers[labels]) ** 2).sum(axis=1), rtol=rtol)


@parametrize_with_checks([BisectingKMeans(3)])
def test_scikit_learn_checks(estimator, check):
    run_check(estimator, check)


def test_takes_scikit_learns_parameters_and_defaults():
    ours, theirs = (inspect.signature(x.BisectingKMeans) for x in (mvarray, sklearn.cluster))
    found = [(name, x.default) for name, x in ours.parameters.items()]
    assert found[:-2] == [(name, x.default) for name, x in theirs.parameters.items()]


def test_from_the_same_starts_it_gives_scikit_learns_results(backend):
    X, new = normal(90, 3), 2 * normal(2, 30, 3)[1]
    options = {"init": ends, "tol": 0}
    theirs = sklearn.cluster.BisectingKMeans(7, **options).fit(X)
    ours, tolerance = BisectingKMeans(7, **options).fit(backend.array(X)), backend.tolerance()
    assert_array_equal(backend.host(ours.labels_), theirs.labels_)
    assert_allclose(backend.host(ours.cluster_centers_), theirs.cluster_centers_, atol=tolerance)
    assert_allclose(ours.inertia_, theirs.inertia_, rtol=tolerance)
    assert_array_equal(backend.host(ours.predict(backend.array(new))), theirs.predict(new))
    distances = backend.host(ours.transform(backend.array(new)))
    assert_allclose(distances, theirs.transform(new), rtol=tolerance)
    assert_allclose(ours.score(backend.array(new)), theirs.score(new), rtol=tolerance)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("max_iter", [1, 300])
@pytest.mark.filterwarnings("ignore:.*converge")
def test_splitting_many_at_once_keeps_the_order_of_single_splits(strategy, max_iter):
    X = np.random.default_rng(0).lognormal(size=(400, 2))
    options = {"init": ends, "tol": 0, "bisecting_strategy": strategy, "max_iter": max_iter}
    ours, theirs = (x.BisectingKMeans(45, **options).fit(X) for x in (mvarray, sklearn.cluster))
    assert_array_equal(ours.labels_, theirs.labels_)
    assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)


@pytest.mark.parametrize("init", ["random", pytest.param("k-means++", marks=exhaustive)])
def test_a_seed_gives_one_result_on_every_backend_and_weights_equal_repeats(backend, init):
    X, weights = normal(40, 3), np.arange(40) % 3
    model = BisectingKMeans(5, init=init, n_init=2, tol=0, random_state=0)
    expected = model.fit(X.repeat(weights, axis=0)[::-1]).predict(X)
    model.fit(backend.array(X), sample_weight=weights)
    assert_array_equal(backend.host(model.labels_), expected)
    assert_describes(model, X, weights, backend, backend.tolerance())


@pytest.mark.parametrize(("shift", "unit"), [(1e4, 1e-18), pytest.param(0, 1e15, marks=exhaustive)])
def test_float32_far_from_the_origin_and_in_any_units(backend, shift, unit):
    X, truth = blobs(60, 20, 3)
    X = ((X + shift) * unit).astype(np.float32)
    model = BisectingKMeans(3, init="k-means++", random_state=0).fit(backend.array(X, np.float32))
    assert adjusted_rand_score(backend.host(model.labels_), truth) == 1
    assert_array_equal(
        *map(backend.host, (model.predict(backend.array(X, np.float32)), model.labels_))
    )
    assert_describes(model, X, None, backend, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=exhaustive)])
def test_kept_sums_and_skipped_rows_equal_a_fresh_pass(dtype):
    """The large group has several pieces, an outlier changes sides, and some rows weigh nothing."""
    rng = np.random.default_rng(0)
    X, members = rng.normal(size=(6000, 91)).astype(dtype), rng.permutation(6000)
    weights = rng.integers(3, size=6000) / 2
    X[members[0], 0], weights[0] = 1e12, 1
    groups, owners = Groups(members, np.array([5500, 499, 1]), weights), np.zeros(6000, int)
    owners[5500:], owners[-1], last = 1, 2, None
    centers = rng.normal(size=(3, 2, 91))
    for step in [0, 1, 1e-2, 0, 1e-3, 1e-2, 1, 1e-3]:
        centers = (centers + step * rng.normal(size=centers.shape)).astype(dtype)
        centers[0, :, 0] = centers[0, ::-1, 0] if step == 1 else centers[0, :, 0]
        with settings.using(always_compile=True):
            sums, totals, inertias, changes = side_statistics(X[None], groups, centers)
        own = centers.astype(float)[owners]
        heights = np.vecdot(X[members] - own.mean(axis=1), own[:, 1] - own[:, 0])
        sides, is_clear = groups.sides.on_host().copy(), np.abs(heights) > 1e-3
        assert_array_equal(sides[is_clear], heights[is_clear] > 0)
        gaps = X[members] - own[np.arange(6000), sides]
        shares = np.eye(6)[2 * owners + sides].T * weights
        assert_allclose(totals.ravel(), shares.sum(axis=1))
        assert_allclose(sums.reshape(6, 91), shares @ gaps, rtol=1e-10, atol=1e-9)
        assert_allclose(inertias.ravel(), shares @ np.vecdot(gaps, gaps), rtol=1e-11)
        if last is not None:
            assert_array_equal(changes > 0, np.bincount(owners, weights * (sides != last)) > 0)
        last = sides


def test_tiles_and_kernels_change_no_label():
    X = normal(300, 5)
    model = BisectingKMeans(12, random_state=0)
    expected = model.fit(X).labels_
    for options in ({"kernels": "portable", "working_memory": 0.03}, {"working_memory": 0.001}):
        with mvarray.config(**options):
            assert_array_equal(model.fit(X).labels_, expected)
            assert_array_equal(model.predict(X), expected)


def test_the_clusters_are_a_cut_of_the_whole_tree():
    X = normal(60, 2)
    Z = mvarray.bisecting_kmeans(X, tol=0, random_state=1)
    for k in (1, 2, 9, 60):
        labels = BisectingKMeans(k, init="k-means++", tol=0, random_state=1).fit_predict(X)
        assert adjusted_rand_score(labels, mvarray.cut_tree(Z, k)) == 1


def test_restarts_keep_each_splits_best():
    """A third of the starts part these rows the wrong way."""
    X = np.array([[0, 0], [0, 1], [2, 0], [2, 1]], float)
    inertias = [
        {BisectingKMeans(2, n_init=n, random_state=seed).fit(X).inertia_ for seed in range(12)}
        for n in (1, 12)
    ]
    assert inertias == [{1, 4}, {1}]


@pytest.mark.parametrize("has_kernels", [False, True])
def test_sparse_rows_give_the_clusters_of_dense_ones(monkeypatch, has_kernels):
    """One column lies far from zero, and some rows repeat."""
    X = scipy.sparse.random_array((40, 12), density=0.4, rng=0).toarray()[np.arange(60) % 40]
    X[:, 3] += 1e6
    S, weights = scipy.sparse.csr_array(X), np.arange(60) % 3
    model = BisectingKMeans(6, init="k-means++", tol=0, random_state=0)
    expected = model.fit(X, sample_weight=weights).labels_
    nearest = mvarray.representatives(X, model)
    monkeypatch.setattr(sparse_bisection, "_LEAST_PIECE_ENTRIES", 1)
    monkeypatch.setattr(halves, "_LEAST_NARROWED", 1)
    if not has_kernels:
        monkeypatch.setattr(sparse_bisection, "kernels_for", lambda *_: None)
    with settings.using(always_compile=has_kernels):
        assert_array_equal(model.fit(S, sample_weight=weights).labels_, expected)
        assert_array_equal(model.predict(S), expected)
        assert_array_equal(mvarray.representatives(S, model), nearest)
    assert_describes(model, X, weights)


def test_a_start_that_leaves_a_side_empty_is_refilled(backend):
    X, truth = blobs(40, 2, 4, spread=50)
    model = BisectingKMeans(4, init=lambda X, k, random_state: [[1e3, 0], [2e3, 0]])
    assert adjusted_rand_score(backend.host(model.fit(backend.array(X)).labels_), truth) == 1


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_equal_rows_stay_together(strategy):
    X = np.array([[0.1, 0.7], [0.3, 0.2], [0.9, 0.1]]).repeat([50, 2, 3], axis=0)
    with pytest.warns(ConvergenceWarning, match=r"distinct clusters \(3\)"):
        model = BisectingKMeans(5, bisecting_strategy=strategy, random_state=0).fit(X)
    assert model.cluster_centers_.shape == (5, 2)
    assert_allclose(model.cluster_centers_[model.labels_], X, rtol=1e-15)
    assert_array_equal(model.predict(X), model.labels_)


def test_dropped_rows_summaries_and_representatives_follow_the_tree():
    X = normal(200, 2)
    X[7, 1] = np.nan
    model = BisectingKMeans(9, missing="drop", random_state=0).fit(X)
    labels, kept = model.labels_, np.delete(X, 7, axis=0)
    assert_array_equal(
        labels, np.insert(BisectingKMeans(9, random_state=0).fit_predict(kept), 7, -1)
    )
    assert_array_equal(model.predict(X), labels)
    assert (model.transform(kept).argmin(axis=1) != model.predict(kept)).any()
    for summary in (model.summary(), model.summary(X)):
        assert_array_equal(summary.sizes, np.bincount(labels[labels >= 0]))
    for label, rows in enumerate(mvarray.representatives(X, model, n=200)):
        assert_array_equal(np.sort(rows[rows >= 0]), np.flatnonzero(labels == label))


def test_max_iter_warns_and_a_bar_counts_the_splits(capsys):
    with pytest.warns(ConvergenceWarning, match="did not converge in max_iter=1 .* of 3 splits"):
        model = BisectingKMeans(4, max_iter=1, verbose=1, random_state=0).fit(normal(300, 4))
    assert (model.n_iter_, model.converged_) == (1, False)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_clusters": 7}, "n_samples=6 should be >= n_clusters=7"),
        ({"init": np.zeros((2, 2))}, "init must be one of"),
        ({"init": lambda X, k, random_state: X[:3]}, "does not match the number of clusters"),
        ({"n_init": 0}, "n_init must be at least 1"),
        ({"algorithm": "hartigan"}, "algorithm must be one of"),
        ({"bisecting_strategy": "widest"}, "bisecting_strategy must be one of"),
        ({"missing": "pairwise"}, "missing"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        BisectingKMeans(**{"n_clusters": 2, **options}).fit(normal(6, 2))
