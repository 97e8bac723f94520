"""scikit-learn's estimator checks, as pytest cases."""

import warnings

from sklearn.exceptions import ConvergenceWarning, SkipTestWarning


def run_check(estimator, check):
    """Run one check of ``parametrize_with_checks``, whose tiny fits need not converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", SkipTestWarning)
        check(estimator)
