"""``device=`` with stand-in devices. The pinned copies themselves need a GPU."""

import threading

import array_api_strict
import numpy as np
import pytest
import torch

import mvarray
from mvarray.data._rows.device import through_device
from mvarray.data._sources import as_rows
from tests.support.fits import (
    ESTIMATOR_CASES,
    ESTIMATORS,
    FITS,
    WEIGHTS,
    X,
    assert_same,
    row_methods,
)

DEVICES = [torch.device("cpu"), array_api_strict.Device("device1")]
DEVICES += ["cuda"] if torch.cuda.is_available() else []


@pytest.fixture(autouse=True)
def small_blocks():
    with mvarray.config(working_memory=0.04):
        yield


@pytest.mark.parametrize("device", DEVICES, ids=str)
@pytest.mark.parametrize("fit", FITS)
def test_functions_bring_their_results_home(fit, device):
    results = FITS[fit](X, sample_weight=WEIGHTS, device=device)
    assert all(isinstance(result, np.ndarray) for result in results)
    assert_same(results, FITS[fit](X, sample_weight=WEIGHTS))


@pytest.mark.parametrize("device", DEVICES, ids=str)
@pytest.mark.parametrize("name", ESTIMATOR_CASES)
def test_estimators_stay_with_the_data(name, device):
    parts = np.split(X, [300])
    model, expected = ESTIMATORS[name](device=device).fit(parts), ESTIMATORS[name]().fit(X)
    if hasattr(model, "partial_fit"):
        model, expected = model.partial_fit(X[:99]), expected.partial_fit(X[:99])
    assert model.score(X) == pytest.approx(expected.score(X), rel=1e-4)
    for method in row_methods(model):
        assert_same([getattr(model, method)(X)], [getattr(expected, method)(X)])
    assert_same([getattr(model.set_params(device=None), method)(X)], [getattr(expected, method)(X)])


@pytest.mark.parametrize("name", ESTIMATOR_CASES)
def test_a_model_on_its_device_takes_host_data(name):
    model = ESTIMATORS[name](device=DEVICES[0]).fit(torch.from_numpy(X))
    expected = ESTIMATORS[name]().fit(X)
    for method in row_methods(model):
        found = getattr(model, method)(X)
        assert isinstance(found, np.ndarray)
        assert_same([found], [getattr(expected, method)(X)])
    if hasattr(model, "partial_fit"):
        assert_same(*([own.partial_fit(X[:99]).transform(X)] for own in (model, expected)))


@pytest.mark.parametrize("start", [X[:3], tuple(X[:3])], ids=["array", "tuple"])
def test_a_given_start_goes_to_the_device(start):
    found = mvarray.kmeans(X, 3, init=start, device=DEVICES[1])
    assert_same([found.centers], [mvarray.kmeans(X, 3, init=X[:3]).centers])


def test_the_next_block_is_read_while_this_one_is_in_use():
    second_was_read = threading.Event()

    def source():
        yield X[:350].astype(np.float16)
        second_was_read.set()
        yield X[350:].astype(np.float16)

    blocks = through_device(as_rows(source), torch.device("cpu")).blocks()
    assert not second_was_read.is_set()
    assert next(blocks).values.dtype == torch.float16
    assert second_was_read.wait(timeout=60)


@pytest.mark.parametrize("device", ["cuda:99", "abacus", 3.5])
def test_an_unusable_device_is_named(device):
    with pytest.raises(ValueError, match=f"device={device!r} cannot be used"):
        mvarray.kmeans(X, 2, device=device)


@pytest.mark.parametrize("fit", [mvarray.pca, mvarray.factor_analysis])
def test_a_precomputed_matrix_goes_to_the_device_too(fit):
    matrix = np.cov(X.T) + np.eye(X.shape[1])
    found = fit(matrix, 1, precomputed=True, device=DEVICES[1])
    assert_same([found.loadings], [fit(matrix, 1, precomputed=True).loadings])
    with pytest.raises(ValueError, match="device='nonsense' cannot be used"):
        fit(matrix, 1, precomputed=True, device="nonsense")
