"""Factors of data with gaps and of ordinal items, and the indices of fit."""

import json
import pickle
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import mvarray
from mvarray.decomposition._factors.goodness import Statistics
from tests.decomposition.helpers import WINE, alignment, factor_data
from tests.support.backends import Backend
from tests.support.programs import ROOT

FROM_R = json.loads((Path(__file__).parent / "r_factors.json").read_text())
ITEMS = pd.read_csv(ROOT / "examples" / "data" / "bfi.csv").iloc[:, 1:26]
ROW, COLUMN = np.indices(WINE.shape) + 1
THINNED = np.where((7 * ROW**2 + 13 * ROW * COLUMN + 29 * COLUMN**2) % 101 < 30, np.nan, WINE)


def with_gaps(X, share=0.2, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


SMALL = with_gaps(factor_data(120, 6, 2) + 5)


def assert_indices(host, result, expected, rtol):
    found = [host(result.rmsea), *host(result.rmsea_interval)]
    assert_allclose(found, expected["rmsea"], rtol=rtol)
    assert_allclose(host(result.tli), expected["tli"], rtol=rtol)
    assert_allclose(host(result.bic), expected["bic"], atol=rtol * expected["chi2"])


@pytest.mark.parametrize("method", ["minres", "ml"])
@pytest.mark.parametrize("correlation", ["pearson", "spearman", "polychoric"])
def test_the_survey_matches_psych(correlation, method):
    """psych's optimisers stop within about 1e-4 of a loading or a polychoric correlation."""
    options = {"correlation": correlation, "standardize": correlation == "pearson"}
    model = mvarray.FactorAnalysis(
        5, method=method, rotation="oblimin", missing="pairwise", **options
    ).fit(ITEMS)
    expected = FROM_R[correlation][method]
    P = alignment(model.loadings_, expected["loadings"])
    assert_allclose(model.loadings_ @ P, expected["loadings"], atol=3e-4)
    assert_allclose(P.T @ model.factor_correlation_ @ P, expected["factor_correlation"], atol=3e-4)
    assert_indices(np.asarray, model.result_, expected, 2e-4)
    assert_allclose([model.rmsea_, *model.rmsea_interval_], expected["rmsea"], rtol=2e-4)
    assert (model.tli_, model.bic_) == (model.result_.tli, model.result_.bic)
    assert_allclose(model.scale_, ITEMS.std())
    assert (correlation in model.summary().lower()) == (correlation != "pearson")


@pytest.mark.costly
@pytest.mark.parametrize("method", ["ml", "minres", "iterated"])
def test_the_indices_match_psych(backend, method):
    result = mvarray.factor_analysis(backend.array(WINE), 3, method=method)
    assert_indices(backend.host, result, FROM_R["wine"][method], backend.tolerance(1e-5, 1e-3))
    if method == "ml":
        assert "RMSEA 0.125 (90% interval 0.105 to 0.146), TLI 0.823, BIC -59." in result.summary()


@pytest.mark.parametrize("p", [7, 130])
@pytest.mark.parametrize("method", ["minres", "principal"])
def test_the_indices_measure_the_fitted_covariances(method, p):
    X = factor_data(300, p, 2) * np.linspace(1, 2, p)
    model = mvarray.FactorAnalysis(2, method=method).fit(X)
    ratio = np.linalg.solve(model.get_covariance(), np.cov(X.T))
    chi2 = (299 - (2 * p + 5) / 6 - 4 / 3) * (ratio.trace() - np.linalg.slogdet(ratio)[1] - p)
    assert_allclose(model.bic_ + model.result_.dof * np.log(300), chi2, rtol=1e-9)


@pytest.mark.parametrize("chi2", [20, 45, 300, 9e6, 2e7])
def test_the_interval_inverts_the_noncentral_distribution(chi2):
    ends = Statistics(*map(np.float64, (chi2, 0, 501)), 40, 12).rmsea_interval()
    central = stats.chi2.cdf(chi2, 40)
    below = [stats.ncx2.cdf(chi2, 40, end**2 * 40 * 500) if end else central for end in ends]
    assert_allclose(below, np.minimum([0.95, 0.05], central), atol=1e-4)


def test_indices_need_a_sample_size_freedom_and_full_rank():
    singular = np.c_[WINE[:, :-1], WINE[:, 0]]
    for X, m, options in [
        (np.corrcoef(WINE.T), 2, {"precomputed": True}),
        (WINE[:, :3], 1, {}),
        (singular, 2, {"method": "minres"}),
    ]:
        model = mvarray.FactorAnalysis(m, **options).fit(X)
        assert model.rmsea_ is model.rmsea_interval_ is model.tli_ is model.bic_ is None
        assert "RMSEA" not in model.summary()
    both = mvarray.factor_analysis(np.stack([singular, WINE]), 3, method="minres")
    assert_allclose(both.tli, [np.nan, FROM_R["wine"]["minres"]["tli"]], rtol=1e-5)
    assert np.isnan(both.rmsea_interval[0]).all()
    assert both.summary().count("RMSEA") == 1
    with pytest.warns(UserWarning, match="sampling_weights"):
        mvarray.factor_analysis(WINE, 3, sample_weight=np.full(178, 0.1))


def assert_matches_lavaan(host, result, X, expected, atol):
    L, wanted = host(result.loadings), np.array(expected["loadings"])
    assert host(result.converged)
    assert_allclose(host(result.uniquenesses), expected["uniquenesses"], atol=atol)
    assert_allclose(L @ L.T, wanted @ wanted.T, atol=atol)
    assert_allclose(host(result.mean), expected["mean"], atol=atol)
    for total in (host(result.history)[-1] * X.shape[0], host(result.score_samples(X)).sum()):
        assert_allclose(total, expected["logl"], rtol=atol / 200)
    assert_allclose(host(result.chi2), expected["chisq"], rtol=atol)
    assert_allclose(host(result.tli), expected["tli"], rtol=atol)
    assert result.dof == expected["df"]


def test_full_information_matches_lavaan_on_the_survey():
    result = mvarray.factor_analysis(ITEMS, 5, missing="ml", correction=0)
    assert_matches_lavaan(np.asarray, result, ITEMS, FROM_R["full_information"]["bfi"], 1e-4)


def test_full_information_matches_lavaan_with_many_gaps():
    assert_matches_lavaan_with_many_gaps(Backend("numpy", "numpy"))


@pytest.mark.costly
@pytest.mark.exhaustive
def test_full_information_with_many_gaps_on_every_backend(backend):
    assert_matches_lavaan_with_many_gaps(backend)


def assert_matches_lavaan_with_many_gaps(backend):
    X, expected = backend.array(THINNED), FROM_R["full_information"]["wine"]
    result = mvarray.factor_analysis(X, 2, missing="ml", correction=0)
    assert_matches_lavaan(backend.host, result, X, expected, backend.tolerance(1e-4, 2e-3))
    assert (np.diff(backend.host(result.history)) > -backend.tolerance(1e-12, 1e-4)).all()


def test_other_methods_fit_the_maximum_likelihood_moments():
    S = mvarray.covariance(SMALL, missing="ml")
    found = mvarray.factor_analysis(SMALL, 2, method="minres", missing="ml")
    expected = mvarray.factor_analysis(S, 2, method="minres", precomputed=True)
    assert_allclose(found.loadings, expected.loadings, atol=1e-6)
    own = mvarray.factor_analysis(SMALL, 1, missing="ml")
    model = own.loadings @ own.loadings.T + np.diag(own.uniquenesses)
    assert_allclose(own.residuals, S - model, atol=1e-9)
    two_stage = mvarray.factor_analysis(S, 1, precomputed=True)
    assert np.abs(own.loadings - two_stage.loadings).max() > 1e-3


@pytest.mark.parametrize("missing", ["drop", "pairwise", "ml"])
def test_batches_weights_and_streams(missing):
    def fit(X, **options):
        return mvarray.factor_analysis(X, 2, missing=missing, **options)

    def assert_same(found, expected, index=()):
        for name in ("loadings", "mean", "chi2", "tli", "n_samples"):
            assert_allclose(getattr(found, name)[index], getattr(expected, name), atol=1e-5)

    alone, complete = fit(SMALL), factor_data(120, 6, 2, seed=1)
    weights = np.random.default_rng(0).integers(0, 4, 120)
    batch = fit(np.stack([SMALL, complete]), sample_weight=np.stack([weights, np.ones(120)]))
    assert_same(batch, fit(np.repeat(SMALL, weights, axis=0)), 0)
    assert_same(batch, mvarray.factor_analysis(complete, 2), 1)
    assert_same(fit(lambda: iter([SMALL[:50], np.full((3, 6), np.nan), SMALL[50:]])), alone)
    assert_same(fit(da.from_array(SMALL, chunks=(60, 6))), alone)
    if missing == "drop":
        assert_same(alone, mvarray.factor_analysis(pd.DataFrame(SMALL).dropna(), 2))


@pytest.mark.costly
def test_full_information_in_float32_far_from_the_origin(backend):
    X = (SMALL + 1e4).astype(np.float32)
    expected = mvarray.factor_analysis(X.astype(np.float64) - 1e4, 1, missing="ml")
    found = mvarray.factor_analysis(backend.array(X), 1, missing="ml")
    assert backend.host(found.loadings).dtype == np.float32
    assert_allclose(
        backend.host(found.loadings), expected.loadings, atol=backend.tolerance(1e-5, 1e-3)
    )


def test_full_information_sets_a_constant_column_aside_and_warns_if_unfinished():
    model = mvarray.FactorAnalysis(1, missing="ml")
    padded = clone(model).fit(np.c_[SMALL, 0 * SMALL[:, 0]])
    assert_allclose(padded.loadings_, np.r_[model.fit(SMALL).loadings_, [[0]]], atol=1e-5)
    assert padded.result_.chi2 is None
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not model.set_params(max_iter=2).fit(SMALL).converged_


@pytest.mark.costly
@pytest.mark.parametrize(
    ("method", "rotation"), [("ml", None), ("ml", "oblimin"), ("minres", "promax")]
)
def test_incomplete_rows_follow_the_formulas_of_their_observed_columns(backend, method, rotation):
    X = factor_data(200, 7, 2) * np.linspace(1, 2, 7) + 5
    new = with_gaps(X[:12], 0.3, seed=1)
    new[0], new[1, 1:], new[1, 0] = np.nan, np.nan, 4
    options = {"method": method, "rotation": rotation, "missing": "pairwise"}
    result, given = mvarray.factor_analysis(backend.array(X), 2, **options), backend.array(new)
    L, phi, psi, mean = map(
        backend.host, (result.loadings, result.factor_correlation, result.uniquenesses, result.mean)
    )
    sigma, atol = L @ phi @ L.T + np.diag(psi), backend.tolerance(1e-6, 2e-3)
    regression, filled, densities = (
        backend.host(call(given))
        for call in (result.transform, result.impute, result.score_samples)
    )
    bartlett = backend.host(result.transform(given, scores="bartlett"))
    assert np.isnan(bartlett[:2]).all()
    assert_allclose([*regression[0], densities[0]], 0, atol=atol)
    for i, seen in list(enumerate(~np.isnan(new)))[1:]:
        x, own = (new[i] - mean)[seen], sigma[np.ix_(seen, seen)]
        pulls = np.linalg.solve(own, x)
        assert_allclose(filled[i], mean + sigma[:, seen] @ pulls, atol=atol)
        assert_allclose(densities[i], stats.multivariate_normal(cov=own).logpdf(x), atol=atol)
        if method == "ml":
            assert_allclose(regression[i], phi @ L[seen].T @ pulls, atol=atol)
        if i > 1:
            weighted = L[seen].T / psi[seen]
            assert_allclose(
                bartlett[i], np.linalg.solve(weighted @ L[seen], weighted @ x), atol=atol
            )
    if method != "ml":
        assert_allclose(
            regression, (filled - mean) @ np.linalg.solve(np.cov(X.T), L @ phi), atol=atol
        )


def test_the_estimator_keeps_rows_in_place_and_survives_storage(tmp_path):
    model = mvarray.FactorAnalysis(2, missing="drop", scores="bartlett", n_init=3)
    scores = model.fit_transform(SMALL)
    assert_array_equal(np.isnan(scores).any(axis=1), np.isnan(SMALL).any(axis=1))
    assert np.isfinite(model.impute(SMALL)).all()
    mvarray.save(model, tmp_path / "fit.safetensors")
    for kept in (mvarray.load(tmp_path / "fit.safetensors"), pickle.loads(pickle.dumps(model))):
        assert (kept.result_, kept.rmsea_, kept.n_init) == (model.result_, model.rmsea_, 3)
        assert_array_equal(kept.transform(SMALL), scores)
    with pytest.raises(ValueError, match='missing="pairwise"'):
        mvarray.factor_analysis(SMALL, 2)
    with pytest.raises(ValueError, match="cannot give spearman"):
        mvarray.factor_analysis(SMALL, 2, missing="ml", correlation="spearman")


@pytest.mark.costly
def test_an_indefinite_matrix_is_fitted_as_it_is_or_smoothed(backend):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 1)) + 0.7 * rng.normal(size=(120, 20))
    truth = X.mean(axis=1)
    X[rng.random(X.shape) < 0.3] = np.nan
    R, options = backend.array(pd.DataFrame(X).corr()), {"missing": "pairwise", "standardize": True}
    given = mvarray.factor_analysis(R, 1, method="minres", precomputed=True, missing="pairwise")
    with pytest.warns(UserWarning, match="smoothed"):
        from_rows = mvarray.factor_analysis(backend.array(X), 1, method="minres", **options)
    with pytest.warns(UserWarning, match="smoothed") as warned:
        by_likelihood = mvarray.factor_analysis(backend.array(X), 1, **options)
    assert len(warned) == 1
    for result, atol in ((given, 1e-4), (from_rows, 1e-4), (by_likelihood, 0.02)):
        assert_allclose(backend.host(result.loadings)[:3, 0], [0.8655, 0.8109, 0.8232], atol=atol)
        assert (
            np.corrcoef(backend.host(result.transform(backend.array(X)))[:, 0], truth)[0, 1] > 0.98
        )
    assert np.isfinite(backend.host(from_rows.rmsea))


