"""The training sample and two-level k-means."""

import numpy as np
import pytest
import sklearn.cluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

import mvarray
from tests.support.datasets import blobs


@pytest.mark.costly
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("options", [{"train_size": 200}, {"algorithm": "two-level"}])
def test_labels_and_inertia_cover_every_row(backend, options, metric):
    X, _ = blobs(600, 5, 7, spread=2)
    weights = np.random.default_rng(0).integers(0, 3, 600)
    result = mvarray.kmeans(
        backend.array(X),
        37,
        metric=metric,
        sample_weight=backend.array(weights),
        random_state=0,
        **options,
    )
    X = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    squares = cdist(X, backend.host(result.centers), "sqeuclidean")
    assert_array_equal(backend.host(result.labels), squares.argmin(axis=1))
    assert len(set(squares.argmin(axis=1))) == 37
    assert_allclose(backend.host(result.inertia), weights @ squares.min(axis=1), rtol=1e-5)
    history = backend.host(result.history)
    assert (np.diff(history) <= 1e-6 * history[0]).all()


@pytest.mark.parametrize("options", [{"train_size": 200}, {"algorithm": "two-level"}])
def test_float32_far_from_the_origin(backend, options):
    X = (blobs(600, 5, 7, spread=2)[0] + 1e4).astype(np.float32)
    result = mvarray.kmeans(backend.array(X), 37, random_state=0, **options)
    squares = cdist(X, backend.host(result.centers), "sqeuclidean")
    assert_array_equal(backend.host(result.labels), squares.argmin(axis=1))
    assert_allclose(backend.host(result.inertia), squares.min(axis=1).sum(), rtol=1e-6)


@pytest.mark.parametrize("spread", [0, 3])
def test_two_level_is_nearly_as_good_as_flat(spread):
    X, _ = blobs(6000, 10, 60, spread=spread)
    flat = sklearn.cluster.KMeans(144, random_state=0).fit(X)
    model = mvarray.KMeans(144, algorithm="two-level", random_state=0).fit(X)
    assert model.inertia_ < 1.03 * flat.inertia_


def test_two_level_with_too_few_distinct_rows():
    X = np.repeat(np.eye(6), 10, axis=0)
    with pytest.warns(ConvergenceWarning, match=r"distinct clusters \(6\)"):
        assert mvarray.kmeans(X, 50, algorithm="two-level", random_state=0).inertia == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_size": 2}, "train_size must be at least 3"),
        ({"train_size": 9, "init_labels": [0, 1, 2] * 4}, "cannot go with train_size"),
        ({"algorithm": "two-level", "init": "random"}, "makes its own start"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        mvarray.kmeans(np.arange(12.0)[:, None], 3, **options)
