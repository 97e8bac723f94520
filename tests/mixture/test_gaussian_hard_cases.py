import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from mvarray import gaussian_mixture
from tests.mixture.mixture_helpers import (
    assert_close,
    assert_finite,
    assert_same_fit,
    assert_same_partition,
    each_model,
    fit,
    matrices,
    steps,
)
from tests.mixture.r_mixtures import CODES, NAMES
from tests.support.datasets import blobs, iris


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def variances(backend, result):
    return matrices(backend, result).diagonal(axis1=1, axis2=2)


def degenerate_fit(backend, X, k, message="degenerate", **options):
    with pytest.warns(ConvergenceWarning) as caught:
        result = fit(backend, X, k, **options)
    assert any(message in str(warning.message) for warning in caught)
    assert_finite(backend, result)
    return result


@each_model(CODES, "VII", "VVI", "EEE", "VVV")
def test_far_from_the_origin(backend, model):
    X = (normal(400, 2) + 1e4).astype(np.float32)
    result = fit(backend, X, 1, covariance_type=model)
    expected = X.astype(float).var(axis=0)
    assert backend.host(result.covariances).dtype == np.float32
    wanted = expected.mean() if model[1] == "I" else expected
    np.testing.assert_allclose(variances(backend, result)[0], wanted, rtol=1e-5)


@each_model(NAMES, "diag", "full")
def test_tight_clusters_far_from_each_other(backend, model):
    labels = np.arange(600) % 3
    X = (normal(600, 2) / 10 + 1e4 * np.array([[1, 1], [-1, 1], [0, -2]])[labels]).astype(
        np.float32
    )
    result = fit(backend, X, 3, covariance_type=model, random_state=0)
    found = backend.host(result.labels)
    assert_same_partition(found, labels)
    expected = np.stack([X[found == j].astype(float).var(axis=0) for j in range(3)])
    assert variances(backend, result).mean() == pytest.approx(expected.mean(), rel=1e-4)


def test_the_floor_follows_tight_clusters_from_a_poor_start(backend):
    X = normal(200, 1) + 1e5 * (np.arange(200) % 2)[:, None]
    labels = np.where(np.arange(200) < 20, 0, np.arange(200) % 2)
    result = fit(backend, X, 2, init_labels=labels)
    np.testing.assert_allclose(
        variances(backend, result)[:, 0], [X[::2].var(), X[1::2].var()], 2e-3
    )


@each_model(["full", "diag"], "full")
def test_long_float32_sums(backend, model):
    X = (normal(10**6, 2) + 1000).astype(np.float32)
    result = steps(backend, X, 1, 0, covariance_type=model, init_labels=np.zeros(10**6, int))
    exact = X.astype(float)
    np.testing.assert_allclose(backend.host(result.means)[0], exact.mean(axis=0), rtol=1e-7)
    np.testing.assert_allclose(variances(backend, result)[0], exact.var(axis=0), rtol=1e-5)
    expected = -(10**6) * np.log(2 * np.pi * np.e * exact.var(axis=0)).sum() / 2
    assert float(result.log_likelihood) == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("dtype", [np.float16, np.uint8, np.int64])
def test_narrow_types(backend, dtype):
    if dtype == np.float16 and not backend.has_float16:
        pytest.skip("no float16")
    if dtype == np.int64 and not backend.has_float64:
        dtype = np.int32
    X = np.random.default_rng(0).uniform(0, 255, (30, 8)).astype(dtype)
    result = fit(backend, X, 1, reg_covar=0, random_state=0)
    wanted = np.float32 if dtype == np.float16 else backend.float
    for array in (result.means, result.bic, result.history, result.score_samples(backend.array(X))):
        assert backend.host(array).dtype == wanted
    assert_close(backend, result.covariances[0, ...], np.cov(X.astype(float).T, bias=True), 1e-5)


