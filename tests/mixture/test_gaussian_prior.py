import numpy as np
import pytest
from scipy.stats import invwishart, multivariate_normal

from mvarray import GaussianMixture, gaussian_mixture, select_mixture
from tests.mixture.mixture_helpers import (
    assert_close,
    assert_matches_mclust,
    each_model,
    some_models,
    steps,
)
from tests.mixture.r_mixtures import CODES, R_OPTIONS
from tests.support.backends import Backend
from tests.support.datasets import iris, standardized_wine

NUMPY = Backend("numpy", "numpy")
WITH_PRIOR = list(R_OPTIONS["iris"])


@each_model(WITH_PRIOR, "VVV")
def test_iris_matches_mclust(backend, model):
    assert_matches_mclust(backend, *iris(), model, R_OPTIONS["iris"][model], prior="default")


@some_models(WITH_PRIOR, "EEI", "VEV")
def test_wine_matches_mclust(model):
    expected = R_OPTIONS["wine"][model]
    assert_matches_mclust(NUMPY, *standardized_wine(), model, expected, prior="default")


@some_models(WITH_PRIOR, "EII", "VEI")
def test_one_column_matches_mclust(model):
    (X, classes), expected = iris(), R_OPTIONS["petal_length"][model[0]]
    assert_matches_mclust(NUMPY, X[:, 2:3], classes, model, expected, prior="default")


@some_models(R_OPTIONS["few_wines"], "VVV")
def test_more_columns_than_rows_match_mclust(model):
    (X, classes), few = standardized_wine(), np.r_[0:4, 59:63, 130:134]
    expected = R_OPTIONS["few_wines"][model]
    result = assert_matches_mclust(NUMPY, X[few], classes[few], model, expected, prior="default")
    assert not result.degenerate


def test_one_component_matches_mclust():
    found = select_mixture(iris()[0], 1, prior="default", reg_covar=0)
    np.testing.assert_allclose(found.table["bic"], R_OPTIONS["one_component"], rtol=1e-9)


def test_the_history_is_the_log_posterior():
    X, classes = iris()

    def log_posterior(result):
        return result.log_likelihood + sum(
            invwishart(6, np.cov(X.T) / 3**0.5).logpdf(covariance)
            + multivariate_normal(X.mean(axis=0), covariance / 0.01).logpdf(mean)
            for mean, covariance in zip(result.means, result.covariances, strict=True)
        )

    early, late = (steps(NUMPY, X, 3, n, init_labels=classes, prior="default") for n in (1, 9))
    gain = log_posterior(late) - log_posterior(early)
    assert late.history[-1] - late.history[0] == pytest.approx(gain, abs=1e-9)


def test_duplicate_rows_do_not_collapse_a_component():
    X = np.concatenate([np.random.default_rng(0).normal(size=(100, 2)), np.full((20, 2), 8.0)])
    model = GaussianMixture(2, prior="default", random_state=0).fit(X)
    assert not model.degenerate_
    assert sorted(np.bincount(model.labels_)) == [20, 100]
    assert model.log_likelihood_ == pytest.approx(120 * model.score(X), rel=1e-12)


@each_model(["VII", "EEE", "VVV"], "VVV")
def test_weights_are_repeats_in_a_batch_far_from_the_origin(backend, model):
    (X, classes), weights = iris(), np.arange(150) % 3
    X, options = np.round(X * 10), {"covariance_type": model, "prior": "default"}
    batch = np.stack([X, X / 8 + 2**10])
    found = steps(backend, batch, 3, 2, init_labels=classes, sample_weight=weights, **options)
    alone = steps(NUMPY, X.repeat(weights, 0), 3, 2, init_labels=classes.repeat(weights), **options)
    assert_close(backend, found.covariances[0, ...], alone.covariances)
    assert_close(backend, found.bic[0], float(alone.bic))
    assert_close(backend, found.covariances[1, ...] * 64, alone.covariances, float32=1e-3)


def test_selection_skips_the_models_that_have_no_prior():
    found = select_mixture(iris()[0], 2, prior="default", random_state=0)
    assert list(found.table["covariance_type"]) == WITH_PRIOR
    options = {"covariance_type": found.best.covariance_type, "init_labels": found.best.labels}
    alone = gaussian_mixture(iris()[0], 2, prior="default", **options)
    assert found.best.bic == pytest.approx(alone.bic, abs=1e-3)


@pytest.mark.parametrize("model", sorted(set(CODES) - set(WITH_PRIOR)))
def test_a_model_without_a_prior_is_named(model):
    with pytest.raises(ValueError, match=f"no prior for covariance_type '{model}'"):
        gaussian_mixture(iris()[0], 2, covariance_type=model, prior="default")
    with pytest.raises(ValueError, match=f"no prior for covariance_type '{model}'"):
        select_mixture(iris()[0], 2, covariance_types=["EII", model], prior="default")


def test_an_unknown_prior_is_named():
    with pytest.raises(ValueError, match=r"prior.*'default'"):
        gaussian_mixture(iris()[0], 2, prior=True)
