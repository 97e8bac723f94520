import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import cluster, mixture
from sklearn.utils.estimator_checks import parametrize_with_checks

from mvarray import BayesianGaussianMixture, load, save
from tests.mixture.mixture_helpers import assert_close, each_model, unconverged_allowed
from tests.support.datasets import blobs, iris
from tests.support.estimators import run_check

TYPES = ["full", "tied", "diag", "spherical"]
FITTED = ["weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"]
FITTED += ["mean_precision_", "degrees_of_freedom_", "weight_concentration_"]
FITTED += ["mean_prior_", "covariance_prior_", "lower_bounds_", "lower_bound_"]
X, CLASSES = blobs(120, 3, 3, spread=3)
SPLIT = CLASSES + 3 * (np.arange(120) % 7 == 0)  # three components too many, which empty out


def steps(rows, n_steps, model, k=6, sample_weight=None, **options):
    options = {"init_labels": SPLIT, "tol": 0, "max_iter": n_steps, **options}
    with unconverged_allowed():
        estimator = BayesianGaussianMixture(k, covariance_type=model, **options)
        return estimator.fit(rows, sample_weight=sample_weight)


def on_host(backend, value):
    if isinstance(value, tuple):
        return np.stack([backend.host(part) for part in value])
    return np.asarray(value) if isinstance(value, float | list) else backend.host(value)


def assert_same_attributes(backend, found, expected, names=FITTED):
    for name in names:
        wanted = np.asarray(getattr(expected, name))
        if name.startswith("lower_bound"):  # scikit-learn's tied bounds are arrays of one number
            wanted = wanted.squeeze()
        slack = backend.tolerance(1e-10, 2e-4) * np.abs(wanted).max()
        own = on_host(backend, getattr(found, name))
        assert own.shape == wanted.shape, name
        assert_allclose(own, wanted, rtol=0, atol=slack, err_msg=name)


def assert_never_falls(bounds, eps=2.0**-52):
    assert np.diff(bounds).min() > -64 * eps * np.abs(bounds).max()


@parametrize_with_checks([BayesianGaussianMixture()])
def test_scikit_learn_checks(estimator, check):
    run_check(estimator, check)


@each_model(TYPES, "tied")
@pytest.mark.parametrize("has_priors", [False, True])
def test_agrees_with_scikit_learn(backend, model, has_priors):
    options = {"n_components": 5, "covariance_type": model, "reg_covar": 1e-4}
    options |= {"max_iter": 6, "tol": 0, "random_state": 0}
    if has_priors:
        spread = {"spherical": 0.3, "diag": np.arange(1.0, 4)}.get(model, np.eye(3) + 0.3)
        options |= {"weight_concentration_prior_type": "dirichlet_distribution"}
        options |= {"weight_concentration_prior": 1e-3, "mean_precision_prior": 0.1}
        options |= {"mean_prior": [1, 2, 3], "degrees_of_freedom_prior": 2.5}
        options |= {"covariance_prior": spread}
    labels = cluster.KMeans(5, n_init=1, random_state=0).fit(X).labels_
    with unconverged_allowed():
        expected = mixture.BayesianGaussianMixture(**options).fit(X)
        found = BayesianGaussianMixture(init_labels=labels, **options).fit(backend.array(X))
    assert_same_attributes(backend, found, expected)
    assert_array_equal(backend.host(found.labels_), expected.predict(X))
    new = 30 * X[:9]
    assert_close(backend, found.score_samples(backend.array(new)), expected.score_samples(new))
    assert_close(backend, found.predict_proba(backend.array(X)), expected.predict_proba(X))


def test_stops_where_scikit_learn_does():
    rows, options = iris()[0], {"n_components": 4, "reg_covar": 1e-6, "random_state": 0}
    labels = cluster.KMeans(4, n_init=1, random_state=0).fit(rows).labels_
    expected = mixture.BayesianGaussianMixture(tol=0.1, **options).fit(rows)
    found = BayesianGaussianMixture(tol=0.1, init_labels=labels, **options).fit(rows)
    assert (found.n_iter_, found.converged_) == (expected.n_iter_, True)
    assert found.score(rows) == pytest.approx(expected.score(rows), rel=1e-10)


def test_with_one_component_the_bound_is_the_evidence():
    """Its constant cancels between two samples. The evidence is a product of predictive t's."""
    prior = {"mean_prior": np.zeros(3), "covariance_prior": np.eye(3), "reg_covar": 0}
    gaps = []
    for rows in (X[:6], 2 * X[6:12]):
        mean, scatter, evidence = np.zeros(3), np.eye(3), 0.0
        for seen, row in enumerate(rows, start=1):
            evidence += stats.multivariate_t(mean, scatter * (seen + 1) / seen**2, seen).logpdf(row)
            scatter = scatter + np.outer(row - mean, row - mean) * seen / (seen + 1)
            mean = mean + (row - mean) / (seen + 1)
        gaps.append(BayesianGaussianMixture(**prior).fit(rows).lower_bound_ - evidence)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-11)


