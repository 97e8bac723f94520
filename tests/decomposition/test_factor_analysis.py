import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning

import mvarray
from mvarray.decomposition._factors import criteria
from mvarray_backends import settings
from tests.decomposition.helpers import R_VALUES, WINE, aligned, alignment, factor_data

R = np.corrcoef(WINE.T)
HEYWOOD = [[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]]
every_method = pytest.mark.parametrize("method", ["ml", "minres", "iterated", "principal"])


@pytest.mark.costly
@pytest.mark.parametrize("source", ["standardised", "raw", "matrix"])
def test_maximum_likelihood_matches_factanal(backend, source):
    X, options = {
        "standardised": (WINE, {}),
        "raw": (load_wine().data, {"standardize": True}),
        "matrix": (R, {"precomputed": True, "n_samples": 178}),
    }[source]
    result, expected = mvarray.factor_analysis(backend.array(X), 3, **options), R_VALUES["ml"]
    loadings, atol = backend.host(result.loadings), backend.tolerance(5e-5, 3e-4)
    assert_allclose(backend.host(result.uniquenesses), expected["uniquenesses"], atol=atol)
    assert_allclose(loadings, expected["loadings"], atol=atol)
    assert_allclose(backend.host(result.chi2), expected["chi2"], rtol=backend.tolerance(1e-7))
    assert result.dof == expected["dof"]
    assert_allclose(backend.host(result.p_value), stats.chi2.sf(expected["chi2"], 42), rtol=1e-2)
    assert backend.host(result.converged)
    assert not backend.host(result.heywood).any()
    assert (np.diff(backend.host(result.history)) > -1e-4).all()


@pytest.mark.parametrize("method", ["principal", "iterated", "minres"])
def test_other_methods_match_psych(backend, method):
    result = mvarray.factor_analysis(backend.array(WINE), 3, method=method)
    expected = R_VALUES[method]["communalities"]
    atol = backend.tolerance(1e-5, 3e-4)
    assert_allclose(backend.host(result.communalities), expected, atol=atol)
    assert_allclose(backend.host(result.uniquenesses), 1 - np.array(expected), atol=atol)
    assert result.chi2 is result.p_value is None


def test_principal_factors_explain_the_eigenvalues(backend):
    X = factor_data(50, 4, 2) * [1, 2, 3, 4]
    S = np.cov(X.T)
    values, rtol = np.linalg.eigvalsh(S)[:0:-1], backend.tolerance()
    result = mvarray.factor_analysis(backend.array(X), 3, method="principal")
    assert_allclose((backend.host(result.loadings) ** 2).sum(axis=0), values, rtol=rtol)
    assert_allclose(backend.host(result.explained_variance_ratio), values / S.trace(), rtol=rtol)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("rotation", "key"), [("promax", "ml_promax"), ("oblimin", "ml_oblimin_no_kaiser")]
)
def test_oblique_fits_match_r(backend, rotation, key):
    result, expected = (
        mvarray.factor_analysis(backend.array(WINE), 3, rotation=rotation),
        R_VALUES[key],
    )
    loadings = backend.host(result.loadings)
    P = alignment(loadings, expected["loadings"])
    atol = backend.tolerance(2e-4, 1.2e-3)  # each is a sum of three unrotated loadings
    assert_allclose(loadings @ P, expected["loadings"], atol=atol)
    found = P.T @ backend.host(result.factor_correlation) @ P
    assert_allclose(found, expected["factor_correlation"], atol=atol)


@pytest.mark.costly
@every_method
@pytest.mark.parametrize("rotation", [None, "varimax", "promax"])
def test_scores_density_and_residuals_follow_their_definitions(backend, method, rotation):
    X = factor_data(200, 7, 2) * np.linspace(1, 2, 7) + 5
    given, S, centered = backend.array(X), np.cov(X.T), X - X.mean(axis=0)
    result = mvarray.factor_analysis(given, 2, method=method, rotation=rotation)
    L, phi, psi = map(
        backend.host, (result.loadings, result.factor_correlation, result.uniquenesses)
    )
    common, atol = L @ phi @ L.T, backend.tolerance(1e-5, 2e-3)
    assert_allclose(backend.host(result.communalities), common.diagonal(), atol=atol)
    assert_allclose(common.diagonal() + psi, S.diagonal(), atol=10 * atol)
    assert_allclose(backend.host(result.residuals), S - common - np.diag(psi), atol=atol)
    assert_allclose(backend.host(result.explained_variance), np.diag(phi @ L.T @ L), atol=atol)
    assert_allclose(backend.host(result.structure), L @ phi, atol=atol)
    regression = centered @ np.linalg.solve(S, L @ phi)
    assert_allclose(backend.host(result.transform(given)), regression, atol=atol)
    bartlett = np.linalg.solve((L.T / psi) @ L, (L.T / psi) @ centered.T).T
    assert_allclose(backend.host(result.transform(given, scores="bartlett")), bartlett, atol=atol)
    density = stats.multivariate_normal(cov=common + np.diag(psi)).logpdf(centered)
    assert_allclose(backend.host(result.score_samples(given)), density, atol=atol)


