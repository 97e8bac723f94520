"""Fitting components to rows with gaps."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import decomposition

import mvarray
from tests.decomposition.helpers import factor_data
from tests.support.programs import ROOT

R_VALUES = json.loads(Path(__file__).with_name("r_pca_with_gaps.json").read_text())
TABLES = {
    "airquality": pd.read_csv(ROOT / "examples/data/airquality.csv").iloc[:, :4],
    "bfi": pd.read_csv(ROOT / "examples/data/bfi.csv").iloc[:, 1:26],
}
AIR = TABLES["airquality"].to_numpy()
every_choice = pytest.mark.parametrize("missing", ["drop", "pairwise", "ml"])


def holed(n_rows, n_columns, share=0.1, seed=0):
    X = factor_data(n_rows, n_columns, 2, seed=seed)
    return np.where(np.random.default_rng(seed + 1).random(X.shape) < share, np.nan, X)


@every_choice
@pytest.mark.parametrize("matrix", ["covariance", "correlation"])
@pytest.mark.parametrize("table", TABLES)
def test_variances_match_r(table, matrix, missing):
    model = mvarray.PCA(standardize=matrix == "correlation", missing=missing).fit(TABLES[table])
    assert_allclose(model.explained_variance_, R_VALUES[table][missing][matrix], rtol=1e-7)


@pytest.mark.parametrize("table", TABLES)
def test_the_density_of_the_observed_values_matches_lavaan(table):
    X = TABLES[table].to_numpy()
    # Weights so large leave nothing of the divisor n − 1.
    result = mvarray.pca(X, sample_weight=np.full(len(X), 1e6), missing="ml")
    assert result.score_samples(X).sum() == pytest.approx(R_VALUES[table]["log_likelihood"], 1e-9)


@pytest.mark.costly
@every_choice
def test_a_batch_far_from_the_origin(backend, missing):
    X = backend.array(np.stack([AIR, 2 * AIR[::-1] + [1e4, 1e4, 0, 1e4]]), np.float32)
    result = mvarray.pca(X, 0.75, standardize=True, missing=missing)
    expected = R_VALUES["airquality"][missing]["correlation"]
    assert_allclose(backend.host(result.explained_variance), [expected[:2]] * 2, rtol=1e-5)
    assert_allclose(backend.host(result.noise_variance), np.mean(expected[2:]), rtol=1e-5)
    assert backend.host(result.n_samples).tolist() == [111 if missing == "drop" else 153] * 2
    scores = backend.host(result.transform(X))
    assert_allclose(scores[0], scores[1, ::-1], atol=1e-4)
    assert_array_equal(np.isnan(scores[0, :, 0]), np.isnan(AIR).any(axis=1) & (missing == "drop"))


@every_choice
def test_weights_solvers_and_sources_agree(tmp_path, missing):
    X, weights = holed(40, 4), np.arange(40) % 3
    expected = mvarray.pca(np.repeat(X, weights, axis=0), 2, missing=missing)
    np.save(tmp_path / "rows.npy", X)
    for solver, source in [
        ("full", tmp_path / "rows.npy"),
        ("gram", lambda: iter(np.array_split(X, 3))),
        ("randomized", sparse.csr_array(X)),
        ("auto", da.from_array(X, chunks=(20, -1))),
    ]:
        model = mvarray.PCA(2, svd_solver=solver, missing=missing)
        scores = model.fit_transform(source, sample_weight=weights)
        assert_allclose(model.explained_variance_, expected.explained_variance, rtol=1e-7)
        assert_allclose(scores, expected.transform(X), atol=1e-7)


@every_choice
def test_complete_rows_are_fitted_as_ever(missing):
    X = factor_data(10, 30, 2)
    assert_array_equal(mvarray.pca(X, 3, missing=missing).components, mvarray.pca(X, 3).components)


@every_choice
def test_minkas_count(missing):
    X = holed(200, 6, 0.03)
    S = mvarray.covariance(X, missing=missing)
    n = int(mvarray.pca(X, missing=missing).n_samples)
    white = np.linalg.qr(np.c_[np.ones(n), factor_data(n, 6, 1)])[0][:, 1:] * (n - 1) ** 0.5
    expected = decomposition.PCA("mle").fit(white @ np.linalg.cholesky(S).T).n_components_
    assert mvarray.pca(X, "mle", missing=missing).n_components == expected


@pytest.mark.costly
@pytest.mark.parametrize(("shape", "share"), [((40, 12), 0.4), ((20, 24), 0.1)])
def test_an_indefinite_matrix_keeps_its_components_and_its_trace(backend, shape, share):
    X, atol = holed(*shape, share), backend.tolerance()
    values, vectors = np.linalg.eigh(pd.DataFrame(X).corr())
    with pytest.warns(UserWarning, match="not positive definite.*smoothed"):
        whole, few = (
            mvarray.pca(backend.array(X), k, standardize=True, missing="pairwise")
            for k in (None, 2)
        )
    variances = backend.host(whole.explained_variance)
    cut = values[-1] - variances[0]
    assert 0 < cut < -values[0]
    assert_allclose(variances, np.maximum(values[::-1] - cut, 0)[: len(variances)], atol=atol)
    assert_allclose(variances.sum(), shape[1], rtol=atol)
    assert_allclose(np.abs(backend.host(few.components) @ vectors[:, :-3:-1]), np.eye(2), atol=atol)
    assert_allclose(backend.host(few.noise_variance), variances[2:].sum() / (shape[1] - 2), atol)


def test_the_noise_in_an_indefinite_matrix_does_not_reach_imputed_values():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(120, 1)) + 0.7 * rng.normal(size=(120, 20))
    X = np.where(rng.random(whole.shape) < 0.3, np.nan, whole)
    with pytest.warns(UserWarning, match="smoothed"):
        model = mvarray.PCA(missing="pairwise").fit(X)
    assert np.std((model.impute(X) - whole)[np.isnan(X)]) < 0.85  # the truth would leave 0.73
    least = np.linalg.eigvalsh(pd.DataFrame(X).cov())[0]
    assert np.linalg.eigvalsh(model.get_precision())[-1] == pytest.approx(-1 / least)


def test_very_wide_rows_give_their_leading_components_however_they_come():
    whole, X = factor_data(20, 80, 2), holed(20, 80, 0.3)
    R = pd.DataFrame(X).corr().to_numpy()
    values, vectors = np.linalg.eigh(R)
    assert values.clip(max=0).mean() < -0.25
    padded = np.r_[X, np.full((80, 80), np.nan)]
    for method, source in [("fit", X), ("fit", padded), ("fit", iter([X])), ("partial_fit", X)]:
        model = mvarray.PCA(2, standardize=True, missing="pairwise")
        with pytest.warns(UserWarning, match="smoothed"):
            getattr(model, method)(source)
        assert_allclose(np.abs(model.components_ @ vectors[:, :-3:-1]), np.eye(2), atol=1e-9)
    assert np.sum(np.diag(model.get_covariance()) / model.scale_**2) == pytest.approx(80)
    assert np.std((model.impute(X) - whole)[np.isnan(X)]) < 1.2  # the noise has 1.04


def test_an_iterator_serves_one_pass():
    expected = R_VALUES["airquality"]["pairwise"]["covariance"]
    for fit in (mvarray.PCA(missing="pairwise").fit, mvarray.PCA(missing="pairwise").partial_fit):
        assert_allclose(fit(iter(np.array_split(AIR, 3))).explained_variance_, expected)


def test_refusals_have_remedies(monkeypatch):
    X = holed(10, 30)
    with pytest.raises(ValueError, match=r'NaN.*missing="drop".*missing="ml"'):
        mvarray.pca(X)
    with pytest.raises(ValueError, match=r'10 rows and 30 columns.*no maximum.*"pairwise"'):
        mvarray.pca(X, 2, missing="ml")
    with pytest.raises(ValueError, match="at most 4"):
        mvarray.pca(AIR, 5, missing="pairwise")
    with pytest.raises(ValueError, match="missing must be one of"):
        mvarray.PCA(missing="mean").fit(AIR)
    with pytest.raises(ValueError, match="Column 'Wind' of X is never observed"):
        mvarray.pca(TABLES["airquality"].assign(Wind=np.nan), missing="ml")
    with pytest.raises(ValueError, match=r"partial_fit cannot take rows with gaps.*pairwise"):
        mvarray.PCA(missing="ml").partial_fit(AIR)
    with pytest.raises(ValueError, match="cannot continue"):
        mvarray.PCA(missing="pairwise").fit(AIR).partial_fit(AIR)
    monkeypatch.setattr("mvarray_backends.memory.free_bytes", lambda like: 10**7)
    with pytest.raises(MemoryError, match=r'3,000×3,000.*missing="drop"'):
        mvarray.pca(holed(4, 3000), 2, missing="pairwise")


def test_a_given_matrix_has_no_gaps_but_its_rows_may():
    model = mvarray.PCA(1, precomputed=True, missing="drop")
    with pytest.raises(ValueError, match="contains NaN"):
        model.fit([[1, np.nan], [np.nan, 1]])
    model.fit([[2, 1], [1, 2]]).set_params(missing="ml")
    assert_allclose(model.transform([[2, np.nan]]), [[3 / 2**0.5]])


@pytest.mark.filterwarnings("ignore:.*not positive definite")  # after five rows
@pytest.mark.parametrize("missing", ["drop", "pairwise"])
@pytest.mark.parametrize("matrix", ["covariance", "correlation"])
@pytest.mark.costly
def test_pieces_equal_one_fit(backend, tmp_path, matrix, missing):
    model = mvarray.PCA(standardize=matrix == "correlation", missing=missing)
    pieces = [backend.array(piece) for piece in np.split(AIR, [4, 5, 80])]  # row 4 has a gap
    for piece in pieces[:3]:
        model.partial_fit(piece)
    mvarray.save(model, tmp_path / "model")
    model = mvarray.load(tmp_path / "model", like=pieces[0]).partial_fit(pieces[3])
    found = backend.host(model.explained_variance_)
    assert_allclose(found, R_VALUES["airquality"][missing][matrix], backend.tolerance())
    assert np.isnan(backend.host(model.result_.transform(pieces[1]))).all() == (missing == "drop")


def test_pieces_wait_for_every_pair():
    model = mvarray.PCA(missing="pairwise")
    with pytest.warns(UserWarning, match="needs more.*Column 0 of X is never observed"):
        model.partial_fit(AIR[4:5])
    model = pickle.loads(pickle.dumps(model)).partial_fit(np.delete(AIR, 4, axis=0))
    assert_allclose(model.explained_variance_, R_VALUES["airquality"]["pairwise"]["covariance"])
    complete = AIR[:4]
    assert model.fit(complete).partial_fit(complete).n_samples_ == 8
