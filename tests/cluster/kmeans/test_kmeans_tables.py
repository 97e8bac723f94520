"""Real tables: gaps, mixed units and summaries."""

import dataclasses
import pickle
from pathlib import Path

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn.cluster
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import StandardScaler

import mvarray
from tests.support.datasets import blobs, iris

ESTIMATORS = [mvarray.KMeans, mvarray.MiniBatchKMeans]
UNITS = [1, 1e3, 1e-3, 30]


def punched(X, share=0.15):
    X = np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)
    X[..., 3, :] = np.nan
    return X


FULL, TRUTH = blobs(120, 4, 3, spread=2)
GAPPED, WEIGHTS = punched(FULL), np.arange(120) % 3
COMPLETE = ~np.isnan(GAPPED).any(axis=1)
SOURCES = {
    "stream": lambda X: lambda: iter(np.array_split(X, 5)),
    "dask": lambda X: da.from_array(X, chunks=(50, -1)),
}


def costs(X, centers):
    return np.nansum((X[:, None].astype(float) - centers) ** 2, axis=2)


def labels_of(X, centers):
    return np.where(np.isnan(X).all(axis=1), -1, costs(X, centers).argmin(axis=1))


def textbook(X, centers):
    for _ in range(50):
        labels = labels_of(X, centers)
        centers = pd.DataFrame(X, dtype=float).groupby(labels).mean().loc[0:].to_numpy()
    return centers


def test_pairwise_is_the_textbook_algorithm_in_a_weighted_batch(backend):
    X = np.stack([GAPPED, GAPPED[::-1] + 1e4]).astype(np.float32)
    init = np.stack([FULL[:3], FULL[:3] + 1e4]).astype(np.float32)
    options = {"init": backend.array(init), "sample_weight": backend.array(WEIGHTS), "tol": 0}
    fit = mvarray.kmeans(backend.array(X), 3, missing="pairwise", **options)
    assert_array_equal(backend.host(fit.predict(backend.array(X))), backend.host(fit.labels))
    for b, centers in enumerate(backend.host(fit.centers)):
        expected = textbook(np.repeat(X[b], WEIGHTS, axis=0), init[b])
        assert_allclose(centers, expected, rtol=2e-7, atol=1e-6)
        assert_array_equal(backend.host(fit.labels)[b], labels_of(X[b], centers))
        inertia = WEIGHTS @ costs(X[b], centers).min(axis=1)
        assert_allclose(backend.host(fit.inertia)[b], inertia, rtol=1e-5)
    assert (np.diff(backend.host(fit.history)) <= 1e-6 * inertia).all()


@pytest.mark.parametrize("unit", [1, 1e-25])
def test_pairwise_among_tight_clusters_far_apart(backend, unit):
    X, truth = blobs(90, 5, 3, spread=1e5)
    X = (punched(X) * unit).astype(np.float32)
    fit = mvarray.kmeans(backend.array(X), 6, missing="pairwise", random_state=0)
    labels = backend.host(fit.labels)
    assert_array_equal(labels, labels_of(X, backend.host(fit.centers)))
    assert len(set(zip(labels[labels >= 0], truth[labels >= 0], strict=True))) == 6


def test_seeding_finds_many_clusters_among_many_gaps():
    X, truth = blobs(800, 12, 20)
    for seed in range(3):
        labels = mvarray.kmeans(punched(X, 0.3), 20, missing="pairwise", random_state=seed).labels
        assert adjusted_rand_score(truth[labels >= 0], labels[labels >= 0]) > 0.99


