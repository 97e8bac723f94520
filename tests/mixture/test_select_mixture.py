from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning

from mvarray import GaussianMixture, gaussian_mixture, sampling_weights, select_mixture
from tests.mixture.mixture_helpers import assert_close, assert_same_partition, log_likelihood
from tests.mixture.r_mixtures import CODES, R_MIXTURES
from tests.support.datasets import blobs, iris


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl"])
def test_the_lowest_criterion_wins(criterion):
    found = select_mixture(
        iris()[0], [2, 3], covariance_types="full", criterion=criterion, random_state=0
    )
    assert found.best_index == found.table[criterion].argmin() == (criterion == "aic")


def test_finds_the_model_that_made_the_data(backend):
    X, labels = blobs(300, 2, 3)
    types = ["EII", "diag", "VVV"]
    options = {"covariance_types": types, "tol": 1e-2, "random_state": 0}
    found = select_mixture(backend.array(X), range(1, 5), **options)
    assert found.table["covariance_type"] == tuple(types * 4)
    assert backend.host(found.table["n_components"]).tolist() == [
        1,
        1,
        1,
        2,
        2,
        2,
        3,
        3,
        3,
        4,
        4,
        4,
    ]
    assert (found.best_index, found.best.covariance_type, found.criterion) == (6, "EII", "bic")
    assert_same_partition(backend.host(found.best.labels), labels)
    assert_close(backend, found.table["log_likelihood"][6], log_likelihood(backend, found.best, X))
    single = multivariate_normal(X.mean(axis=0), np.cov(X.T, bias=True)).logpdf(X).sum()
    assert_close(backend, found.table["bic"][2], 5 * np.log(300) - 2 * single)
    assert_close(backend, found.table["aic"][2], 10 - 2 * single)


def test_all_fourteen_models_are_tried_by_default():
    table = pd.DataFrame(select_mixture(iris()[0], 3, random_state=0).table)
    assert table.covariance_type.tolist() == CODES
    expected = R_MIXTURES["iris"]
    assert table.n_parameters.tolist() == [expected[code][1] for code in CODES]
    assert table.log_likelihood.iloc[-1] == pytest.approx(expected["VVV"][0], abs=1e-2)


def test_default_counts_and_ties():
    X = np.random.default_rng(0).normal(size=(60, 1))
    found = select_mixture(X, covariance_types=["EEE", "EII"], tol=1e-2, random_state=0)
    assert sorted(set(found.table["n_components"])) == list(range(1, 10))
    assert found.best_index == 0


@pytest.mark.parametrize("reg_covar", ["auto", 1e-6, 0])
def test_a_degenerate_fit_is_marked_and_never_wins(backend, reg_covar):
    X = np.concatenate([np.random.default_rng(0).normal(size=(100, 2)), np.full((20, 2), 8.0)])
    options = {"covariance_types": ["EII", "VVV"], "reg_covar": reg_covar, "random_state": 0}
    found = select_mixture(backend.array(X), [1, 2], **options)
    assert backend.host(found.table["degenerate"]).tolist() == [False, False, False, True]
    assert backend.host(found.table["bic"]).argmin() == 3
    assert found.best_index == 2
    assert not bool(found.best.degenerate)


def test_weights_are_repeats(backend):
    X, weights = blobs(60, 2, 2)[0], np.arange(60) % 3
    options = {"covariance_types": "full", "random_state": 0}
    weighted = select_mixture(backend.array(X), [1, 2], sample_weight=weights.tolist(), **options)
    repeated = select_mixture(backend.array(X.repeat(weights, axis=0)), [1, 2], **options)
    assert_close(backend, weighted.table["bic"], repeated.table["bic"])


def test_weights_that_are_shares_are_named():
    X, shares = np.random.default_rng(0).normal(size=(400, 2)), np.full(400, 1 / 400)
    options = {"covariance_types": ["VVV"], "random_state": 0}
    model = GaussianMixture().fit(X, sample_weight=shares)
    for call in (
        partial(select_mixture, n_components=1, **options),
        partial(gaussian_mixture, n_components=1, prior="default"),
        *(model.bic, model.aic, model.icl),
    ):
        with pytest.warns(Warning, match="sampling_weights"):
            call(X, sample_weight=shares)
    found = select_mixture(X, [1, 2], sample_weight=sampling_weights(shares), **options)
    assert found.best_index == 0


def test_unfinished_fits_warn_once(capsys):
    with pytest.warns(ConvergenceWarning, match="2 of 2 fits") as caught:
        select_mixture(iris()[0], [2, 3], covariance_types="full", max_iter=1, verbose=True)
    assert len(caught) == 1
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.full((20, 3), 7.0), {"n_components": [1, 2]}, "Every fit to X is degenerate"),
        (np.eye(5), {"n_components": []}, "n_components is empty"),
        (np.eye(5), {"n_components": [2, 6]}, "n_components = 6"),
        (np.eye(5), {"covariance_types": ["EII", "XYZ"]}, "covariance_types must be one of"),
        (np.eye(5), {"criterion": "cv"}, "criterion must be one of"),
        (np.eye(5), {"n_components": range(1, 10**10)}, "at most 100,000 values"),
        (np.eye(5), {"covariance_types": repeat("EII")}, "at most 100,000 values"),
        (np.eye(5), {"n_init": 10**12}, "n_init must be at most 100,000"),
        (np.ones((2, 5, 2)), {}, "2D array"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        select_mixture(X, **options)
