"""Compiled runs of merges, held to the portable ones and to SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

import mvarray
from mvarray_backends import settings
from mvarray_backends.cpu import merging
from tests.support.trees import METHODS, NO_MATRIX, normal

ON_CENTERS = ["ward", "centroid", "median"]
TIED = np.random.default_rng(0).integers(5, size=(110, 4)).astype(np.float32)
HUB = np.vstack([np.diag(np.linspace(1, 1.1, 59)), np.zeros(59)])


def assert_same_bits(X, method, **options):
    served = set()
    with settings.using(served=served):
        found = mvarray.linkage(X, method, **options)
    assert {backend for name, backend in served if name in vars(merging)} <= {"cpu"}
    assert ("number_merges", "cpu") in served
    with settings.using(kernels="portable"):
        assert_array_equal(found, mvarray.linkage(X, method, **options))


@pytest.mark.parametrize("method", METHODS)
def test_runs_on_a_matrix_round_as_the_portable_ones(method, monkeypatch):
    monkeypatch.setattr(merging, "_CALL_WORK", 5000)
    assert_same_bits(pdist(TIED), method, sample_weight=1 + np.arange(110) % 3)
    assert_same_bits(pdist(HUB), method)


@pytest.mark.parametrize("method", ["average", "ward"])
def test_rounds_that_choose_whom_to_search_for_keep_their_order(method):
    hubs = np.random.default_rng(0).integers(-1, 2, size=(800, 60))
    hubs[::200] //= 2
    hubs[0] = 0
    assert_same_bits(pdist(hubs), method)


@pytest.mark.parametrize("method", ON_CENTERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_runs_on_centres_round_as_the_portable_ones(method, dtype):
    with mvarray.config(working_memory=0.04):
        assert_same_bits(TIED[:80].astype(dtype) / 3, method, sample_weight=1 + np.arange(80) % 3)


CASES = {
    "plain": normal(400, 9),
    "tight far clusters": normal(400, 2) + 1e7 * (np.arange(400) % 3)[:, None],
    "tiny": normal(400, 2) * 1e-60,
    "huge": normal(400, 2) * 1e60,
    "unlike lengths": normal(400, 2) * np.logspace(-30, 30, 400)[:, None],
    "sorted": np.cumsum(np.exp(normal(400, 1)), axis=0),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ON_CENTERS)
def test_float32_bounds_rule_out_no_partner(case, method):
    Z, expected = mvarray.linkage(CASES[case], method), hierarchy.linkage(CASES[case], method)
    assert_allclose(Z, expected, rtol=1e-9)


@pytest.mark.parametrize("method", ON_CENTERS)
def test_large_steps_and_compiled_runs_take_turns(method, monkeypatch):
    monkeypatch.setattr(merging, "_MOST_NUMBERS_IN_ROUND", 40)
    monkeypatch.setattr("mvarray.cluster._hierarchy.closest_pair._LEAST_RUN", 7)
    monkeypatch.setattr(merging, "_MOST_NUMBERS_IN_SEARCH", 150)
    X = normal(70, 3).astype(np.float32)
    with mvarray.config(working_memory=NO_MATRIX):
        assert_allclose(mvarray.linkage(X, method), hierarchy.linkage(X, method), rtol=1e-10)


@pytest.mark.parametrize("method", ON_CENTERS)
def test_many_rows_of_few_columns_get_a_matrix_only_if_they_are_tied(method):
    counts = np.random.default_rng(0).integers(30, size=(400, 2))
    for X, is_tied in ((normal(400, 2), False), (counts, True)):
        with settings.using(served=(served := set())):
            mvarray.linkage(X, method)
        assert (("least_costs", "cpu") in served) == is_tied