@pytest.mark.parametrize(
    "options",
    [
        {"init": "random"},
        {"init": "spaced"},
        {"init": "random-partition"},
        {"init": np.full((3, 4), 99.0)},
        {"init_labels": np.where(np.arange(120) == 3, -1, TRUTH)},
        {"algorithm": "auto", "n_init": 2},
    ],
)
def test_every_start_ends_at_a_fixed_point(options):
    fit = mvarray.kmeans(GAPPED, 3, missing="pairwise", tol=0, random_state=0, **options)
    assert_allclose(fit.centers, textbook(GAPPED, fit.centers))
    assert (np.diff(fit.history) <= 1e-12 * fit.inertia).all()


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
@pytest.mark.parametrize("source", SOURCES)
def test_streams_and_dask_give_the_fit_in_memory(source, missing):
    X = GAPPED * UNITS
    X[50:100, 0] = np.nan  # a whole chunk goes
    options = {"missing": missing, "standardize": True, "init": "random", "n_init": 1, "tol": 0.1}
    expected = mvarray.kmeans(X, 3, sample_weight=WEIGHTS, random_state=0, **options)
    with mvarray.config(working_memory=0.004):
        data = SOURCES[source](X)
        found = mvarray.kmeans(data, 3, sample_weight=WEIGHTS, random_state=0, **options)
        assert_array_equal(found.labels, expected.labels)
        assert_array_equal(found.predict(data), expected.labels)
        assert_allclose(found.summary(data).deviations, expected.summary(X).deviations)
    assert_allclose(found.centers, expected.centers)
    assert found.summary().n_unassigned == np.sum(expected.labels < 0)


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "cosine"},
        {"algorithm": "hartigan"},
        {"algorithm": "two-level"},
        {"size_max": 25},
        {"train_size": 30, "standardize": True},
    ],
    ids=str,
)
def test_dropping_gives_the_fit_of_the_complete_rows(options):
    found = mvarray.kmeans(GAPPED, 3, missing="drop", random_state=0, **options)
    expected = mvarray.kmeans(GAPPED[COMPLETE], 3, random_state=0, **options)
    assert_array_equal(found.centers, expected.centers)
    assert_array_equal(found.labels[COMPLETE], expected.labels)
    assert (found.labels[~COMPLETE] == -1).all()
    assert_array_equal(found.summary().sizes, np.bincount(expected.labels))
    nearest = mvarray.representatives(GAPPED[COMPLETE], expected, 2)
    assert_array_equal(mvarray.representatives(GAPPED, found, 2), np.flatnonzero(COMPLETE)[nearest])


def test_each_problem_drops_its_own_rows(backend):
    X, options = punched(np.stack([FULL, FULL])), {"init": "random", "n_init": 1, "random_state": 0}
    fit = mvarray.kmeans(backend.array(X), 4, missing="drop", **options)
    again = mvarray.kmeans(backend.array(X), 4, missing="drop", init_labels=fit.labels)
    for rows, labels in zip(X, backend.host(fit.labels), strict=True):
        complete = ~np.isnan(rows).any(axis=1)
        assert_array_equal(labels[complete], mvarray.kmeans(rows[complete], 4, **options).labels)
        assert (labels[~complete] == -1).all()
    assert_array_equal(backend.host(again.labels), backend.host(fit.labels))


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_estimator_applies_its_fit(backend, estimator, missing):
    X = (GAPPED * UNITS).astype(np.float32)
    data, used = backend.array(X), COMPLETE if missing == "drop" else ~np.isnan(X).all(axis=1)
    options = {} if estimator is mvarray.KMeans else {"batch_size": 32, "tol": 0.01}
    model = estimator(3, missing=missing, standardize=True, random_state=0, **options).fit(data)
    scale = np.nanstd(X[used].astype(float), axis=0)
    assert_allclose(backend.host(model.scale_), scale, rtol=1e-5)
    squares = costs(X / scale, backend.host(model.cluster_centers_) / scale)
    for labels in (model.labels_, model.predict(data)):
        assert_array_equal(backend.host(labels), np.where(used, squares.argmin(axis=1), -1))
    distances = np.where(used[:, None], squares**0.5, np.nan)
    assert_allclose(backend.host(model.transform(data)), distances, atol=1e-4)
    assert_allclose([model.inertia_, -model.score(data)], squares[used].min(axis=1).sum(), 1e-4)
    for summary in (model.summary(), model.summary(data)):
        assert_array_equal(backend.host(summary.sizes), np.bincount(squares[used].argmin(axis=1)))
        assert_allclose(backend.host(summary.overall_deviations), scale, rtol=1e-5)
        assert backend.host(summary.n_unassigned) == np.sum(~used)


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_device_gives_the_fit_at_home(estimator, missing):
    options = {"missing": missing, "standardize": True, "random_state": 0}
    with mvarray.config(working_memory=0.02):
        expected = estimator(3, **options).fit(GAPPED)
        found = estimator(3, device=torch.device("cpu"), **options).fit(GAPPED)
        assert_array_equal(found.predict(GAPPED), expected.labels_)
        summaries = found.summary(), found.summary(GAPPED)
    assert_array_equal(found.labels_, expected.labels_)
    for array in (found.scale_, *(x for own in summaries for x in (own.sizes, own.overall_means))):
        assert type(array) is np.ndarray


