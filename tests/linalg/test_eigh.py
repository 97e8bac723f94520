import numpy as np
import pytest
import torch
from array_api_compat.torch import linalg
from numpy.testing import assert_allclose, assert_array_equal

import mvarray
from mvarray_backends import settings


def symmetric(*shape, seed=0):
    A = np.random.default_rng(seed).normal(size=(*shape, shape[-1]))
    return A + A.mT


def hard_matrices(size, dtype):
    rng, S, info = np.random.default_rng(1), symmetric(20, size), np.finfo(dtype)
    Q, D = np.linalg.qr(S)[0], 10 ** rng.uniform(-10, 10, (20, size, 1))
    wild = S * 10 ** rng.uniform(-20, 20, S.shape)
    kinds = [S, D * S * D.mT, wild, wild * np.eye(size, k=-1), np.round(S / 2)]
    kinds += [(Q * rng.integers(0, 2, (20, 1, size))) @ Q.mT, S * 1e4 * info.tiny]
    kinds += [S * (info.max / 100), [np.eye(size) + 1, np.eye(size), np.zeros((size, size))]]
    lower = np.tril(np.concatenate(kinds).astype(dtype))
    return lower + np.tril(lower, -1).mT


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [2, 3, 8, 32])
def test_badly_scaled_and_repeated_eigenvalues_are_as_good_as_lapacks(backend, size, dtype):
    dtype = dtype if backend.has_float64 else np.float32
    A = hard_matrices(size, dtype)
    values, vectors = map(backend.host, mvarray.eigh(backend.array(A)))
    assert values.dtype == vectors.dtype == dtype
    assert (values[:, 1:] >= values[:, :-1]).all()
    norm = np.abs(values).max(axis=1, keepdims=True).astype(np.float64)
    norm[norm == 0] = 1
    A, values, vectors = A / norm[..., None], values / norm, vectors.astype(np.float64)
    # LAPACK's tests measure both errors in units of size * eps, and pass up to 50 of them. These
    # are single entries, not its sums over a column, so 4 do. Scaling and the check itself add a
    # few roundings at any size.
    atol = 4 * max(size, 4) * np.finfo(dtype).eps
    assert_allclose(A @ vectors, vectors * values[:, None], atol=atol, rtol=0)
    assert_allclose(vectors.mT @ vectors - np.eye(size), 0, atol=atol)


def test_the_tuned_solver_keeps_the_small_eigenvalues_of_variables_in_different_units():
    R, D = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]]), np.array([1e-4, 1e4, 1])
    with settings.using(always_compile=True):
        values = mvarray.eigvalsh((R * np.outer(D, D)).astype(np.float32))
    assert_allclose(values, [1e-8 / np.linalg.inv(R)[0, 0], 0.91, 1e8], rtol=1e-5)


def test_order_and_signs(backend):
    result = mvarray.eigh(backend.array([[2, 1], [1, 2]]))
    assert_allclose(backend.host(result.eigenvalues), [1, 3], rtol=1e-6)
    assert_allclose(backend.host(result.eigenvectors) * 2**0.5, [[1, 1], [-1, 1]], rtol=1e-6)
    assert backend.host(result.eigenvalues).dtype == backend.float


def test_each_matrix_gets_the_bits_that_it_gets_alone(backend):
    A = symmetric(3, 7, 5)
    with mvarray.config(working_memory=0.01):
        together = [backend.host(x) for x in mvarray.eigh(backend.array(A))]
    for whole, alone in zip(together, mvarray.eigh(backend.array(A[2, 4])), strict=True):
        assert_array_equal(whole[2, 4], backend.host(alone))


def test_large_batches_reach_the_library_in_chunks(monkeypatch):
    sizes, solve = [], torch.linalg.eigh
    monkeypatch.setattr(linalg, "eigh", lambda A: sizes.append(len(A)) or solve(A))
    A = symmetric(20_000, 2)
    with settings.using(as_accelerator=True):
        values = mvarray.eigh(torch.from_numpy(A)).eigenvalues
    assert sizes == [8192, 8192, 3616]
    assert_allclose(values, np.linalg.eigvalsh(A), atol=1e-13)


