import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from mvarray_backends import settings
from mvarray_backends.cpu import loader
from mvarray_backends.portable.gaussian import (
    gaussian_e_step,
    gaussian_log_joint,
    labelled_moments,
)

SHAPES = [(1, 1, 1, 1), (2, 67, 3, 5), (1, 900, 11, 19), (3, 300, 2, 32)]
cases = pytest.mark.parametrize(
    ("shape", "matrices", "dtype"),
    [(s, m, d) for s in SHAPES for m in (False, True) for d in (np.float32, np.float64)],
)


def problem(shape, matrices, dtype):
    b, n, k, p = shape
    rng = np.random.default_rng(0)
    X, means = rng.normal(size=(b, n, p)) + 100, rng.normal(size=(b, k, p)) + 100
    whiteners = rng.uniform(0.5, 1.5, (b, k, p))
    if matrices:
        whiteners = np.triu(rng.normal(size=(b, k, p, p)), 1) / p + whiteners[..., None] * np.eye(p)
    if matrices == "shared":
        whiteners = whiteners[:, :1]
    weights = rng.integers(0, 3, (b, n)) + (np.arange(n) == 0)
    return [a.astype(dtype) for a in (X, means, whiteners, rng.normal(size=(b, k)), weights)]


def whiten(X, means, whiteners):
    gaps = X[:, :, None].astype(float) - means[:, None]
    if whiteners.ndim == 3:
        return gaps * whiteners[:, None]
    return (gaps.swapaxes(1, 2) @ whiteners).swapaxes(1, 2)


def assert_moments(backend, found, z, shares, matrices, tolerance):
    weighted = shares[..., None] * z
    second = (weighted * z).sum(1)
    if matrices:
        second = weighted.transpose(0, 2, 3, 1) @ z.swapaxes(1, 2)
    if matrices == "shared":
        second = second.sum(1, keepdims=True)
    expected = shares.sum(1), weighted.sum(1), second
    for result, wanted in zip(found, expected, strict=True):
        assert backend.host(result).dtype == backend.float
        np.testing.assert_allclose(backend.host(result), wanted, atol=tolerance * abs(wanted).max())


def tolerance_of(backend, dtype):
    return 1e-12 if dtype == np.float64 and backend.has_float64 else 3e-5


@cases
def test_e_step_and_log_joint_match_their_definitions(backend, shape, matrices, dtype):
    assert_definitions(backend, problem(shape, matrices, dtype), matrices)


def assert_definitions(backend, given, matrices, slack=1):
    arrays, dtype = [backend.array(a) for a in given], given[0].dtype
    X, means, whiteners, offsets, weights = map(backend.host, arrays)
    z = whiten(X, means, whiteners)
    terms = offsets[:, None] - (z**2).sum(3) / 2
    tolerance = slack * tolerance_of(backend, dtype)

    found = backend.host(gaussian_log_joint(*arrays[:4]))
    assert found.dtype == X.dtype
    np.testing.assert_allclose(found, terms, rtol=tolerance, atol=tolerance)
    for given, counted in ((None, np.ones(weights.shape)), (arrays[4], weights)):
        total, classified, moments = gaussian_e_step(*arrays[:4], weights=given)
        for result, rows in ((total, logsumexp(terms, 2)), (classified, terms.max(2))):
            np.testing.assert_allclose(backend.host(result), (counted * rows).sum(1), tolerance)
        shares = softmax(terms, 2) * counted[..., None]
        assert_moments(backend, moments, z, shares, matrices, tolerance)