def test_a_heywood_case_is_flagged(backend):
    result = mvarray.factor_analysis(backend.array(HEYWOOD), 1, precomputed=True, n_samples=100)
    floor = backend.tolerance(1e-6, 1e-3)
    assert_allclose(backend.host(result.uniquenesses), [floor, 0.36, 0.51], rtol=3e-3)
    assert (result.dof, result.p_value) == (0, None)
    assert "* Heywood case" in result.summary()
    for method in ("ml", "minres", "iterated"):
        result = mvarray.factor_analysis(
            backend.array(HEYWOOD), 1, method=method, precomputed=True, min_uniqueness=0.005
        )
        assert backend.host(result.heywood).tolist() == [True, False, False]
        assert_allclose(backend.host(result.uniquenesses)[0], 0.005, rtol=1e-6)


@pytest.mark.costly
@every_method
def test_each_problem_gets_its_own_result(backend, method):
    X = np.stack([factor_data(60, 7, 1 + seed, seed=seed) for seed in range(3)])
    options = {"method": method, "rotation": "varimax"}
    together = mvarray.factor_analysis(backend.array(X[:, None]), 2, **options)
    for i in range(3):
        alone = mvarray.factor_analysis(backend.array(X[i]), 2, **options)
        for name in ("loadings", "uniquenesses", "heywood"):
            expected = backend.host(getattr(alone, name))
            found = backend.host(getattr(together, name))[i, 0]
            assert_allclose(found, expected, atol=backend.tolerance(1e-8, 1e-3))
    assert "Problem [2, 0]" in together.summary()


@pytest.mark.costly
@every_method
@pytest.mark.parametrize(("unit", "offset"), [(1, 1e4), (1e-25, 0), (1e17, 0)])
def test_float32_in_any_place_and_unit(backend, method, unit, offset):
    X = ((WINE + offset) * unit).astype(np.float32)
    clean = X.astype(np.float64) / unit - offset
    expected = mvarray.factor_analysis(clean, 3, method=method)
    result = mvarray.factor_analysis(backend.array(X), 3, method=method)
    loadings, atol = backend.host(result.loadings), backend.tolerance(1e-5, 1e-3)
    assert loadings.dtype == np.float32
    assert_allclose(loadings / unit, expected.loadings, atol=atol)
    assert_allclose(
        backend.host(result.transform(backend.array(X))), expected.transform(clean), atol=atol
    )


def test_weights_equal_repeated_rows(backend):
    weights = np.random.default_rng(0).integers(0, 3, len(WINE))
    expected = mvarray.factor_analysis(np.repeat(WINE, weights, axis=0), 2)
    result = mvarray.factor_analysis(backend.array(WINE), 2, sample_weight=backend.array(weights))
    assert_allclose(
        backend.host(result.loadings), expected.loadings, atol=backend.tolerance(1e-7, 1e-3)
    )
    assert_allclose(backend.host(result.chi2), expected.chi2, rtol=backend.tolerance())


def test_rank_deficient_data_are_named_or_fitted(backend):
    X = factor_data(200, 6, 2, noise=0) * 100
    given = backend.array(X, np.float32)
    with pytest.raises(ValueError, match=r"rank 2.*minres"):
        mvarray.factor_analysis(given, 2)
    with pytest.raises(ValueError, match="rank 9"):
        mvarray.factor_analysis(backend.array(factor_data(10, 30, 2)), 2)
    result = mvarray.factor_analysis(given, 2, method="minres")
    assert_allclose(backend.host(result.communalities), X.var(axis=0, ddof=1), rtol=2e-3)
    assert np.abs(backend.host(result.transform(given))).max() < 6
    with pytest.raises(ValueError, match="Column 0 of X is constant"):
        mvarray.factor_analysis(backend.array(np.full((20, 3), 7.0)), 1)