@each_model(["spherical", "diag", "full", "VEV", "EVE"], "full")
@pytest.mark.parametrize("factor", [1e-15, 1e15])
def test_units_do_not_change_the_clusters(backend, model, factor):
    X = iris()[0].astype(np.float32)
    plain, scaled = (
        fit(backend, data, 3, covariance_type=model, random_state=0)
        for data in (X, X * np.float32(factor))
    )
    assert_close(backend, scaled.labels, plain.labels, 0, 0)
    assert_close(backend, scaled.covariances / factor / factor, plain.covariances, 1e-3, 1e-3)
    shifted = float(plain.log_likelihood) - X.size * np.log(factor)
    assert float(scaled.log_likelihood) == pytest.approx(shifted, rel=1e-5)


@each_model(["VEI", "VVI", "EEE", "VEE", "EVV", "VVV"], "VVV")
def test_each_variable_may_have_its_own_unit(backend, model):
    X, classes = iris()
    units = np.array([1e-6, 1, 1e6, 1e3])
    plain, scaled = (
        fit(backend, data, 3, covariance_type=model, init_labels=classes) for data in (X, X * units)
    )
    assert_close(backend, scaled.labels, plain.labels, 0, 0)
    assert_close(backend, plain.covariances, matrices(backend, scaled) / np.outer(units, units))


@pytest.mark.parametrize(
    ("dtype", "factor"), [("f4", 1e-25), ("f4", 1e25), ("f8", 1e-200), ("f8", 1e200)]
)
def test_covariances_out_of_range_are_named_and_clusters_kept(backend, dtype, factor):
    if dtype == "f8" and not backend.has_float64:
        pytest.skip("no float64")
    X, labels = blobs(90, 2, 3)
    with pytest.warns(RuntimeWarning, match="covariances overflow or underflow"):
        result = fit(backend, (X * factor).astype(dtype), 3, random_state=0)
    assert_same_partition(backend.host(result.labels), labels)
    assert np.isfinite(float(result.log_likelihood))


@pytest.mark.parametrize(("factor", "message"), [(3e37, "so large"), (1e-37, "so small")])
def test_data_at_the_limits_of_their_type_are_refused(backend, factor, message):
    with pytest.raises(ValueError, match=f"{message}.*Rescale"):
        fit(backend, (iris()[0] * factor).astype(np.float32), 2)


@pytest.mark.parametrize("name", ["full", "diag"])
def test_a_remote_row_has_finite_posteriors(backend, name):
    X, classes = iris()
    result = fit(backend, X.astype(np.float32), 3, covariance_type=name, init_labels=classes)
    rows = backend.array([[1e3] * 4, [1e30] * 4, [3e38, -3e38, 3e38, 0]], np.float32)
    np.testing.assert_allclose(backend.host(result.predict_proba(rows)).sum(axis=1), 1, rtol=1e-6)
    assert (backend.host(result.score_samples(rows)) < -1e5).all()


@each_model(CODES[6:], "VVV", "EEV")
@pytest.mark.parametrize("reg_covar", ["auto", 1e-6])
def test_rank_deficient_data(backend, model, reg_covar):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(200, 2)) @ rng.normal(size=(2, 6)) * 100).astype(np.float32)
    options = {"covariance_type": model, "reg_covar": reg_covar, "max_iter": 6, "random_state": 0}
    result = degenerate_fit(backend, X, 2, "collapsed", **options)
    assert bool(result.degenerate)
    assert np.linalg.eigvalsh(matrices(backend, result)).min() > 0
    assert np.isfinite(backend.host(result.score_samples(backend.array(X)))).all()


@each_model(CODES, "VEI", "VVE", "VVV")
def test_constant_data(backend, model):
    result = degenerate_fit(
        backend, np.full((20, 3), 7.0), 2, covariance_type=model, random_state=0
    )
    assert (backend.host(result.means) == 7).all()
    assert sorted(backend.host(result.weights)) == [0, 1]


@each_model(["EEE", "EEV", "EVV", "VVV"], "VVV")
@pytest.mark.parametrize("reg_covar", ["auto", 0])
def test_more_columns_than_rows(backend, model, reg_covar):
    options = {"covariance_type": model, "reg_covar": reg_covar, "max_iter": 5, "random_state": 0}
    assert bool(degenerate_fit(backend, normal(10, 30), 2, "collapsed", **options).degenerate)