@cases
def test_labelled_moments_match_their_definition(backend, shape, matrices, dtype):
    arrays = [backend.array(a) for a in problem(shape, matrices, dtype)]
    X, means, whiteners, _, weights = map(backend.host, arrays)
    labels = np.random.default_rng(1).integers(0, shape[2], shape[:2])
    found = labelled_moments(*arrays[:3], backend.array(labels), weights=arrays[4])
    shares = np.eye(shape[2])[labels] * weights[..., None]
    z = whiten(X, means, whiteners)
    assert_moments(backend, found, z, shares, matrices, tolerance_of(backend, dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "matrices"),
    [
        ((2, 67, 3, 5), "shared"),
        ((2, 40, 3, 257), "shared"),
        ((1, 270, 2, 64), True),
        ((2, 3, 3, 257), True),
        ((1, 150, 3, 600), False),
    ],
)
def test_shared_and_wide_whiteners(backend, shape, matrices, dtype):
    # The posteriors' errors are those of sums of p terms.
    assert_definitions(backend, problem(shape, matrices, dtype), matrices, max(1, shape[3] / 32))


@pytest.mark.parametrize("matrices", [False, True])
def test_a_negative_label_belongs_to_no_component(matrices):
    X, means, whiteners, _, weights = problem((1, 67, 3, 5), matrices, np.float64)
    labels = np.arange(67)[None] % 4 - 1
    found = labelled_moments(X, means, whiteners, labels, weights=weights)
    np.testing.assert_allclose(found[0][0], np.bincount(labels[0] + 1, weights[0])[1:], rtol=1e-13)


def test_labelled_moments_under_a_shared_whitener(backend):
    test_labelled_moments_match_their_definition(backend, (2, 67, 3, 5), "shared", np.float32)


@pytest.fixture
def cold_cache(backend, monkeypatch):
    if backend.name != "numpy":
        pytest.skip("NumPy's way without kernels")
    monkeypatch.setattr(loader, "numba_loads", lambda: False)


@pytest.mark.usefixtures("cold_cache")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("apart", [0, 20, 1e3, 1e6])
@pytest.mark.parametrize("matrices", [False, "shared"])
def test_no_digits_are_lost_without_kernels(backend, matrices, apart, dtype):
    X, means, *rest = problem((2, 5001, 4, 6), matrices, dtype)
    X[:, ::2] += apart
    means[:, ::2] += apart
    with settings.using(working_memory=8):  # tiles enough for threads
        assert_definitions(backend, [X, means, *rest], matrices)


@pytest.mark.usefixtures("cold_cache")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "matrices"),
    [((2, 600, 3, 65), True), ((2, 600, 3, 65), "shared"), ((1, 500, 3, 150), False)],
)
def test_large_steps_without_kernels(backend, shape, matrices, dtype):
    X, means, whiteners, offsets, weights = given = problem(shape, matrices, dtype)
    X[:, ::3] += 1e6
    means[:, 0] += 1e6
    assert_definitions(backend, given, matrices, max(1, shape[3] / 32))
    test_labelled_moments_match_their_definition(backend, shape, matrices, dtype)

    expected = gaussian_e_step(X, means, whiteners, offsets, weights=weights)
    X[weights == 0] = np.finfo(dtype).max / 2
    found = gaussian_e_step(X, means, whiteners, offsets, weights=weights)
    for result, wanted in zip((found[0], *found[2]), (expected[0], *expected[2]), strict=True):
        np.testing.assert_array_equal(result, wanted)


def test_a_component_without_weight_gets_no_rows(backend):
    X, means, whiteners, offsets, _ = problem((1, 70, 3, 4), True, np.float32)
    offsets[0, 0] = -np.inf
    total, _, moments = gaussian_e_step(*map(backend.array, (X, means, whiteners, offsets)))
    assert np.isfinite(backend.host(total)).all()
    assert not any(backend.host(part)[0, 0].any() for part in moments)


@pytest.mark.parametrize("matrices", [False, True])
def test_the_bits_do_not_depend_on_the_threads(matrices):
    arrays = problem((1, 5000, 5, 9), matrices, np.float32)[:4]
    results = []
    for n_threads in (1, 3):
        with settings.using(always_compile=True, n_threads=n_threads):
            total, _, moments = gaussian_e_step(*arrays)
        results.append(b"".join(part.tobytes() for part in (total, *moments)))
    assert results[0] == results[1]
