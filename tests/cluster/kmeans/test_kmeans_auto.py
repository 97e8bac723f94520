"""``algorithm="auto"``, with its approximate method made to serve small data too."""

import array_api_strict
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import mvarray
from mvarray.cluster._kmeans.algorithms.approximate import shortlists, stages
from tests.support.datasets import blobs

K = 64
X, TRUTH = blobs(3000, 8, K, spread=30)


@pytest.fixture
def approximate(monkeypatch):
    """Treat small data as large: random starts, and samples that leave rows out."""
    for name in ("_MOST_EXACT_WORK", "_LEAST_PLANNED_CENTERS", "_MOST_PLUSPLUS_CENTERS"):
        monkeypatch.setattr(stages, name, 0)
    monkeypatch.setattr(stages, "_TRIAL_ROWS", 200)


def fit(rows, k=K, **options):
    return mvarray.kmeans(rows, k, algorithm="auto", **{"random_state": 0, **options})


def assert_describes_every_row(centers, labels, inertia, rows, weights=1, rtol=1e-9):
    squares = cdist(rows, centers, "sqeuclidean")
    assert_array_equal(labels, squares.argmin(axis=1))
    assert_allclose(inertia, (weights * squares.min(axis=1)).sum(), rtol=rtol)


def test_small_data_and_batches_get_lloyds_algorithm(monkeypatch):
    assert fit(X, effort="low") == mvarray.kmeans(X, K, random_state=0)
    monkeypatch.setattr(stages, "_MOST_EXACT_WORK", 0)
    batch = X.reshape(2, -1, 8)
    assert fit(batch, 5) == mvarray.kmeans(batch, 5, random_state=0)


@pytest.mark.parametrize(("shift", "apart"), [(1e4, 0), (0, 1e5)], ids=["far", "tight"])
def test_float32_clusters_are_all_found_from_random_rows(approximate, backend, shift, apart):
    rows = (X + shift + apart * (TRUTH[:, None] % 2)).astype(np.float32)
    result = fit(backend.array(rows), effort="high")
    centers, labels, inertia = map(backend.host, (result.centers, result.labels, result.inertia))
    assert adjusted_rand_score(TRUTH, labels) == 1
    assert_describes_every_row(centers, labels, inertia, rows, rtol=1e-5)
    assert backend.host(result.history)[-1] == inertia


def test_more_effort_comes_nearer_to_a_converged_fit(approximate):
    digits = load_digits().data
    low, medium, high = (
        float(fit(digits, 20, effort=e).inertia) for e in ("low", "medium", "high")
    )
    assert low > medium > high
    assert high < KMeans(20, init="random", n_init=1, random_state=0).fit(digits).inertia_


def test_the_search_looks_along_fewer_directions_where_that_loses_nothing(approximate, monkeypatch):
    flat, truth = blobs(4000, 20, 256, spread=30)
    rows = flat @ np.linalg.qr(np.random.default_rng(0).normal(size=(128, 20)))[0].T
    chosen = []

    def watched(*args):
        chosen.append(shortlists.cheapest_search(*args))
        return chosen[-1]

    monkeypatch.setattr(stages, "cheapest_search", watched)
    assert adjusted_rand_score(truth, fit(rows, 256, effort="high").labels) == 1
    assert {search.basis.shape for search in chosen} == {(128, 32)}


def test_weights_and_the_cosine_metric(approximate, backend):
    rng = np.random.default_rng(0)
    weights, lengths = rng.integers(3, size=len(X)), 10.0 ** rng.integers(-3, 4, (len(X), 1))
    options = {"metric": "cosine", "sample_weight": weights.tolist(), "effort": "high"}
    result = fit(backend.array(X * lengths), **options)
    centers, labels, inertia = map(backend.host, (result.centers, result.labels, result.inertia))
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    assert_describes_every_row(centers, labels, inertia, unit, weights, backend.tolerance())
    sums = np.stack([weights[labels == j] @ unit[labels == j] for j in range(K)])
    directions = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    assert_allclose(centers, directions, atol=backend.tolerance())


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (lambda: np.array_split(X, 7), {}),
        (da.from_array(X, (700, 8)), {}),
        (X, {"device": array_api_strict.Device("device1")}),
    ],
    ids=["stream", "dask", "device"],
)
def test_a_source_beyond_the_working_memory_teaches_with_every_row(approximate, source, options):
    with mvarray.config(working_memory=0.1):
        result = fit(source, effort="high", **options)
    labels = np.asarray(result.labels)
    assert adjusted_rand_score(TRUTH, labels) == 1
    assert_allclose(result.centers, [X[labels == j].mean(axis=0) for j in range(K)], atol=1e-9)