def test_wide_rows_with_gaps_or_ranks_use_their_own_matrix():
    X = factor_data(100, 130, 2)
    options = {"method": "minres", "standardize": True}
    for data, how, R in [
        (X, {"correlation": "spearman"}, pd.DataFrame(X).corr("spearman")),
        (few := with_gaps(X, 0.002), {"missing": "pairwise"}, pd.DataFrame(few).corr()),
    ]:
        expected = mvarray.factor_analysis(R, 2, precomputed=True, **options)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*smoothed")
            found = mvarray.factor_analysis(data, 2, **how, **options)
        assert_allclose(found.loadings, expected.loadings, atol=1e-5)


def test_ordered_categories_are_fitted_and_scored_as_their_codes():
    codes = ITEMS.iloc[:200, :5] - 1
    kind = pd.CategoricalDtype(list("fedcba"), ordered=True)
    answers = codes.apply(lambda x: x.map(dict(enumerate("fedcba"))).astype(kind))
    options = {"correlation": "polychoric", "missing": "pairwise"}
    expected, found = (mvarray.factor_analysis(X, 1, **options) for X in (codes, answers))
    assert_allclose(found.loadings, expected.loadings, rtol=1e-9)
    model = mvarray.FactorAnalysis(1, **options).fit(answers)
    for name in ("transform", "score_samples", "impute"):
        for fit in (found, model):
            assert_allclose(getattr(fit, name)(answers), getattr(expected, name)(codes), atol=1e-9)
