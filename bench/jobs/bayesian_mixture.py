"""Variational Gaussian mixtures beside scikit-learn."""

from functools import partial

from sklearn import mixture

import mvarray
from bench.harness import Contest, Race
from bench.jobs.mixture import N_COMPONENTS, fashion_components
from mvarray._doctor.speed.answers import negative_log_likelihood
from mvarray_backends.doctor import ITERATIONS

START = (
    "weights_",
    "means_",
    "precisions_cholesky_",
    "covariances_",
    "mean_precision_",
    "degrees_of_freedom_",
)


def iterate(estimator, covariance_type, X, taken, left, *start):
    """scikit-learn's takes no start, so both go on from assigned attributes."""
    options = {"covariance_type": covariance_type, "reg_covar": 1e-6, "warm_start": True}
    model = estimator(n_components=N_COMPONENTS, max_iter=ITERATIONS, tol=0, **options)
    vars(model).update(zip(START, start, strict=True))
    model.weight_concentration_ = taken, left
    model.converged_, model.lower_bound_ = False, -float("inf")
    model.fit(X)
    return model.weights_, model.means_, model.precisions_cholesky_


def contest(covariance_type):
    X = fashion_components()
    first = mixture.BayesianGaussianMixture(
        n_components=N_COMPONENTS, covariance_type=covariance_type, max_iter=0, random_state=0
    ).fit(X)
    parts = (*first.weight_concentration_, *(getattr(first, name) for name in START))
    start = [part.astype(X.dtype) for part in parts]
    return Contest(
        inputs=(X, *start),
        ours=partial(iterate, mvarray.BayesianGaussianMixture, covariance_type),
        peers={"scikit-learn": partial(iterate, mixture.BayesianGaussianMixture, covariance_type)},
        loss=partial(negative_log_likelihood, X),
        loss_name="negative log-likelihood per row",
        loss_is_fine=lambda ours, theirs: ours <= theirs + 1e-3,
        warm_up_inputs=(X[:4000], *start),
    )


_TITLE = f"{ITERATIONS} variational iterations, fashion's first 32 components, k={N_COMPONENTS}"
JOBS = [
    Race(f"bayesian-mixture-{name}", f"{_TITLE}, {name}", 3, partial(contest, name))
    for name in ("full", "diag")
]
