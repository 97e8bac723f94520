"""Local optima of the factors, against searches by SciPy from other starts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import mvarray
from mvarray.decomposition._factors import restarts
from tests.decomposition.helpers import WINE, factor_data
from tests.support.programs import ROOT

SURVEY = pd.read_csv(ROOT / "examples" / "data" / "bfi.csv").iloc[:, 1:26].dropna()


def three_groups(seed, sizes=(5, 5, 5), loadings=(0.7, 0.7, 0.7), n_rows=200):
    """Factors that are correlated 0.1, each with items of its own."""
    rng, loadings = np.random.default_rng(seed), np.repeat(loadings, sizes)
    factors = rng.normal(size=(n_rows, 3)) @ np.linalg.cholesky(0.9 * np.eye(3) + 0.1).T
    noise = np.sqrt(1 - loadings**2) * rng.normal(size=(n_rows, len(loadings)))
    return loadings * np.repeat(factors, sizes, axis=1) + noise


def misfit(method, R, L, psi):
    """The criterion, and its gradient in the covariances."""
    sigma = L @ L.T + np.diag(psi)
    if method == "minres":
        return np.sum((sigma - R) ** 2) / 2, sigma - R
    inverse = np.linalg.inv(sigma)
    return np.linalg.slogdet(sigma)[1] + np.sum(inverse * R), inverse - inverse @ R @ inverse


def best_of_each_pair(method, X, sizes=(5, 5, 5)):
    R, p = np.corrcoef(X.T), X.shape[1]

    def objective(x):
        L = x[p:].reshape(p, 2)
        value, slope = misfit(method, R, L, x[:p] ** 2)
        return value, 2 * np.r_[slope.diagonal() * x[:p], (slope @ L).ravel()]

    groups = 0.7 * np.repeat(np.eye(3), sizes, axis=0)
    pairs = (np.delete(groups, k, axis=1) for k in range(3))
    starts = (np.r_[np.sqrt(1 - (L**2).sum(axis=1)), L.ravel()] for L in pairs)
    return min(minimize(objective, x, jac=True, method="L-BFGS-B").fun for x in starts)


def reached(method, X, host=np.asarray, given=None, **options):
    given = X if given is None else given
    result = mvarray.factor_analysis(given, 2, method=method, standardize=True, **options)
    fits = zip(X, host(result.loadings), host(result.uniquenesses), strict=True)
    return np.array([misfit(method, np.corrcoef(x.T), L, psi)[0] for x, L, psi in fits]), result


@pytest.mark.parametrize("method", ["ml", "minres"])
def test_the_default_reaches_the_best_optimum(method):
    X = np.stack([three_groups(seed) for seed in range(20)])
    best = np.array([best_of_each_pair(method, x) for x in X])
    (found, result), (single, first) = reached(method, X), reached(method, X, n_init=1)
    assert (found < best + 1e-9).all()
    stuck = single > best + 1e-4
    assert stuck.any()
    assert_array_equal(result.loadings[~stuck], first.loadings[~stuck])
    assert (reached(method, X[stuck], n_init=6)[0] < best[stuck] + 1e-9).all()
    for i in np.flatnonzero(stuck):
        alone = mvarray.factor_analysis(X[i], 2, method=method, standardize=True)
        assert_allclose(result.loadings[i], alone.loadings, atol=1e-9)
        if method == "ml":
            assert_allclose(result.history[i, -1], alone.history[-1], rtol=1e-12)


@pytest.mark.costly
def test_restarts_on_every_backend(backend):
    X = np.stack([three_groups(seed) for seed in (0, 1)])
    found = reached("ml", X, backend.host, backend.array(X))[0]
    assert_allclose(found, [best_of_each_pair("ml", x) for x in X], atol=1e-4)


def test_many_columns_are_restarted_too():
    """The third group has the least eigenvalue, but its low noise makes it the first choice."""
    X = np.stack([three_groups(seed, (60, 50, 20), (0.6, 0.62, 0.8), 400) for seed in (0, 1)])
    best = np.array([best_of_each_pair("ml", x, (60, 50, 20)) for x in X])
    assert (reached("ml", X)[0] < best + 1e-7).all()
    assert (reached("ml", X, n_init=1)[0] > best + 1e-3).any()
    assert_allclose(reached("minres", X, n_init=3)[0], reached("minres", X, n_init=1)[0], rtol=1e-9)


def test_a_spare_factor_finds_its_best_place():
    X = three_groups(6)
    scores = [
        mvarray.FactorAnalysis(4, noise_variance_init=np.where(np.arange(15) == j, 0.01, 0.5))
        .fit(X)
        .score(X)
        for j in range(15)
    ]
    assert mvarray.FactorAnalysis(4, n_init=1).fit(X).score(X) < max(scores) - 1e-4
    assert mvarray.FactorAnalysis(4).fit(X).score(X) > max(scores) - 1e-9


def test_a_nearly_saturated_model_is_searched_in_full():
    R, misfits = np.corrcoef(SURVEY.to_numpy().T), []
    for n_init in (1, "auto"):
        fit = mvarray.factor_analysis(R, 13, precomputed=True, n_init=n_init)
        misfits.append(len(SURVEY) * misfit("ml", R, fit.loadings, fit.uniquenesses)[0])
    assert misfits[1] < misfits[0] - 4


def test_a_clear_fit_pays_for_no_restart(monkeypatch):
    monkeypatch.setattr(restarts, "_Search", None)
    assert mvarray.factor_analysis(three_groups(0), 3).converged
    assert mvarray.factor_analysis(SURVEY, 5).converged
    assert mvarray.FactorAnalysis(3).fit(factor_data(40, 130, 3)).converged_


@pytest.mark.parametrize("count", [0, 10**12, "many"])
def test_a_bad_count_of_starts_is_named(count):
    with pytest.raises(ValueError, match="n_init must be"):
        mvarray.factor_analysis(WINE, 2, n_init=count)
