"""Weights that are shares, and matrices that cannot fit."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import ledoit_wolf

import mvarray
from mvarray.data._sources import as_rows
from mvarray.stats._weights import warn_if_shares
from mvarray_backends import memory

X = np.random.default_rng(0).normal(size=(400, 3)) * [1, 2, 3]


@pytest.mark.parametrize("call", [mvarray.covariance, mvarray.pca, mvarray.kmo])
def test_weights_that_sum_to_about_the_correction(call):
    for dtype in ("f2", "f4", "f8"):
        with pytest.raises(ValueError, match=r"sample\(s\).*sampling_weights"):
            call(X[:10], sample_weight=np.full(10, 0.1, dtype))
    with pytest.warns(UserWarning, match="sum to 1.1.* 11 times.*sampling_weights"):
        call(X[:10], sample_weight=np.full(10, 0.11))


@pytest.mark.parametrize("missing", ["drop", "pairwise", "ml"])
def test_shares_are_refused_with_gaps_too(missing):
    with pytest.raises(ValueError, match="sampling_weights"):
        mvarray.covariance([*X[:9], [1, 2, np.nan]], sample_weight=0.1, missing=missing)


def test_a_pair_whose_weights_sum_to_about_the_correction():
    rows = [[0, 1], [1, 3], [2, np.nan], [np.nan, 0]]
    with pytest.warns(UserWarning, match="Columns 0 and 1 .* little more than 1"):
        mvarray.covariance(rows, sample_weight=[0.5, 0.6, 2, 2], missing="pairwise")


@pytest.mark.parametrize("rule", ["ledoit-wolf", "oas"])
def test_shrinkage_warns_of_shares(backend, rule):
    options = {"sample_weight": backend.array(np.full(400, 1 / 400)), "shrinkage": rule}
    with pytest.warns(UserWarning, match="400 rows sum to 1.*sampling_weights"):
        mvarray.covariance(backend.array(X), correction=0, **options)
    with pytest.warns(UserWarning, match="400 rows sum to 1.*sampling_weights"):
        mvarray.correlation(backend.array(X), **options)


def test_an_iterator_is_not_read_again_to_count_its_rows():
    with pytest.warns(UserWarning, match="400 rows sum to 1"):
        mvarray.correlation(iter([X]), sample_weight=np.full(400, 1 / 400), shrinkage="oas")


def test_counts_and_weights_of_mean_one_draw_no_warning():
    rng = np.random.default_rng(0)
    for weights in (None, np.arange(400) < 9, rng.exponential(size=400), rng.random(400)):
        for source in (X, lambda: [X]):
            warn_if_shares(as_rows(source, weights), "a test")
    with pytest.warns(UserWarning, match=r"sum to 100 in problem \[1\].*size for a test"):
        warn_if_shares(as_rows(np.stack([X, X]), np.outer([1, 0.25], np.ones(400))), "a test")


def test_sampling_weights_make_the_rows_the_sample(backend):
    weights = mvarray.sampling_weights(backend.array(np.full(400, 1 / 400)))
    options = {"sample_weight": weights, "shrinkage": "ledoit-wolf", "correction": 0}
    found = backend.host(mvarray.covariance(backend.array(X), **options))
    assert_allclose(found, ledoit_wolf(X)[0], atol=backend.tolerance(1e-12))
    found = mvarray.sampling_weights(backend.array([[3e38, 1e38, 0], [1, 1, 4]], np.float32))
    assert backend.host(found).dtype == np.float32
    assert_allclose(backend.host(found), [[1.5, 0.5, 0], [0.5, 0.5, 2]], rtol=1e-6)


def test_sampling_weights_of_other_kinds():
    for weights in (pd.Series([300, 0, 100]), da.from_array(np.array([300, 0, 100]), 2)):
        assert_allclose(mvarray.sampling_weights(weights), [1.5, 0, 0.5])
    for bad, words in [([1, -1], "negative"), ([np.nan], "finite"), ([0], "zero"), (2, "each row")]:
        with pytest.raises(ValueError, match=words):
            mvarray.sampling_weights(bad)


@pytest.mark.parametrize("missing", ["raise", "pairwise", "ml"])
@pytest.mark.parametrize("call", [mvarray.covariance, mvarray.correlation])
def test_matrices_that_cannot_fit_are_refused_before_any_pass(call, missing, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**10)

    def blocks():
        yield np.ones((2, 200_000))
        pytest.fail("read on")

    with pytest.raises(MemoryError, match=r"200,000×200,000 .*640.0 GB.*fewer columns"):
        call(blocks, missing=missing)
