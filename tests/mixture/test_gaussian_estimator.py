import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

from mvarray import GaussianMixture, gaussian_mixture
from tests.mixture.mixture_helpers import assert_close, each_model, log_joint, unconverged_allowed
from tests.mixture.r_mixtures import NAMES
from tests.support.datasets import iris
from tests.support.estimators import run_check


@parametrize_with_checks([GaussianMixture(), GaussianMixture(covariance_type="VEI")])
def test_scikit_learn_checks(estimator, check):
    run_check(estimator, check)


@each_model([*NAMES, "EVI", "VEV"], "diag")
def test_agrees_with_the_function_and_with_itself(backend, model):
    X, weights = backend.array(iris()[0]), backend.array(np.arange(150.0) % 3)
    options = {"covariance_type": model, "random_state": 0}
    estimator = GaussianMixture(2, **options)
    labels = estimator.fit_predict(X, sample_weight=weights)
    result = gaussian_mixture(X, 2, sample_weight=weights, **options)
    for field in ("weights", "means", "covariances", "labels", "history"):
        assert_close(backend, getattr(estimator, f"{field}_"), getattr(result, field), 0, 0)
    assert_close(backend, estimator.predict(X), labels, 0, 0)
    for name in ("bic", "aic", "icl"):
        assert_close(backend, getattr(result, name), getattr(estimator, name)(X, weights))
    assert_close(backend, result.log_likelihood, estimator.log_likelihood_)
    assert_close(backend, result.log_likelihood, 150 * estimator.score(X, sample_weight=weights))
    assert_close(backend, estimator.sample(9)[0], result.sample(9, random_state=0)[0], 0, 0)


@each_model([*NAMES, "VEI", "EEV"], "full", "spherical")
def test_warm_start_continues_the_fit(backend, model):
    X, classes = iris()
    X, options = backend.array(X), {"covariance_type": model, "init_labels": classes}
    whole = GaussianMixture(3, reg_covar=1e-6, **options).fit(X)
    estimator = GaussianMixture(3, reg_covar=1e-6, warm_start=True, max_iter=1, **options)
    with unconverged_allowed():
        flags = [estimator.fit(X).converged_ for _ in range(whole.n_iter_)]
    assert flags == [False] * (whole.n_iter_ - 1) + [True]
    assert_close(backend, estimator.covariances_, whole.covariances_)
    with pytest.raises(ValueError, match="warm_start=False"):
        estimator.set_params(n_components=2, init_labels=None).fit(X)


@pytest.mark.parametrize("name", ["tied", "EEE"])
def test_a_wide_tied_fit_is_that_of_scikit_learn(backend, name):
    X = np.random.default_rng(0).normal(size=(400, 96))
    start = {"weights_init": np.full(3, 1 / 3), "means_init": X[:3], "precisions_init": np.eye(96)}
    options = {"max_iter": 3, "tol": 0, "reg_covar": 1e-3, "init_params": "random"}
    with pytest.warns(ConvergenceWarning):
        expected = mixture.GaussianMixture(3, covariance_type="tied", **start, **options).fit(X)
    copies = (3, 1, 1) if name == "EEE" else 1
    start["precisions_init"] = np.tile(np.eye(96), copies)
    start = {key: backend.array(value) for key, value in start.items()}
    with unconverged_allowed():
        model = GaussianMixture(3, covariance_type=name, **start, **options).fit(backend.array(X))
    assert_close(backend, model.means_, expected.means_)
    assert_close(backend, model.covariances_, np.tile(expected.covariances_, copies))
    assert_close(backend, model.score_samples(backend.array(X[:5])), expected.score_samples(X[:5]))


def test_each_copy_of_a_shared_covariance_is_contiguous():
    model = GaussianMixture(3, covariance_type="EEE", random_state=0).fit(iris()[0])
    for copies in (model.covariances_, model.precisions_, model.precisions_cholesky_):
        assert copies.shape == (3, 4, 4)
        assert copies[0].flags.forc
    assert model.covariances_.flags.c_contiguous


def test_frames_keep_their_column_names():
    frame = pd.DataFrame(iris()[0], columns=list("abcd"))
    model = GaussianMixture(2, random_state=0).fit(frame)
    assert model.feature_names_in_.tolist() == list("abcd")
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[list("dcba")])


def test_misuse_is_named():
    X, _ = iris()
    with pytest.raises(NotFittedError):
        GaussianMixture().sample()
    with pytest.raises(ValueError, match="init_params must be one of"):
        GaussianMixture(init_params="best").fit(X)
    model = GaussianMixture().fit(X)
    for fitted in (model, gaussian_mixture(X, 1)):
        with pytest.raises(ValueError, match=r"torch on cpu.*numpy on cpu"):
            fitted.predict(torch.from_numpy(X))
    with pytest.raises(ValueError, match=r"torch on cpu.*numpy on cpu"):
        gaussian_mixture(X, 1, means_init=torch.ones(1, 4))
    model.covariances_ = -model.covariances_
    with pytest.raises(ValueError, match="positive definite, but is not for component 0"):
        model.sample()


@pytest.mark.parametrize("name", ["full", "tied"])
def test_a_model_restored_from_lower_factors_scores_as_in_scikit_learn(backend, name):
    X, _ = iris()
    expected = mixture.GaussianMixture(2, covariance_type=name, random_state=0).fit(X)
    model = GaussianMixture(2, covariance_type=name)
    model.weights_, model.means_ = map(backend.array, (expected.weights_, expected.means_))
    model.precisions_cholesky_ = backend.array(np.linalg.cholesky(expected.precisions_))
    assert_close(backend, model.score_samples(backend.array(X)), expected.score_samples(X))


@each_model(NAMES, "full", "diag")
def test_draws_follow_assigned_covariances(backend, model):
    fitted = GaussianMixture(covariance_type=model, random_state=0).fit(backend.array(iris()[0]))
    mean = backend.host(fitted.means_)
    expected = 3 * (backend.host(fitted.sample(20)[0]) - mean) + mean
    fitted.covariances_ = 9 * fitted.covariances_
    assert_close(backend, fitted.sample(20)[0], expected)
    del fitted.precisions_cholesky_
    assert_close(backend, fitted.sample(20)[0], expected)


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_draws_survive_covariances_out_of_range(factor):
    X, model = iris()[0].astype(np.float32), GaussianMixture(random_state=0)
    expected = model.fit(X).sample(20)[0]
    with pytest.warns(RuntimeWarning, match="overflow or underflow"):
        model.fit(X * np.float32(factor))
    np.testing.assert_allclose(model.sample(20)[0] / factor, expected, atol=1e-3)


@pytest.mark.backward
@pytest.mark.parametrize("name", NAMES)
def test_gradients_flow_through_score_samples(backend, name):
    if backend.library != "torch":
        pytest.skip("no gradients")
    X, classes = iris()
    data = backend.array(X).requires_grad_()
    model = GaussianMixture(3, covariance_type=name, init_labels=classes).fit(data)
    result = gaussian_mixture(data, 3, covariance_type=name, init_labels=classes.tolist())
    assert data.requires_grad
    assert not model.means_.requires_grad

    def density(rows):
        return np.logaddexp.reduce(log_joint(backend, result, rows), axis=1)

    expected = np.stack(
        [(density(X + h) - density(X - h)) / 2e-6 for h in 1e-6 * np.eye(4)], axis=1
    )
    for fitted in (model, result):
        (gradient,) = torch.autograd.grad(fitted.score_samples(data).sum(), data)
        assert_close(backend, gradient, expected, 1e-6)
