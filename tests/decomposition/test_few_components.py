"""The Lanczos iteration, and the ways of PCA that avoid a centred copy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mvarray
from mvarray.decomposition._pca import function, solvers
from mvarray_backends.portable.projection import project_rows, score_weighted_sums
from mvarray_backends.sparse import squares
from mvarray_backends.sparse.centered import Centered

EPS = np.finfo(float).eps


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def exact(X):
    X = X.astype(float)
    X = X - X[0]
    _, values, axes = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    return values**2 / (len(X) - 1), axes


def with_variances(variances, n_rows):
    columns = normal(n_rows, len(variances))
    scores = np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(variances * (n_rows - 1))
    return scores @ np.linalg.qr(normal(len(variances), len(variances)))[0]


@pytest.fixture
def iterating(monkeypatch):
    """Small data go the way of large, and no direct solver stands by."""
    monkeypatch.setattr(function, "_choose_solver", lambda rows, plan: "lanczos")
    monkeypatch.setattr(function, "_direct_solver", lambda rows: None)


@pytest.mark.costly
def test_each_problem_converges(backend, iterating):
    X = np.stack([normal(150, 90) + 100, with_variances(0.8 ** np.arange(90), 150)])
    X = X.astype(backend.float)
    result = mvarray.pca(backend.array(X), 3)
    for i, (variances, axes) in enumerate(map(exact, X)):
        found = backend.host(result.explained_variance)[i]
        assert_allclose(found, variances[:3], rtol=backend.tolerance(1e-12, 1e-5))
        cosines = np.abs(backend.host(result.components)[i] @ axes[:3].T)
        assert_allclose(cosines, np.eye(3), atol=backend.tolerance(1e-9, 1e-3))


@pytest.mark.parametrize("case", ["near", "far", "tiny", "weighted", "standardised", "stream"])
def test_float32_rows_of_any_kind(iterating, case):
    X = normal(200, 80) * 0.97 ** np.arange(80) + 1e4 * (case == "far")
    X = (X * (1e-15 if case == "tiny" else 1)).astype(np.float32)
    weights = np.arange(200) % 3 if case == "weighted" else np.ones(200, int)
    result = mvarray.pca(
        (lambda: iter([X[:70], X[70:]])) if case == "stream" else X,
        4,
        sample_weight=weights if case == "weighted" else None,
        standardize=case == "standardised",
    )
    X = np.repeat(X, weights, axis=0).astype(float)
    X /= X.std(axis=0, ddof=1) if case == "standardised" else 1
    assert_allclose(result.explained_variance, exact(X)[0][:4], rtol=2e-6)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_repeated_variances_are_all_found(iterating, kind):
    variances = np.r_[9.0, [5] * 20, np.linspace(1, 0.1, 129)]
    result = mvarray.pca(kind(with_variances(variances, 160)), 23)
    assert_allclose(result.explained_variance, variances[:23], rtol=1e-11)
    assert_allclose(result.components @ result.components.T, np.eye(23), atol=1e-13)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(70, 90), (90, 70)])
@pytest.mark.parametrize("rank", [0, 2])
def test_more_components_than_rank(iterating, kind, shape, rank):
    X = np.ones(shape)
    X[3, :rank], X[5, :rank] = [2, 7][:rank], [4, -1][:rank]
    result = mvarray.pca(kind(X), 5)
    assert result.resolved.sum() == rank
    assert_allclose(result.explained_variance, exact(X)[0][:5], atol=1e-14)
    assert_allclose(result.components @ result.components.T, np.eye(5), atol=1e-14)


@pytest.mark.parametrize("offset", [0.01, 1e3])
def test_the_mean_adds_no_component_to_rows_of_low_rank(iterating, offset):
    X = with_variances(np.r_[3.0, 2, 1, np.zeros(77)], 100) + offset
    result = mvarray.pca(X, 6, whiten=True)
    assert result.resolved.tolist() == [True] * 3 + [False] * 3
    assert result.noise_variance <= (64 * EPS * (1 + offset)) ** 2


@pytest.mark.parametrize("weights", [None, np.arange(100) % 3])
def test_the_noise_keeps_its_digits_under_a_huge_component_of_all_columns(iterating, weights):
    X = with_variances(np.r_[1e14, np.linspace(1, 0.1, 59)], 100)
    expected = exact(X if weights is None else np.repeat(X, weights, axis=0))[0]
    found = mvarray.pca(X, 1, sample_weight=weights).noise_variance
    assert_allclose(found, expected[1:].mean(), rtol=64 * EPS * 1e7)  # as for the reference's SVD


@pytest.mark.parametrize(("shape", "dtype"), [((420, 450), np.float32), ((450, 420), np.float64)])
def test_a_flat_sparse_spectrum(shape, dtype):
    S = sparse.random_array(shape, density=0.02, format="csr", dtype=dtype, rng=0)
    expected = np.linalg.eigvalsh(np.cov(S.toarray().T))[:-7:-1]
    result = mvarray.pca(S, 6)
    assert_allclose(result.explained_variance, expected, rtol=max(1e-13, np.finfo(dtype).eps))
    scores = result.transform(S)
    assert_allclose(
        np.cov(scores.T), np.diag(expected), atol=64 * np.finfo(dtype).eps * expected[0]
    )


@pytest.mark.parametrize("shape", [(60, 200), (200, 60)])
@pytest.mark.parametrize("count", [1, 4])
def test_a_huge_column_neither_drowns_sparse_rows_nor_makes_them_dense(monkeypatch, shape, count):
    X = sparse.random_array(shape, density=0.05, rng=0).toarray()
    X[:, 0], X[:, 1] = 1e9 * normal(len(X)), 1e4 * normal(len(X))[::-1]
    monkeypatch.setattr(solvers, "by_svd", None)
    result, expected = mvarray.pca(sparse.csr_array(X), count), exact(X)[0]
    rtol = 64 * EPS * np.sqrt(expected[0] / expected[count])  # as for the reference's SVD
    assert_allclose(result.explained_variance, expected[:count], rtol)
    assert_allclose(result.noise_variance, expected[count:].sum() / (shape[1] - count), rtol)


def test_a_direct_solver_takes_over_where_the_iteration_has_no_room(monkeypatch):
    monkeypatch.setattr(function, "_choose_solver", lambda rows, plan: "lanczos")
    for X in (normal(30, 8), normal(8, 30)):
        assert_allclose(mvarray.pca(X, 3).explained_variance, exact(X)[0][:3], rtol=1e-13)


def test_a_large_given_matrix_is_iterated_on(monkeypatch):
    monkeypatch.setattr(solvers, "symmetric_eigh", None)
    variances, mirror = 1 / np.arange(1, 531), normal(530, 1)
    axes = np.eye(530) - 2 * mirror * mirror.T / np.sum(mirror**2)
    result = mvarray.pca((axes * variances) @ axes, 3, precomputed=True)
    assert_allclose(result.explained_variance, variances[:3], rtol=1e-13)
    assert_allclose(np.abs(result.components), np.abs(axes[:3]), atol=1e-13)


@pytest.mark.parametrize("least", [0.5, 1e-4, 1e-12])
@pytest.mark.parametrize("offset", [0, 1e3])
def test_wide_components_are_orthonormal_at_any_condition(least, offset):
    X = with_variances(np.geomspace(1, least, 12), 300).T + offset
    with mvarray.config(working_memory=0.03):
        result = mvarray.pca(X, svd_solver="gram")
    assert_allclose(result.components @ result.components.T, np.eye(12), atol=64 * EPS)
    assert_allclose(np.abs(result.components[:3]), np.abs(exact(X)[1][:3]), atol=1e-10)


def test_many_sparse_rows_keep_their_matrix_unless_it_is_dear():
    falling = np.arange(1, 161) ** -0.5
    cheap, dear = (
        sparse.csr_array(sparse.random_array((3200, 160), density=density, rng=0) * falling)
        for density in (0.01, 0.1)
    )
    model = mvarray.PCA(2).fit(cheap).partial_fit(cheap[:9])
    both = sparse.vstack([cheap, cheap[:9]]).toarray()
    assert_allclose(model.explained_variance_, exact(both)[0][:2], 1e-10)
    model.fit(dear)
    assert_allclose(model.explained_variance_, exact(dear.toarray())[0][:2], 1e-10)
    with pytest.raises(ValueError, match=r"cannot continue.*covariance_eigh"):
        model.partial_fit(dear)


def test_the_fit_says_which_sparse_columns_are_far():
    """In a batch that mostly lacks the far column, the row that has it keeps its digits."""
    X = sparse.random_array((60, 8), density=0.3, rng=0).toarray()
    X[:, 0] += 1e12
    result, batch = mvarray.pca(sparse.csr_array(X), 2), X[:9].copy()
    batch[1:, 0] = 0
    X -= X[0]
    expected = -X.mean(axis=0) @ result.components.T
    assert_allclose(result.transform(sparse.csr_array(batch))[0], expected, atol=64 * EPS)


@pytest.mark.parametrize("offset", [0.05, 1e4])
def test_many_rows_are_scored_to_rounding_near_and_far(backend, offset):
    X = (normal(3001, 7) * [1e3, 3, 2, 1, 1, 1, 1] + offset).astype(np.float32)
    result = mvarray.pca(backend.array(X), 3)
    centered, axes = X - X.mean(axis=0, dtype=float), backend.host(result.components).T
    found = backend.host(result.transform(backend.array(X)))
    allowed = 8 * np.finfo(np.float32).eps * (np.abs(centered) @ np.abs(axes)).max(axis=0)
    assert (np.abs(found - centered @ axes) <= allowed).all()


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize("shape", [(2, 1500, 3), (2, 500, 1100)])
def test_projection_in_panels(dtype, shape):
    X, rng = normal(*shape).astype(dtype), np.random.default_rng(1)
    origin, weights, shift = (
        rng.random((2, *core), np.float32) for core in ((1, shape[2]), (shape[2], 5), (1, 5))
    )
    for given in (None, origin):
        centered = X.astype(float) - (0 if given is None else given)
        allowed = 8 * np.finfo(np.float32).eps * (np.abs(centered) @ weights + shift)
        with mvarray.config(n_threads=1):
            alone = project_rows(X, given, weights, shift)
        assert (np.abs(alone - (centered @ weights - shift)) <= allowed).all()
        assert_array_equal(project_rows(X, given, weights, shift), alone)
        sums = score_weighted_sums(X, given, weights.mT, shift.mT)
        allowed = 4 * allowed.mT @ np.abs(centered)
        assert (np.abs(sums - (centered @ weights - shift).mT @ centered) <= allowed).all()


@pytest.mark.parametrize("of_rows", [False, True])
@pytest.mark.parametrize("with_kernel", [False, True])
def test_products_with_a_sparse_square(monkeypatch, of_rows, with_kernel):
    monkeypatch.setattr(squares, "_LEAST_TASK_ENTRIES", 1)
    real = squares.compiled
    monkeypatch.setattr(squares, "compiled", lambda *a, **k: with_kernel and real(*a, **k))
    S = sparse.random_array((50, 40), density=0.4, format="csr", rng=0)
    shift, roots = normal(40), np.arange(50) % 3 / 2
    Y = (S.toarray() - shift) * roots[:, None]
    square = Y @ Y.T if of_rows else Y.T @ Y
    vectors = normal(1, 6, len(square))
    found = squares.Square.of(Centered(S, shift), roots, of_rows=of_rows).times(vectors)
    assert_allclose(found, vectors @ square, atol=64 * EPS * np.abs(square).sum(axis=1).max())