def test_cosine_scales_without_centring_and_skips_dropped_rows():
    X, options = GAPPED * UNITS, {"metric": "cosine", "random_state": 0}
    found = mvarray.KMeans(3, missing="drop", standardize=True, **options).fit(X)
    expected = mvarray.KMeans(3, **options).fit(X[COMPLETE] / X[COMPLETE].std(axis=0))
    assert_allclose(found.cluster_centers_ / found.scale_, expected.cluster_centers_)
    assert -found.score(X) == pytest.approx(expected.inertia_)
    with pytest.raises(ValueError, match="label -1 does not fit"):
        found.predict(X, out=np.zeros(120, np.uint8))


def test_partial_fit_keeps_the_mean_of_each_observed_coordinate(tmp_path):
    X, truth = blobs(90, 3, 2, spread=50)
    start = [X[truth == j][0] for j in range(2)]
    X[30:60] = punched(X[30:60], 0.3)
    model = mvarray.MiniBatchKMeans(2, init=start, missing="pairwise")
    for batch in np.split(X, 3):
        mvarray.save(model.partial_fit(batch), tmp_path / "model")
        model = mvarray.load(tmp_path / "model")
    labels = labels_of(X, model.cluster_centers_)
    assert_allclose(model.cluster_centers_, pd.DataFrame(X).groupby(labels).mean().loc[0:])
    assert_array_equal(model.summary().sizes, np.bincount(labels[labels >= 0]))


def test_partial_fit_passes_over_a_batch_with_no_complete_row():
    model = mvarray.MiniBatchKMeans(3, missing="drop", random_state=0)
    assert not hasattr(model.partial_fit(GAPPED[~COMPLETE]), "n_features_in_")
    centers = model.partial_fit(GAPPED).cluster_centers_.copy()
    model.partial_fit(GAPPED[~COMPLETE])
    assert_array_equal(model.cluster_centers_, centers)
    assert model.labels_.tolist() == [-1] * (~COMPLETE).sum()
    assert (model.n_steps_, model.inertia_, model.summary().sizes.sum()) == (1, 0, COMPLETE.sum())


def test_too_few_complete_rows_are_explained():
    with pytest.raises(ValueError, match="after 2 incomplete rows were dropped"):
        mvarray.kmeans([[0, 1], [np.nan, 2], [3, np.nan]], 2, missing="drop")


def test_a_complete_problem_beside_gaps_starts_as_it_would_alone():
    options = {"missing": "pairwise", "n_init": 2, "random_state": 0}
    both = mvarray.kmeans(np.stack([GAPPED, FULL]), 7, **options)
    assert_array_equal(both.labels[1], mvarray.kmeans(FULL, 7, **options).labels)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_lazy_labels_of_rows_with_gaps_are_pickled(estimator):
    model = estimator(3, missing="pairwise", random_state=0).fit(SOURCES["dask"](GAPPED))
    labels = pickle.loads(pickle.dumps(model)).labels_
    assert_array_equal(labels, labels_of(GAPPED, model.cluster_centers_))


def test_rows_with_few_values_do_not_stand_for_a_cluster():
    fit = mvarray.kmeans([[1.0, 1], [-1, -1]], 1, missing="pairwise")
    rows = [[np.nan, np.nan], [1.2, np.nan], [1, 1]]
    assert mvarray.representatives(rows, fit, 3).tolist() == [[2, 1, -1]]
    assert mvarray.representatives([[0, np.nan], [0, 0]], fit).tolist() == [[1]]

    # The squares are 0, 6, 0 and 13.5 over 18 values, so a gap costs 13 / 6.
    fit = mvarray.kmeans(np.zeros((2, 6)), 1, missing="pairwise")
    rows = np.array([[0] + [np.nan] * 5, [1] * 6, [0] * 5 + [np.nan], [1.5] * 6])
    for source in (rows, lambda: iter(rows[:, None])):
        assert mvarray.representatives(source, fit, 4).tolist() == [[2, 1, 0, 3]]