@pytest.mark.parametrize("model", TYPES)
@pytest.mark.parametrize("prior", ["dirichlet_process", "dirichlet_distribution"])
def test_the_bound_never_falls_while_components_empty(model, prior):
    found = steps(X, 30, model, reg_covar=0, weight_concentration_prior_type=prior)
    assert_never_falls(found.lower_bounds_)
    assert found.weights_.min() < 0.01


@pytest.mark.parametrize("model", ["full", "tied", "diag"])
@pytest.mark.parametrize("reg_covar", ["auto", 1e-6])
def test_a_constant_column_has_the_floor_in_every_component(model, reg_covar):
    found = steps(np.c_[X, np.full(120, 7.0)], 10, model, reg_covar=reg_covar, init_labels=CLASSES)
    last = found.covariances_[..., 3] if model == "diag" else found.covariances_[..., 3, 3]
    assert_allclose(last, 1e-6 * (X.var(axis=0).min() if reg_covar == "auto" else 1), rtol=1e-12)
    assert_never_falls(found.lower_bounds_, eps=1e-9)  # the E-step does not see the floor


@pytest.mark.parametrize("model", TYPES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_singular_data_give_a_finite_fit(model, dtype):
    for rows in (X[:, :2] @ X[:2], np.full((9, 2), 7.0), X[:8].T):
        found = BayesianGaussianMixture(3, covariance_type=model, reg_covar=0, random_state=0)
        with unconverged_allowed():
            found.set_params(max_iter=5).fit(rows.astype(dtype))
        assert np.isfinite(found.lower_bounds_).all()
        assert np.isfinite(found.score_samples(rows.astype(dtype))).all()


@each_model(TYPES, "full")
@pytest.mark.parametrize(("unit", "origin"), [(1, 1e4), (1e-15, 0), (1e15, 1e17)])
def test_float32_is_right_in_any_place_and_unit(backend, model, unit, origin):
    rows = (X * unit + origin).astype(np.float32)
    found = steps(backend.array(rows), 8, model)
    expected = steps((rows.astype(float) - origin) / unit, 8, model)
    # The means are rounded where they lie, which moves each posterior a little.
    slack = 1e-4 + 2.0**-23 * origin / unit
    assert_allclose(backend.host(found.weights_), expected.weights_, atol=slack)
    means = (backend.host(found.means_).astype(float) - origin) / unit
    assert_allclose(means, expected.means_, atol=10 * slack)
    assert backend.host(found.covariances_).dtype == np.float32
    covariances = backend.host(found.covariances_) / unit**2
    assert_allclose(covariances, expected.covariances_, atol=slack * expected.covariances_.max())
    assert_allclose(np.diff(found.lower_bounds_), np.diff(expected.lower_bounds_), atol=100 * slack)


def test_tight_clusters_far_apart_keep_their_width():
    rows = (X - X.mean(axis=0) + 1e4 * CLASSES[:, None]).astype(np.float32)
    found = steps(rows, 3, "full", init_labels=CLASSES)
    expected = steps(rows.astype(float), 3, "full", init_labels=CLASSES, reg_covar=0)
    assert_allclose(found.precisions_, expected.precisions_, atol=1e-4 * expected.precisions_.max())


@each_model(TYPES, "full")
def test_weights_are_repeated_rows(backend, model):
    counts = np.arange(120) % 4
    found = steps(backend.array(X), 5, model, sample_weight=backend.array(counts))
    expected = steps(np.repeat(X, counts, axis=0), 5, model, init_labels=np.repeat(SPLIT, counts))
    assert_same_attributes(backend, found, expected)


@each_model(TYPES)
def test_warm_start_continues_the_fit(backend, model):
    whole = steps(X, 100, model, tol=1.0, reg_covar=1e-6)
    found = steps(backend.array(X), 0, model, tol=1.0, reg_covar=1e-6, warm_start=True)
    with unconverged_allowed():
        found.set_params(max_iter=1)
        flags = [found.fit(backend.array(X)).converged_ for _ in range(whole.n_iter_)]
    assert flags == [False] * (whole.n_iter_ - 1) + [True]
    assert_same_attributes(backend, found, whole, set(FITTED) - {"lower_bounds_"})


@pytest.mark.parametrize(("dtype", "reg_covar"), [(np.float64, "auto"), (np.float32, 1e-9)])
def test_warm_start_keeps_the_floor(dtype, reg_covar):
    """A dependent column has the floor as its variance, and merging clusters would raise that."""
    rows = np.c_[X, X[:, 0] + X[:, 1]].astype(dtype)
    options = {"init_labels": np.argsort(np.argsort(X[:, 0])) // 20, "reg_covar": reg_covar}
    whole = steps(rows, 12, "tied", **options)
    found = steps(rows, 10, "tied", warm_start=True, **options)
    with unconverged_allowed():
        found.set_params(max_iter=2).fit(rows)
    assert_allclose(found.lower_bounds_, whole.lower_bounds_[10:], rtol=0, atol=0.05)


def test_priors_too_weak_for_float32_still_score_and_continue():
    rows, weak = X.astype(np.float32), {"degrees_of_freedom_prior": 2 + 1e-9}
    weak |= {"weight_concentration_prior": 1e-50, "mean_precision_prior": 1e-50}
    found = steps(rows, 1, "full", init_labels=CLASSES, warm_start=True, **weak)
    whole = steps(rows, 2, "full", init_labels=CLASSES, **weak)
    with unconverged_allowed():
        assert found.fit(rows).score(rows) == pytest.approx(whole.score(rows), rel=1e-5)


@pytest.mark.parametrize("model", ["full", "tied"])
def test_the_restart_with_the_highest_bound_wins(model, tmp_path):
    options = {"init_labels": None, "init_params": "random_from_data", "tol": 0.5}
    rng = np.random.default_rng(0)
    bounds = [steps(X, 50, model, random_state=rng, **options).lower_bound_ for _ in range(3)]
    for checkpoint in (None, tmp_path / "fit", tmp_path / "fit"):  # together, one by one, read
        best = steps(X, 50, model, n_init=3, random_state=0, checkpoint=checkpoint, **options)
        assert best.lower_bound_ == pytest.approx(max(bounds), rel=1e-12)
        assert best.lower_bounds_[best.n_iter_ - 1 :] == [best.lower_bound_]


@each_model(["full", "tied", "diag"], "diag")
def test_gaps(backend, model):
    gapped = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    whole = ~np.isnan(gapped).any(axis=1)
    dropped = steps(backend.array(gapped), 3, model, missing="drop")
    assert_same_attributes(backend, dropped, steps(X[whole], 3, model, init_labels=SPLIT[whole]))
    found = steps(backend.array(gapped), 8, model, missing="ml", reg_covar=0)
    assert_never_falls(found.lower_bounds_, np.finfo(backend.float).eps)
    scores = backend.host(found.score_samples(backend.array(gapped)))
    assert_close(backend, found.score_samples(backend.array(X[whole])), scores[whole])
    assert_array_equal(*map(backend.host, (found.predict(backend.array(gapped)), found.labels_)))


@each_model(["full", "tied"], "full")
def test_a_saved_model_scores_and_continues_on_any_backend(backend, model, tmp_path):
    fitted, rows = steps(X, 2, model, warm_start=True), backend.array(X)
    save(fitted, tmp_path / "model")
    loaded = load(tmp_path / "model", like=rows)
    assert_close(backend, loaded.score_samples(rows), fitted.score_samples(X))
    with unconverged_allowed():
        assert_same_attributes(backend, loaded.fit(rows), fitted.fit(X))


def test_shards_through_a_device_give_the_same_fit():
    found = steps([X[:50], X[50:]], 2, "tied", device="cpu")
    expected = steps(X, 2, "tied")
    assert_allclose(found.lower_bounds_, expected.lower_bounds_, rtol=1e-12)
    assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=1e-10)


def test_draws_follow_the_expected_parameters():
    found = steps(X, 20, "diag", random_state=0)
    rows, labels = found.sample(20_000)
    largest = found.weights_.argmax()
    assert_allclose(np.bincount(labels, minlength=6) / 20_000, found.weights_, atol=0.015)
    assert_allclose(rows[labels == largest].var(axis=0), found.covariances_[largest], rtol=0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance_type": "VEI"}, "covariance_type must be one of"),
        ({"weight_concentration_prior_type": "flat"}, "weight_concentration_prior_type must"),
        ({"weight_concentration_prior": 0}, "weight_concentration_prior must"),
        ({"mean_precision_prior": np.inf}, "mean_precision_prior must"),
        ({"degrees_of_freedom_prior": 2}, "should be greater than 2, but got 2.000"),
        ({"mean_prior": [0, 0]}, r"mean_prior must have shape \(3,\)"),
        ({"mean_prior": [0, 0, np.nan]}, "mean_prior must be finite"),
        ({"covariance_prior": 1.0}, r"covariance_prior must have shape \(3, 3\)"),
        ({"covariance_prior": np.tri(3)}, "symmetric, positive-definite"),
        ({"covariance_type": "spherical", "covariance_prior": 0}, "should be positive"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BayesianGaussianMixture(**options).fit(X)
