"""How fits find the optimum: whitened starts, reseeding, acceleration and when to stop."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm
from sklearn import mixture

from mvarray import GaussianMixture, gaussian_mixture, select_mixture
from tests.mixture.mixture_helpers import (
    assert_close,
    assert_same_fit,
    assert_same_partition,
    each_model,
    fit,
    matrices,
    steps,
    unconverged_allowed,
)
from tests.mixture.r_mixtures import CODES
from tests.mixture.test_gaussian_models import NUMPY, assert_obeys
from tests.support.datasets import blobs


def long_clusters():
    labels = np.arange(400) % 2
    noise = np.random.default_rng(0).normal(size=(400, 2))
    return noise * [10, 0.3] + np.c_[0 * labels, 3 * labels], labels


def shoulder():
    rng = np.random.default_rng(0)
    return np.r_[rng.normal(size=(1600, 1)), rng.normal(size=(400, 1)) + 2.5]


def overlapping(seed=0):
    """Rows on which EM is slow, and a partition to start from."""
    X = np.random.default_rng(seed).normal(size=(600, 2)) @ [[1, 0.3], [0, 0.8]]
    X[:200] += [1.8, 0.5]
    return X, (X[:, 0] > 0.5).astype(int)


def assert_rises(backend, result):
    assert np.diff(backend.host(result.history)).min() > -backend.tolerance(1e-9, 1e-3)


def test_restarts_find_long_clusters(backend):
    X, labels = long_clusters()
    result = fit(backend, X, 2, n_init=10 if backend.name == "numpy" else 2, random_state=0)
    assert_same_partition(backend.host(result.labels), labels)
    assert float(result.bic) == pytest.approx(3764, abs=0.5)


def test_selection_finds_long_clusters_beside_idle_columns():
    X, labels = long_clusters()
    found = select_mixture(X, [1, 2], covariance_types="VVV", random_state=0)
    assert found.best.bic == pytest.approx(3764, abs=0.5)
    rows = np.c_[X @ [[1, 1], [1, -1]] + 1e4, np.full(400, 7), X[:, 0]].astype(np.float32)
    result = gaussian_mixture(rows, 2, reg_covar=0.05, n_init=4, random_state=0)
    assert_same_partition(result.labels, labels)


@each_model(["full", "tied", "diag", "EVE"], "tied")
def test_empty_components_are_reseeded(backend, model):
    X, labels = blobs(200, 2, 4, spread=30)
    means = np.array([X.mean(axis=0), [1e4, 0], [0, 1e4], [1e4, 1e4]])
    means[1] = X[0]
    result = fit(backend, X, 4, covariance_type=model, means_init=means)
    assert_same_partition(backend.host(result.labels), labels)
    assert not bool(result.degenerate)
    assert len(backend.host(result.history)) == int(result.n_iter)
    assert_rises(backend, result)


def test_reseeding_leaves_the_rest_of_a_batch_alone():
    X, labels = blobs(150, 2, 3, spread=30)
    starts = np.stack([np.arange(150) % 3 * (np.arange(150) < 9), np.zeros(150, int)])
    starts[0] = np.where(np.arange(150) < 20, starts[0], labels)
    both = gaussian_mixture(np.stack([X, X]), 3, init_labels=starts)
    for index, start in enumerate(starts):
        alone = gaussian_mixture(X, 3, init_labels=start)
        assert_same_fit(NUMPY, both, alone, index)
        assert both.n_iter[index] == alone.n_iter
    assert_same_partition(both.labels[1], labels)


@each_model(CODES, "EEE", usual=("VII", "EEE", "EVE"))
def test_acceleration_reaches_the_optimum_within_the_model(backend, model):
    X, labels = overlapping()
    options = {"covariance_type": model, "init_labels": labels}
    fast = fit(backend, X, 2, tol=backend.tolerance(1e-9, 1e-6), max_iter=500, **options)
    plain = steps(NUMPY, X, 2, int(fast.n_iter), **options)
    assert float(fast.log_likelihood) > plain.log_likelihood - backend.tolerance(1e-9, 1e-3)
    assert_obeys(model, matrices(backend, fast), backend.tolerance(1e-9, 1e-3))
    assert_rises(backend, fast)


def test_acceleration_saves_most_passes_and_keeps_the_meaning_of_tol():
    X, passes = shoulder(), []

    def source():
        passes.append(None)
        return [X]

    start = {"weights_init": [0.5, 0.5], "means_init": [[-1], [1]], "reg_covar": 0}
    options = {"precisions_init": np.ones((2, 1, 1)), "tol": 1e-9, "max_iter": 2000, **start}
    theirs = mixture.GaussianMixture(2, init_params="random", **options).fit(X)
    plain = GaussianMixture(2, accelerate=False, **options).fit(X)
    fast = GaussianMixture(2, **options).fit(source)
    assert plain.n_iter_ == theirs.n_iter_ > 3 * len(passes)
    assert fast.lower_bound_ > theirs.lower_bound_ - 1e-7
    gains = np.diff(fast.lower_bounds_)
    assert gains[-1] < 1e-9 <= gains[:-1].min()


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.exhaustive),
        {"covariance_type": "tied", "prior": "default"},
    ],
)
def test_each_problem_is_accelerated_as_it_would_be_alone(options):
    X, labels = map(np.stack, zip(*map(overlapping, range(3)), strict=True))
    options = {"tol": 1e-7, "max_iter": 500, **options}
    together = gaussian_mixture(X, 2, init_labels=labels, **options)
    assert together.n_iter.max() > 23
    for index in range(3):
        alone = gaussian_mixture(X[index], 2, init_labels=labels[index], **options)
        assert_same_fit(NUMPY, together, alone, index)
        assert together.n_iter[index] == alone.n_iter


def test_selection_does_not_stop_on_a_plateau(backend):
    X = shoulder()

    def loss(theta):
        share, (low, high, *log_sizes) = expit(theta[0]), theta[1:]
        return -np.log(norm.pdf(X, [low, high], np.exp(log_sizes)) @ [1 - share, share]).sum()

    best = minimize(loss, [-1.4, 0, 2.5, 0, 0]).x
    assert (expit(best[0]).round(2), best[2].round(2)) == (0.17, 2.57)
    found = select_mixture(backend.array(X), 2, covariance_types="VVV", random_state=0).best
    minor = int(backend.host(found.weights).argmin())
    assert_close(backend, found.weights[minor], float(expit(best[0])), 5e-3, 3e-2)
    assert_close(backend, found.means[minor, 0], float(best[2]), 1e-3, 1e-2)
    assert bool(found.converged)


def test_the_best_fit_settles_whether_or_not_its_restarts_ran_together():
    X, options = overlapping(1)[0], {"covariance_types": "VVI", "random_state": 0}
    together, in_turn = (select_mixture(rows, 2, **options).best for rows in (X, lambda: [X]))
    assert together.n_iter == in_turn.n_iter
    assert_same_fit(NUMPY, together, in_turn)


def test_a_fixed_count_of_iterations_is_plain_em():
    X, labels = overlapping()
    with unconverged_allowed():
        plain = gaussian_mixture(X, 2, init_labels=labels, tol=1e-12, max_iter=30, accelerate=False)
    assert_same_fit(NUMPY, steps(NUMPY, X, 2, 30, init_labels=labels), plain)