def test_deliberate_smoothing_is_not_a_collapse(backend):
    assert not bool(fit(backend, normal(10, 30), 1, reg_covar=0.1).degenerate)


@each_model(NAMES, "full")
def test_fewer_distinct_rows_than_components(backend, model):
    X = normal(3, 2).repeat(20, axis=0)
    result = degenerate_fit(backend, X, 5, "is empty", covariance_type=model, random_state=0)
    assert int(result.n_iter) <= 2
    assert_same_partition(backend.host(result.labels), np.arange(60) // 20)


def test_an_empty_component_that_could_only_collapse_is_reported(backend):
    X, means = np.array([[0.0], [1], [10], [11]]), np.array([[0.0], [10], [99]])
    result = degenerate_fit(backend, X, 3, "Component 2 is empty", means_init=means)
    assert_close(backend, result.weights, np.array([0.5, 0.5, 0]))
    assert_close(backend, result.means, np.array([[0.5], [10.5], [99]]))
    assert bool(result.degenerate)


@each_model(["VII", "EVI", "VVI", "VEE", "VVE", "VEV", "EVV", "VVV"], "EVI", "VVV")
@pytest.mark.parametrize("reg_covar", ["auto", 0])
def test_a_collapse_does_not_harm_the_rest_of_a_batch(backend, model, reg_covar):
    X, labels = blobs(120, 2, 2, spread=50)
    collapsing = np.where(labels[:, None] == 1, X.max() + 0.3, X)
    options = {"covariance_type": model, "reg_covar": reg_covar, "init_labels": labels}
    both = degenerate_fit(backend, np.stack([X, collapsing]), 2, "problem [1]", **options)
    assert backend.host(both.degenerate).tolist() == [False, True]
    assert_same_fit(backend, both, fit(backend, X, 2, **options), (0, ...))
    assert (backend.host(both.labels) == labels).all()


def test_a_degenerate_restart_never_beats_a_sound_one(backend):
    X = np.concatenate([normal(40, 1) - 20, normal(40, 1), np.full((40, 1), 20.0)])
    options = {"covariance_type": "diag", "init": "random_from_data"}
    rng = np.random.default_rng(0)
    with pytest.warns(ConvergenceWarning, match="degenerate"):
        singles = [gaussian_mixture(X, 2, random_state=rng, **options) for _ in range(4)]
    best = fit(backend, X, 2, n_init=4, random_state=np.random.default_rng(0), **options)
    sound = max(single.log_likelihood for single in singles if not single.degenerate)
    assert sound < max(single.log_likelihood for single in singles)
    assert_close(backend, best.log_likelihood, np.asarray(sound))


@pytest.mark.parametrize("kind", ["reversed", "fortran", "swapped", "mapped"])
@pytest.mark.parametrize("name", ["full", "diag"])
def test_odd_arrays_give_the_clean_result(backend, name, kind, tmp_path):
    if backend.library != "numpy":
        pytest.skip("NumPy's layouts")
    X, classes = iris()
    np.save(tmp_path / "X.npy", X)
    odd = {
        "reversed": X[::-1, ::-1].copy()[::-1, ::-1],
        "fortran": np.asfortranarray(X),
        "swapped": X.astype(X.dtype.newbyteorder()),
        "mapped": np.load(tmp_path / "X.npy", mmap_mode="r"),
    }[kind]
    results = [gaussian_mixture(x, 3, covariance_type=name, init_labels=classes) for x in (odd, X)]
    assert_same_fit(backend, *results)
    np.testing.assert_array_equal(odd, iris()[0])


def test_masked_and_sparse_arrays_are_refused():
    from scipy.sparse import csr_array

    with pytest.raises(ValueError, match="masked entry"):
        gaussian_mixture(np.ma.masked_greater(iris()[0], 7), 2)
    with pytest.raises(TypeError, match="toarray"):
        gaussian_mixture(csr_array(iris()[0]), 2)