def test_many_float32_columns_with_little_noise():
    X = factor_data(500, 70, 2, noise=0.01).astype(np.float32)
    expected = mvarray.factor_analysis(X.astype(np.float64), 2).uniquenesses
    assert_allclose(mvarray.factor_analysis(X, 2).uniquenesses, expected, rtol=1e-5)


def test_slow_iterated_factors_reach_their_fixed_point():
    result = mvarray.factor_analysis(WINE, 5, method="iterated")
    assert result.n_iter > 50
    values, vectors = np.linalg.eigh(R - np.diag(result.uniquenesses))
    again = vectors[:, -5:] * np.sqrt(values[-5:])
    assert_allclose(aligned(again, result.loadings), result.loadings, atol=1e-9)
    assert_allclose((1 - result.communalities).clip(1e-6), result.uniquenesses, atol=1e-6)


@pytest.mark.parametrize("criterion", [criteria.likelihood, criteria.least_squares])
def test_derivatives_match_finite_differences(criterion):
    psi, h = np.linspace(0.2, 0.6, 13)[None], 1e-6
    point = criterion(R[None], psi, 3)
    steps = h * np.diag(point.unit[0])
    up, down = (criterion(np.tile(R, (13, 1, 1)), psi + s, 3) for s in (steps, -steps))
    assert_allclose(point.gradient[0], (up.value - down.value) / (2 * h), atol=1e-7)
    expected = (up.gradient / up.unit - down.gradient / down.unit) * point.unit / (2 * h)
    assert_allclose(point.hessian(point.spectral(point.discarded), 3)[0], expected, atol=1e-7)


@pytest.mark.parametrize("method", ["ml", "minres", "iterated"])
def test_an_unfinished_fit_warns_and_says_so(backend, method):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = mvarray.factor_analysis(backend.array(WINE), 3, method=method, max_iter=2)
    assert (bool(result.converged), int(result.n_iter)) == (False, 2)
    assert "did not converge" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_factors": 9}, r"degrees of freedom.*at most 8"),
        ({"n_factors": 14, "method": "principal"}, "at most the number of variables"),
        ({"n_factors": 2, "method": "pa"}, "method must be one of"),
        ({"n_factors": 2, "rotation": "geomin"}, "rotation must be one of"),
        ({"n_factors": 2, "min_uniqueness": 0}, "min_uniqueness"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mvarray.factor_analysis(WINE, **options)


def test_the_summary_has_the_names_and_the_figures():
    frame = load_wine(as_frame=True).data
    result = mvarray.factor_analysis(
        frame.corr(), 3, precomputed=True, n_samples=178, rotation="oblimin"
    )
    assert result.feature_names == tuple(frame.columns)
    text = result.summary(digits=2, cutoff=0.3, sort=True)
    lines = [line.split() for line in text.splitlines()]
    assert lines[2] == ["F1", "F2", "F3", "Communality", "Uniqueness"]
    assert lines[3] == ["flavanoids", "0.96", "0.93", "0.07"]
    assert ["F1", "1.00", "0.05", "-0.30"] in lines
    assert "chi-square 158.55 on 42 degrees of freedom" in text
    assert repr(text) == text


def test_gradients_flow_through_scores_but_not_the_fit():
    X = torch.from_numpy(factor_data(12, 4, 1)).requires_grad_()
    result = mvarray.factor_analysis(X, 1)
    assert not result.loadings.requires_grad
    assert torch.autograd.gradcheck(result.transform, X, fast_mode=True)
    assert torch.autograd.gradcheck(result.score_samples, X, fast_mode=True)


def test_the_gpu_path_reads_the_host_once_an_iteration(monkeypatch):
    reads, read = [], torch.Tensor.__bool__
    monkeypatch.setattr(torch.Tensor, "__bool__", lambda x: reads.append(1) or read(x))
    with settings.using(as_accelerator=True):
        result = mvarray.factor_analysis(torch.from_numpy(WINE), 3)
    assert len(reads) <= int(result.n_iter) + 2