@pytest.mark.parametrize(
    ("count", "size", "dtype"), [(8, 130, "f"), (8, 130, "d"), (8, 200, "f"), (2, 260, "f")]
)
def test_larger_matrices_have_small_residuals_and_the_same_signs(count, size, dtype):
    A = np.random.default_rng(0).normal(size=(count, size, size)).astype(dtype)
    A = (A + A.mT) / (4 * size**0.5)  # of norm below 1
    values, vectors = mvarray.eigh(A)
    assert values.dtype == vectors.dtype == dtype
    atol = 4 * size * np.finfo(dtype).eps
    assert_allclose(values, np.linalg.eigvalsh(A), atol=atol, rtol=0)
    assert_allclose(A @ vectors, vectors * values[:, None], atol=atol, rtol=0)
    assert_allclose(vectors.mT @ vectors - np.eye(size), 0, atol=atol)
    assert (vectors.max(axis=1) > -0.9999 * vectors.min(axis=1)).all()


def test_threads_do_not_change_the_bits():
    A = symmetric(20_000, 4).astype(np.float32)
    with mvarray.config(n_threads=1):
        expected = mvarray.eigh(A)
    with mvarray.config(n_threads=3):
        assert_array_equal(mvarray.eigh(A).eigenvectors, expected.eigenvectors)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("entry", [(0, 3), (2, 2)])
def test_a_bad_matrix_is_named_or_isolated(backend, value, entry):
    A = np.tile(np.eye(4) + 1, (5, 1, 1))
    A[3][entry] = value
    with pytest.raises(ValueError, match=r'NaN or infinity in problem \[3\].*errors="nan"'):
        mvarray.eigh(backend.array(A))
    values, vectors = map(backend.host, mvarray.eigh(backend.array(A), errors="nan"))
    assert np.isnan(values[3]).all()
    assert np.isnan(vectors).all(axis=(1, 2)).tolist() == [False, False, False, True, False]
    assert_allclose(np.delete(values, 3, axis=0), [[1, 1, 1, 5]] * 4, rtol=1e-6)
    alone = mvarray.eigvalsh(backend.array([[2, 1], [1, value]]), errors="nan")
    assert np.isnan(backend.host(alone)).all()


@pytest.mark.parametrize("errors", ["raise", "nan"])
def test_only_clear_asymmetry_is_an_error(backend, errors):
    A = symmetric(4, 3) * 1e-12
    A[2, 0, 1] *= 1 + 1e-7
    assert np.isfinite(backend.host(mvarray.eigvalsh(backend.array(A), errors=errors))).all()
    A[2, 0, 1] += 1e-13
    with pytest.raises(ValueError, match=r"not symmetric in problem \[2\]: entry \[0, 1\]"):
        mvarray.eigh(backend.array(A), errors=errors)


def test_overflow_is_named(backend):
    A = backend.array([np.eye(2) * 3e38, np.full((2, 2), 3e38)], np.float32)
    with pytest.raises(ValueError, match=r"overflow float32 in problem \[1\]"):
        mvarray.eigvalsh(A)
    assert_allclose(backend.host(mvarray.eigvalsh(A, errors="nan")), [[3e38] * 2, [np.nan] * 2])


def test_shapes_and_narrow_types(backend):
    assert mvarray.eigh(backend.array(np.zeros((0, 3, 3)))).eigenvectors.shape == (0, 3, 3)
    assert backend.host(mvarray.eigh(backend.array([[-4.0]])).eigenvectors).tolist() == [[1]]
    with pytest.raises(ValueError, match="square"):
        mvarray.eigh(backend.array(np.ones((2, 3))))
    with pytest.raises(ValueError, match="errors must be one of"):
        mvarray.eigh(backend.array(np.eye(2)), errors="ignore")
    for dtype in [np.uint8] + [np.float16] * backend.has_float16:
        values = backend.host(mvarray.eigvalsh(backend.array([[200, 100], [100, 200]], dtype)))
        assert values.dtype == (np.float32 if dtype == np.float16 else backend.float)
        assert_allclose(values, [100, 300], rtol=1e-6)


@pytest.mark.parametrize("always_compile", [False, True])
def test_odd_arrays(always_compile):
    A = symmetric(9, 4)
    frozen = A.copy()
    frozen.flags.writeable = False
    with settings.using(always_compile=always_compile):
        for odd in (
            frozen,
            np.asfortranarray(A),
            A.astype(">f8"),
            A[::-1].copy()[::-1],
            A.tolist(),
        ):
            assert_array_equal(mvarray.eigh(odd).eigenvectors, mvarray.eigh(A).eigenvectors)