def test_gradients_flow_through_transform():
    model = mvarray.KMeans(2, missing="pairwise", standardize=True, random_state=0)
    X = torch.from_numpy(GAPPED[4:12]).requires_grad_()
    assert torch.autograd.gradcheck(model.fit(X).transform, X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "raise"}, 'missing="drop".*missing="pairwise"'),
        ({"missing": "ml"}, "missing must be one of"),
        ({"algorithm": "macqueen"}, "cannot go with algorithm='macqueen'"),
        ({"metric": "cosine"}, "cannot go with metric='cosine'"),
        ({"size_min": 5}, "cannot go with size_min"),
        ({"sample_weight": np.isnan(GAPPED[:, 2])}, "Column 2 of X is never observed"),
        ({"init_labels": np.full(120, -1)}, "init_labels must lie from 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mvarray.kmeans(GAPPED, 3, **{"missing": "pairwise", **options})


def test_a_checkpoint_knows_the_options(tmp_path):
    options = {"missing": "pairwise", "random_state": 0, "checkpoint": tmp_path / "fit"}
    fit = mvarray.kmeans(GAPPED, 3, **options)
    assert mvarray.kmeans(GAPPED, 3, **options) == fit
    with pytest.raises(ValueError, match="standardize is None there"):
        mvarray.kmeans(GAPPED, 3, standardize=True, **options)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("init", ["given", "callable"])
def test_standardizing_is_scikit_learns_pipeline(convert, init):
    X = np.c_[FULL * UNITS, np.full(120, 7.0)]
    scaler = StandardScaler().fit(X, sample_weight=WEIGHTS)
    Z = scaler.transform(X)
    theirs = sklearn.cluster.KMeans(3, init=Z[:3], tol=0).fit(Z, sample_weight=WEIGHTS)
    start = X[:3] if init == "given" else lambda rows, k, random_state: rows[:k]
    ours = mvarray.KMeans(3, init=start, n_init=1, tol=0, standardize=True)
    ours.fit(convert(X), sample_weight=WEIGHTS)
    assert_allclose(ours.scale_, scaler.scale_)
    assert_allclose(ours.cluster_centers_, scaler.inverse_transform(theirs.cluster_centers_))
    assert ours.inertia_ == pytest.approx(theirs.inertia_)
    for rows in (X, sparse.csr_array(X)):
        assert_allclose(ours.transform(rows), theirs.transform(Z))


def test_standardized_labels_and_inertia_are_those_of_the_rounded_centres(backend):
    X = (FULL * 0.01 + 1e5).astype(np.float32)
    fit = mvarray.kmeans(backend.array(X), 5, standardize=True, random_state=0)
    scale = X.astype(float).std(axis=0)
    squares = costs(X / scale, backend.host(fit.centers) / scale)
    assert_allclose(backend.host(fit.inertia), squares.min(axis=1).sum(), rtol=1e-4)
    assert_array_equal(backend.host(fit.predict(backend.array(X))), backend.host(fit.labels))


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_a_default_fit_knows_its_summary(backend, weights):
    X = (np.stack([FULL * UNITS, FULL + 1e4])).astype(np.float32)
    options = {} if weights is None else {"sample_weight": backend.array(weights)}
    fit = mvarray.kmeans(backend.array(X), 3, random_state=0, **options)
    summary, rows = fit.summary(), np.repeat(X, 1 if weights is None else weights, axis=1)
    sizes = [np.bincount(labels, weights) for labels in backend.host(fit.labels)]
    assert_allclose(backend.host(summary.shares), np.divide(sizes, 120), rtol=1e-6)
    assert_allclose(backend.host(summary.overall_means), rows.mean(1, dtype=float), rtol=1e-5)
    assert_allclose(backend.host(summary.overall_deviations), rows.std(1, dtype=float), rtol=1e-5)
    assert summary.deviations is None


def test_a_summary_survives_copies_and_files(tmp_path):
    frame = pd.DataFrame(GAPPED * UNITS, columns=list("abcd"))
    options = {"missing": "pairwise", "standardize": True, "random_state": 0}
    fit, model = mvarray.kmeans(frame, 3, **options), mvarray.KMeans(3, **options).fit(frame)
    mvarray.save(model, tmp_path / "model")
    loaded = mvarray.load(tmp_path / "model")
    for copy in (dataclasses.replace(fit), pickle.loads(pickle.dumps(fit)), model, loaded):
        assert copy.summary() == fit.summary()
        assert_array_equal(copy.predict(frame), fit.labels)
    expected = frame.groupby(fit.labels).mean().loc[0:]
    assert_allclose(loaded.summary(frame).to_frame()[list("abcd")], expected)


def test_a_summary_gives_no_more_than_is_known():
    folder = Path(__file__).parents[2] / "data" / "pickles-030b8ed"
    released = joblib.load(folder / "KMeans.joblib")
    summary = released.summary()
    assert_array_equal(summary.sizes, np.bincount(released.labels_))
    assert summary.overall_means is None
    assert "Share" in str(summary)
    assert_array_equal(released.summary(iris()[0]).sizes, summary.sizes)
    sampled = mvarray.kmeans(FULL, 3, train_size=50, compute_labels=False, random_state=0).summary()
    assert sampled.sizes is None
    assert_allclose(sampled.standardized_means.std(axis=0), 1)
    assert "Share" not in str(sampled)
