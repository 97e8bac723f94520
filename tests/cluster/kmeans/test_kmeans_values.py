"""k-means against the textbook, R and scikit-learn."""

import json
from pathlib import Path

import numpy as np
import pytest
import sklearn.cluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

import mvarray
from tests.support.datasets import blobs, standardized_wine

ALGORITHMS = ["lloyd", "macqueen", "hartigan"]
R_INERTIA = json.loads((Path(__file__).parent / "r_kmeans.json").read_text())["inertia"]


def partition_inertia(X, labels, weights, metric):
    total = 0.0
    for label in np.unique(labels):
        rows, shares = X[labels == label], weights[labels == label]
        center = np.average(rows, axis=0, weights=shares)
        center = center / np.linalg.norm(center) if metric == "cosine" else center
        total += shares @ ((rows - center) ** 2).sum(axis=1)
    return total


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_worked_example(backend, algorithm):
    X = backend.array([[5, 3], [-1, 1], [1, -2], [-3, -2]], float)
    result = mvarray.kmeans(X, 2, init_labels=[0, 0, 1, 1], algorithm=algorithm)
    assert_array_equal(backend.host(result.labels), [0, 1, 1, 1])
    assert_allclose(backend.host(result.centers), [[5, 3], [-1, -1]], rtol=1e-6)
    assert_allclose(backend.host(result.inertia), 14, rtol=1e-6)
    assert backend.host(result.converged)


def test_worked_example_distances(backend):
    X = backend.array([[5, 3], [-1, 1], [1, -2], [-3, -2]], float)
    model = mvarray.KMeans(2, init=[[2, 2], [-1, -2]]).fit(X)
    squares = backend.host(model.transform(X)).T ** 2
    assert_allclose(squares, [[0, 40, 41, 89], [52, 4, 5, 5]], rtol=1e-6)
    assert model.score(X) == pytest.approx(-14)


@pytest.mark.parametrize("algorithm", R_INERTIA)
def test_matches_r(backend, algorithm):
    X = backend.array(standardized_wine()[0])
    result = mvarray.kmeans(X, 8, init=X[:8, :], algorithm=algorithm)
    assert_allclose(
        backend.host(result.inertia), R_INERTIA[algorithm], backend.tolerance(1e-10, 1e-6)
    )


@pytest.mark.costly
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_no_single_move_helps_after_hartigan(backend, metric):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(40, 3)), rng.uniform(0.5, 2, 40)
    result = mvarray.kmeans(
        backend.array(X),
        5,
        algorithm="hartigan",
        metric=metric,
        sample_weight=backend.array(weights),
        random_state=0,
    )
    X = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    labels = backend.host(result.labels)
    inertia = partition_inertia(X, labels, weights, metric)
    assert_allclose(backend.host(result.inertia), inertia, rtol=1e-5)
    for row, target in np.ndindex(40, 5):
        moved = np.where(np.arange(40) == row, target, labels)
        assert partition_inertia(X, moved, weights, metric) >= inertia * (1 - 1e-9)


@pytest.mark.parametrize("tol", [0, 1e-2])
def test_matches_scikit_learn_from_the_same_start(backend, tol):
    X, _ = blobs(500, 20, 12, spread=0.7)
    expected = sklearn.cluster.KMeans(40, init=X[:40], tol=tol).fit(X)
    result = mvarray.kmeans(backend.array(X), 40, init=backend.array(X[:40]), tol=tol)
    assert_array_equal(backend.host(result.labels), expected.labels_)
    assert_allclose(
        backend.host(result.centers), expected.cluster_centers_, atol=backend.tolerance()
    )
    assert backend.host(result.n_iter) == expected.n_iter_


