"""The driver of iterative fits, through k-means and mixtures."""

import sys
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvarray
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.statistics import summarize
from mvarray.mixture._gaussian.em import GaussianEM
from tests.support.datasets import blobs

X = np.stack([blobs(90, 3, 5, spread=2, seed=seed)[0] for seed in (1, 2)])
WEIGHTS = (np.arange(90) % 3).tolist()
FITS = {
    "k-means": (Lloyd, "centers", lambda X, **more: mvarray.kmeans(X, 7, init="random", **more)),
    "cosine": (Lloyd, "centers", lambda X, **more: mvarray.kmeans(X, 4, metric="cosine", **more)),
    "mixture": (
        GaussianEM,
        "covariances",
        lambda X, **more: mvarray.gaussian_mixture(
            X, 3, covariance_type="EEI", init="random_from_data", **more
        ),
    ),
}


@pytest.mark.costly
@pytest.mark.parametrize("rows", [X[0], X], ids=["one problem", "batch"])
@pytest.mark.parametrize("name", FITS)
def test_restarts_in_a_batch_give_what_they_give_one_by_one(backend, name, rows):
    method, field, fit = FITS[name]

    def with_batches_of(size):
        with mock.patch.object(method, "restarts_at_once", return_value=size):
            return fit(backend.array(rows), n_init=5, sample_weight=WEIGHTS, random_state=0)

    together, alone = with_batches_of(3), with_batches_of(1)
    for exact in ("labels", "n_iter", "converged"):
        assert_array_equal(*(backend.host(getattr(own, exact)) for own in (together, alone)))
    for close in (field, "history"):
        found, expected = (backend.host(getattr(own, close)) for own in (together, alone))
        assert found.shape == expected.shape
        assert_allclose(found, expected, rtol=backend.tolerance(), atol=backend.tolerance())


@pytest.mark.parametrize("name", FITS)
def test_the_restarts_of_a_small_fit_share_their_iterations(name):
    method, _, fit = FITS[name]
    with mock.patch.object(method, "start", autospec=True, side_effect=method.start) as start:
        fit(X[0], n_init=6, random_state=0)
    assert [call.args[0].rows.n_problems for call in start.call_args_list] == [6]


def test_the_best_restart_is_the_best_of_lone_runs():
    rng = np.random.default_rng(0)
    lone = [mvarray.kmeans(X[0], 7, init="random", n_init=1, random_state=rng) for _ in range(6)]
    best = mvarray.kmeans(X[0], 7, init="random", n_init=6, random_state=0)
    assert len({float(run.inertia) for run in lone}) > 1
    assert_allclose(best.history, min(lone, key=lambda run: run.inertia).history, rtol=1e-12)


def test_a_start_may_reuse_its_buffer():
    def fresh(rows, k, random_state):
        return rows[random_state.choice(len(rows), k, replace=False)]

    def reusing(*args, buffer=np.empty((7, 3)), **options):  # noqa: B008
        buffer[:] = fresh(*args, **options)
        return buffer

    found, expected = (mvarray.kmeans(X[0], 7, init=f, random_state=0) for f in (reusing, fresh))
    assert_array_equal(found.centers, expected.centers)


def test_a_fit_reaches_its_primitive_in_six_frames():
    """tests/backends holds the way from there to the kernel to four more."""
    depths = []

    def watch(frame, event, _):
        if event == "call" and frame.f_code is summarize.__code__:
            names = []
            while frame.f_code.co_qualname != "KMeans.fit":
                names, frame = [*names, frame.f_code.co_name], frame.f_back
            depths.append(1 + len(names))

    previous = sys.getprofile()
    sys.setprofile(watch)
    try:
        mvarray.KMeans(3, random_state=0).fit(X[0])
    finally:
        sys.setprofile(previous)
    assert 0 < max(depths) <= 6
