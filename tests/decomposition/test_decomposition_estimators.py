import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import decomposition
from sklearn.datasets import load_wine
from sklearn.utils.estimator_checks import parametrize_with_checks

from mvarray import PCA, FactorAnalysis, IncrementalPCA
from tests.decomposition.helpers import WINE, aligned, factor_data
from tests.support.estimators import run_check


@pytest.mark.filterwarnings("ignore:.*too many factors", "ignore:The PCA model is singular")
@parametrize_with_checks(
    [
        PCA(),
        PCA(2, whiten=True, missing="pairwise"),
        IncrementalPCA(),
        FactorAnalysis(),
        FactorAnalysis(1, method="minres"),
    ]
)
def test_scikit_learns_checks(estimator, check):
    run_check(estimator, check)


@pytest.mark.parametrize("count", [3, None])
def test_pca_has_scikit_learns_attributes(backend, count):
    expected, model = decomposition.PCA(count).fit(WINE), PCA(count).fit(backend.array(WINE))
    close = {"atol": backend.tolerance(), "rtol": backend.tolerance()}
    for name in ("components_", "explained_variance_", "singular_values_", "mean_"):
        assert_allclose(backend.host(getattr(model, name)), getattr(expected, name), **close)
    for name in ("noise_variance_", "n_components_", "n_samples_", "n_features_in_"):
        assert_allclose(getattr(model, name), getattr(expected, name), **close)
    assert_allclose(backend.host(model.get_covariance()), expected.get_covariance(), **close)
    assert_allclose(backend.host(model.get_precision()), expected.get_precision(), **close)
    assert_allclose(model.score(backend.array(WINE)), expected.score(WINE), **close)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("begin", ["partial_fit", "fit"])
def test_partial_fit_equals_one_fit(backend, standardize, begin):
    X = (WINE * np.linspace(1, 2, 13) + 1e4).astype(np.float32)
    model = PCA(3, standardize=standardize)
    cuts = [1, 2, 50, 51] if begin == "partial_fit" else [20, 21]
    first, *rest = np.split(X, cuts)
    getattr(model, begin)(backend.array(first))
    for part in rest:
        model.partial_fit(backend.array(part))
    X = X.astype(np.float64)
    expected = decomposition.PCA(3).fit(X / X.std(axis=0, ddof=1) if standardize else X)
    assert model.n_samples_ == 178
    assert_allclose(backend.host(model.components_), expected.components_, atol=2e-5)
    assert_allclose(backend.host(model.explained_variance_), expected.explained_variance_, 1e-5)


def test_partial_fit_says_when_it_cannot_continue():
    with pytest.raises(ValueError, match="covariance_eigh"):
        PCA(2, svd_solver="full").fit(WINE).partial_fit(WINE)


@pytest.mark.parametrize("shape", [(300, 8), (20, 30)])
def test_factor_analysis_reaches_scikit_learns_optimum(backend, shape):
    X = factor_data(*shape, 2) + 3
    expected = decomposition.FactorAnalysis(2, tol=1e-11, svd_method="lapack").fit(X)
    given, atol = backend.array(X), backend.tolerance(1e-4, 2e-3)
    model = FactorAnalysis(2).fit(given)
    assert_allclose(backend.host(model.noise_variance_), expected.noise_variance_, atol=atol)
    loadings = aligned(backend.host(model.components_).T, expected.components_.T)
    assert_allclose(loadings, expected.components_.T, atol=atol)
    scores = expected.transform(X)
    assert_allclose(aligned(backend.host(model.transform(given)), scores), scores, atol=atol)
    assert_allclose(
        backend.host(model.get_precision()), expected.get_precision(), rtol=atol, atol=atol
    )
    assert_allclose(model.loglike_[-1], expected.loglike_[-1], rtol=backend.tolerance())
    assert model.score(given) >= expected.score(X) - backend.tolerance()


def test_factor_analysis_starts_where_it_is_told():
    done = FactorAnalysis(3).fit(WINE * 5)
    assert FactorAnalysis(3, noise_variance_init=done.noise_variance_).fit(WINE * 5).n_iter_ == 1
    with pytest.raises(ValueError, match="13 finite positive"):
        FactorAnalysis(3, noise_variance_init=[1, 2]).fit(WINE)


def test_too_many_factors_draw_a_warning():
    with pytest.warns(UserWarning, match=r"degrees of freedom.*at most 1"):
        FactorAnalysis(2).fit(WINE[:, :4])


@pytest.mark.parametrize("kind", [PCA, FactorAnalysis])
def test_frames_and_given_matrices(kind):
    frame = load_wine(as_frame=True).data
    model = kind(2, standardize=True).set_output(transform="pandas")
    assert list(model.fit_transform(frame)) == [f"{kind.__name__.lower()}{j}" for j in range(2)]
    assert "flavanoids" in model.summary()
    given = kind(2, precomputed=True).fit(frame.corr())
    assert_allclose(given.components_, model.components_, atol=1e-7)
    with pytest.raises(ValueError, match="no rows to score"):
        given.fit_transform(frame.corr())


def test_factor_analysis_sets_constant_columns_aside(backend):
    X = factor_data(300, 8, 2) + 3
    padded = np.insert(X, [0, 3], [0.0, 7.0], axis=1)
    constant, atol = np.ptp(padded, axis=0) == 0, backend.tolerance(1e-4, 2e-3)
    expected = decomposition.FactorAnalysis(2, tol=1e-11, svd_method="lapack").fit(X)
    given = backend.array(padded)
    model = FactorAnalysis(2).fit(given)
    assert not backend.host(model.loadings_)[constant].any()
    assert backend.host(model.heywood_).tolist() == constant.tolist()
    wanted = np.insert(expected.noise_variance_, [0, 3], 0)
    assert_allclose(backend.host(model.noise_variance_), wanted, atol=atol)
    scores, moved = expected.transform(X), backend.array(padded + constant)
    assert_allclose(aligned(backend.host(model.transform(moved)), scores), scores, atol=atol)
    assert np.isfinite(model.score(given))
    assert model.result_.chi2 is None
    for refuser, data in ((FactorAnalysis(2, standardize=True), given), (model, given * 0)):
        with pytest.raises(ValueError, match="Column 0 of X is constant"):
            refuser.fit(data)


@pytest.mark.parametrize("whiten", [False, True])
def test_pca_scores_follow_assigned_attributes(backend, whiten):
    expected, model = decomposition.PCA(3).fit(WINE), PCA(3).fit(backend.array(WINE))
    for fitted in (expected, model):
        fitted.components_ = -fitted.components_[:2, :]
        fitted.explained_variance_ = 4 * fitted.explained_variance_[:2]
        fitted.mean_ = fitted.mean_ + 1
        fitted.set_params(whiten=whiten)
    scores, atol = expected.transform(WINE), backend.tolerance()
    assert_allclose(backend.host(model.transform(backend.array(WINE))), scores, atol=atol)
    points = model.inverse_transform(backend.array(scores))
    assert_allclose(backend.host(points), expected.inverse_transform(scores), atol=atol)
