import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import mvarray
from tests.support.datasets import blobs

X, TRUTH = blobs(120, 3, 4, spread=50)
NEW = np.random.default_rng(5).normal(size=(2, 30, 3)) * X.std()


@pytest.mark.parametrize(("metric", "size"), [("euclidean", 1), ("cosine", 1), ("cosine", 1e-20)])
def test_predict_gives_the_nearest_centre(backend, metric, size):
    result = mvarray.kmeans(backend.array(X), 4, metric=metric, random_state=0)
    assert_array_equal(backend.host(result.predict(backend.array(X))), backend.host(result.labels))
    expected = cdist(NEW[0], backend.host(result.centers), metric).argmin(axis=1)
    assert_array_equal(backend.host(result.predict(backend.array(NEW[0] * size))), expected)


def test_a_batch_predicts_its_own_rows_or_shared_ones(backend):
    result = mvarray.kmeans(backend.array([X, -X]), 4, random_state=0)
    centers = backend.host(result.centers)
    for rows in (NEW, NEW[0]):
        pairs = zip(np.broadcast_to(rows, NEW.shape), centers, strict=True)
        expected = [cdist(*pair).argmin(axis=1) for pair in pairs]
        assert_array_equal(backend.host(result.predict(backend.array(rows))), expected)


def test_rows_that_do_not_suit_the_fit_are_refused():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    result = mvarray.kmeans(frame, 4, random_state=0)
    with pytest.raises(ValueError, match=r"must have shape \(m, 3\)"):
        result.predict(X[:, :2])
    with pytest.raises(ValueError, match="but the fit had"):
        result.predict(frame[["b", "a", "c"]])


def test_the_estimator_starts_from_a_partition(backend):
    model = mvarray.KMeans(4, init_labels=TRUTH).fit(backend.array(X))
    assert_array_equal(backend.host(model.labels_), TRUTH)
    means = [X[label == TRUTH].mean(axis=0) for label in range(4)]
    assert_allclose(backend.host(model.cluster_centers_), means, rtol=backend.tolerance())


def test_the_fields_are_six_arrays_and_copies_keep_the_metric():
    result = mvarray.kmeans(X, 4, metric="cosine", random_state=0)
    assert [type(field) for field in dataclasses.astuple(result)] == [np.ndarray] * 6
    for copy in (dataclasses.replace(result), pickle.loads(pickle.dumps(result))):
        assert_array_equal(copy.predict(X * 1e-20), result.labels)


def test_a_subclass_need_not_know_init_labels():
    class Older(mvarray.KMeans):
        def __init__(self, n_clusters=4):
            super().__init__(n_clusters, random_state=0)
            del self.init_labels

    assert mvarray.adjusted_rand_score(Older().fit(X).labels_, TRUTH) == 1
