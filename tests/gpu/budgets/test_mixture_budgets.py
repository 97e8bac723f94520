"""What mixtures ask of a GPU without Triton."""

import numpy as np
import pytest

import mvarray
from tests.mixture.mixture_helpers import unconverged_allowed
from tests.support.nogpu.simulated_cuda import Counts, counted

P, K = 16, 8
MODELS = ["full", "tied", "diag", "spherical", "directions", "variational full", "variational tied"]


def noise(cuda, n):
    return cuda.array(np.random.default_rng(0).standard_normal((n, P), np.float32))


def fit(X, model, max_iter, k=K, **options):
    options |= {"init_labels": (np.arange(len(X)) % k).tolist(), "max_iter": max_iter, "tol": 0}
    with unconverged_allowed():
        if model == "directions":
            return mvarray.fit_mixture(X, k, family=mvarray.VonMisesFisher(), **options)
        if model.startswith("variational"):
            weights, options["covariance_type"] = options.pop("sample_weight"), model.split()[1]
            return mvarray.BayesianGaussianMixture(k, **options).fit(X, sample_weight=weights)
        return mvarray.gaussian_mixture(X, k, covariance_type=model, **options)


def one_iteration(X, model, **options):
    with counted() as fewer:
        fit(X, model, 0, **options)
    with counted() as more:
        fit(X, model, 1, **options)
    names = ("launches", "host_reads", "blocking_uploads")
    extra = {name: getattr(more, name) - getattr(fewer, name) for name in names}
    return Counts(**extra, largest_float64=more.largest_float64)


def test_a_full_covariance_iteration_at_size(cuda):
    assert one_iteration(noise(cuda, 200_000), "full").launches <= 150


@pytest.mark.parametrize("model", MODELS)
def test_an_iteration_costs_the_same_for_more_rows_and_components(cuda, model):
    small, large = (
        one_iteration(noise(cuda, n), model, k=k, sample_weight=cuda.array(np.arange(n) % 5, "f4"))
        for n, k in [(2_501, 3), (17_001, K)]
    )
    assert small.launches == large.launches <= 150
    assert large.host_reads <= 2
    assert large.blocking_uploads == 0
    assert large.largest_float64 <= 17_001 * (P if model == "directions" else 3)


def test_accelerated_iterations_keep_to_the_same_budget(cuda, monkeypatch):
    monkeypatch.setattr("mvarray.mixture._gaussian.fit._PLAIN_STEPS", 0)
    X, options = noise(cuda, 600), {"init_labels": [0, 1, 2] * 200, "tol": 1e-12}
    with unconverged_allowed():
        with counted() as start:
            mvarray.gaussian_mixture(X, 3, max_iter=0, **options)
        with counted() as cycle:
            mvarray.gaussian_mixture(X, 3, max_iter=3, **options)
    assert cycle.launches - start.launches <= 3 * 150
    assert cycle.host_reads - start.host_reads <= 3 * 2
    assert cycle.blocking_uploads == start.blocking_uploads


@pytest.mark.parametrize("model", ["full", "diag"])
def test_scoring_is_one_tile_in_float32(cuda, model):
    X = noise(cuda, 17_001)
    result = fit(X[:500], model, 1)
    for method in (result.predict, result.predict_proba, result.score_samples, result.score):
        with counted() as few:
            method(X[:500])
        with counted() as many:
            method(X)
        assert few.launches == many.launches <= 100
        assert many.largest_float64 <= 3 * len(X)
