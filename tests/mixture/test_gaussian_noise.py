import pickle

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import mvarray
from mvarray import GaussianMixture, gaussian_mixture, select_mixture
from tests.mixture.mixture_helpers import (
    assert_close,
    assert_finite,
    assert_matches_mclust,
    assert_same_fit,
    assert_same_partition,
    each_model,
    fit,
    log_joint,
    steps,
    unconverged_allowed,
)
from tests.mixture.r_mixtures import R_OPTIONS
from tests.support.backends import Backend
from tests.support.datasets import iris

NUMPY = Backend("numpy", "numpy")
LATTICE = np.outer(np.arange(1, 16), [3, 5, 7, 11]) % 17 / 2 + [2, -1, 0, -3]
X, CLASSES = np.concatenate([iris()[0], LATTICE]), np.append(iris()[1], [-1] * 15)
VOLUME = np.ptp(X, axis=0).prod()


def cluttered(n_outliers, reach, p=3):
    """Three clusters of 60 rows, and uniform rows that keep clear of them."""
    rng = np.random.default_rng(0)
    centers, labels = 12 * np.eye(3, p), np.arange(180) % 3
    outliers = rng.uniform(-reach, reach, (4 * n_outliers, p))
    outliers = outliers[np.linalg.norm(outliers[:, None] - centers, axis=2).min(axis=1) > 8]
    rows = np.concatenate([centers[labels] + rng.normal(size=(180, p)), outliers[:n_outliers]])
    return rows, np.append(labels, [-1] * n_outliers)


def assert_flags(found, expected):
    assert_same_partition(found, expected)
    assert (found[expected < 0] == -1).all()


@each_model(list(R_OPTIONS["noise"]), "VVI", usual=("EII", "VVI", "EEE", "VVV"))
def test_matches_mclust(backend, model):
    assert_matches_mclust(backend, X, CLASSES, model, R_OPTIONS["noise"][model], noise=True)


@pytest.mark.parametrize("model", R_OPTIONS["noise_and_prior"])
def test_matches_mclust_with_a_prior_and_a_given_volume(model):
    expected = R_OPTIONS["noise_and_prior"][model]
    assert_matches_mclust(NUMPY, X, CLASSES, model, expected, noise=VOLUME, prior="default")