@pytest.mark.parametrize("start", ["init", "init_labels"])
def test_a_given_start_is_kept_from_the_samples(approximate, start):
    means = np.stack([X[j == TRUTH].mean(axis=0) for j in range(K)])
    result = fit(X, effort="low", **{start: means + 1 if start == "init" else TRUTH})
    assert_allclose(result.centers, means, atol=1e-9)


def test_repeated_rows_leave_no_centre_unused(approximate):
    rows = X[:90][np.random.default_rng(0).zipf(1.5, 4000) % 90]
    assert len(np.unique(rows, axis=0)) > K
    assert len(np.unique(fit(rows).labels)) == K
    with pytest.warns(ConvergenceWarning, match="too few distinct rows"):
        assert fit(np.repeat(X[:3], 100, axis=0), 5).inertia == 0


@pytest.mark.parametrize("options", [{"algorithm": "auto"}, {"train_size": 500}, {}], ids=str)
def test_without_labels_the_inertia_is_still_that_of_all_rows(approximate, options):
    rows, _ = blobs(20000, 4, 5)
    model = mvarray.KMeans(5, random_state=0, **options).fit(rows)
    labels, inertia = model.labels_, model.inertia_
    assert_array_equal(model.set_params(compute_labels=False).fit_predict(rows), labels)
    assert not hasattr(model, "labels_")
    # Five standard errors of the mean of 8,192 draws from χ² with 4 degrees of freedom.
    assert model.inertia_ == pytest.approx(inertia, rel=5 * np.sqrt(2 / 4 / 8192))


def test_a_few_heavy_rows_each_get_a_centre_and_count_in_the_estimate(approximate):
    rows, weights = blobs(30000, 4, 5)[0], np.ones(30000)
    rows[:5], weights[:5] = 300 * np.eye(5, 4), 1e5
    result = fit(rows, 12, effort="low", sample_weight=weights, compute_labels=False)
    squares = cdist(rows, result.centers, "sqeuclidean").min(axis=1)
    assert squares[:5].max() < 1
    # Five standard errors, of the mean of 8,192 draws from χ² and of the sample's total weight.
    assert result.inertia == pytest.approx(weights @ squares, rel=5 * np.sqrt((2 / 4 + 1) / 8192))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_rows_that_count_for_nothing_do_not_fill_the_samples(approximate, metric):
    rows, weights = np.zeros((60000, 8)), np.zeros(60000)
    rows[::20], weights[::20] = X, 1
    options = {"sample_weight": weights} if metric == "euclidean" else {}
    result, alone = fit(rows, metric=metric, **options), fit(X, metric=metric)
    assert adjusted_rand_score(alone.labels, result.labels[::20]) > 0.95
    assert_allclose(result.history, result.inertia, rtol=0.5)


def test_a_plot_says_that_labels_are_missing():
    with pytest.raises(ValueError, match=r"compute_labels=False\. Pass fit\.predict"):
        mvarray.plot.clusters(X, fit(X, 3, compute_labels=False))


def test_max_iter_cuts_the_stages_short(approximate):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        result = fit(X, max_iter=1)
    assert (result.n_iter, result.converged) == (1, False)
    assert_describes_every_row(result.centers, result.labels, result.inertia, X)


def test_the_bar_counts_rows_so_that_it_can_tell_the_time_left(approximate, capsys):
    fit(X, effort="low", verbose=True)
    assert f"/{16 * K + 32 * K + len(X)} [00:00<" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error"), [({"effort": "max"}, ValueError), ({"compute_labels": 0}, TypeError)]
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        fit(X, **options)
