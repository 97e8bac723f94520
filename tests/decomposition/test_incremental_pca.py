import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import decomposition
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

import mvarray
from mvarray import IncrementalPCA
from mvarray.decomposition._pca import incremental_estimator
from tests.decomposition.helpers import WINE, factor_data

TALL = factor_data(700, 12, 3) + 1e3
# Under this setting, the matrix of over 128 columns does not fit.
LITTLE_MEMORY = {"working_memory": 1}
WIDE = factor_data(120, 300, 3, noise=2)
LOW_RANK = factor_data(120, 300, 8, noise=0) + np.linspace(0, 30, 120)[:, None]


def in_batches(model, X, size, array=np.asarray):
    for start in range(0, X.shape[0], size):
        model.partial_fit(array(X[start : start + size]))
    return model


def assert_is_pca_of(X, model, tolerance, host=np.asarray):
    X, k = X.astype(np.float64), model.n_components_
    _, sizes, axes = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    variances = sizes**2 / (len(X) - 1)
    assert model.n_samples_seen_ == len(X)
    assert_allclose(host(model.singular_values_), sizes[:k], tolerance)
    assert_allclose(host(model.explained_variance_), variances[:k], tolerance)
    shares = variances[:k] / variances.sum()
    assert_allclose(host(model.explained_variance_ratio_), shares, tolerance)
    assert_allclose(np.abs(host(model.components_) @ axes[:k].T), np.eye(k), atol=tolerance)
    assert_allclose(host(model.mean_), X.mean(axis=0), tolerance, tolerance * X.std())
    assert_allclose(host(model.var_), X.var(axis=0), tolerance)
    assert_allclose(model.noise_variance_, variances[k:].sum() / (X.shape[1] - k), 10 * tolerance)


def variance_kept(X, model):
    return (X @ model.components_.T).var(axis=0).sum()


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize(("n_rows", "size"), [exhaustive(10, 4), (400, 150), exhaustive(600, 300)])
def test_batches_give_the_pca_of_all_rows(backend, n_rows, size):
    X = TALL[:n_rows].astype(np.float32)
    model = in_batches(IncrementalPCA(3), X, size, backend.array)
    assert_is_pca_of(X, model, 1e-4, backend.host)
    assert backend.host(model.transform(backend.array(X))).dtype == np.float32


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [1, 1e-15])
def test_wide_rows_of_low_rank_lose_nothing(backend, unit):
    X = ((LOW_RANK + 100) * unit).astype(backend.float)
    with mvarray.config(**LITTLE_MEMORY):
        model = in_batches(IncrementalPCA(4), X, 25, backend.array)
        assert_is_pca_of(X, model, backend.tolerance(1e-9, 1e-3), backend.host)
    assert model._seen.moments.is_diagonal


def test_wide_rows_may_drift_far_from_the_origin(backend):
    X = (LOW_RANK[:66, :130] + 1e3).astype(np.float32)
    with mvarray.config(**LITTLE_MEMORY):
        model = in_batches(IncrementalPCA(2), X, 33, backend.array)
        assert_is_pca_of(X, model, 1e-3, backend.host)
    assert model._seen.moments.is_diagonal


@pytest.mark.parametrize("size", [exhaustive(6), 40])
def test_wide_rows_keep_more_variance_than_in_scikit_learn(size):
    peer = decomposition.IncrementalPCA(6, batch_size=size).fit(WIDE)
    with mvarray.config(**LITTLE_MEMORY):
        fitted = IncrementalPCA(6, batch_size=size).fit(WIDE)
        for model in (fitted, in_batches(IncrementalPCA(6), WIDE, size)):
            assert_allclose(model.components_ @ model.components_.T, np.eye(6), atol=1e-13)
            assert variance_kept(WIDE, model) > variance_kept(WIDE, peer)
            assert (model.explained_variance_ > peer.explained_variance_).all()


def test_a_huge_column_does_not_drown_the_others_of_wide_rows():
    X = LOW_RANK.copy()
    X[:, 0] *= 1e8
    with mvarray.config(**LITTLE_MEMORY):
        model = in_batches(IncrementalPCA(4), X, 40)
    expected = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[:4]
    assert_allclose(model.singular_values_, expected, rtol=1e-6)


def peak_bytes(X, size, array=np.asarray):
    in_batches(IncrementalPCA(5), X[:40], 40, array)  # loads any kernels
    tracemalloc.start()
    try:
        assert in_batches(IncrementalPCA(5), X, size, array).components_.shape == (5, X.shape[1])
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.exhaustive
def test_wide_rows_take_memory_by_the_batch():
    assert peak_bytes(np.random.default_rng(0).random((240, 5000)), 40) < 5 * (5 + 40) * 5000 * 8


def test_a_wide_sparse_batch_is_never_dense_as_a_whole():
    X = sparse.random_array((320, 2000), density=0.01, format="csr", rng=0)
    with mvarray.config(**LITTLE_MEMORY):
        assert peak_bytes(X, 320, sparse.csr_array) < 320 * 2000 * 8


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda X: iter([X[:9], X[9:]])])
@pytest.mark.parametrize(
    "X", [TALL, exhaustive(LOW_RANK[:, :100]), LOW_RANK], ids=["tall", "short", "wide"]
)
def test_partial_fit_continues_a_fit(X, form):
    k = 3 if X is TALL else 9
    with mvarray.config(**LITTLE_MEMORY):
        model = IncrementalPCA(k).fit(WINE[:, :9]).fit(form(X[:70]))
        assert (model.n_samples_seen_, model.batch_size_) == (70, 5 * X.shape[1])
        assert "components_" in vars(model)
        model.partial_fit(form(X[70:]))
        expected = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[:k]
        assert_allclose(model.singular_values_, expected, rtol=1e-9)


