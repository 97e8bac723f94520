import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from sklearn.datasets import load_digits
from sklearn.mixture import GaussianMixture as TheirMixture

from mvarray import GaussianMixture
from tests.mixture.mixture_helpers import (
    assert_close,
    fit,
    log_likelihood,
    matrices,
    steps,
    unconverged_allowed,
)
from tests.mixture.r_mixtures import CODES, NAMES, R_MIXTURES
from tests.support.backends import Backend
from tests.support.datasets import blobs, iris, standardized_wine

NUMPY = Backend("numpy", "numpy")


def assert_obeys(code, covariances, tolerance):
    eigenvalues = np.linalg.eigvalsh(covariances)
    volumes = np.exp(np.log(eigenvalues).mean(axis=1))
    shapes = eigenvalues / volumes[:, None]
    if code[0] == "E":
        np.testing.assert_allclose(volumes, volumes[0], rtol=tolerance)
    if code[1] != "V":
        assert np.allclose(shapes, shapes[0] if code[1] == "E" else 1, rtol=tolerance, atol=0)
    if code[2] == "I":
        assert not np.triu(covariances, 1).any()
    if code[2] == "E":  # matrices with common axes commute
        products = covariances[0] @ covariances
        assert np.abs(products - products.swapaxes(1, 2)).max() < tolerance * products.max()


@pytest.mark.costly
@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(("name", "load"), [("iris", iris), ("wine", standardized_wine)])
def test_matches_r(backend, name, load, code):
    X, classes = load()
    expected, n_parameters, weights = R_MIXTURES[name][code]
    options = {"covariance_type": code, "init_labels": classes, "reg_covar": 0}
    result = fit(backend, X, 3, tol=backend.tolerance(2e-7, 4e-7), max_iter=500, **options)
    found = log_likelihood(backend, result, X)

    assert result.n_parameters == n_parameters
    assert_close(backend, result.log_likelihood, found, float32=1e-5)
    assert_obeys(code, matrices(backend, result), backend.tolerance(1e-9, 1e-3))
    assert found > expected - 1e-3
    if code not in ("EVE", "VVE"):  # R stops at a lower value for these
        assert found < expected + 1e-3
        np.testing.assert_allclose(backend.host(result.weights), weights, atol=2e-3)
    history = backend.host(result.history)
    assert len(history) == int(result.n_iter)
    assert history[-1] == backend.host(result.log_likelihood)
    assert np.diff(history).min() > -backend.tolerance(1e-9, 1e-3)
    assert bool(result.converged)
    assert not bool(result.degenerate)


@pytest.mark.parametrize("code", CODES)
@given(seed=st.integers(0, 10**6), k=st.integers(1, 4), p=st.integers(1, 5))
def test_the_likelihood_never_falls(code, seed, k, p):
    rng = np.random.default_rng(seed)
    X = blobs(400, p, 3, spread=2, seed=seed)[0] @ (np.eye(p) + rng.uniform(-0.2, 0.2, (p, p)))
    options = {"init": "random", "sample_weight": rng.uniform(size=400), "random_state": seed}
    result = steps(NUMPY, X, k, 8, covariance_type=code, **options)
    assert np.diff(result.history).min() > -1e-8
    assert_obeys(code, result.covariances, 1e-9)


@pytest.mark.filterwarnings("ignore:The fit is degenerate")
@pytest.mark.parametrize("code", CODES)
def test_the_likelihood_never_falls_where_the_floor_binds(code):
    X = load_digits().data[:300, :24]  # some pixels are constant, overall or within a digit
    result = steps(NUMPY, X, 4, 15, covariance_type=code, random_state=0)
    assert np.diff(result.history).min() > -1e-7


def test_a_start_outside_the_model_is_brought_into_it(backend):
    X, classes = iris()
    free = steps(NUMPY, X, 3, 5, init_labels=classes)
    start = {"means_init": free.means, "covariances_init": free.covariances}
    result = steps(backend, X, 3, 1, covariance_type="EEE", **start)
    assert_obeys("EEE", matrices(backend, result), 1e-9)


def test_common_axes_are_the_best_in_the_plane(backend):
    rng = np.random.default_rng(0)
    groups = [rng.normal(size=(100, 2)) @ rng.normal(size=(2, 2)) + 100 * j for j in range(3)]
    scatters = np.stack([np.cov(group.T, bias=True) for group in groups])

    def loss(angle):
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return 50 * np.log(np.einsum("ij,kil,lj->kj", axes, scatters, axes)).sum()

    rough = min(np.linspace(0, np.pi / 2, 200), key=loss)
    best = minimize_scalar(loss, bounds=(rough - 0.01, rough + 0.01), options={"xatol": 1e-9}).fun
    options = {"covariance_type": "VVE", "init_labels": np.arange(300) // 100, "reg_covar": 0}
    result = steps(backend, np.concatenate(groups), 3, 20, **options)
    assert_close(backend, result.log_likelihood, -best - 300 * np.log(3 * 2 * np.pi * np.e))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("reg_covar", "max_iter"), [(1e-6, 100), (0.05, 3)])
def test_matches_scikit_learn_from_the_same_start(backend, name, reg_covar, max_iter):
    X, _ = iris()
    precisions = {"full": np.stack([np.eye(4) + 0.5] * 3), "tied": np.eye(4) + 0.5}
    precisions |= {"diag": np.arange(1.0, 13).reshape(3, 4), "spherical": np.array([1.0, 2, 3])}
    options = {
        "covariance_type": name,
        "weights_init": np.array([0.2, 0.3, 0.5]),
        "means_init": X[[0, 60, 120]],
        "precisions_init": precisions[name],
        "reg_covar": reg_covar,
        "max_iter": max_iter,
    }
    data = backend.array(X)
    with unconverged_allowed():
        theirs, ours = TheirMixture(3, **options).fit(X), GaussianMixture(3, **options).fit(data)
    assert (ours.n_iter_, ours.converged_) == (theirs.n_iter_, theirs.converged_)
    for field in ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"):
        assert getattr(ours, field).shape == getattr(theirs, field).shape
        assert_close(backend, getattr(ours, field), getattr(theirs, field))
    for method in ("predict", "predict_proba", "score_samples"):
        assert_close(backend, getattr(ours, method)(data), getattr(theirs, method)(X))
    close = backend.tolerance()
    for method in ("score", "bic", "aic"):
        assert getattr(ours, method)(data) == pytest.approx(getattr(theirs, method)(X), rel=close)
    assert ours.lower_bound_ == pytest.approx(theirs.lower_bound_, rel=close)
    assert ours.lower_bounds_ == pytest.approx(theirs.lower_bounds_, rel=close)
    icl = theirs.bic(X) - 2 * np.log(theirs.predict_proba(X).max(axis=1)).sum()
    assert ours.icl(data) == pytest.approx(icl, rel=close)


@pytest.mark.parametrize(
    ("name", "code"), [("spherical", "VII"), ("diag", "VVI"), ("tied", "EEE"), ("full", "VVV")]
)
def test_names_are_codes_with_other_shapes(backend, name, code):
    X, classes = iris()
    named, coded = (
        fit(backend, X, 3, covariance_type=t, init_labels=classes) for t in (name, code)
    )
    assert coded.covariances.shape == coded.precisions_cholesky.shape == (3, 4, 4)
    np.testing.assert_array_equal(matrices(backend, named), backend.host(coded.covariances))
    assert named.n_parameters == coded.n_parameters
