import inspect

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.cluster
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mvarray import config
from mvarray.cluster._kmeans.estimators.kmeans import KMeans
from mvarray.cluster._kmeans.estimators.minibatch import MiniBatchKMeans
from tests.support.datasets import blobs
from tests.support.estimators import run_check

ESTIMATORS = [KMeans, MiniBatchKMeans]


@parametrize_with_checks([KMeans(), MiniBatchKMeans(max_iter=10)])
def test_scikit_learn_checks(estimator, check):
    run_check(estimator, check)


@pytest.mark.parametrize("ours", ESTIMATORS)
def test_takes_scikit_learns_parameters_and_defaults(ours):
    theirs = inspect.signature(getattr(sklearn.cluster, ours.__name__)).parameters
    assert {name: ours().get_params()[name] for name in theirs} == {
        name: parameter.default for name, parameter in theirs.items()
    }


def test_a_scikit_learn_script_needs_only_the_import():
    X = pd.DataFrame(blobs(200, 3, 4, spread=2)[0], columns=["a", "b", "c"])
    options = {"init": X.to_numpy()[:4], "algorithm": "elkan", "copy_x": False, "n_init": 1}
    ours, theirs = (
        kind(4, **options).set_output(transform="pandas")
        for kind in (KMeans, sklearn.cluster.KMeans)
    )
    assert_array_equal(ours.fit_predict(X), theirs.fit_predict(X))
    assert_array_equal(ours.feature_names_in_, theirs.feature_names_in_)
    pd.testing.assert_frame_equal(ours.fit_transform(X), theirs.transform(X))
    weights = np.arange(200.0)
    assert ours.score(X, sample_weight=weights) == pytest.approx(
        theirs.score(X, sample_weight=weights)
    )


@pytest.mark.parametrize("working_memory", [0.01, 256])
def test_sparse_rows_give_scikit_learns_clusters(working_memory):
    X = scipy.sparse.random_array((300, 40), density=0.2, format="csr", rng=0)
    start = X[:5].toarray()
    expected = sklearn.cluster.KMeans(5, init=start).fit(X)
    with config(working_memory=working_memory):
        assert_array_equal(KMeans(5, init=start).fit(X.tocoo()).predict(X), expected.labels_)


@pytest.mark.filterwarnings("ignore:Mini-batch k-means was still improving")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_pipeline_and_grid_search(estimator):
    X, truth = blobs(150, 2, 3, spread=30)
    pipeline = make_pipeline(StandardScaler(), estimator(random_state=0))
    option = f"{estimator.__name__.lower()}__n_clusters"
    search = GridSearchCV(pipeline, {option: [2, 3, 6]}, scoring="adjusted_rand_score", cv=3)
    assert search.fit(X, truth).best_params_ == {option: 3}


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_gradients_flow_through_transform_but_not_through_fit(metric):
    X = torch.from_numpy(blobs(12, 3, 2)[0]).requires_grad_()
    model = KMeans(2, metric=metric, random_state=0).fit(X)
    assert X.requires_grad
    assert not model.cluster_centers_.requires_grad
    assert torch.autograd.gradcheck(model.transform, X)
    at_centers = model.cluster_centers_.clone().requires_grad_()
    model.transform(at_centers).sum().backward()
    assert at_centers.grad.isfinite().all()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_minibatch_finds_the_clusters(backend, metric):
    X, truth = blobs(1500, 6, 5, spread=20)
    X = backend.array(X + (1e4 if metric == "euclidean" else 0), np.float32)
    model = MiniBatchKMeans(5, batch_size=128, n_init=3, metric=metric, random_state=0).fit(X)
    assert adjusted_rand_score(truth, backend.host(model.labels_)) == 1
    assert_array_equal(backend.host(model.predict(X)), backend.host(model.labels_))
    assert model.inertia_ == -model.score(X)
    if metric == "euclidean":
        assert model.inertia_ == pytest.approx(1500 * 6, rel=0.05)


