"""scikit-learn's estimator checks, as pytest cases."""

import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning, SkipTestWarning

from tests.support.backends import all_backends


def run_check(estimator, check):
    """Run one check of ``parametrize_with_checks``, whose tiny fits need not converge."""
    wants_cupy = getattr(check, "keywords", {}).get("array_namespace") == "cupy"
    if wants_cupy and not any(backend.library == "cupy" for backend in all_backends()):
        pytest.skip("no GPU")  # scikit-learn's own skip fails where CuPy is installed without one
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", SkipTestWarning)
        check(estimator)
