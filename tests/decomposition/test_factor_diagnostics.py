import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvarray
from tests.decomposition.helpers import BFI_CHECKS, R_VALUES, WINE, bfi_items, factor_data

R = np.corrcoef(WINE.T)


@pytest.mark.parametrize("precomputed", [False, True])
def test_kmo_and_sphericity_match_psych(backend, precomputed):
    X, rtol = backend.array([R, R] if precomputed else [WINE, WINE * 3 + 1]), backend.tolerance()
    adequacy = mvarray.kmo(X, precomputed=precomputed)
    assert_allclose(backend.host(adequacy.overall), [R_VALUES["kmo"]] * 2, rtol=rtol)
    inverse = np.linalg.inv(R)
    partial = (inverse**2 / np.outer(inverse.diagonal(), inverse.diagonal())).sum(axis=0) - 1
    plain = (R**2).sum(axis=0) - 1
    assert_allclose(backend.host(adequacy.per_variable)[1], plain / (plain + partial), rtol=rtol)
    test = mvarray.bartlett_sphericity(
        X, precomputed=precomputed, n_samples=178 if precomputed else None
    )
    assert_allclose(backend.host(test.chi2), [R_VALUES["bartlett_chi2"]] * 2, rtol=rtol)
    assert test.dof == 78
    assert (backend.host(test.p_value) < 1e-30).all()


def test_uncorrelated_and_singular_matrices(backend):
    identity = backend.array(np.eye(4))
    assert float(mvarray.kmo(identity, precomputed=True).overall) == 0.5
    assert float(mvarray.bartlett_sphericity(identity, precomputed=True, n_samples=50).p_value) == 1
    for function in (mvarray.kmo, mvarray.bartlett_sphericity):
        with pytest.raises(ValueError, match="rank 4"):
            function(backend.array(WINE[:5]))
    for function in (mvarray.parallel_analysis, mvarray.bartlett_sphericity):
        with pytest.raises(ValueError, match="pass n_samples"):
            function(identity, precomputed=True)


def test_parallel_analysis_counts_the_factors_alike_on_every_backend(backend):
    X = np.stack([WINE, factor_data(178, 13, 2), factor_data(178, 13, 0)])
    with mvarray.config(working_memory=0.1):
        result = mvarray.parallel_analysis(backend.array(X), random_state=0)
    assert backend.host(result.n_factors).tolist() == [3, 2, 0]
    expected = np.square(R_VALUES["pca_sdev"])
    assert_allclose(backend.host(result.eigenvalues)[0], expected, rtol=backend.tolerance())
    alone = mvarray.parallel_analysis(R, precomputed=True, n_samples=178, random_state=0)
    assert_allclose(backend.host(result.thresholds)[2], alone.thresholds, rtol=backend.tolerance())


@pytest.mark.parametrize("shape", [(20, 6), (5, 8)])
def test_thresholds_match_a_direct_simulation(shape):
    samples = np.random.default_rng(0).normal(size=(3000, *shape))
    z = samples - samples.mean(axis=1, keepdims=True)
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    expected = np.quantile(np.linalg.eigvalsh(z.mT @ z), 0.9, axis=0)[::-1]
    result = mvarray.parallel_analysis(samples[0], n_draws=3000, quantile=0.9, random_state=1)
    assert_allclose(result.thresholds, expected, rtol=0.03, atol=0.01)


def test_too_small_a_sample_gets_no_p_value(backend):
    given = {"precomputed": True, "n_samples": 5}
    with pytest.raises(ValueError, match=r"more than 6\.17 samples, but X has 5"):
        mvarray.bartlett_sphericity(backend.array(R), **given)
    result = mvarray.factor_analysis(backend.array(R), 2, **given)
    assert result.chi2 is None
    assert result.p_value is None


def test_rounding_far_from_the_origin_does_not_pass_for_rank(backend):
    X = factor_data(300, 5, 1)
    dependent = backend.array(np.c_[X, X[:, 0] + X[:, 1]] + 1e4, np.float32)
    for call in (mvarray.kmo, mvarray.bartlett_sphericity, lambda X: mvarray.factor_analysis(X, 1)):
        with pytest.raises(ValueError, match="rank 5"):
            call(dependent)
    far = mvarray.kmo(backend.array(X + 1e4, np.float32))
    assert_allclose(backend.host(far.overall), mvarray.kmo(X).overall, rtol=1e-3)


@pytest.mark.parametrize("case", ["pairwise", "drop", "spearman", "polychoric"])
def test_a_survey_with_gaps_matches_psych(case):
    X, expected = bfi_items(), BFI_CHECKS[case]
    is_pearson = case in ("pairwise", "drop")
    options = {"missing": case} if is_pearson else {"missing": "pairwise", "correlation": case}
    rtol = 2e-4 if case == "polychoric" else 1e-9  # psych's search stops at 1e-4
    adequacy = mvarray.kmo(X, **options)
    assert_allclose(adequacy.overall, expected["kmo"], rtol)
    assert_allclose(adequacy.per_variable, expected["per_variable"], rtol)
    test = mvarray.bartlett_sphericity(X, **options)
    assert_allclose(test.chi2, expected["chi2"], rtol)


@pytest.mark.costly
def test_maximum_likelihood_is_offered_and_used(backend):
    X = np.where(np.random.default_rng(0).random((178, 3)) < 0.05, np.nan, WINE[:, :3])
    expected = mvarray.kmo(mvarray.correlation(X, missing="ml"), precomputed=True)
    found = mvarray.kmo(backend.array(X), missing="ml")
    assert_allclose(backend.host(found.per_variable), expected.per_variable, backend.tolerance())
    for function in (mvarray.kmo, mvarray.bartlett_sphericity, mvarray.parallel_analysis):
        with pytest.raises(ValueError, match=r'missing="drop".*missing="pairwise".*missing="ml"'):
            function(X)


def test_weights_that_are_shares_warn_where_the_sample_size_counts():
    weights = np.full(178, 0.1)
    for function in (mvarray.bartlett_sphericity, mvarray.parallel_analysis):
        with pytest.warns(UserWarning, match=r"178 rows sum to 17\.8.*sampling_weights"):
            function(WINE, sample_weight=weights)
    assert_allclose(mvarray.kmo(WINE, sample_weight=weights).overall, R_VALUES["kmo"])