def test_partial_fit_matches_scikit_learn(backend):
    X, _ = blobs(300, 4, 3, spread=3)
    weights = np.random.default_rng(0).uniform(0.5, 2, 300)
    options = {"init": X[:3], "n_init": 1, "reassignment_ratio": 0}
    ours, theirs = MiniBatchKMeans(3, **options), sklearn.cluster.MiniBatchKMeans(3, **options)
    for part in np.split(np.arange(300), [50, 51, 200]):
        ours.partial_fit(backend.array(X[part]), sample_weight=weights[part])
        theirs.partial_fit(X[part], sample_weight=weights[part])
    assert_allclose(
        backend.host(ours.cluster_centers_), theirs.cluster_centers_, atol=backend.tolerance()
    )
    assert ours.n_steps_ == 4


def test_minibatch_moves_a_starved_centre(backend):
    X, truth = blobs(600, 2, 3, spread=50)
    init = [X[truth == 0][0], X[truth == 1][0], [1e6, 1e6]]
    model = MiniBatchKMeans(3, init=init, batch_size=100, random_state=0).fit(backend.array(X))
    assert adjusted_rand_score(truth, backend.host(model.labels_)) == 1


def test_minibatch_without_labels_estimates_the_inertia():
    X, _ = blobs(5000, 4, 3)
    model = MiniBatchKMeans(3, batch_size=256, compute_labels=False, random_state=0).fit(X)
    assert not hasattr(model, "labels_")
    assert model.inertia_ == pytest.approx(5000 * 4, rel=0.1)


def test_minibatch_warns_when_it_runs_out_of_passes():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = MiniBatchKMeans(3, max_iter=1, batch_size=50).fit(blobs(200, 2, 3)[0])
    assert (model.converged_, model.n_iter_, model.n_steps_) == (False, 1, 4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_failed_fit_leaves_the_model_as_it_was(estimator):
    X, wide = blobs(3000, 4, 3)[0], np.zeros((2, 50))
    model = estimator(3, random_state=0).fit(X)
    with pytest.raises(ValueError, match="should be >= n_clusters"):
        model.fit(wide)
    assert_array_equal(model.predict(X), model.labels_)
    model.cluster_centers_ = wide
    with pytest.raises(ValueError, match=r"cluster_centers_ has shape \(2, 50\)"):
        model.predict(X)


def test_float32_rows_meet_float64_centres_unrounded():
    X = np.random.default_rng(0).normal(size=(500, 2)) * 0.01 + 1e5
    model, narrow = KMeans(4, random_state=0).fit(X), X.astype(np.float32)
    assert_array_equal(model.predict(narrow), model.predict(narrow.astype(float)))
    assert model.transform(narrow).dtype == np.float32
    assert model.score(narrow) == pytest.approx(model.score(narrow.astype(float)), rel=1e-6)


def test_minibatches_hold_only_rows_that_have_weight():
    X, _ = blobs(50_000, 4, 8)
    model = MiniBatchKMeans(8, n_init=3, random_state=0).fit(
        X, sample_weight=np.arange(len(X)) < 200
    )
    assert model.inertia_ == pytest.approx(200 * 4, rel=0.1)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (MiniBatchKMeans(4, init_size=3), "init_size=3 should be larger .* 12 rows are drawn"),
        (KMeans(1, algorithm="elkan"), "nothing to prune"),
    ],
)
def test_options_that_cannot_be_honoured_warn(model, words):
    with pytest.warns(RuntimeWarning, match=words):
        model.fit(blobs(30, 2, 4)[0])


def test_mini_batches_say_why_they_stopped(capsys):
    model = MiniBatchKMeans(2, batch_size=10, verbose=1, random_state=0).fit(blobs(60, 2, 2)[0])
    *steps, last = capsys.readouterr().out.splitlines()
    assert len(steps) == model.n_steps_
    assert last == f"Converged (lack of improvement in inertia) at step {len(steps)}/600"
