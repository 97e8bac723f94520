import tracemalloc

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import multivariate_normal
from sklearn import decomposition
from sklearn.datasets import load_wine

import mvarray
from tests.decomposition.helpers import R_VALUES, WINE, factor_data

every_solver = pytest.mark.parametrize(
    "solver", ["auto", "covariance_eigh", "full", "gram", "randomized"]
)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def exact_variances(X):
    X = X.astype(np.float64)
    return np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2 / (len(X) - 1)


@pytest.mark.parametrize("precomputed", [False, True])
def test_correlation_components_match_r(backend, precomputed):
    X = load_wine().data
    given = backend.array(np.cov(X.T) if precomputed else X)
    result = mvarray.pca(given, standardize=True, precomputed=precomputed)
    rtol = backend.tolerance()
    assert_allclose(backend.host(result.standard_deviations), R_VALUES["pca_sdev"], rtol=rtol)
    assert_allclose(backend.host(result.scale), X.std(axis=0, ddof=1), rtol=rtol)
    loadings = backend.host(result.loadings)
    assert_allclose(loadings @ loadings.T, np.corrcoef(X.T), atol=rtol)
    scores = backend.host(result.transform(backend.array(X)))
    assert_allclose(np.cov(scores.T), np.diag(R_VALUES["pca_sdev"]) ** 2, atol=rtol)


@pytest.mark.costly
@every_solver
@pytest.mark.parametrize("shape", [(60, 9), (12, 30)])
@pytest.mark.parametrize("whiten", [False, True])
def test_solvers_match_scikit_learn(backend, solver, shape, whiten):
    X = factor_data(*shape, 3) + 4
    expected = decomposition.PCA(3, whiten=whiten, svd_solver="full").fit(X)
    expected.noise_variance_ *= (min(shape) - 3) / (shape[1] - 3)  # it leaves out the zeros
    result = mvarray.pca(backend.array(X), 3, whiten=whiten, svd_solver=solver, random_state=0)
    close = {"atol": backend.tolerance(), "rtol": backend.tolerance()}
    for name in [
        "components",
        "explained_variance",
        "explained_variance_ratio",
        "mean",
        "noise_variance",
    ]:
        assert_allclose(backend.host(getattr(result, name)), getattr(expected, f"{name}_"), **close)
    scores = result.transform(backend.array(X))
    assert_allclose(backend.host(scores), expected.transform(X), **close)
    restored = expected.inverse_transform(expected.transform(X))
    assert_allclose(backend.host(result.inverse_transform(scores)), restored, **close)
    densities = expected.set_params(whiten=False).score_samples(X)
    assert_allclose(backend.host(result.score_samples(backend.array(X))), densities, **close)


def test_the_density_of_a_standardised_fit_is_in_the_units_of_the_data(backend):
    X = factor_data(50, 4, 2) * [1, 10, 0.1, 3]
    result = mvarray.pca(backend.array(X), standardize=True)
    expected = multivariate_normal(X.mean(axis=0), np.cov(X.T)).logpdf(X)
    found = backend.host(result.score_samples(backend.array(X)))
    assert_allclose(found, expected, rtol=backend.tolerance())


def test_a_share_keeps_the_fewest_components_that_reach_it(backend):
    S = backend.array(np.diag([1.0, 6, 3]))
    for share, count in [(0.1, 1), (0.6, 1), (0.61, 2), (0.9, 2), (0.999999, 3)]:
        assert mvarray.pca(S, share, precomputed=True).components.shape == (count, 3)


def test_minkas_count_matches_scikit_learn(backend):
    for seed in range(4):
        X = factor_data(80, 9, 1 + seed, seed=seed)
        count = decomposition.PCA("mle").fit(X).n_components_
        assert int(mvarray.pca(backend.array(X), "mle").n_components) == count


@pytest.mark.parametrize(
    ("wanted", "solver"), [(0.95, "auto"), (2, "full"), (2, "gram"), (2, "randomized")]
)
def test_each_problem_gets_its_own_result(backend, wanted, solver):
    X = np.stack([factor_data(30, 4, 1, noise=0.05), normal(30, 4)])[None]
    options = {"svd_solver": solver, "random_state": 0, "whiten": True}
    together = mvarray.pca(backend.array(X), wanted, **options)
    scores = backend.host(together.transform(backend.array(X)))
    densities = backend.host(together.score_samples(backend.array(X)))
    assert backend.host(together.n_components).tolist() == [[2, 2] if wanted == 2 else [1, 4]]
    for i in range(2):
        own = backend.array(X[0, i])
        alone = mvarray.pca(own, wanted, **options)
        k, atol = int(alone.n_components), backend.tolerance(float32=1e-3)
        assert_allclose(scores[0, i, :, :k], backend.host(alone.transform(own)), atol=atol)
        assert_allclose(densities[0, i], backend.host(alone.score_samples(own)), atol=atol)
        assert not scores[0, i, :, k:].any()
    assert "Problem [0, 1]" in together.summary()


