"""The common-factor version, and random data that mirror gaps and ordinal items."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvarray
from mvarray.decomposition._factors import reference
from tests.decomposition.helpers import BFI_CHECKS, bfi_items, factor_data

QUICK = {"n_draws": 6, "random_state": 0, "missing": "pairwise"}


def correlated_factors():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(300, 3)) @ np.linalg.cholesky(0.7 + 0.3 * np.eye(3)).T
    return 0.6 * factors.repeat(4, axis=1) + 0.8 * rng.normal(size=(300, 12))


def items(n_rows, seed=0):
    """Skewed answers, where the first two columns have many gaps."""
    X = np.digitize(factor_data(n_rows, 4, 1, noise=2, seed=seed), [0, 1.5]).astype(float)
    X[np.random.default_rng(seed).random(X.shape) < [0.5, 0.4, 0, 0]] = np.nan
    return X


def test_common_factors_are_found_where_components_merge_them():
    X = correlated_factors()
    assert int(mvarray.parallel_analysis(X, random_state=0).n_factors) == 1
    assert int(mvarray.parallel_analysis(X, random_state=0, method="factors").n_factors) == 3


def test_a_weak_factor_is_found_and_noise_has_none():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(1000, 4))
    X = np.stack([noise, 0.4 * rng.normal(size=(1000, 1)) + 0.9 * noise])
    result = mvarray.parallel_analysis(X, method="factors", random_state=0)
    assert result.eigenvalues[1, 0] < 1
    assert result.n_factors.tolist() == [0, 1]


@pytest.mark.parametrize("method", ["components", "factors"])
def test_the_survey_matches_psych(method):
    options = QUICK | {"n_draws": 20, "method": method}
    result, expected = mvarray.parallel_analysis(bfi_items(), **options), BFI_CHECKS[method]
    assert_allclose(result.eigenvalues, expected["eigenvalues"], atol=1e-5)
    assert result.n_factors == expected["count"]


def test_many_columns_of_one_factor_leave_one_eigenvalue():
    loadings = np.linspace(0.3, 0.8, 130)
    R = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    result = mvarray.parallel_analysis(R, precomputed=True, n_samples=99, method="factors", **QUICK)
    assert_allclose(result.eigenvalues, np.r_[loadings @ loadings, np.zeros(129)], atol=1e-6)
    assert result.n_factors == 1


@pytest.mark.parametrize(
    "correlation", ["pearson", pytest.param("spearman", marks=pytest.mark.exhaustive)]
)
def test_thresholds_match_a_direct_simulation_with_the_same_gaps(correlation):
    X, rng = items(60), np.random.default_rng(1)
    eigenvalues = []
    for _ in range(300):
        drawn = X + rng.normal(size=X.shape) * 1e6 if correlation == "pearson" else X.copy()
        for column in drawn.T:
            column[~np.isnan(column)] = rng.permutation(column[~np.isnan(column)])
        eigenvalues.append(np.linalg.eigvalsh(pd.DataFrame(drawn).corr(correlation))[::-1])
    options = QUICK | {"n_draws": 300, "quantile": 0.5, "correlation": correlation}
    found = mvarray.parallel_analysis(X, **options).thresholds
    # Four standard errors of the difference of two medians.
    allowed = 4 * 1.25 * np.std(eigenvalues, axis=0) * np.sqrt(2 / 300)
    assert (np.abs(found - np.median(eigenvalues, axis=0)) < allowed).all()


@pytest.mark.parametrize("correlation", ["pearson", "polychoric"])
def test_large_samples_need_no_simulation_of_their_rows(correlation, monkeypatch):
    X = items(5200)
    options = QUICK | {"n_draws": 100, "quantile": 0.5, "correlation": correlation}
    with monkeypatch.context() as patch:
        patch.delattr(reference, "all_rows")
        direct = mvarray.parallel_analysis(X, **options).thresholds
    monkeypatch.setattr(reference, "_MOST_SIMULATED_ROWS", np.inf)
    simulated = mvarray.parallel_analysis(X, **options).thresholds
    # The range varies by a third of itself, so two medians of 100 differ by about 6%.
    assert np.ptp(direct) == pytest.approx(np.ptp(simulated), rel=0.2)


@pytest.mark.costly
def test_the_common_factor_is_the_same_on_every_backend(backend):
    X, options = factor_data(200, 6, 1), QUICK | {"method": "factors"}
    found, expected = (mvarray.parallel_analysis(x, **options) for x in (backend.array(X), X))
    assert_allclose(backend.host(found.eigenvalues), expected.eigenvalues, atol=1e-4)
    assert_allclose(backend.host(found.thresholds), expected.thresholds, atol=1e-3)


@pytest.mark.parametrize("correlation", ["pearson", "polychoric"])
@pytest.mark.costly
def test_a_weighted_batch_gives_what_each_problems_repeated_rows_do(backend, correlation):
    X = np.stack([items(120), np.nan_to_num(items(120, seed=1))])
    X[:, 0] = np.nan
    weights = np.random.default_rng(0).integers(0, 4, X.shape[:2])
    options = QUICK | {"correlation": correlation}
    found = mvarray.parallel_analysis(
        backend.array(X), sample_weight=backend.array(weights), **options
    )
    for b in range(2):
        alone = mvarray.parallel_analysis(X[b, 1:].repeat(weights[b, 1:], axis=0), **options)
        assert_allclose(backend.host(found.thresholds)[b], alone.thresholds, backend.tolerance())
        assert_allclose(backend.host(found.eigenvalues)[b], alone.eigenvalues, backend.tolerance())


def test_streams_and_dask_arrays_give_the_same_draws():
    X, options = items(200), QUICK | {"correlation": "polychoric"}
    expected = mvarray.parallel_analysis(X, **options).thresholds
    for source in (lambda: iter(np.array_split(X, 3)), da.from_array(X, chunks=(70, -1))):
        assert_allclose(mvarray.parallel_analysis(source, **options).thresholds, expected)


def test_dropping_gives_the_analysis_of_the_complete_rows():
    X, options = items(200), QUICK | {"missing": "drop"}
    complete = mvarray.parallel_analysis(X[~np.isnan(X).any(axis=1)], **options)
    assert mvarray.parallel_analysis(X, **options) == complete


def test_bad_options_are_refused():
    X = factor_data(30, 2, 1)
    for options, message in [
        ({"method": "factors"}, "at least three variables"),
        ({"method": "fa"}, "'components', 'factors'"),
        ({"n_draws": 10**12}, "at most 100,000"),
    ]:
        with pytest.raises(ValueError, match=message):
            mvarray.parallel_analysis(X, **options)
