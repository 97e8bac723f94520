"""Independent arithmetic to judge fits by."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from mvarray import gaussian_mixture
from tests.support.backends import all_backends


def each_model(models, *everywhere, usual=None):
    """Run a test for all ``models`` on NumPy, and for those ``everywhere`` on every backend.

    If the ``usual`` ones are named, the others are exhaustive.
    """
    cases = [
        pytest.param(backend, model, id=f"{backend.name}-{model}", marks=_marks(model, usual))
        for backend in all_backends()
        for model in (models if backend.name == "numpy" else everywhere)
    ]
    return pytest.mark.parametrize(("backend", "model"), cases, indirect=["backend"])


def some_models(models, *usual):
    """Run a test for the ``usual`` models, and for the others if it is to be exhaustive."""
    cases = [pytest.param(model, marks=_marks(model, usual)) for model in models]
    return pytest.mark.parametrize("model", cases)


def _marks(model, usual):
    return () if usual is None or model in usual else pytest.mark.exhaustive


@contextmanager
def unconverged_allowed():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*did not converge", ConvergenceWarning)
        yield


def fit(backend, X, k, **options):
    """``gaussian_mixture`` with every NumPy argument moved to the backend."""
    moved = {n: backend.array(v) if isinstance(v, np.ndarray) else v for n, v in options.items()}
    return gaussian_mixture(backend.array(X), k, **moved)


def steps(backend, X, k, n_steps, **options):
    with unconverged_allowed():
        return fit(backend, X, k, max_iter=n_steps, tol=0, **options)


def matrices(backend, result):
    """The covariances of a result without a batch, as (k, p, p) in float64."""
    covariances = backend.host(result.covariances).astype(float)
    k, p = result.means.shape
    if result.covariance_type in ("spherical", "diag"):
        return covariances.reshape(k, -1, 1) * np.eye(p)
    return np.broadcast_to(covariances, (k, p, p))


def log_joint(backend, result, X):
    covariances = matrices(backend, result)
    gaps = np.asarray(X, float)[:, None] - backend.host(result.means)
    squares = np.einsum("nki,kij,nkj->nk", gaps, np.linalg.inv(covariances), gaps)
    log_determinants = np.linalg.slogdet(2 * np.pi * covariances)[1]
    return np.log(backend.host(result.weights).astype(float)) - (log_determinants + squares) / 2


def log_likelihood(backend, result, X):
    return logsumexp(log_joint(backend, result, X), axis=1).sum()


def assert_close(backend, found, expected, float64=1e-8, float32=2e-4):
    """Equal to within a share of the largest expected entry."""
    expected = expected if isinstance(expected, np.ndarray | float) else backend.host(expected)
    slack = backend.tolerance(float64, float32) * np.abs(expected).max()
    np.testing.assert_allclose(backend.host(found), expected, rtol=0, atol=slack)


def assert_same_fit(backend, found, expected, index=...):
    for field in ("weights", "means", "covariances", "log_likelihood", "bic", "icl"):
        assert_close(backend, getattr(found, field)[index], getattr(expected, field))


def assert_finite(backend, result):
    fields = ("weights", "means", "covariances", "precisions_cholesky", "history", "bic", "icl")
    assert all(np.isfinite(backend.host(getattr(result, field))).all() for field in fields)


def assert_same_partition(found, expected):
    pairs = set(zip(found.tolist(), expected.tolist(), strict=True))
    assert len(pairs) == len(set(found.tolist())) == len(set(expected.tolist()))


def assert_matches_mclust(backend, X, labels, model, expected, **options):
    """EM from ``labels`` ends at mclust's figures, and its history never falls."""
    tol = backend.tolerance(1e-13, 2e-7)
    options |= {"covariance_type": model, "init_labels": labels, "reg_covar": 0}
    result = fit(backend, X, 3, tol=tol, max_iter=2000, **options)
    # Parameters settle as the square root of tol, over how fast EM converges.
    slack = {"float64": 2e-5, "float32": 1e-2}
    weights = backend.host(result.weights)
    if options.get("noise"):
        weights = np.append(weights, backend.host(result.noise_weight))
    np.testing.assert_allclose(weights, expected["weights"], atol=backend.tolerance(**slack))
    assert_close(
        backend,
        result.means[:, : min(2, X.shape[1])],
        np.reshape(expected["means"], (3, -1)),
        **slack,
    )
    covariances = matrices(backend, result)[:, :2, :2].ravel()
    np.testing.assert_allclose(
        covariances, expected["covariances"], atol=backend.tolerance(**slack) * covariances.max()
    )
    for name in ("log_likelihood", "bic"):
        assert_close(backend, getattr(result, name), float(expected[name]), 1e-6, 3e-4)
    # mclust's EEI leaves the means 0.01 / n of their distance short of the mode.
    is_exact = model != "EEI" or "prior" not in options
    fall = backend.tolerance(1e-9, 1e-3) if is_exact else 1e-3
    assert np.diff(backend.host(result.history)).min() > -fall
    return result