@every_solver
def test_weights_equal_repeated_rows(backend, solver):
    X, weights = factor_data(25, 5, 2), np.random.default_rng(1).integers(0, 4, 25)
    expected = decomposition.PCA(2).fit(np.repeat(X, weights, axis=0))
    X[weights == 0] = 1e30
    with mvarray.config(working_memory=0.015):
        result = mvarray.pca(
            backend.array(X), 2, sample_weight=backend.array(weights), svd_solver=solver
        )
    rtol = backend.tolerance()
    assert_allclose(backend.host(result.explained_variance), expected.explained_variance_, rtol)
    assert_allclose(backend.host(result.components), expected.components_, atol=rtol)


@every_solver
def test_float32_far_from_the_origin(backend, solver):
    X = (normal(200 if solver == "gram" else 2000, 3) * [3, 2, 1] + 1e4).astype(np.float32)
    result = mvarray.pca(backend.array(X), 3, svd_solver=solver, random_state=0)
    assert_allclose(backend.host(result.explained_variance), exact_variances(X), rtol=5e-6)
    scores = backend.host(result.transform(backend.array(X)))
    assert scores.dtype == backend.host(result.components).dtype == np.float32
    assert_allclose(scores, decomposition.PCA().fit_transform(X.astype(float)), atol=5e-5)


def test_long_float32_sums(backend):
    result = mvarray.pca(backend.array(normal(10**6, 2) + 1000, np.float32))
    assert_allclose(backend.host(result.mean), 1000, atol=3e-3)
    assert_allclose(backend.host(result.explained_variance), 1, atol=5e-3)


@pytest.mark.parametrize("shape", [(400, 3), (400, 70), (70, 100)])
def test_tight_clusters_far_apart_keep_their_small_variances(backend, shape):
    X = (normal(*shape) + 3e3 * (np.arange(shape[0]) % 2)[:, None]).astype(np.float32)
    found = backend.host(mvarray.pca(backend.array(X), 3).explained_variance)
    assert_allclose(found, exact_variances(X)[:3], rtol=backend.tolerance(1e-6, 1e-3))


def test_auto_turns_to_the_svd_where_squaring_would_lose_float64_digits():
    X = normal(300, 3) * [1, 1e-4, 1e-9] @ np.linalg.qr(normal(3, 3))[0]
    assert_allclose(mvarray.pca(X).explained_variance, exact_variances(X), rtol=1e-6)


@every_solver
@pytest.mark.parametrize("offset", [0, 1e4])
def test_whitening_does_not_amplify_rounding_noise(backend, solver, offset):
    X = backend.array(factor_data(200, 6, 2, noise=0) * 100 + offset, np.float32)
    result = mvarray.pca(X, 6, whiten=True, svd_solver=solver, random_state=0)
    assert backend.host(result.resolved).tolist() == [True] * 2 + [False] * 4
    scores = backend.host(result.transform(X))
    assert_allclose(np.cov(scores.T), np.diag([1, 1, 0, 0, 0, 0]), atol=1e-4)
    with pytest.warns(UserWarning, match="singular: it has variance in only 2 of 6"):
        assert np.isfinite(backend.host(result.score_samples(X))).all()


@every_solver
def test_constant_data_and_more_columns_than_rows(backend, solver):
    constant = backend.array(np.full((20, 3), 7.0))
    result = mvarray.pca(constant, whiten=True, svd_solver=solver)
    assert not backend.host(result.explained_variance_ratio).any()
    assert not backend.host(result.transform(constant)).any()
    with pytest.warns(UserWarning, match="singular"):
        assert np.isfinite(backend.host(result.score_samples(constant))).all()
    with pytest.raises(ValueError, match="Column 0 of X is constant"):
        mvarray.pca(constant, standardize=True)

    wide, atol = normal(10, 30), backend.tolerance()
    result = mvarray.pca(backend.array(wide), svd_solver=solver, random_state=0)
    components = backend.host(result.components)
    assert_allclose(components @ components.T, np.eye(10), atol=atol)
    assert_allclose(backend.host(result.explained_variance), exact_variances(wide), atol=atol)
    with pytest.raises(ValueError, match="rank"):
        mvarray.pca(backend.array(wide), 11)


@every_solver
@pytest.mark.parametrize("unit", [1e-25, 1e17])
def test_units(backend, solver, unit):
    X = factor_data(40, 4, 2)
    expected = decomposition.PCA(2, whiten=True).fit_transform(X)
    scaled = backend.array(X * unit, np.float32)
    result = mvarray.pca(scaled, 2, whiten=True, svd_solver=solver, random_state=0)
    assert_allclose(backend.host(result.transform(scaled)), expected, atol=1e-4)
    assert np.isfinite(backend.host(result.score_samples(scaled))).all()  # and not singular
    with pytest.raises(ValueError, match="variances of X overflow float32"):
        mvarray.pca(backend.array(X * 1e25, np.float32), 2, svd_solver=solver)


