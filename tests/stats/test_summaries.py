import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.covariance import ledoit_wolf, oas, shrunk_covariance

import mvarray


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_batches_match_numpy(backend):
    X = normal(2, 3, 40, 4) * [1, 2, 3, 4] + 3
    functions = mvarray.mean, mvarray.covariance, mvarray.correlation
    mean, S, R = (backend.host(f(backend.array(X))) for f in functions)
    atol = backend.tolerance(1e-12, 1e-5)
    assert mean.dtype == S.dtype == R.dtype == backend.float
    assert_allclose(mean, X.mean(axis=2), atol=atol)
    for index in np.ndindex(2, 3):
        assert_allclose(S[index], np.cov(X[index].T), atol=atol)
        assert_allclose(R[index], np.corrcoef(X[index].T), atol=atol)
    assert_array_equal(S, S.mT)
    assert_array_equal(R, R.mT)
    assert (np.linalg.diagonal(R) == 1).all()


def test_weights_count_rows(backend):
    X, weights = backend.array([[0], [4], [1e30]]), [3, 1, 0]
    assert_allclose(backend.host(mvarray.mean(X, sample_weight=weights)), [1])
    assert_allclose(backend.host(mvarray.covariance(X, sample_weight=weights, correction=0)), [[3]])
    assert_allclose(backend.host(mvarray.covariance(X, sample_weight=weights)), [[4]])
    with pytest.raises(ValueError, match="correction=0"):
        mvarray.covariance(X, sample_weight=[0.75, 0.25, 0])


@pytest.mark.parametrize("shape", [(60, 5), (8, 12), (9, 1)])
@pytest.mark.parametrize("rule", ["ledoit-wolf", "oas", 0.3])
def test_shrinkage_matches_scikit_learn_on_repeated_rows(backend, shape, rule):
    X = normal(*shape) * np.arange(1, shape[1] + 1) + 10
    weights = np.random.default_rng(1).integers(0, 3, len(X))
    repeated = np.repeat(X, weights, axis=0)

    def expected(X):
        if rule == 0.3:
            return shrunk_covariance(np.atleast_2d(np.cov(X.T, ddof=0)), 0.3)
        return (oas if rule == "oas" else ledoit_wolf)(X)[0]

    options = {"shrinkage": rule, "sample_weight": backend.array(weights)}
    atol = backend.tolerance(1e-11)
    S = mvarray.covariance(backend.array(X), correction=0, **options)
    assert_allclose(backend.host(S), expected(repeated), atol=atol)
    S = mvarray.covariance(backend.array(X), shrinkage=rule)
    assert_allclose(backend.host(S), expected(X) * len(X) / (len(X) - 1), atol=atol)
    R = mvarray.correlation(backend.array(X), **options)
    assert_allclose(backend.host(R), expected(repeated / repeated.std(axis=0)), atol=atol)


@pytest.mark.parametrize(("shape", "offset"), [((10**6, 2), 1000), ((2000, 70), 1e4)])
def test_float32_far_from_the_origin_and_over_many_rows(backend, shape, offset):
    X = (normal(*shape) + offset).astype(np.float32)
    mean, S = (backend.host(f(backend.array(X))) for f in (mvarray.mean, mvarray.covariance))
    assert mean.dtype == S.dtype == np.float32
    assert_allclose(mean, X.mean(axis=0, dtype=np.float64), rtol=1e-7)
    assert_allclose(S, np.cov(X.T), atol=5e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_units_of_any_size(backend, dtype):
    dtype = dtype if backend.has_float64 else np.float32
    X, info = normal(50, 3) @ normal(3, 3), np.finfo(dtype)
    units = np.array([1e3 * info.tiny, 1, info.max / 10])
    extreme = backend.array(X * units, dtype)
    assert_allclose(backend.host(mvarray.correlation(extreme)), np.corrcoef(X.T), atol=1e-6)
    assert_allclose(backend.host(mvarray.mean(extreme)) / units, X.mean(axis=0), atol=1e-6)
    with pytest.raises(ValueError, match="covariances of X overflow"):
        mvarray.covariance(extreme)
    for unit in (1e-15, 1e15):
        S = mvarray.covariance(
            backend.array(X * unit, dtype), correction=0, shrinkage="ledoit-wolf"
        )
        assert_allclose(backend.host(S) / unit**2, ledoit_wolf(X)[0], atol=1e-5)


def test_narrow_types(backend):
    for dtype in [np.uint8, np.bool_] + [np.float16] * backend.has_float16:
        X = np.random.default_rng(0).integers(0, 255, (30, 8)).astype(dtype)
        S = backend.host(mvarray.covariance(backend.array(X)))
        assert S.dtype == (np.float32 if dtype == np.float16 else backend.float)
        assert_allclose(S, np.cov(X.T.astype(float)), atol=2e-3)


@pytest.mark.parametrize("shrinkage", [None, "ledoit-wolf", "oas"])
def test_constant_data(backend, shrinkage):
    X = backend.array(np.full((20, 3), 7.0))
    assert not backend.host(mvarray.covariance(X, shrinkage=shrinkage)).any()
    with pytest.raises(ValueError, match="Column 0 of X is constant"):
        mvarray.correlation(X, shrinkage=shrinkage)


def test_errors_name_the_fault():
    X = normal(5, 2)
    with pytest.raises(ValueError, match="Column 'b' of X is constant"):
        mvarray.correlation(pd.DataFrame({"a": [1, 2], "b": [3, 3]}))
    with pytest.raises(ValueError, match="1 sample"):
        mvarray.covariance(X[:1])
    with pytest.raises(ValueError, match="NaN"):
        mvarray.mean([[1, np.nan]])
    with pytest.raises(ValueError, match="shrinkage must be"):
        mvarray.covariance(X, shrinkage=1.5)
    with pytest.raises(ValueError, match=r"torch.*numpy"):
        mvarray.mean(X, sample_weight=torch.ones(5))
    with pytest.raises(TypeError, match="toarray"):
        mvarray.covariance(sparse.csr_array(X))


def test_odd_arrays_and_threads(tmp_path):
    X = normal(20_000, 70).astype(np.float32)
    np.save(tmp_path / "x.npy", X)
    expected = mvarray.covariance(X)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for odd in (mapped, np.asfortranarray(X), X.astype(">f4"), X[::-1].copy()[::-1]):
        with mvarray.config(n_threads=3):
            assert_array_equal(mvarray.covariance(odd), expected)


@pytest.mark.parametrize("kernels", ["tuned", "portable"])
def test_temporaries_stay_within_the_working_memory(kernels):
    X = normal(40_000, 80).astype(np.float16)
    with mvarray.config(working_memory=2, kernels=kernels):
        mvarray.covariance(X)
        tracemalloc.start()
        mvarray.covariance(X, shrinkage="ledoit-wolf")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2 * 2**20


@pytest.mark.parametrize("shrinkage", [None, "ledoit-wolf", "oas"])
def test_gradients(shrinkage):
    X = torch.from_numpy(normal(12, 3) @ normal(3, 3) * [1, 2, 5]).requires_grad_()
    weights = torch.linspace(1, 2, 12, dtype=torch.float64).requires_grad_()

    def summaries(X, w):
        functions = mvarray.covariance, mvarray.correlation
        matrices = [f(X, sample_weight=w, shrinkage=shrinkage) for f in functions]
        return mvarray.mean(X, sample_weight=w), *matrices

    assert torch.autograd.gradcheck(summaries, (X, weights), fast_mode=True)
