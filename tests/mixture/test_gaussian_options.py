import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning

import mvarray
from mvarray import gaussian_mixture
from tests.mixture.mixture_helpers import (
    assert_close,
    assert_same_fit,
    assert_same_partition,
    each_model,
    fit,
    log_joint,
    matrices,
    steps,
)
from tests.mixture.r_mixtures import CODES, NAMES
from tests.support.datasets import blobs, iris

INITS = ["kmeans", "k-means++", "random_from_data", "random"]


@pytest.mark.parametrize("init", INITS)
def test_a_seed_gives_one_start_on_every_backend(backend, init):
    X, _ = blobs(200, 3, 3)
    options = {"init": init, "max_iter": 0, "random_state": 3}
    first, again = (fit(backend, X, 3, **options) for _ in range(2))
    assert backend.host(first.covariances).tobytes() == backend.host(again.covariances).tobytes()
    assert_close(backend, first.means, gaussian_mixture(X, 3, **options).means)
    assert first.history.shape == (0,)


@pytest.mark.parametrize("init", INITS[:3])
def test_restarts_find_the_clusters(init):
    X, labels = blobs(150, 3, 3, spread=50)
    result = gaussian_mixture(X, 3, covariance_type="EII", init=init, n_init=6, random_state=0)
    assert_same_partition(result.labels, labels)


def test_restarts_keep_each_problems_best_run(backend):
    X = np.stack([blobs(200, 2, 6, spread=4, seed=seed)[0] for seed in range(3)])
    options = {"covariance_type": "VII", "init": "random_from_data", "tol": 0.05}
    rng = np.random.default_rng(1)
    singles = [fit(backend, X, 3, random_state=rng, **options) for _ in range(4)]
    best = fit(backend, X, 3, n_init=4, random_state=np.random.default_rng(1), **options)
    winners = np.argmax([backend.host(single.log_likelihood) for single in singles], axis=0)
    assert len(set(winners)) > 1
    for problem, winner in enumerate(winners):
        for field in ("means", "labels", "n_iter", "log_likelihood"):
            expected = backend.host(getattr(singles[winner], field))[problem]
            np.testing.assert_array_equal(backend.host(getattr(best, field))[problem], expected)
    assert best.history.shape == (3, backend.host(best.n_iter).max())


def test_init_labels_begin_with_an_m_step(backend):
    X, classes = iris()
    result = fit(backend, X, 3, init_labels=classes, reg_covar=0.25, max_iter=0)
    groups = [X[classes == j] for j in range(3)]
    assert_close(backend, result.means, np.stack([group.mean(axis=0) for group in groups]))
    expected = np.stack([np.cov(group.T, bias=True) + np.eye(4) / 4 for group in groups])
    assert_close(backend, result.covariances, expected)


def test_given_means_take_their_nearest_rows(backend):
    X = np.array([[0.0], [2], [10], [14], [12]])
    result = fit(backend, X, 2, means_init=np.array([[11.0], [0]]), reg_covar=0, max_iter=0)
    assert_close(backend, result.means, np.array([[11.0], [0]]))
    assert_close(backend, result.weights, np.array([0.6, 0.4]))
    assert_close(backend, result.covariances, np.array([[[8 / 3]], [[1]]]))


@each_model([*NAMES, "VEI", "VVE", "VEV"], "tied")
def test_a_result_can_be_continued(backend, model):
    X, classes = iris()
    options = {"covariance_type": model, "reg_covar": 1e-6}
    half, whole = (steps(backend, X, 3, n, init_labels=classes, **options) for n in (2, 4))
    start = {"weights_init": half.weights, "means_init": half.means}
    start["covariances_init"] = half.covariances
    start = {name: backend.host(value) for name, value in start.items()}
    assert_close(backend, steps(backend, X, 3, 2, **start, **options).means, whole.means, 1e-6)