@pytest.mark.parametrize("X", [TALL, LOW_RANK], ids=["tall", "wide"])
def test_weights_repeat_rows_and_gaps_drop_them(X):
    weights = np.random.default_rng(0).integers(0, 3, len(X))
    weights[:10], holed = 1, X.copy()
    holed[weights == 0, 2] = np.nan
    with mvarray.config(**LITTLE_MEMORY):
        model = IncrementalPCA(3).partial_fit(X[:10])
        for part in np.array_split(np.arange(10, len(X)), 7):
            model.partial_fit(X[part], sample_weight=weights[part])
        assert_is_pca_of(np.repeat(X, weights, axis=0), model, 1e-9)
        model = in_batches(IncrementalPCA(3, missing="drop"), holed, 30)
        model.partial_fit(holed[weights == 0])
        assert_is_pca_of(X[weights > 0], model, 1e-9)


@pytest.mark.exhaustive
def test_a_batch_may_be_a_dask_array():
    da = pytest.importorskip("dask.array")
    model = in_batches(IncrementalPCA(3), TALL, 350, lambda X: da.from_array(X, (200, 12)))
    assert_is_pca_of(TALL, model, 1e-9)


def test_the_batch_may_be_filled_again_and_change_its_type():
    model, buffer = IncrementalPCA(2), np.empty((10, 12), np.float32)
    X = TALL[:50].astype(np.float32)
    for part in np.split(X[:40], 4):
        buffer[:] = part
        model.partial_fit(buffer)
    assert_is_pca_of(X, model.partial_fit(X[40:].astype(np.float64)), 1e-9)


def test_only_reading_solves(monkeypatch):
    calls, solve = [], incremental_estimator.solve
    monkeypatch.setattr(
        incremental_estimator, "solve", lambda *given: calls.append(1) or solve(*given)
    )
    model = in_batches(IncrementalPCA(2), TALL, 100)
    check_is_fitted(model)
    assert (model.n_components_, model.n_samples_seen_, len(calls)) == (2, 700, 0)
    before = dict(vars(model))
    model.inverse_transform(model.transform(TALL))
    assert vars(model) == before
    assert len(calls) == 1
    model.components_ = -model.components_
    assert_allclose(model.transform(TALL), -mvarray.pca(TALL, 2).transform(TALL), atol=1e-9)
    assert model.partial_fit(TALL).components_.max(axis=1).min() > 0


@pytest.mark.parametrize("X", [TALL, WIDE], ids=["tall", "wide"])
def test_reading_pickling_and_saving_change_no_later_result(X, tmp_path):
    with mvarray.config(**LITTLE_MEMORY):
        expected = in_batches(IncrementalPCA(3), X, 10).components_
        model = in_batches(IncrementalPCA(3), X[:-30], 10)
        copies = [pickle.loads(pickle.dumps(model))]
        mvarray.save(model, tmp_path / "model")
        copies.append(mvarray.load(tmp_path / "model"))
        for copy in (*copies, model):
            assert_array_equal(copy.transform(X), model.transform(X))
            assert_array_equal(in_batches(copy, X[-30:], 10).components_, expected)


def test_the_default_count_is_that_of_the_first_batch():
    assert in_batches(IncrementalPCA(), WINE, 5).components_.shape == (5, 13)
    assert IncrementalPCA(batch_size=7).fit(WINE).n_components_ == 7
    assert IncrementalPCA().fit(iter([WINE[:4], WINE[4:6]])).components_.shape == (6, 13)


def test_one_row_is_kept_until_there_is_a_variance():
    model = IncrementalPCA(1).partial_fit([[0, 0]])
    assert not hasattr(model, "components_")
    with pytest.raises(NotFittedError):
        model.transform([[0, 0]])
    assert_allclose(model.partial_fit([[3, 4]]).components_, [[0.6, 0.8]])


def test_a_refused_batch_leaves_the_model_as_it_was():
    model = IncrementalPCA(2).partial_fit(WINE[:100])
    for batch, message in [(WINE[:0], "0 sample"), (WINE[:, :5], "13"), (WINE * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(batch)
    with pytest.raises(ValueError, match="changed from 2 to 3"):
        model.set_params(n_components=3).partial_fit(WINE)
    assert_is_pca_of(WINE, model.set_params(n_components=2).partial_fit(WINE[100:]), 1e-9)


@pytest.mark.parametrize("form", [np.asarray, lambda X: iter([X])])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_batch_whose_variances_overflow_is_refused_at_once(form, missing):
    X = WINE.astype(np.float32)
    model = IncrementalPCA(2, missing=missing).partial_fit(X[:100])
    with pytest.raises(ValueError, match="overflow float32"):
        model.partial_fit(form(X * 1e20))
    assert_is_pca_of(X, model.partial_fit(form(X[100:])), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 14}, "at most 13"),
        ({"n_components": 6}, "at least 6 rows"),
        ({"n_components": 0}, "at least 1"),
        ({"batch_size": 0}, "batch_size"),
        ({"missing": "pairwise"}, "missing"),
    ],
)
def test_bad_options_are_named(options, message):
    for method in ("fit", "partial_fit"):
        with pytest.raises(ValueError, match=message):
            getattr(IncrementalPCA(**options), method)(WINE[:5])