def test_narrow_types(backend):
    for dtype in [np.uint8] + [np.float16] * backend.has_float16:
        X = np.random.default_rng(0).uniform(0, 255, (30, 8)).astype(dtype)
        result = mvarray.pca(backend.array(X))
        scores = backend.host(result.transform(backend.array(X)))
        assert scores.dtype == (np.float32 if dtype == np.float16 else backend.float)
        assert_allclose(scores.var(axis=0, ddof=1), exact_variances(X), rtol=1e-5)


def test_auto_iterates_on_large_problems_repeatably_and_to_convergence():
    """The third variance is at the edge of the noise, where a fixed count of rounds falls short."""
    X = factor_data(1100, 1010, 2).astype(np.float32)
    first, second = mvarray.PCA(3).fit(X), mvarray.pca(X, 3)
    assert_array_equal(first.components_, second.components)
    expected = np.linalg.eigvalsh(np.cov(X.T))[:-4:-1]
    assert_allclose(first.explained_variance_, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="formed no covariance matrix"):
        first.partial_fit(X)


@pytest.mark.parametrize("solver", ["covariance_eigh", "full", "gram", "randomized"])
def test_no_copy_of_the_data(solver):
    X = normal(*((100, 16_000) if solver == "gram" else (20_000, 80))).astype(np.float32)
    with mvarray.config(working_memory=2):
        mvarray.pca(X, 2, svd_solver=solver, iterated_power=0)
        tracemalloc.start()
        mvarray.pca(X, 2, svd_solver=solver, iterated_power=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < X.nbytes * 0.6


def test_gradients_flow_through_scores_but_not_the_fit():
    X = torch.from_numpy(factor_data(8, 4, 2)).requires_grad_()
    result = mvarray.pca(X, 2, whiten=True)
    assert X.requires_grad
    assert not result.components.requires_grad
    assert torch.autograd.gradcheck(result.transform, X)
    assert torch.autograd.gradcheck(result.score_samples, X)


def test_a_frames_names_reach_the_summary_and_guard_the_order():
    frame = load_wine(as_frame=True).data
    result = mvarray.pca(frame, 2, standardize=True)
    assert result.feature_names == tuple(frame.columns)
    lines = [line.split() for line in result.summary().splitlines()]
    assert ["Standard", "deviation", "2.169", "1.580"] in lines
    assert ["flavanoids", "0.917", "-0.005"] in lines
    with pytest.raises(ValueError, match="same order"):
        result.transform(frame[frame.columns[::-1]])


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (WINE, {"n_components": 1.0}, "share"),
        (WINE, {"n_components": -1}, "at least 0"),
        (WINE, {"n_components": 0, "svd_solver": "randomized"}, "between 1 and"),
        (WINE, {"n_components": 0.9, "svd_solver": "randomized"}, "needs a count"),
        (WINE, {"precomputed": True}, "square"),
        (WINE, {"n_samples": 5}, "precomputed=True"),
        (WINE[:1], {}, "1 sample"),
        (np.tile(WINE, (30, 1)), {"svd_solver": "gram"}, r"684,374,400 bytes.*covariance_eigh"),
        ([[1, 2], [0, 1]], {"precomputed": True}, "not symmetric"),
        ([[1, 2], [2, 1]], {"precomputed": True}, "negative eigenvalue"),
        (np.eye(2), {"precomputed": True, "sample_weight": [1, 1]}, "sample_weight"),
        (np.eye(2), {"precomputed": True, "n_components": "mle"}, "n_samples"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        mvarray.pca(X, **options)


def test_new_data_must_match_the_fit():
    result = mvarray.pca(WINE, 2)
    with pytest.raises(ValueError, match=r"torch.*numpy"):
        result.transform(torch.from_numpy(WINE))
    with pytest.raises(ValueError, match="3 columns"):
        result.transform(WINE[:, :3])
    assert result.transform(WINE.astype(np.float32)).dtype == np.float32
    assert_allclose(result.transform(np.stack([WINE, WINE]))[1], result.transform(WINE.tolist()))


def test_a_matrix_passed_as_data_draws_a_warning(backend):
    with pytest.warns(UserWarning, match="precomputed=True"):
        mvarray.pca(backend.array(np.corrcoef(WINE.T)), 2)


@pytest.mark.parametrize("how", ["auto", "full", "gram", "pieces"])
def test_weights_below_one_lose_no_component(backend, how):
    X, weights = backend.array(WINE[:40]), backend.array(np.full(40, 0.1))
    expected, rtol = exact_variances(WINE[:40]) * 39 / 40 * 4 / 3, backend.tolerance(1e-9, 1e-3)

    def fit(count):
        if how == "pieces":
            return mvarray.PCA(count).partial_fit(X, sample_weight=weights).result_
        return mvarray.pca(X, count, sample_weight=weights, svd_solver=how)

    assert_allclose(backend.host(fit(None).explained_variance), expected, rtol)
    assert backend.host(fit(0.99).explained_variance_ratio).sum() >= 0.99
    assert_allclose(backend.host(fit(5).noise_variance), expected[5:].mean(), rtol)


def test_a_given_matrix_may_have_more_rank_than_its_sample(backend):
    S = np.cov(normal(6, 20).T)
    plain, shrunk = (
        mvarray.pca(backend.array(matrix), precomputed=True, n_samples=6)
        for matrix in (S, S + np.eye(20))
    )
    assert plain.components.shape == (6, 20)
    expected = np.linalg.eigvalsh(S)[::-1] + 1
    assert_allclose(backend.host(shrunk.explained_variance), expected, backend.tolerance())


@pytest.mark.parametrize("how", ["fit", "partial_fit", "precomputed"])
def test_a_huge_column_does_not_drown_the_others(backend, how):
    X = normal(200, 3) @ np.triu(np.ones((3, 3))) * [1e9 if backend.has_float64 else 1e4, 3, 1]
    expected, rtol = exact_variances(X), backend.tolerance(1e-6, 1e-2)

    def fit(count):
        if how == "precomputed":
            return mvarray.pca(backend.array(np.cov(X.T)), count, precomputed=True)
        return getattr(mvarray.PCA(count), how)(backend.array(X)).result_

    assert_allclose(backend.host(fit(None).explained_variance), expected, rtol)
    assert_allclose(backend.host(fit(1).noise_variance), expected[1:].mean(), rtol)


def test_asymmetry_among_small_variables_is_refused(backend):
    S = backend.array([[1e8, 5e3, 5e3], [5e3, 1, 0], [5e3, 0.8, 1]])
    with pytest.raises(ValueError, match=r"not symmetric: entry \[1, 2\] is 0, but .* is 0.8"):
        mvarray.pca(S, precomputed=True, standardize=True)


def test_one_set_of_rows_is_shown_to_every_problem(backend):
    X, rows = normal(3, 20, 4), WINE[:5, :4]
    result = mvarray.pca(backend.array(X), 2)
    expected = [decomposition.PCA(2).fit(problem).transform(rows) for problem in X]
    scores = backend.host(result.transform(backend.array(rows)))
    assert_allclose(scores, expected, atol=backend.tolerance())


@every_solver
def test_the_model_of_wide_data_keeps_their_total_variance(backend, solver):
    X = normal(10, 30)
    model = mvarray.PCA(3, svd_solver=solver, random_state=0).fit(backend.array(X))
    assert model.noise_variance_ == pytest.approx(0.462, abs=5e-4)
    assert_allclose(model.noise_variance_, exact_variances(X)[3:].sum() / 27, backend.tolerance())
    trace = np.trace(backend.host(model.get_covariance()))
    assert_allclose(trace, X.var(axis=0, ddof=1).sum(), backend.tolerance())


@every_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [9, 10])
def test_a_singular_model_says_so(solver, count, dtype):
    X = normal(15, 30).astype(dtype)
    model = mvarray.PCA(count, svd_solver=solver, random_state=0).fit(X[:10])
    for call in (lambda: model.score(X[10:]), model.get_precision):
        with pytest.warns(UserWarning, match="singular: it has variance in only 9 of 30"):
            call()


def test_the_singular_problem_of_a_batch_is_named():
    X = np.stack([normal(20, 4), factor_data(20, 4, 2, noise=0)])
    with pytest.warns(UserWarning, match=r"singular in problem \[1\]:"):
        mvarray.pca(X, 2).score_samples(X)


def test_matrices_that_cannot_fit_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("mvarray_backends.memory.free_bytes", lambda like: 10**9)
    X, S = np.zeros((3, 200_000)), sparse.eye_array(100_000, 200_000, format="csr")
    for call, what in [
        (lambda: mvarray.pca(X, 2, svd_solver="covariance_eigh"), "200,000×200,000"),
        (lambda: mvarray.PCA(2).partial_fit(X), "200,000×200,000"),
        (lambda: mvarray.pca(S.T), "100,000×100,000 covariance"),
        (lambda: mvarray.pca(S), "100,000×100,000 inner"),
        (lambda: mvarray.pca(S, 2, svd_solver="full"), "100,000×200,000"),
        (lambda: mvarray.pca(S, 50_000, svd_solver="randomized"), "50,000 components"),
    ]:
        with pytest.raises(MemoryError, match=f"{what}.*memory are free. Ask"):
            call()