@pytest.mark.costly
@given(
    seed=st.integers(0, 999),
    n_rows=st.integers(12, 40),
    n_columns=st.integers(2, 5),
    n_clusters=st.integers(1, 6),
    algorithm=st.sampled_from(ALGORITHMS),
    init=st.sampled_from(["k-means++", "random", "random-partition", "spaced"]),
    metric=st.sampled_from(["euclidean", "cosine"]),
)
def test_the_result_agrees_with_itself(
    backend, seed, n_rows, n_columns, n_clusters, algorithm, init, metric
):
    options = {"algorithm": algorithm, "init": init, "metric": metric}
    X = np.random.default_rng(seed).normal(size=(n_rows, n_columns))
    result = mvarray.kmeans(backend.array(X), n_clusters, n_init=2, random_state=seed, **options)
    X = X / np.linalg.norm(X, axis=1, keepdims=True) if options["metric"] == "cosine" else X
    squares = cdist(X, backend.host(result.centers), "sqeuclidean")
    history = backend.host(result.history)
    assert_array_equal(backend.host(result.labels), squares.argmin(axis=1))
    assert len(set(squares.argmin(axis=1))) == n_clusters
    assert_allclose(backend.host(result.inertia), squares.min(axis=1).sum(), rtol=1e-5)
    assert history.shape == (backend.host(result.n_iter),)
    assert history[-1] == backend.host(result.inertia)
    assert (np.diff(history) <= backend.tolerance(1e-12, 1e-6) * history[0]).all()


@pytest.mark.costly
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_problem_gets_the_result_that_it_gets_alone(backend, algorithm):
    X = np.stack([blobs(40, 3, 4, spread=2, seed=seed)[0] for seed in range(4)]).reshape(
        2, 2, 40, 3
    )
    weights = np.random.default_rng(0).uniform(0, 2, (2, 2, 40))
    options = {"algorithm": algorithm, "n_init": 2, "random_state": 1}
    batch = mvarray.kmeans(backend.array(X), 7, sample_weight=backend.array(weights), **options)
    for at in np.ndindex(2, 2):
        own = backend.array(weights[at])
        alone = mvarray.kmeans(backend.array(X[at]), 7, sample_weight=own, **options)
        assert_array_equal(backend.host(batch.labels)[at], backend.host(alone.labels))
        assert backend.host(batch.n_iter)[at] == backend.host(alone.n_iter)
        assert_allclose(backend.host(batch.centers)[at], backend.host(alone.centers), atol=1e-5)
        assert_allclose(backend.host(batch.inertia)[at], backend.host(alone.inertia), rtol=1e-6)


@pytest.mark.costly
def test_restarts_keep_the_best_run(backend):
    X = backend.array(blobs(60, 2, 6)[0])
    rng = np.random.default_rng(3)
    runs = [mvarray.kmeans(X, 6, init="random", n_init=1, random_state=rng) for _ in range(5)]
    inertias = [float(run.inertia) for run in runs]
    best = mvarray.kmeans(X, 6, init="random", n_init=5, random_state=np.random.default_rng(3))
    assert max(inertias) > 1.1 * min(inertias)
    assert float(best.inertia) == pytest.approx(min(inertias))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_unconverged_fit_says_so(backend, algorithm):
    X = np.random.default_rng(0).normal(size=(200, 2))
    with pytest.warns(ConvergenceWarning, match="max_iter=1") as caught:
        result = mvarray.kmeans(
            backend.array(X), 9, max_iter=1, algorithm=algorithm, random_state=0
        )
    assert caught[0].filename == __file__
    assert not backend.host(result.converged)
    nearest = cdist(X, backend.host(result.centers)).argmin(axis=1)
    assert_array_equal(backend.host(result.labels), nearest)


def test_a_progress_bar_appears_on_request(capsys):
    X, _ = blobs(30, 2, 3)
    mvarray.kmeans(X, 3)
    assert capsys.readouterr().err == ""
    mvarray.kmeans(X, 3, verbose=True)
    printed = capsys.readouterr()
    assert "k-means: 100%" in printed.err
    assert printed.out == ""


def test_an_integer_verbose_prints_each_iteration_of_each_run(capsys):
    X = 1e100 * np.array([[0.0], [1], [10], [13]])
    mvarray.kmeans(X, 2, init=lambda X, k, random_state: X[:2], n_init=2, tol=0, verbose=1)
    lines = capsys.readouterr().out.splitlines()
    assert lines[:5] == lines[5:]
    assert lines[0] == "Initialization complete"
    inertias = [float(line.split()[-1][:-1]) for line in lines[1:4]]
    assert_allclose(inertias, [30e200, 5e200, 5e200])
    assert lines[4] == "Converged at iteration 2: strict convergence."
