"""Every fit that reads its data as blocks of rows, as a function of the data and its options."""

import numpy as np
import pytest

import mvarray
from tests.support.datasets import blobs

X = (blobs(700, 6, 4, spread=2)[0] + 100).astype(np.float32)
WEIGHTS = np.random.default_rng(0).integers(0, 3, len(X)).astype(np.float32)


def _of(result, *fields):
    return [getattr(result, field) for field in fields]


def _kmeans(**fixed):
    return lambda data, **options: _of(
        mvarray.kmeans(data, 5, random_state=0, **fixed, **options), "centers", "labels", "inertia"
    )


def _mixture(**fixed):
    return lambda data, **options: _of(
        mvarray.gaussian_mixture(data, 3, random_state=0, **fixed, **options),
        "means",
        "labels",
        "bic",
    )


FITS = {
    "mean": lambda data, **options: [mvarray.mean(data, **options)],
    "covariance": lambda data, **options: [
        mvarray.covariance(data, shrinkage="ledoit-wolf", **options)
    ],
    "correlation": lambda data, **options: [mvarray.correlation(data, **options)],
    "pca": lambda data, **options: _of(
        mvarray.pca(data, 2, **options), "components", "explained_variance"
    ),
    "pca randomized": lambda data, **options: _of(
        mvarray.pca(data, 2, svd_solver="randomized", random_state=0, **options), "components"
    ),
    "factors": lambda data, **options: _of(
        mvarray.factor_analysis(data, 1, method="principal", **options), "loadings"
    ),
    "k-means": _kmeans(),
    "k-means cosine": _kmeans(metric="cosine", init="random", n_init=2),
    "k-means sample": _kmeans(train_size=200, init="random-partition", n_init=1),
    "mixture": _mixture(),
    "mixture diag": _mixture(covariance_type="diag", init="random"),
}

ESTIMATORS = {
    "PCA": lambda **options: mvarray.PCA(2, **options),
    "IncrementalPCA": lambda **options: mvarray.IncrementalPCA(2, **options),
    "FactorAnalysis": lambda **options: mvarray.FactorAnalysis(1, **options),
    "KMeans": lambda **options: mvarray.KMeans(4, random_state=0, **options),
    "MiniBatchKMeans": lambda **options: mvarray.MiniBatchKMeans(
        4, batch_size=64, random_state=0, **options
    ),
    "BisectingKMeans": lambda **options: mvarray.BisectingKMeans(4, random_state=0, **options),
    "GaussianMixture": lambda **options: mvarray.GaussianMixture(3, random_state=0, **options),
    "BayesianGaussianMixture": lambda **options: mvarray.BayesianGaussianMixture(
        n_components=3, random_state=0, **options
    ),
}
# The variational mixture reads and scores its rows with GaussianMixture's code.
ESTIMATOR_CASES = [
    pytest.param(name, marks=[pytest.mark.exhaustive] * (name == "BayesianGaussianMixture"))
    for name in ESTIMATORS
]


def row_methods(model):
    """The names of the methods that give a result for each row."""
    names = ("predict", "predict_proba", "transform", "score_samples")
    return [name for name in names if hasattr(model, name)]


def assert_same(results, expected):
    for found, wanted in zip(results, expected, strict=True):
        found, wanted = np.asarray(found), np.asarray(wanted)
        assert found.dtype == wanted.dtype
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4)
