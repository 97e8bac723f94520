"""SciPy's sparse matrices give the results of their dense rows, and are never made dense."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import sklearn
import sklearn.metrics
import sklearn.preprocessing
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist, squareform

import mvarray
from mvarray.cluster._kmeans.algorithms import lloyd, used_columns
from mvarray_backends.sparse import neighbors, packed, passes
from tests.support.programs import run_python

pytestmark = pytest.mark.filterwarnings("ignore:Mini-batch k-means was still improving")
FLOATS = [np.float32, np.float64]


@pytest.fixture(params=["kernels", "arrays"])
def either_code(request, monkeypatch):
    """The arrays serve until the kernels are compiled."""
    if request.param == "arrays":
        monkeypatch.setattr(packed, "compiled", lambda *_, **__: None)


def topics(n=90, p=40, dtype=np.float64, mean=0.0):
    """Three groups with columns of their own, and a full column about ``mean``."""
    rng = np.random.default_rng(0)
    chances = np.where(np.arange(n)[:, None] % 3 == np.arange(p) % 3, 0.2, 0.02)
    X = (rng.random((n, p)) < chances) * rng.uniform(0.5, 2, (n, p))
    X[:, 1] = mean + rng.normal(size=n)
    X[7] = X[3]
    return X.astype(dtype)


def islands(dtype):
    """Tight groups of which each is far out in a column that no other has."""
    X = topics(dtype=dtype)
    X[np.arange(90), 2 + np.arange(90) % 18] += 1e4 if dtype == np.float32 else 1e9
    return X


def hard_rows(name, dtype):
    if name == "islands":
        return islands(dtype)
    far = 1e4 if dtype == np.float32 else 1e9
    X = topics(dtype=dtype, mean=far if name == "far" else 0)
    if name == "empty rows":
        X[[0, 40, 89]] = 0
    size = np.finfo(dtype).max ** 0.45
    return X * {"huge": size, "tiny": 1 / size}.get(name, 1)


HARD = pytest.mark.parametrize("name", ["empty rows", "far", "islands", "huge", "tiny"])


def tolerance(dtype):
    """Sums of up to 90 terms, of which cancellation may take four bits."""
    return 4 * np.finfo(dtype).eps if dtype == np.float32 else 90 * 16 * np.finfo(dtype).eps


def untidy(X):
    """CSR with each entry in two parts, a stored zero in each row, and falling 64-bit indices."""
    rows = [np.flatnonzero(row)[::-1] for row in X]
    indices = np.concatenate([np.r_[own, own, 0] for own in rows])
    data = np.concatenate(
        [np.r_[x[own] - 1, 0 * own + 1, 0] for x, own in zip(X, rows, strict=True)]
    )
    matrix = sparse.csr_array((data, indices, np.cumsum([0, *(2 * len(r) + 1 for r in rows)])))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def read_only(X):
    matrix = sparse.csr_array(X)
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


def doubled_coo(X):
    once = sparse.coo_array(X)
    return sparse.coo_array((np.tile(once.data / 2, 2), np.tile(once.coords, 2)), shape=X.shape)


FORMS = {
    **{name: getattr(sparse, f"{name}_array") for name in ("csc", "lil", "dok", "bsr", "dia")},
    "matrix": sparse.csr_matrix,
    "untidy": untidy,
    "read-only": read_only,
    "doubled": doubled_coo,
    "bytes": lambda X: sparse.csr_array(100 * X.astype(np.uint8)),
    "booleans": lambda X: sparse.coo_array(X > 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_and_left_as_it_was(form):
    S = FORMS[form](np.abs(topics(30, 12)).round())
    before, X, labels = pickle.dumps(S), S.toarray().astype(float), np.arange(30) % 3
    assert_array_equal(mvarray.pairwise_distances(S, metric="sqeuclidean"), cdist(X, X, "sqeuclid"))
    means = [X[labels == label].mean(axis=0) for label in range(3)]
    fit = mvarray.kmeans(S, 3, init=means)
    assert_array_equal(fit.labels, cdist(X, fit.centers).argmin(axis=1))
    variances = np.linalg.eigvalsh(np.cov(X.T))[:-3:-1]
    assert_allclose(mvarray.pca(S, 2).explained_variance, variances, rtol=1e-12)
    expected = sklearn.metrics.calinski_harabasz_score(X, labels)
    assert mvarray.calinski_harabasz_score(S, labels) == pytest.approx(expected, rel=1e-12)
    assert pickle.dumps(S) == before


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("call", [partial(mvarray.kmeans, n_clusters=2), mvarray.pdist])
def test_a_bad_value_is_named(call, value):
    X = np.zeros((5, 4))
    X[0, 1], X[3, 2] = 1, value
    with pytest.raises(ValueError, match=r"X contains (NaN|infinity).* at row 3, column 2"):
        call(sparse.csc_array(X))


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize(
    ("indices", "edges", "message"),
    [
        ([0, 2], [0, 1, 2], "entry in .* 2"),
        ([-1, 1], [0, 1, 2], "-1"),
        ([0, 1], [0, 3, 2], "indptr"),
    ],
)
def test_indices_outside_the_matrix_are_refused(form, indices, edges, message):
    with pytest.raises(ValueError, match=message):
        mvarray.kmeans(form(([1.0, 2.0], indices, edges), shape=(2, 2)), 1)


def test_blocks_outside_the_matrix_are_refused():
    with pytest.raises(ValueError, match="2 columns, but an entry in column 7"):
        mvarray.kmeans(sparse.bsr_array((np.ones((2, 1, 1)), [0, 7], [0, 1, 2]), shape=(2, 2)), 1)


@pytest.mark.parametrize(
    "call",
    [
        partial(mvarray.gaussian_mixture, n_components=1),
        mvarray.linkage,
        partial(mvarray.pairwise_distances, metric="manhattan"),
        partial(mvarray.pairwise_distances, Y=np.ones((2, 3, 3))),
        partial(mvarray.pca, precomputed=True),
        partial(mvarray.scatter_matrices, labels=[0, 0, 1]),
        partial(mvarray.silhouette_score, labels=[0, 0, 1], metric="manhattan"),
    ],
)
def test_other_calls_say_what_to_pass(call):
    with pytest.raises(TypeError, match=r"sparse.*X.toarray\(\)"):
        call(sparse.eye_array(3))


@HARD
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.usefixtures("either_code")
def test_kmeans_agrees_with_direct_differences(name, dtype):
    X = hard_rows(name, dtype)
    S, k = sparse.csr_array(X), 18 if name == "islands" else 3
    weights = np.random.default_rng(1).integers(0, 4, 90)
    with mvarray.config(working_memory=0.06):  # 18 centres then take two chunks
        model = mvarray.KMeans(k, init=X[10 : 10 + k], tol=0).fit(S, sample_weight=weights)
        measured = model.transform(S)
    labels, distances = model.labels_, cdist(X, model.cluster_centers_)
    assert model.cluster_centers_.dtype == measured.dtype == dtype
    assert_array_equal(labels, distances.argmin(axis=1))
    assert_array_equal(model.predict(S), labels)
    assert_allclose(measured, distances, rtol=tolerance(dtype))
    inertia = weights @ distances.min(axis=1) ** 2
    assert_allclose([model.inertia_, -model.score(S, None, weights)], inertia, tolerance(dtype))
    means = [np.average(X.astype(float), 0, weights * (labels == label)) for label in range(k)]
    least = tolerance(dtype) * np.median(np.abs(X[X != 0]))
    assert_allclose(model.cluster_centers_, means, rtol=tolerance(dtype), atol=least)


@pytest.mark.parametrize(
    "model",
    [
        mvarray.KMeans(3, n_init=3),
        mvarray.KMeans(3, metric="cosine"),
        mvarray.KMeans(3, init="random", n_init=2, algorithm="auto"),
        mvarray.KMeans(3, init="spaced", n_init=1, train_size=100),
        mvarray.KMeans(3, init="random-partition", n_init=1),
        mvarray.KMeans(3, init=np.full((3, 40), [[0], [50], [60]])),
        mvarray.KMeans(3, init=lambda X, k, random_state: X[:k] + 0.0),
        mvarray.KMeans(257),
        mvarray.KMeans(3, algorithm="hartigan"),
        mvarray.KMeans(3, algorithm="two-level"),
        mvarray.KMeans(3, size_max=55),
        mvarray.MiniBatchKMeans(3, batch_size=64, max_iter=3, reassignment_ratio=0.9),
        mvarray.MiniBatchKMeans(3, batch_size=64, max_iter=3, metric="cosine"),
        mvarray.MiniBatchKMeans(3, max_iter=3, n_init=1, init=lambda X, k, random_state: X[:k]),
    ],
)
def test_a_seed_gives_the_dense_fit(model):
    X = topics(300 if model.n_clusters > 3 else 150)
    X[5] = 0
    S, model = sparse.csr_array(X), sklearn.clone(model).set_params(random_state=0)
    with mvarray.config(kernels="portable" if model.n_clusters > 3 else "tuned"):  # no compiling
        expected = sklearn.clone(model).fit(X)
    found = model.fit(S)
    assert_array_equal(found.labels_, expected.labels_)
    assert_allclose(found.cluster_centers_, expected.cluster_centers_, atol=1e-12)
    assert found.inertia_ == pytest.approx(expected.inertia_, rel=1e-12)
    narrow = X.astype(np.float32)
    points = narrow.astype(float)
    if model.metric == "cosine":
        points = sklearn.preprocessing.normalize(points)
    distances = cdist(points, found.cluster_centers_)
    assert_allclose(found.transform(sparse.csr_array(narrow)), distances, 1e-6, 1e-12)


def test_a_start_from_a_sample_and_a_checkpoint_are_the_dense_ones(tmp_path):
    X = topics(300)
    fit = partial(mvarray.kmeans, n_clusters=3, random_state=0)
    with mvarray.config(working_memory=0.05):
        expected = fit(X, checkpoint=tmp_path / "fit")
        assert_array_equal(fit(sparse.csr_array(X)).predict(sparse.csr_array(X)), expected.labels)
        assert fit(sparse.csr_array(X), checkpoint=tmp_path / "fit").inertia == expected.inertia


@pytest.fixture
def hashed(monkeypatch):
    """Rows that use one column in ten, and the widths of the centres that each step is given."""
    X, widths, step = np.zeros((150, 400)), [], lloyd.Lloyd.step
    X[:, 3::10] = topics(150)

    def watched(self, state):
        widths.append(state.centers.shape[2])
        return step(self, state)

    monkeypatch.setattr(used_columns, "_LEAST_SPARED", 0)
    monkeypatch.setattr(lloyd.Lloyd, "step", watched)
    return X, widths


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 3, "init": "random-partition", "n_init": 1},
        {"n_init": 2, "metric": "cosine", "sample_weight": np.arange(150) % 3},
        {"init": np.eye(5, 400, 10) * [[1], [1.1], [1.2], [1.3], [50]]},
        {"train_size": 100},
    ],
)
def test_steps_leave_out_the_empty_columns(hashed, options):
    X, widths = hashed
    found = mvarray.kmeans(sparse.csr_array(X), 5, random_state=0, **options)
    assert max(widths) < 50
    expected = mvarray.kmeans(X, 5, random_state=0, **options)
    assert_array_equal(found.labels, expected.labels)
    assert_allclose(found.centers, expected.centers, atol=1e-12)
    assert_allclose(found.history, expected.history, rtol=1e-12)


@pytest.mark.parametrize("form", [sparse.csr_array, np.asarray])
def test_a_checkpoint_has_the_empty_columns(hashed, form, tmp_path, monkeypatch):
    X, fit = hashed[0], partial(mvarray.kmeans, n_clusters=5, random_state=0)
    whole = fit(sparse.csr_array(X))
    with monkeypatch.context() as patch:
        patch.setattr(lloyd.Lloyd, "finish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            fit(sparse.csr_array(X), checkpoint=tmp_path / "fit")
    resumed = fit(form(X), checkpoint=tmp_path / "fit")
    assert resumed.n_iter == whole.n_iter
    assert_allclose(resumed.centers, whole.centers, rtol=0, atol=1e-12 * (form is np.asarray))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.usefixtures("either_code")
def test_too_few_distinct_rows_stop_at_once(dtype):
    S = sparse.csr_array(np.repeat(islands(dtype)[:3] / 7, 20, axis=0))
    with pytest.warns(Warning, match=r"distinct clusters \(3\)"):
        fit = mvarray.kmeans(S, 5, random_state=0)
    assert fit.inertia == 0
    assert fit.n_iter <= 2


@pytest.mark.usefixtures("either_code")
def test_a_matrix_of_no_entries():
    S = sparse.csr_array((4, 3))
    assert mvarray.kmeans(S, 1).centers.tolist() == [[0, 0, 0]]
    assert mvarray.pdist(S).tolist() == [0] * 6
    assert mvarray.pdist(S, "cosine").tolist() == [1] * 6
    assert mvarray.pca(S, 1).explained_variance.tolist() == [0]
    assert mvarray.davies_bouldin_score(S, [0, 0, 1, 1]) == 0


@HARD
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.usefixtures("either_code")
def test_distances_agree_with_direct_differences(name, dtype, metric):
    X = hard_rows(name, dtype)
    S, wide, least = sparse.csr_array(X), X.astype(float), 0
    expected = cdist(wide, wide)
    if metric == "cosine":
        lengths = np.linalg.norm(wide, axis=1)
        wide /= np.where(lengths > 0, lengths, 1)[:, None]
        expected = cdist(wide, wide, "sqeuclidean") / 2
        expected[lengths == 0] = expected[:, lengths == 0] = 1
        np.fill_diagonal(expected, 0)
        least = 8 * np.finfo(float).eps * np.sqrt(expected)  # each direction is rounded
    found = mvarray.pairwise_distances(S, metric=metric)
    assert found.dtype == dtype
    assert (np.abs(found - expected) <= tolerance(dtype) * expected + least).all()
    assert_array_equal(found, found.T)


@pytest.mark.parametrize("settings", [{}, {"working_memory": 0.1}, {"kernels": "portable"}])
@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
def test_the_calls_on_distances(metric, settings):
    X, labels = topics(60), np.arange(60) % 3
    S, expected = sparse.csr_array(X), squareform(squareform(cdist(X, X, metric), checks=False))
    close = partial(assert_allclose, rtol=0, atol=1e-13)
    with mvarray.config(**settings):
        close(mvarray.pdist(S, metric), squareform(expected))
        blocks = mvarray.distance_blocks(S, metric=metric, block_rows=25)
        close(np.vstack([block.distances for block in blocks]), expected)
        close(mvarray.pairwise_distances(X[:2].tolist(), S, metric), expected[:2])
        close(mvarray.pairwise_distances(S, X[:2], metric), expected[:, :2])
        distances, indices = mvarray.nearest_neighbors(S, k=3, metric=metric)
        close(distances, np.sort(expected)[:, 1:4])
        close(distances, np.take_along_axis(expected, indices, axis=1))
        widths = sklearn.metrics.silhouette_samples(expected, labels, metric="precomputed")
        close(mvarray.silhouette_samples(S, labels, metric=metric), widths)
        sampled = partial(mvarray.silhouette_score, metric=metric, sample_size=20, random_state=0)
        close(sampled(S, labels), sampled(X, labels))


@pytest.mark.usefixtures("either_code")
def test_a_tie_goes_to_the_first_centre():
    X = (np.random.default_rng(0).random((200, 21)) < 0.2).astype(float)
    model = mvarray.KMeans(37, init=X[:37], max_iter=1, tol=1e9).fit(X[:37])
    expected = cdist(X, model.cluster_centers_, "sqeuclidean").argmin(axis=1)
    assert_array_equal(model.predict(sparse.csr_array(X)), expected)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
def test_neighbours_from_many_bands_and_tasks(metric, monkeypatch):
    monkeypatch.setattr(neighbors, "_MOST_POINTS", 70)
    monkeypatch.setattr(neighbors, "_BAND_BYTES", 2**13)
    monkeypatch.setattr(packed, "_TASK_WORK", 2**9)
    X = topics(150, 100).round()
    X[[0, 80, 149]] = 0
    expected = np.nan_to_num(cdist(X, X, metric), nan=1)
    np.fill_diagonal(expected, np.inf)
    with mvarray.config(n_threads=2):
        distances, indices = mvarray.nearest_neighbors(sparse.csr_array(X), k=149, metric=metric)
    assert_allclose(distances, np.sort(expected)[:, :-1], rtol=0, atol=1e-14)
    assert_allclose(distances, np.take_along_axis(expected, indices, axis=1), rtol=0, atol=1e-14)
    exact = slice(None) if metric == "sqeuclidean" else [0, 80, 149]
    assert_array_equal(indices[exact], np.argsort(expected, kind="stable")[exact, :-1])


@pytest.mark.parametrize("name", ["empty rows", "far"])
def test_sums_from_several_parts_of_the_rows(name, monkeypatch):
    monkeypatch.setattr(passes, "_LEAST_PART_ENTRIES", 1)
    X, weights = np.tile(hard_rows(name, np.float64), (7, 1)), np.arange(630) % 4
    fit = mvarray.kmeans(sparse.csr_array(X), 3, init=X[10:13], sample_weight=weights, tol=0)
    means = [np.average(X, 0, weights * (fit.labels == label)) for label in range(3)]
    assert_allclose(fit.centers, means, rtol=tolerance(np.float64), atol=tolerance(np.float64))


def test_a_fit_has_the_same_bits_in_any_number_of_tasks(monkeypatch):
    fit = partial(mvarray.kmeans, sparse.csr_array(topics(150, 100)), 37, random_state=0)
    whole = fit()
    monkeypatch.setattr(packed, "_TASK_WORK", 2**6)
    with mvarray.config(n_threads=2):
        assert fit() == whole


@pytest.mark.usefixtures("either_code")
def test_columns_beyond_32_bits():
    S = sparse.csr_array(([3.0, 4.0, 3.0], ([0, 1, 2], [2**40, 5, 2**40])), shape=(3, 2**41))
    assert mvarray.pdist(S).tolist() == [5, 0, 5]
    assert mvarray.nearest_neighbors(S, metric="cosine").indices.tolist() == [[2], [0], [0]]


@HARD
@pytest.mark.parametrize("score", [mvarray.calinski_harabasz_score, mvarray.davies_bouldin_score])
def test_scores_are_the_dense_ones(name, score):
    X, labels = hard_rows(name, np.float64), np.arange(90) % 18
    assert score(sparse.csr_array(X), labels) == pytest.approx(score(X, labels), rel=1e-12)


@pytest.mark.parametrize("solver", ["covariance_eigh", "gram", "randomized", "full"])
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("weighted", [False, True])
def test_pca_is_centred_far_from_the_origin(solver, dtype, weighted):
    X, weights = hard_rows("far", dtype), np.arange(90) % 4 if weighted else np.ones(90, int)
    X[weights == 0, :2] = np.finfo(dtype).max ** 0.6
    S, rows = sparse.csr_array(X), np.repeat(X, weights, axis=0).astype(float)
    rows -= rows[0]
    rows -= rows.mean(axis=0)
    rows /= rows.std(axis=0, ddof=1) if weighted else 1
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    model = mvarray.PCA(3, standardize=weighted, svd_solver=solver, n_oversamples=40)
    model.fit(S, sample_weight=weights if weighted else None)
    error = 1000 * np.finfo(dtype).eps  # p roundings, over gaps of a twentieth between variances
    assert_allclose(model.explained_variance_, values[:3] ** 2 / (len(rows) - 1), rtol=error)
    used = S[np.repeat(np.arange(90), weights)]
    scores, signs = model.transform(used), np.sign(np.vecdot(axes[:3], model.components_))
    assert scores.dtype == dtype
    assert_allclose(scores, rows @ axes[:3].T * signs, atol=error * values[0])
    assert_allclose(model.score_samples(used), model.score_samples(used.toarray()))


def test_pca_keeps_constant_columns_constant_and_learns_in_parts():
    X = topics()
    X[:, 5], X[:, 6] = 0.1, 0
    S = sparse.csr_array(X)
    with pytest.raises(ValueError, match="Column 5 of X is constant"):
        mvarray.pca(S, 2, standardize=True)
    model = mvarray.PCA(2).partial_fit(S[:50]).partial_fit(S[50:])
    assert_allclose(model.explained_variance_, np.linalg.eigvalsh(np.cov(X.T))[:-3:-1], 1e-12)


def test_no_call_makes_the_rows_dense(monkeypatch):
    n, p = 120, 1000
    S, sizes = sparse.random_array((n, p), density=0.02, format="csr", rng=0), []
    real = sparse.csr_array.toarray

    def toarray(matrix, *args, **options):
        sizes.append(matrix.shape[0] * matrix.shape[1])
        return real(matrix, *args, **options)

    monkeypatch.setattr(sparse.csr_array, "toarray", toarray)
    for metric in ("euclidean", "cosine"):
        labels = mvarray.KMeans(3, metric=metric, random_state=0).fit_predict(S)
        mvarray.MiniBatchKMeans(3, metric=metric, max_iter=2).fit_transform(S)
        mvarray.silhouette_score(S, labels, metric=metric)
        mvarray.nearest_neighbors(S, metric=metric)
    mvarray.calinski_harabasz_score(S, labels)
    mvarray.davies_bouldin_score(S, labels)
    for solver in ("auto", "randomized"):
        mvarray.PCA(2, svd_solver=solver).fit_transform(S)
    assert max(sizes) == n * n  # the distances, which are as large as 15 dense rows


def test_a_few_long_rows_are_not_made_dense():
    S = sparse.csr_array((np.ones(32_000), np.arange(32_000), np.arange(33) * 1000))
    mvarray.pdist(S)  # loads the kernels
    tracemalloc.start()
    try:
        with mvarray.config(working_memory=1):
            assert mvarray.pdist(S, "sqeuclidean").tolist() == [2000] * (16 * 31)
        assert tracemalloc.get_traced_memory()[1] < 8 * 32 * 32_000 / 2
    finally:
        tracemalloc.stop()


def test_dense_calls_import_no_scipy(tmp_path):
    """With no kernels in the cache, as Numba imports SciPy to check its version."""
    program = """
        import sys, numpy, mvarray
        X = numpy.random.default_rng(0).normal(size=(9, 3))
        mvarray.silhouette_score(X, labels := mvarray.kmeans(X, 2).labels)
        mvarray.davies_bouldin_score(mvarray.pca(X, 2).transform(X), labels)
        print("scipy" in sys.modules)
    """
    assert run_python(program, NUMBA_CACHE_DIR=str(tmp_path)) == "False"