def test_weighted_mean_and_variance(backend):
    result = fit(backend, [[0.0], [4]], 1, sample_weight=[3, 1], reg_covar=0)
    assert_close(backend, result.means, 1.0, float32=1e-6)
    assert_close(backend, result.covariances, 3.0, float32=2e-6)


@each_model(["VII", "EVI", "VEE", "EEV", "VVV"], "EVI", "VVV")
def test_weights_are_repeats_and_zero_is_no_row(backend, model):
    X, classes = iris()
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    repeated = fit(
        backend, X.repeat(weights, 0), 3, covariance_type=model, init_labels=classes.repeat(weights)
    )
    X[np.flatnonzero(weights == 0)[0]] = 1e30
    result = fit(backend, X, 3, covariance_type=model, init_labels=classes, sample_weight=weights)
    assert_same_fit(backend, result, repeated)
    assert int(result.n_iter) == int(repeated.n_iter)


@pytest.mark.parametrize("size", [1e-33, 1e33])
def test_the_size_of_the_weights_does_not_matter(backend, size):
    X, classes = iris()
    X, weights = X.astype(np.float32), np.full(150, size, np.float32)
    plain, scaled = (
        fit(backend, X, 3, init_labels=classes, sample_weight=w) for w in (None, weights)
    )
    assert_close(backend, scaled.covariances, plain.covariances, 1e-4)
    assert_close(backend, scaled.log_likelihood / size, plain.log_likelihood, 1e-4)


@pytest.mark.costly
@each_model(CODES, "VEI", "EVE", "VEV")
def test_each_problem_in_a_batch_gets_its_own_result(backend, model):
    X, labels = blobs(90, 3, 2, spread=1, seed=1)
    other = (X + 5 * labels[:, None]) * 1e3
    weights = np.random.default_rng(0).uniform(0.5, 2, (2, 1, 90))
    batch = np.stack([X, other])[:, None]
    options = {"covariance_type": model, "init_labels": labels}
    together = fit(backend, batch, 2, sample_weight=weights, **options)
    for i in range(2):
        alone = fit(backend, batch[i, 0], 2, sample_weight=weights[i, 0], **options)
        assert_same_fit(backend, together, alone, (i, 0, ...))
        assert int(together.n_iter[i, 0]) == int(alone.n_iter)
        assert_close(backend, together.history[i, 0, -1], alone.log_likelihood)
    assert_close(backend, together.predict(backend.array(batch)), together.labels, 0, 0)
    assert together.score(backend.array(X)).shape == (2, 1)
    assert together.sample(5)[0].shape == (2, 1, 5, 3)


@each_model([*NAMES, "EVI"], "full", "EVI")
def test_result_scores_new_rows(backend, model):
    X, classes = iris()
    result = fit(backend, X, 3, covariance_type=model, init_labels=classes)
    terms = log_joint(backend, result, X)
    total, n_parameters = logsumexp(terms, axis=1).sum(), result.n_parameters
    assert_close(backend, result.labels, terms.argmax(axis=1), 0, 0)
    assert_close(backend, result.bic, n_parameters * np.log(150) - 2 * total)
    assert_close(backend, result.aic, 2 * n_parameters - 2 * total)
    assert_close(backend, result.icl, n_parameters * np.log(150) - 2 * terms.max(axis=1).sum())

    terms, rows = log_joint(backend, result, X[::7] + 0.3), backend.array(X[::7] + 0.3)
    densities, weights = logsumexp(terms, axis=1), np.arange(22.0)
    assert_close(backend, result.predict(rows), terms.argmax(axis=1), 0, 0)
    assert_close(backend, result.predict_proba(rows), softmax(terms, axis=1))
    assert_close(backend, result.score_samples(rows), densities)
    score = result.score(rows, sample_weight=backend.array(weights))
    assert_close(backend, score, np.average(densities, weights=weights))