@pytest.mark.parametrize(
    "init", ["kmeans", pytest.param("k-means++", marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize(("count", "reach"), [(2, 1e6), (20, 40), (300, 40)])
def test_the_default_start_flags_outliers(init, count, reach):
    rows, labels = cluttered(count, reach)
    result = gaussian_mixture(rows, 3, noise=True, init=init, n_init=2, random_state=0)
    assert_flags(result.labels, labels)
    assert result.noise_weight == pytest.approx(count / len(rows), abs=5e-3)


def test_each_problem_has_its_own_box_and_rows_without_weight_are_not_in_it(backend):
    rows, labels = cluttered(20, 40)
    batch = np.stack([np.r_[rows, [[1e9] * 3]], np.r_[rows * 4, [[-1e9] * 3]]])
    weights = np.append(np.ones(200), 0)
    options = {"covariance_type": "EII", "noise": True, "random_state": 0}
    result = fit(backend, batch, 3, sample_weight=weights, **options)
    for found in backend.host(result.labels):
        assert_flags(found[:-1], labels)
    log_volume = np.log(np.ptp(rows, axis=0)).sum()
    assert_close(backend, result.noise_log_volume, log_volume + np.log([1, 64]))
    assert result.sample(5)[0].shape == (2, 5, 3)


def test_new_rows_are_scored_with_the_noise(backend):
    options = {"init_labels": backend.array(CLASSES), "noise": True}
    result = gaussian_mixture(backend.array(X), 3, **options)
    model = GaussianMixture(3, **options).fit(backend.array(X))
    assert model.noise_weight_ == float(result.noise_weight)
    assert_close(backend, result.noise_weight, 1 - float(backend.host(result.weights).sum()), 1e-12)
    rows = np.concatenate([X[::5], [[50.0] * 4]])
    terms = np.c_[log_joint(backend, result, rows), [np.log(model.noise_weight_ / VOLUME)] * 34]
    rows, densities = backend.array(rows), logsumexp(terms, axis=1)
    for fitted in (result, model):
        assert_close(backend, fitted.predict(rows), (terms.argmax(axis=1) + 1) % 4 - 1, 0, 0)
        assert_close(backend, fitted.predict_proba(rows), softmax(terms, axis=1))
        assert_close(backend, fitted.score_samples(rows), densities)
    assert result.n_parameters == model.n_parameters_ == 46
    assert model.aic(rows) == pytest.approx(92 - 2 * densities.sum(), rel=backend.tolerance())
    icl = 46 * np.log(34) - 2 * terms.max(axis=1).sum()
    assert model.icl(rows) == pytest.approx(icl, rel=backend.tolerance())
    assert_close(backend, result.icl, model.icl(backend.array(X)))


@pytest.mark.parametrize(("noise", "stretch"), [(True, 1), (16 * VOLUME, 2)])
def test_noise_is_drawn_from_a_box_of_its_volume(noise, stretch):
    model = GaussianMixture(3, init_labels=CLASSES, noise=noise, random_state=0).fit(X)
    rows, labels = model.sample(20_000)
    assert (labels == -1).mean() == pytest.approx(model.noise_weight_, abs=0.01)
    middle, sides = (X.min(axis=0) + X.max(axis=0)) / 2, stretch * np.ptp(X, axis=0)
    np.testing.assert_allclose(np.abs(rows[labels == -1] - middle).max(axis=0), sides / 2, 0.01)


def test_a_fit_continues_with_its_noise():
    options = {"noise": True, "reg_covar": 1e-6}
    half, whole = (steps(NUMPY, X, 3, n, init_labels=CLASSES, **options) for n in (2, 4))
    start = {f"{name}_init": getattr(half, name) for name in ("weights", "means", "covariances")}
    assert_same_fit(NUMPY, steps(NUMPY, X, 3, 2, **start, **options), whole)
    model = GaussianMixture(3, init_labels=CLASSES, warm_start=True, max_iter=2, tol=0, **options)
    with unconverged_allowed():
        assert_close(NUMPY, model.fit(X).fit(X).weights_, whole.weights)
        assert model.set_params(noise=False).fit(X).predict_proba(X).shape == (165, 3)
    assert (model.noise_weight_, model.weights_.sum()) == (0, pytest.approx(1))


@pytest.mark.parametrize(
    "start",
    [
        {"init_labels": np.arange(200) % 3, "covariance_type": "EII"},
        {"means_init": 12 * np.eye(3)},
        {"weights_init": [0.25, 0.25, 0.5]},
    ],
    ids=lambda start: next(iter(start)),
)
def test_a_start_that_names_no_noise_still_finds_it(start):
    rows, labels = cluttered(20, 40)
    assert_flags(gaussian_mixture(rows, 3, noise=True, random_state=0, **start).labels, labels)


def test_a_model_keeps_its_noise_in_files_and_copies(tmp_path):
    model = GaussianMixture(3, noise=True, prior="default", random_state=0).fit(X)
    mvarray.save(model, tmp_path / "model")
    copies = mvarray.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))
    for copy in (*copies, clone(model).fit(X)):
        np.testing.assert_array_equal(copy.predict_proba(X), model.predict_proba(X))
        np.testing.assert_array_equal(copy.sample(50)[0], model.sample(50)[0])
        assert copy.bic(X) == model.bic(X)


def test_a_stream_gives_the_fit_of_its_rows():
    options = {"noise": True, "prior": "default", "n_init": 2, "random_state": 0}
    streamed = gaussian_mixture(lambda: (X[:7], X[7:100], X[100:]), 2, **options)
    whole = gaussian_mixture(X, 2, **options)
    assert_same_partition(streamed.labels, whole.labels)
    assert streamed.bic == pytest.approx(whole.bic, rel=1e-10)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_a_volume_out_of_range_is_no_trouble(factor):
    rows, labels = cluttered(20, 40, p=30)
    rows = (rows * factor).astype(np.float32)
    result = gaussian_mixture(rows, 3, covariance_type="diag", noise=True, random_state=0)
    assert_flags(result.labels, labels)
    expected = np.log(np.ptp(rows.astype(float), axis=0)).sum()
    assert result.noise_log_volume == pytest.approx(expected, rel=1e-6)


def test_a_constant_column_changes_no_label():
    rows, options = np.c_[X, np.full(165, 7.0)], {"noise": True, "init_labels": CLASSES}
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        result = gaussian_mixture(rows, 3, **options)
    assert_close(
        NUMPY, result.predict_proba(rows), gaussian_mixture(X, 3, **options).predict_proba(X)
    )


@pytest.mark.parametrize("model", ["full", "tied", "VEI"])
def test_noise_that_takes_every_row_is_reported(model):
    with pytest.warns(ConvergenceWarning, match="is empty"):
        result = gaussian_mixture(X, 2, covariance_type=model, noise=1e-200, random_state=0)
    assert_finite(NUMPY, result)
    assert (result.labels == -1).all()


def test_selection_counts_the_clusters_in_the_noise():
    rows, labels = cluttered(30, 40)
    found = select_mixture(rows, range(1, 5), covariance_types="EII", noise=True, random_state=0)
    assert_flags(found.best.labels, labels)
    assert found.table["n_parameters"].tolist() == [6, 10, 14, 18]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"noise": 0}, ValueError, "noise.* above 0"),
        ({"noise": np.inf}, ValueError, "noise.* finite"),
        ({"noise": "auto"}, TypeError, "noise, if not True or False"),
        ({"init_labels": CLASSES}, ValueError, "init_labels must lie"),
        ({"noise": True, "init_labels": CLASSES - 1}, ValueError, "init_labels .* is -2"),
        ({"noise": True, "weights_init": [0.5] * 3}, ValueError, "sum to at most 1"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        gaussian_mixture(X, 3, **options)
