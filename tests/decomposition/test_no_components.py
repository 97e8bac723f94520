"""With no components a model is a round Gaussian, and with no factors a diagonal one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import mvarray
from mvarray import PCA, FactorAnalysis
from tests.decomposition.helpers import factor_data

X = factor_data(60, 5, 2) + 10
HOLED = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
VARIANCES = {PCA: np.full(5, X.var(axis=0, ddof=1).mean()), FactorAnalysis: X.var(axis=0)}


@pytest.mark.parametrize("kind", VARIANCES)
def test_the_gaussian_has_only_its_noise(backend, kind, tmp_path):
    given, variances, rtol = backend.array(X), VARIANCES[kind], backend.tolerance()
    mvarray.save(kind(0).fit(given), tmp_path / "model")
    model = mvarray.load(tmp_path / "model", like=given)
    assert backend.host(model.components_).shape == (0, 5)
    assert backend.host(model.transform(given)).shape == (60, 0)
    assert_allclose(backend.host(model.get_covariance()), np.diag(variances), rtol, rtol)
    assert_allclose(backend.host(model.get_precision()), np.diag(1 / variances), rtol, rtol)
    densities = stats.norm(X.mean(axis=0), np.sqrt(variances)).logpdf(X).sum(axis=1)
    assert_allclose(backend.host(model.score_samples(given)), densities, rtol)
    filled = np.where(np.isnan(HOLED), X.mean(axis=0), X)
    assert_allclose(backend.host(model.impute(backend.array(HOLED))), filled, rtol)


def test_scores_with_no_columns_map_back_to_the_mean(backend):
    batch = np.stack([X, 2 * X])
    result = mvarray.pca(backend.array(batch), 0, whiten=True)
    points = result.inverse_transform(result.transform(backend.array(batch)))
    means = np.broadcast_to(batch.mean(axis=1, keepdims=True), batch.shape)
    assert_allclose(backend.host(points), means, backend.tolerance())
    with pytest.raises(ValueError, match=r"shape \(n, 0\)"):
        result.inverse_transform(backend.array(batch))


def test_every_route_of_pca_takes_no_components():
    models = [PCA(0, svd_solver=name).fit(X) for name in ("full", "gram")]
    models += [PCA(0).fit(sparse.csr_array(X)), PCA(0).partial_fit(X[:9]).partial_fit(X[9:])]
    models.append(PCA(0, precomputed=True).fit(np.cov(X.T)))
    for model in models:
        assert_allclose(model.noise_variance_, VARIANCES[PCA][0], 1e-12)
        assert f"every direction is {VARIANCES[PCA][0]:.3f}" in model.summary()
    assert models[2].transform(sparse.csr_array(X)).shape == (60, 0)
    out = np.empty((60, 0))
    assert models[0].transform(X, out=out) is out


@pytest.mark.parametrize("method", ["ml", "minres", "iterated", "principal"])
def test_no_factors_leave_the_variances_and_the_test_of_sphericity(method):
    result = mvarray.factor_analysis(X, 0, method=method, rotation="promax")
    assert_allclose(result.uniquenesses, X.var(axis=0, ddof=1), 1e-12)
    assert result.factor_correlation.shape == (0, 0)
    assert "Uniqueness" in result.summary(sort=True)
    chi2 = -(59 - 15 / 6) * np.linalg.slogdet(np.corrcoef(X.T))[1]
    assert_allclose(result.bic, chi2 - 10 * np.log(60), 1e-10)
    assert_allclose(result.tli, 0, atol=1e-10)


def test_no_factors_of_rows_with_gaps_have_the_observed_moments():
    model = FactorAnalysis(0, missing="ml").fit(HOLED)
    means, variances = np.nanmean(HOLED, axis=0), np.nanvar(HOLED, axis=0)
    assert_allclose(model.mean_, means, 1e-6)
    assert_allclose(model.noise_variance_, variances, 1e-6)
    expected = np.nansum(stats.norm(means, np.sqrt(variances)).logpdf(HOLED))
    assert_allclose(model.loglike_[-1], expected, 1e-9)