@each_model(NAMES, "tied", "diag")
def test_samples_follow_the_model(backend, model):
    X, classes = iris()
    result = fit(backend, X[:130], 3, covariance_type=model, init_labels=classes[:130])
    rows, labels = map(backend.host, result.sample(30_000, random_state=0))
    assert rows.dtype == backend.float
    assert_close(backend, result.weights, np.bincount(labels) / 30_000, 0.03, 0.03)
    for j, covariance in enumerate(matrices(backend, result)):
        assert_close(backend, result.means[j, :], rows[labels == j].mean(axis=0), 0.005, 0.005)
        np.testing.assert_allclose(np.cov(rows[labels == j].T), covariance, atol=0.02)


def test_an_unfinished_fit_warns_and_says_so(backend):
    X, classes = iris()
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        result = fit(backend, X, 3, init_labels=classes, max_iter=2)
    assert (bool(result.converged), int(result.n_iter)) == (False, 2)


def test_progress_is_shown_on_request(capsys):
    X, classes = iris()
    gaussian_mixture(X, 3, init_labels=classes)
    assert capsys.readouterr() == ("", "")
    gaussian_mixture(X, 3, init_labels=classes, verbose=True)
    assert "log_likelihood" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_components": 0}, ValueError, "n_components must be at least 1"),
        ({"n_components": 151}, ValueError, "n_samples >= n_components"),
        ({"covariance_type": "VIV"}, ValueError, "covariance_type must be one of"),
        ({"init": "best"}, ValueError, "init must be one of"),
        ({"reg_covar": -1}, ValueError, "reg_covar must be"),
        ({"reg_covar": "none"}, ValueError, "reg_covar.*'auto'"),
        ({"tol": None}, TypeError, "tol must be"),
        ({"max_iter": -1}, ValueError, "max_iter must be"),
        ({"n_init": 0}, ValueError, "n_init must be"),
        ({"n_init": 10**12}, ValueError, "n_init must be at most 100,000"),
        ({"accelerate": "no"}, TypeError, "accelerate must be"),
        ({"init_labels": [0, 1]}, ValueError, r"init_labels must have shape \(150,\)"),
        ({"init_labels": [2] * 150}, ValueError, "init_labels must lie from 0 to 1"),
        ({"weights_init": [0.5, 0.6]}, ValueError, "weights_init .* sum to 1"),
        ({"means_init": [[0.0] * 4]}, ValueError, r"means_init must have shape \(2, 4\)"),
        ({"weights_init": [-0.5, 1.5]}, ValueError, r"\[0, 1\], but got max value 1.50000, min"),
        ({"means_init": [[np.nan] * 4] * 2}, ValueError, "means_init must be finite"),
        ({"precisions_init": np.ones((2, 4, 4))}, ValueError, "precisions_init .* definite"),
        ({"covariances_init": np.stack([np.tri(4)] * 2)}, ValueError, "symmetric"),
        ({"covariance_type": "spherical", "precisions_init": [1, 0]}, ValueError, "component 1"),
        ({"covariances_init": [1], "precisions_init": [1]}, ValueError, "not both"),
        ({"sample_weight": [-1] * 150}, ValueError, "sample_weight"),
    ],
)
def test_bad_options_are_named(backend, options, error, message):
    options = dict(options)
    with pytest.raises(error, match=message):
        fit(backend, iris()[0], options.pop("n_components", 2), **options)


def test_bad_rows_are_named(backend):
    X, classes = iris()
    result = fit(backend, X, 3, init_labels=classes)
    with pytest.raises(ValueError, match=r"must have shape \(m, 4\)"):
        result.predict(backend.array(X[:, :3]))
    X[5, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN .* row 5, column 2"):
        fit(backend, X, 3)


@pytest.mark.parametrize("covariance_type", ["full", "diag"])
def test_small_tiles_give_the_same_fit(backend, covariance_type):
    X, classes = iris()
    options = {"covariance_type": covariance_type, "init_labels": classes}
    options["sample_weight"] = np.arange(150.0)
    whole = steps(backend, X, 3, 3, **options)
    with mvarray.config(working_memory=0.02):
        assert_same_fit(backend, steps(backend, X, 3, 3, **options), whole)
