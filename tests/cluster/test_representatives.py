import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError

import mvarray

X = np.random.default_rng(0).normal(size=(300, 5))


def expected(X, centers, n, metric="euclidean"):
    distances = cdist(X, centers, metric)
    table = np.full((len(centers), n), -1)
    for cluster, row in enumerate(table):
        own = np.flatnonzero(distances.argmin(axis=1) == cluster)
        best = own[np.argsort(distances[own, cluster], kind="stable")][:n]
        row[: len(best)] = best
    return table


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("kind", ["kmeans", "KMeans", "MiniBatchKMeans"])
def test_each_cluster_gives_its_own_nearest_rows(backend, kind, metric):
    data, options = backend.array(X), {"metric": metric, "random_state": 0}
    if kind == "kmeans":
        fit = mvarray.kmeans(data, 6, **options)
        centers = fit.centers
    else:
        fit = getattr(mvarray, kind)(6, tol=0.01, **options).fit(data)
        centers = fit.cluster_centers_
    with mvarray.config(working_memory=0.03):
        found = backend.host(mvarray.representatives(data, fit, n=4))
    np.testing.assert_array_equal(found, expected(X, backend.host(centers), 4, metric))


@pytest.mark.parametrize("unit", [1.0, 2.0**-80, 2.0**40])
def test_ties_go_to_the_lower_index_and_short_clusters_are_filled(backend, unit):
    centers = backend.array(unit * np.array([[0.0], [10.0], [99.0]]), np.float32)
    fit = mvarray.kmeans(centers, 3, init=centers)
    data = backend.array(unit * np.array([[1.0], [9.0], [-1.0], [0.0], [1.0], [4.0]]), np.float32)
    found = backend.host(mvarray.representatives(data, fit, n=3))
    assert found.tolist() == [[3, 0, 2], [1, -1, -1], [-1, -1, -1]]


def test_rows_of_zeros_stand_for_no_direction(backend):
    axes = backend.array(np.eye(2))
    fit = mvarray.kmeans(axes, 2, init=axes, metric="cosine")
    data = backend.array([[0.0, 0.0], [1.0, 0.5], [100.0, 1.0]])
    assert backend.host(mvarray.representatives(data, fit, 3)).tolist() == [[2, 1, -1], [-1] * 3]
    assert backend.host(mvarray.representatives(data[:1, :], fit)).tolist() == [[-1], [-1]]


def test_each_problem_of_a_batch_has_its_own(backend):
    batch = X.reshape(3, 100, 5)
    fit = mvarray.kmeans(backend.array(batch), 4, random_state=0)
    found = backend.host(mvarray.representatives(backend.array(batch), fit, n=2))
    wanted = [expected(*pair, 2) for pair in zip(batch, backend.host(fit.centers), strict=True)]
    np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("source", ["file", "shards", "stream", "dask"])
def test_every_source_gives_the_same_rows(source, tmp_path):
    data = np.tile(X, (2, 1)).astype(np.float16)  # every row ties with one in another block
    fit = mvarray.kmeans(data, 5, random_state=0)
    paths = [tmp_path / f"{name}.npy" for name in ("all", "first", "second")]
    for path, part in zip(paths, [data, data[:250], data[250:]], strict=True):
        np.save(path, part)
    given = {
        "file": paths[0],
        "shards": paths[1:],
        "stream": lambda: iter(np.array_split(data, 7)),
        "dask": da.from_array(data, chunks=(70, 5)),
    }[source]
    with mvarray.config(working_memory=0.01):
        found = mvarray.representatives(given, fit, n=5)
    np.testing.assert_array_equal(found, expected(data, fit.centers, 5))


def test_bad_arguments_are_named():
    fit = mvarray.kmeans(X, 2, random_state=0)
    with pytest.raises(ValueError, match="n must be at least 1"):
        mvarray.representatives(X, fit, n=0)
    with pytest.raises(ValueError, match=r"shape \(m, 5\)"):
        mvarray.representatives(X[:, :3], fit)
    with pytest.raises(TypeError, match=r"fit must be .* numpy\.ndarray"):
        mvarray.representatives(X, fit.centers)
    with pytest.raises(NotFittedError):
        mvarray.representatives(X, mvarray.KMeans(2))
