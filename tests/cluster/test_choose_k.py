import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics as sklearn
from sklearn.exceptions import ConvergenceWarning

import mvarray
from tests.support.datasets import blobs

METHODS = ["silhouette", "calinski_harabasz", "elbow", "gap"]
QUICK = {"n_init": 1, "n_references": 3, "random_state": 0}


@pytest.mark.costly
@pytest.mark.parametrize("method", METHODS)
def test_finds_the_blobs_on_every_backend(backend, method):
    X, truth = blobs(60, 4, 3)
    X = (X + 1e4).astype(np.float32)
    chosen = mvarray.choose_k(backend.array(X), 5, method=method, **QUICK)
    table = {name: backend.host(column) for name, column in chosen.table.items()}
    assert chosen.n_clusters == table["n_clusters"][chosen.best_index] == 3
    assert table["n_clusters"].tolist() == list(range(1 + (method in METHODS[:2]), 6))
    assert table["inertia"][chosen.best_index] == backend.host(chosen.best.inertia)
    assert table["score"].dtype == np.float32
    assert sklearn.adjusted_rand_score(backend.host(chosen.best.labels), truth) == 1
    if method in METHODS[:2]:
        expected = getattr(sklearn, f"{method}_score")(X.astype(float) - 1e4, truth)
        assert_allclose(table["score"][chosen.best_index], expected, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [2, 6])
def test_the_default_sweep_in_any_unit(method, count):
    X = (blobs(120, 5, count)[0] * 1e-30).astype(np.float32)
    assert mvarray.choose_k(X, method=method, **QUICK).n_clusters == count


def test_the_gap_of_uniform_data_is_near_zero_and_chooses_one():
    X = np.random.default_rng(0).random((400, 2)) * [10, 1]
    chosen = mvarray.choose_k(X, 4, method="gap", random_state=0)
    assert chosen.n_clusters == 1
    assert np.abs(chosen.table["score"]).max() < 0.15
    assert (chosen.table["standard_error"] > 0).all()


def test_the_gap_at_one_cluster_compares_variances():
    x = np.random.default_rng(0).normal(size=(2000, 1))
    chosen = mvarray.choose_k(x, [1], method="gap", random_state=0)
    assert_allclose(chosen.table["score"], np.log(np.ptp(x) ** 2 / 12 / x.var()), atol=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_under_cosine_length_carries_no_weight(method):
    X = blobs(90, 6, 3)[0] * np.random.default_rng(0).lognormal(sigma=2, size=(90, 1))
    assert mvarray.choose_k(X, 6, method=method, metric="cosine", **QUICK).n_clusters == 3


@pytest.mark.parametrize("method", METHODS)
def test_fewer_distinct_rows_than_the_largest_count(method):
    X = np.repeat([[0.0, 0], [5, 0], [0, 9]], 20, axis=0)
    with pytest.warns(ConvergenceWarning, match="distinct"):
        chosen = mvarray.choose_k(X, 5, method=method, **QUICK)
    assert chosen.n_clusters == 3
    assert not np.isnan(chosen.table["score"]).any()


def test_given_counts_a_sample_and_a_progress_bar(capsys):
    X = blobs(200, 4, 4)[0]
    chosen = mvarray.choose_k(X, np.array([8, 2, 4]), sample_size=50, verbose=True, **QUICK)
    assert chosen.table["n_clusters"].tolist() == [2, 4, 8]
    assert chosen.n_clusters == 4
    assert "choose_k" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.eye(9), {"n_clusters": [1, 2]}, "n_clusters for silhouette must be at least 2"),
        (np.eye(9), {"n_clusters": 9}, "below the 9 rows"),
        (np.eye(9), {"n_clusters": 2, "method": "elbow"}, "at least 3 count"),
        (np.eye(9), {"method": "bic"}, "method must be one of"),
        (np.ones((9, 2)), {}, "All rows of X are equal"),
        (np.ones((2, 9, 2)), {}, "Expected a 2D array"),
    ],
)
def test_errors(X, options, message):
    with pytest.raises(ValueError, match=message):
        mvarray.choose_k(X, **options)


def test_a_sample_that_misses_a_cluster():
    X = np.r_[np.random.default_rng(0).normal(size=(1000, 2)), [[999, 999]]]
    assert mvarray.choose_k(X, 4, sample_size=100, random_state=0).n_clusters == 2


def in_mixed_units_with_gaps():
    X, truth = blobs(90, 6, 3, spread=0)
    X += 12 * (truth[:, None] == np.arange(6) % 3)  # alike in all columns, so clusters stay round
    X[np.random.default_rng(0).random(X.shape) < 0.05] = np.nan
    X[7] = np.nan
    return X * [1e4, 1, 1, 1e-3, 1, 1], truth


@pytest.mark.parametrize("method", METHODS)
def test_dropped_and_standardized_rows_are_scored_as_they_are_fitted(method):
    X = in_mixed_units_with_gaps()[0]
    complete = X[~np.isnan(X).any(axis=1)]
    found = mvarray.choose_k(X, 4, method=method, missing="drop", standardize=True, **QUICK)
    expected = mvarray.choose_k(complete / complete.std(axis=0), 4, method=method, **QUICK)
    assert_allclose(found.table["score"], expected.table["score"], atol=1e-9)
    assert (found.best.labels == -1).sum() == len(X) - len(complete)


@pytest.mark.costly
@pytest.mark.parametrize("method", METHODS)
def test_pairwise_gaps(backend, method):
    X, truth = in_mixed_units_with_gaps()
    options = {"method": method, "missing": "pairwise", "standardize": True, **QUICK}
    chosen = mvarray.choose_k(backend.array(X), 4, **options)
    labels = backend.host(chosen.best.labels)
    assert sklearn.adjusted_rand_score(labels[labels >= 0], np.delete(truth, 7)) == 1
    if method == "calinski_harabasz":  # in standard units, each observed value adds 1 to the total
        within, total = backend.host(chosen.best.inertia), np.isfinite(X).sum()
        expected = (total - within) / 2 / (within / 86)
        assert_allclose(backend.host(chosen.table["score"])[1], expected, rtol=1e-4)