def test_gradients_flow_and_skip_a_bad_matrix():
    A = torch.from_numpy(symmetric(2, 3)).requires_grad_()
    with settings.using(always_compile=True):
        assert torch.autograd.gradcheck(lambda A: mvarray.eigh(A + A.mT), A)
        spoiled = A + torch.tensor([0, np.nan])[:, None, None]
        mvarray.eigh(spoiled, errors="nan").eigenvalues[0].sum().backward()
    assert_allclose(A.grad, [np.eye(3), np.zeros((3, 3))], atol=1e-12)


def test_the_gradient_of_a_vector_beside_repeated_eigenvalues():
    A = torch.diag(torch.tensor([1.0, 1, 4])).requires_grad_()
    (mvarray.eigh(A).eigenvectors[:, -1] @ torch.tensor([1.0, 2, 3])).backward()
    # An entry and its mirror move together, by finite differences of 1/3 and 2/3.
    assert_allclose(A.grad * 2, [[0, 0, 1 / 3], [0, 0, 2 / 3], [1 / 3, 2 / 3, 0]], atol=1e-7)


def with_repeats(size):
    """Two batches with the spectrum 1, ..., 1, 2, 2, 4: exactly, and to within rounding."""
    values, Q = np.r_[np.ones(size - 3), 2, 2, 4], np.linalg.qr(symmetric(size))[0]
    turned = (Q * values) @ Q.T
    return np.stack([np.diag(values), (turned + turned.T) / 2])


LOSSES = {
    "top vector": lambda values, vectors, w: (vectors[..., -1] @ w) ** 2 * values[..., -1],
    "projector": lambda values, vectors, w: ((w @ vectors[..., -3:-1]) ** 2).sum(-1),
    "values": lambda values, vectors, w: (values**3).sum(-1) + (vectors[..., -1] @ w) ** 2,
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("size", "dtype"), [(5, "d"), (5, "f"), (140, "f")])
@pytest.mark.parametrize("how", [{}, {"kernels": "portable"}, {"as_accelerator": True}])
def test_gradients_at_repeats_match_finite_differences(how, size, dtype, loss):
    A, w = with_repeats(size), np.cos(np.arange(size)) / size**0.5
    change, step = symmetric(2, size, seed=1) / size**0.5, 1e-5
    high, low = (LOSSES[loss](*np.linalg.eigh(A + s * change), w) for s in (step, -step))
    given = torch.from_numpy(A.astype(dtype)).requires_grad_()
    with settings.using(**how):
        LOSSES[loss](*mvarray.eigh(given), torch.from_numpy(w.astype(dtype))).sum().backward()
    found, tolerance = (
        (given.grad.numpy() * change).sum(axis=(1, 2)),
        1e-4 if dtype == "f" else 1e-6,
    )
    assert_allclose(found, (high - low) / (2 * step), rtol=tolerance, atol=tolerance)


def test_small_distinct_eigenvalues_are_not_taken_for_repeats():
    A = torch.diag(torch.tensor([1e-20, 2e-20, 1], dtype=torch.float64)).requires_grad_()
    mvarray.eigh(A).eigenvectors[0, 1].backward()
    assert A.grad[0, 1] == pytest.approx(0.5e20)


def test_a_gradient_that_cannot_be_known_is_not_made_up():
    A = torch.diag(torch.tensor([1.0, 1, 4])).requires_grad_()
    values, vectors = mvarray.eigh(A)
    ((vectors * values.sqrt()) @ vectors.mT).sum().backward()
    assert not A.grad.isfinite().all()


def test_second_derivatives():
    A = torch.from_numpy(symmetric(2, 3)).requires_grad_()
    checks = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradgradcheck(lambda A: mvarray.eigh(A + A.mT), A, **checks)
    A = torch.from_numpy(with_repeats(5)).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda A: mvarray.eigvalsh(A + A.mT)[:, -1], A, fast_mode=True
    )


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # forward mode calls it
def test_forward_mode_over_gradients():
    A = torch.from_numpy(symmetric(2, 3)).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda A: mvarray.eigh(A + A.mT), A, check_fwd_over_rev=True
    )
