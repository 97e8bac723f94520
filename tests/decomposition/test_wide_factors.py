"""Factors of many columns, against definitions and against the fit that finds every eigenpair."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.decomposition import FactorAnalysis as Reference

import mvarray
from mvarray.decomposition import _sample
from mvarray.decomposition._factors import correlations, criteria, extraction, subspace, wide
from mvarray_backends import memory
from tests.decomposition.helpers import factor_data
from tests.support.backends import Backend

P = 130
WIDE, TALL = factor_data(40, P, 3), factor_data(300, P, 3)


def fit(X, m=3, sample_weight=None, **options):
    return mvarray.FactorAnalysis(m, **options).fit(X, sample_weight=sample_weight).result_


def by_all_eigenpairs(*args, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subspace, "_MOST_NARROW_COLUMNS", 10**6)
        return fit(*args, **options)


def assert_same_fit(found, expected, atol=1e-5):
    for name in ("loadings", "uniquenesses", "heywood", "converged", "_regression_weights"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=atol, err_msg=name)


def assert_follows_definitions(backend, X, method):
    given = backend.array(X)
    result, S = fit(given, method=method), np.cov(X.T, ddof=method != "ml")
    L, psi = backend.host(result.loadings), backend.host(result.uniquenesses)
    sigma, atol = L @ L.T + np.diag(psi), backend.tolerance(1e-5, 2e-2)
    assert backend.host(result.converged)
    assert_allclose(sigma.diagonal(), S.diagonal(), atol=atol)
    assert_allclose(backend.host(result.residuals), S - sigma, atol=atol)
    root = np.sqrt(psi if method == "ml" else np.ones(P))[:, None]
    values, vectors = np.linalg.eigh((S - np.diag(psi) * (method != "principal")) / root / root.T)
    expected = root * vectors[:, -3:] * np.sqrt(values[-3:])
    assert_allclose(L @ L.T, expected @ expected.T, atol=atol)
    sd = np.sqrt(S.diagonal())[:, None]
    inverse = np.linalg.pinv(S / sd / sd.T, rcond=1e-10, hermitian=True) / sd / sd.T
    weights = np.linalg.solve(sigma, L) if method == "ml" else inverse @ L
    assert_allclose(backend.host(result.transform(given)), (X - X.mean(0)) @ weights, atol=atol)


@pytest.mark.parametrize("method", ["ml", "minres", "iterated", "principal"])
@pytest.mark.parametrize("X", [WIDE, TALL], ids=["wide", "tall"])
def test_each_method_needs_no_large_eigenproblem(monkeypatch, X, method):
    for module in (correlations, criteria, extraction, subspace, wide):
        monkeypatch.setattr(module, "symmetric_eigh", None)
    assert_follows_definitions(Backend("numpy", "numpy"), X, method)


@pytest.mark.costly
def test_maximum_likelihood_on_every_backend(backend):
    assert_follows_definitions(backend, TALL, "ml")


def test_the_test_of_fit_and_the_matrices_follow_their_definitions():
    model, S = mvarray.FactorAnalysis(3).fit(TALL), np.cov(TALL.T, ddof=0)
    sigma = model.loadings_ @ model.loadings_.T + np.diag(model.noise_variance_)
    ratio = np.linalg.solve(sigma, S)
    misfit = ratio.trace() - np.linalg.slogdet(ratio)[1] - P
    assert_allclose(model.result_.chi2, (299 - (2 * P + 5) / 6 - 2) * misfit, rtol=1e-9)
    density = stats.multivariate_normal(TALL.mean(axis=0), sigma).logpdf(TALL)
    assert_allclose(model.loglike_[-1], density.sum(), rtol=1e-12)
    assert_allclose(model.get_covariance(), sigma, atol=1e-11)
    assert_allclose(model.get_precision(), np.linalg.inv(sigma), atol=1e-11)


def test_the_likelihood_is_as_high_as_scikit_learns():
    assert mvarray.FactorAnalysis(3).fit(WIDE).score(WIDE) >= Reference(3).fit(WIDE).score(WIDE)


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("extra factors", "ml"),
        ("twin rows", "minres"),
        ("twin columns", "ml"),
        ("little noise", "ml"),
        ("little noise", "minres"),
        ("units", "minres"),
    ],
)
def test_hard_fits_agree_with_all_eigenpairs(case, method):
    X, m = {
        "extra factors": (WIDE, 5),
        "twin rows": (np.r_[WIDE, WIDE[:5]], 3),
        "twin columns": (np.c_[TALL, TALL[:, 0]], 3),
        "little noise": (factor_data(40, P, 3, noise=0.003), 3),
        "units": (WIDE * np.r_[1, np.full(P - 1, 1e-4)], 3),
    }[case]
    assert_same_fit(fit(X, m, method=method), by_all_eigenpairs(X, m, method=method), atol=1e-4)


@pytest.mark.parametrize("n_constant", [2, 100])
def test_constant_columns_are_set_aside(n_constant):
    X = np.where(np.arange(P) < n_constant, 7.0, WIDE)
    assert_same_fit(fit(X), by_all_eigenpairs(X))


def test_a_slow_search_or_fit_goes_on_with_all_eigenpairs(monkeypatch):
    expected = fit(WIDE)
    monkeypatch.setattr(extraction, "_MOST_SECANT_STEPS", 2)
    assert_same_fit(fit(WIDE), expected)
    monkeypatch.setattr(subspace.Subspace, "_search", lambda *_: None)
    assert_same_fit(fit(WIDE), expected)


@pytest.fixture(scope="module")
def weighted_batch():
    X = np.stack([WIDE, factor_data(40, P, 3, seed=1)])
    weights = np.random.default_rng(0).integers(0, 3, (2, 40))
    repeated = [np.repeat(X[i], weights[i], axis=0) for i in range(2)]
    return X, weights, [by_all_eigenpairs(rows, method="minres") for rows in repeated]


@pytest.mark.costly
def test_weights_and_batches(backend, weighted_batch):
    X, weights, alone = weighted_batch
    found = mvarray.factor_analysis(
        backend.array(X), 3, method="minres", sample_weight=backend.array(weights)
    )
    for i, expected in enumerate(alone):
        for name in ("loadings", "residuals", "_regression_weights"):
            values, atol = backend.host(getattr(found, name)), backend.tolerance(1e-5, 2e-2)
            assert_allclose(values[i], getattr(expected, name), atol=atol)


@pytest.mark.parametrize("n_rows", [40, 1100])
def test_float32_far_from_the_origin_with_little_noise(n_rows):
    X = (factor_data(n_rows, P, 3, noise=0.05) + 1e3).astype(np.float32)
    expected = by_all_eigenpairs(X.astype(np.float64))
    assert_allclose(fit(X).uniquenesses, expected.uniquenesses, rtol=1e-5)


def test_streams_agree_with_arrays():
    assert_same_fit(fit(lambda: iter([WIDE[:25], WIDE[25:]])), fit(WIDE))


def test_the_rank_is_named():
    with pytest.raises(ValueError, match="130 columns of X have rank 39"):
        mvarray.factor_analysis(WIDE, 3)
    with pytest.raises(ValueError, match="131 columns of X have rank 130"):
        mvarray.factor_analysis(np.c_[TALL, TALL[:, 0] - TALL[:, 1]], 3)


def test_residuals_outlive_the_data_and_are_stored_in_their_place(tmp_path):
    X = WIDE.copy()
    expected, pickled, saved = fit(X), fit(X), mvarray.FactorAnalysis(3).fit(X)
    residuals = expected.residuals
    X[:] = 0
    assert np.array_equal(vars(pickle.loads(pickle.dumps(pickled)))["residuals"], residuals)
    mvarray.save(saved, tmp_path / "fit.safetensors")
    assert mvarray.load(tmp_path / "fit.safetensors").result_ == expected


def test_the_precision_of_a_dominant_column_keeps_its_digits():
    X = np.random.default_rng(0).normal(size=(300, P))
    X[:, 0] *= 1e7
    model = mvarray.PCA(5).fit(X)
    covariance = model.get_covariance()
    units = np.sqrt(np.diag(covariance))
    expected = np.diag(np.linalg.inv(covariance / np.outer(units, units))) / units**2
    assert_allclose(np.diag(model.get_precision()), expected, rtol=1e3 * 1e7 * np.finfo(float).eps)


@pytest.mark.parametrize("overtaking", [1.5, 0.9])
def test_an_eigenvalue_that_overtakes_the_spares_is_found(overtaking):
    """The last variable is uncorrelated, so no residual ever points to it."""
    S = np.zeros((1, P, P))
    S[0, :-1, :-1], S[0, -1, -1] = np.cov(factor_data(300, P - 1, 5).T), 1e-3
    ones = np.ones((1, P))
    matrix = subspace.Implicit(S, False, ones, 0 * ones, S.diagonal(axis1=1, axis2=2))
    search = subspace.Subspace(matrix, 2, 1e-7)
    second = search.leading(matrix, 1.0, 0).values[0, 0]
    search._guess[:, :, -1] = 0  # as further searches would leave it
    factors = np.where(np.arange(P) == P - 1, np.sqrt(overtaking * second / 1e-3), ones)
    found = search.leading(matrix.scaled(factors), 1.0, 0)
    expected = np.linalg.eigvalsh(S * factors * factors.T)[:, -2:]
    assert_allclose(found.values, expected, rtol=1e-10)
    assert not search.is_slow


def test_repr_forms_no_residuals():
    result = fit(WIDE)
    assert "uniquenesses=" in repr(result)
    assert callable(vars(result)["residuals"])


def test_a_result_scores_sparse_rows():
    result, X = fit(TALL), np.where(WIDE > 1, WIDE, 0)
    S = sparse.csr_array(X)
    assert_allclose(result.transform(S), result.transform(X), atol=1e-13)
    assert_allclose(result.score_samples(S), result.score_samples(X), rtol=1e-13)
    with pytest.raises(TypeError, match="toarray"):
        fit(S)


def test_a_large_given_matrix_is_checked_by_its_factor(backend, monkeypatch):
    S = np.cov(WIDE.T)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        mvarray.pca(backend.array(S - 0.2 * np.eye(P)), 1, precomputed=True)
    monkeypatch.setattr(_sample, "symmetric_eigvalsh", None)
    found = mvarray.pca(backend.array(S), 1, precomputed=True).explained_variance
    assert_allclose(backend.host(found), np.linalg.eigvalsh(S)[-1:], rtol=backend.tolerance())


def test_a_slow_fit_with_no_room_for_the_matrix_goes_on_without(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**7)
    monkeypatch.setattr(extraction, "_MOST_SECANT_STEPS", 1)
    X = np.random.default_rng(0).normal(size=(10, 700))
    result = fit(X, 2)
    assert result.converged
    assert_allclose(result.communalities + result.uniquenesses, X.var(axis=0), rtol=1e-5)


def test_a_matrix_that_cannot_fit_is_never_formed(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**7)
    X = factor_data(20, 1500, 2)
    model = mvarray.FactorAnalysis(2, method="minres").fit(X)
    assert model.converged_
    assert "RMSEA" not in model.summary()
    scores = model.set_params(missing="drop").transform(X)
    with pytest.warns(UserWarning, match="1,500×1,500.*residuals is None"):
        mvarray.save(model, tmp_path / "fit.safetensors")
    for kept in (mvarray.load(tmp_path / "fit.safetensors"), pickle.loads(pickle.dumps(model))):
        assert kept.result_.residuals is None
        assert kept.result_ == model.result_
        assert np.array_equal(kept.transform(X), scores)
    ranks = {"correlation": "spearman", "diagonal": True}
    for call, remedy in [
        (model.get_covariance, "components_"),
        (lambda: fit(X * np.r_[1e6, np.ones(1499)], method="minres"), "standardize=True"),
        (lambda: fit(lambda: iter([X])), "fewer columns"),
        (lambda: fit(X, 500), "fewer columns"),
        (lambda: fit(X, correlation="spearman"), "columns"),
        (partial(_sample.read_sample, X, None, False, None, **ranks), "columns"),
    ]:
        with pytest.raises(MemoryError, match=f"1,500×1,500.*{remedy}"):
            call()
