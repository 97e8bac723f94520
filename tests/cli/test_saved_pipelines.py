import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.pipeline import Pipeline, make_pipeline

import mvarray
from tests.support.datasets import iris

IRIS = pd.DataFrame(iris()[0], columns=["sl", "sw", "pl", "pw"])


def saved(*steps, X=IRIS):
    mvarray.save(model := make_pipeline(*steps).fit(X), "model")
    return model


def kmeans(k=3):
    return mvarray.KMeans(k, random_state=0)


def test_pca_then_kmeans(cli):
    reduce = make_pipeline(mvarray.PCA(3), None, mvarray.PCA(2)).set_output(transform="pandas")
    model = saved("passthrough", reduce, kmeans())
    IRIS.iloc[:, ::-1].assign(year=1).to_csv("new.csv", index=False)
    run = cli("predict model new.csv --out out.csv --representatives near.csv --plot out.svg")
    assert (run.code, run.err) == (0, "")
    assert "Pipeline: PCA, PCA, KMeans\nKMeans with 3 clusters" in run.out
    distances = cdist(reduce.transform(IRIS), model[-1].cluster_centers_)
    out, labels = pd.read_csv("out.csv"), distances.argmin(axis=1)
    assert list(out) == ["year", "cluster", "distance"]
    assert_array_equal(out["cluster"], labels)
    assert_allclose(out["distance"], distances.min(axis=1))
    assert_array_equal(pd.read_csv("near.csv")["row"], distances.argmin(axis=0))
    assert "pca1" in Path("out.svg").read_text()
    (line,) = (line for line in run.out.splitlines() if line.startswith("pw "))
    assert_allclose(np.float64(line.split()[1:4]), IRIS["pw"].groupby(labels).mean(), atol=0.01)


LAST_STEPS = {
    "GaussianMixture": {"n_components": 3, "random_state": 0},
    "AgglomerativeClustering": {"n_clusters": 3},
    "FactorAnalysis": {"n_components": 1, "method": "principal"},
    "PCA": {"n_components": 2},
    "IncrementalPCA": {"n_components": 2},
    "BisectingKMeans": {"n_clusters": 3, "random_state": 0},
    "BayesianGaussianMixture": {"n_components": 2, "random_state": 0},
}


@pytest.mark.parametrize("name", LAST_STEPS)
def test_other_last_steps_here_and_on_a_device(cli, name, monkeypatch):
    import torch

    def as_tensor(device, home):
        asked.append(device)
        return torch.empty(0, dtype=torch.float64)

    model, asked = saved(kmeans(4), getattr(mvarray, name)(**LAST_STEPS[name])), []
    expected = model.predict(IRIS) if hasattr(model, "predict") else model.transform(IRIS)
    IRIS.to_csv("new.csv", index=False)
    monkeypatch.setattr("mvarray.cli._job.empty_on", as_tensor)
    monkeypatch.setattr("mvarray.data._rows.device.empty_on", as_tensor)
    for flags in ("", "--device other"):
        cli.json(f"predict model new.csv --out out.npy {flags}")
        assert_allclose(np.load("out.npy").squeeze(), expected.squeeze(), atol=1e-6)
    assert set(asked) == {"other"}


@pytest.mark.parametrize(("missing", "dropped"), [("drop", [3, 9]), ("ml", [9])])
def test_the_first_step_decides_about_gaps(cli, missing, dropped):
    model, gappy = saved(mvarray.PCA(3), mvarray.PCA(2), kmeans()), IRIS.copy()
    gappy.iloc[3, 1] = gappy.iloc[9] = np.nan
    gappy.to_csv("new.csv", index_label="id")
    assert "--missing" in cli.error("predict model new.csv")
    summary = cli.json(f"predict model new.csv --missing {missing} --out out.csv")
    assert summary["n_dropped"] == len(dropped)
    out = pd.read_csv("out.csv")
    assert np.flatnonzero(out["distance"].isna()).tolist() == dropped
    expected = model.predict(model[0].impute(gappy))
    expected[dropped] = -1
    assert_array_equal(out["cluster"], expected)


def test_memory_does_not_hold_what_the_steps_give(cli):
    X = np.random.default_rng(0).normal(size=(20_000, 64))
    model = saved(mvarray.PCA(48), kmeans(), X=X[:200])
    np.save("new.npy", X)
    with mvarray.config(working_memory=1):
        cli.json("predict model new.npy")
        tracemalloc.start()
        cli.json("predict model new.npy --out out.npy")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_array_equal(np.load("out.npy"), model.predict(X))
    assert peak < X[:, :48].nbytes / 3


def test_pipelines_that_cannot_predict(cli):
    IRIS.to_csv("new.csv", index=False)
    tree, pca = mvarray.AgglomerativeClustering().fit(IRIS), mvarray.PCA().fit(IRIS)
    for steps, message in [
        (["passthrough"], "no estimator"),
        ([pca, kmeans()], "never fitted"),
        ([mvarray.PCA(0).fit(IRIS)], "no components"),
        ([tree, pca], "after its AgglomerativeClustering"),
    ]:
        mvarray.save(Pipeline([(str(i), step) for i, step in enumerate(steps)]), "model")
        assert message in cli.error("predict model new.csv")
