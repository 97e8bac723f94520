from functools import cache

import mpmath
import numpy as np
import pytest
from scipy.stats import vonmises_fisher
from sklearn.exceptions import ConvergenceWarning

from mvarray import VonMisesFisher, fit_mixture
from mvarray.mixture._bessel import concentration_for, log_peak_and_length
from tests.mixture.mixture_helpers import assert_close, assert_same_partition, unconverged_allowed


def exact(p, kappa):
    """The log-density at the mean direction and the length of the mean, from mpmath."""
    with mpmath.workdps(40):
        order, kappa = mpmath.mpf(p) / 2 - 1, mpmath.mpf(kappa)
        low, high = (mpmath.besseli(order + i, kappa, maxterms=10**6) for i in (0, 1))
        peak = mpmath.log(kappa**order / (2 * mpmath.pi) ** (order + 1) / low) + kappa
        return float(peak), float(high / low)


def fit(backend, X, k, **options):
    return fit_mixture(backend.array(X), k, family=VonMisesFisher(), **options)


@cache
def embeddings():
    rng = np.random.default_rng(0)
    labels = np.arange(150) % 3
    noise = rng.normal(size=(150, 1536)) * np.array([0.3, 1, 2])[labels, None]
    X = rng.normal(size=(3, 1536))[labels] + noise
    return X / np.linalg.norm(X, axis=1, keepdims=True), labels


@pytest.mark.parametrize("p", [2, 3, 10, 81, 1536])
@pytest.mark.parametrize("kappa", [1e-6, 0.5, 30, 2000, 1e7])
def test_bessel_terms_match_high_precision(p, kappa):
    peak, length = exact(p, kappa)
    found = log_peak_and_length(p, np.array([float(kappa)]))
    np.testing.assert_allclose(np.ravel(found), [peak, length], rtol=1e-11)
    np.testing.assert_allclose(concentration_for(p, np.array([length])), kappa, rtol=1e-7)


@pytest.mark.parametrize("p", [2, 5])
def test_one_component_matches_scipy(backend, p):
    X = vonmises_fisher(np.eye(p)[0], 8, seed=0).rvs(200)
    direction, kappa = vonmises_fisher.fit(X)
    result = fit(backend, X, 1)
    assert_close(backend, result.parameters.directions[0, :], direction)
    assert_close(backend, result.parameters.concentrations, float(kappa))
    expected = vonmises_fisher(direction, kappa).logpdf(X)
    assert_close(backend, result.score_samples(backend.array(X)), expected)
    assert result.n_parameters == p


def test_stable_at_1536_dimensions_in_float32(backend):
    X, labels = embeddings()
    result = fit(backend, X.astype(np.float32), 3, n_init=2, random_state=0)
    found = backend.host(result.labels)
    assert_same_partition(found, labels)
    assert backend.host(result.parameters.concentrations).dtype == np.float32
    total = 0
    for j, kappa in enumerate(backend.host(result.parameters.concentrations).tolist()):
        peak, length = exact(1536, kappa)
        assert length == pytest.approx(np.linalg.norm(X[found == j].mean(axis=0)), rel=1e-6)
        total += 50 * (np.log(1 / 3) + peak + kappa * (length - 1))
    assert float(result.log_likelihood) == pytest.approx(total, rel=1e-5)


def test_the_likelihood_never_falls_and_length_carries_no_weight(backend):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3)) + 2 * np.eye(3)[np.arange(200) % 3]
    X[0] = 0
    lengths = 10 ** rng.uniform(-20, 20, (200, 1))
    with unconverged_allowed():
        plain, stretched = (
            fit(backend, data, 3, init="random", max_iter=15, tol=0, random_state=0)
            for data in (X, X * lengths)
        )
    assert np.diff(backend.host(plain.history)).min() > -backend.tolerance(1e-9, 1e-3)
    assert_close(backend, stretched.parameters.directions, plain.parameters.directions)
    _, kappa, peaks = map(backend.host, plain.parameters)
    at_right_angles = np.log(backend.host(plain.weights) @ np.exp(peaks - kappa))
    assert_close(backend, plain.score_samples(backend.array(X[:1])), float(at_right_angles))


def test_identical_rows_collapse_and_opposite_rows_are_uniform(backend):
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        result = fit(backend, np.ones((10, 4)), 1)
    assert bool(result.degenerate)
    assert np.isfinite(float(result.log_likelihood))
    uniform = fit(backend, [[0.0, 0, 1], [0, 0, -1]], 1)
    assert_close(backend, uniform.log_likelihood, -2 * np.log(4 * np.pi))


@pytest.mark.parametrize(("p", "kappa"), [(2, 3.0), (3, 0.5), (1536, 2000.0)])
def test_samples_from_given_parameters(backend, p, kappa):
    direction = np.full((1, p), p**-0.5)
    given = VonMisesFisher.parameters(backend.array(direction), backend.array([kappa]))
    result = fit(backend, direction, 1, parameters_init=given, max_iter=0)
    count = 60_000 // p
    rows = backend.host(result.sample(count, random_state=0)[0])
    np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1, rtol=1e-5)
    cosines, length = rows @ direction[0], exact(p, kappa)[1]
    variance = 1 - length**2 - (p - 1) * length / kappa
    assert abs(cosines.mean() - length) < 4 * (variance / count) ** 0.5
    assert cosines.var() == pytest.approx(variance, rel=8 / count**0.5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="at least 2 columns"):
        fit_mixture(np.ones((5, 1)), 1, family=VonMisesFisher())
    with pytest.raises(ValueError, match="concentrations must be"):
        VonMisesFisher.parameters(np.eye(2), np.array([1.0, -1]))
