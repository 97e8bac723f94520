"""Dask arrays on a real cluster of two worker processes on loopback."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import mvarray
from mvarray.data._rows import dask_tasks
from mvarray.data._rows.dask import DaskRows
from tests.support.datasets import blobs
from tests.support.fits import (
    ESTIMATOR_CASES,
    ESTIMATORS,
    FITS,
    WEIGHTS,
    X,
    assert_same,
    row_methods,
)
from tests.support.programs import ENVIRONMENT

UNEVEN = ((0, 1, 249, 0, 390, 60, 0), (4, 2))


@pytest.fixture(scope="module")
def cluster():
    # A free port: with None it takes 8787, where two test workers would collide.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    environment = {"PYTHONPATH": ENVIRONMENT["PYTHONPATH"]}
    with (
        # Dask moves a chunk now and then to even out the load, both by stealing and when it first
        # places a task. With transfers priced this high, any that remain are mvarray's doing.
        dask.config.set(
            {"distributed.scheduler.work-stealing": False, "distributed.scheduler.bandwidth": 1000}
        ),
        LocalCluster(n_workers=2, threads_per_worker=1, env=environment, **options) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


@pytest.mark.parametrize("fit", FITS)
def test_matches_the_fit_in_memory(client, fit):
    results = FITS[fit](da.from_array(X, UNEVEN), sample_weight=da.from_array(WEIGHTS, 300))
    assert_same(results, FITS[fit](X, sample_weight=WEIGHTS))


@pytest.mark.parametrize("name", ESTIMATOR_CASES)
def test_results_for_each_row_are_dask_arrays(name, tmp_path):
    chunked = da.from_array(X, 64)  # enough chunks for a tree of two levels
    model, expected = ESTIMATORS[name]().fit(chunked), ESTIMATORS[name]().fit(X)
    assert isinstance(getattr(model, "labels_", chunked), da.Array)
    assert model.score(chunked) == pytest.approx(expected.score(X), rel=1e-4)
    for method in row_methods(model):
        lazy = getattr(model, method)(chunked)
        written = getattr(model, method)(chunked, out=tmp_path / "out.npy")
        assert isinstance(lazy, da.Array)
        assert_same([lazy, written], [getattr(expected, method)(X)] * 2)
    mvarray.save(model, tmp_path / "model")
    assert_same([getattr(mvarray.load(tmp_path / "model"), method)(X)], [lazy])


@pytest.mark.filterwarnings("ignore:k-means did not converge")
def test_the_data_stay_on_the_workers(client):
    def bytes_received():
        return sum(
            client.run(
                lambda dask_worker: sum(
                    entry["total"] for entry in dask_worker.transfer_incoming_log
                )
            ).values()
        )

    rows = da.random.default_rng(0).normal(size=(40_000, 50), chunks=(10_000, 50))
    before = bytes_received()
    result = mvarray.kmeans(rows, 4, init=np.eye(4, 50), max_iter=5, tol=0)
    assert result.n_iter == 5
    assert bytes_received() - before < rows.nbytes / 20
    assert not any(client.run(lambda: any(dask_tasks._caches.values())).values())


@pytest.mark.parametrize(
    "name", ["kmeans", pytest.param("gaussian_mixture", marks=pytest.mark.exhaustive)]
)
def test_survives_a_worker_killed_mid_fit(client, name, monkeypatch):
    fit = getattr(mvarray, name)
    rows, truth = blobs(900, 3, 4, spread=1)
    options = {"init_labels": np.arange(900) % 4 * (truth > 0), "tol": 1e-4, "max_iter": 500}
    workers, reduce, passes = client.run(os.getpid), DaskRows.reduce, []

    def reduce_and_kill(self, *functions):
        passes.append(self)
        if len(passes) == 10:
            holder = max(workers, key=lambda worker: len(client.has_what()[worker]))
            os.kill(workers[holder], signal.SIGKILL)
        return reduce(self, *functions)

    monkeypatch.setattr(DaskRows, "reduce", reduce_and_kill)
    found, expected = fit(da.from_array(rows, (250, 3)), 4, **options), fit(rows, 4, **options)
    assert len(passes) > 12
    assert_same([found.labels, found.history], [expected.labels, expected.history])


def test_a_retried_task_does_not_trust_its_cache():
    def count_visits(block):
        block.cache.inverse_norms = (block.cache.inverse_norms or 0) + 1  # stands in for a count
        return block.cache.inverse_norms

    def visit(number):
        return dask_tasks.run(
            dask_tasks.Job(count_visits, None, 700, ("fit", number)), 0, X.shape, X
        )

    assert [visit(number) for number in (1, 2, 2, 3, 5)] == [1, 2, 1, 2, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: mvarray.kmeans(rows[rows[:, 0] > 100], 2), "compute_chunk_sizes"),
        (lambda rows: mvarray.kmeans(rows, 2, algorithm="hartigan"), "cannot take a Dask array"),
        (lambda rows: mvarray.mean(rows.map_blocks(lambda b: b[:5])), "Dask array declares"),
        (lambda rows: mvarray.kmeans(rows[None], 2), "rows × columns"),
        (lambda rows: mvarray.mean(rows, sample_weight=[1, 2]), r"shape \(700,\)"),
        (lambda rows: mvarray.mean(rows, sample_weight=np.zeros(700)), "are zero"),
        (lambda rows: mvarray.mean(da.concatenate([rows, rows * np.nan])), "NaN.*row 700"),
        (lambda rows: mvarray.eigh(rows[:6]), r"Pass A.compute\(\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(da.from_array(X, (700, 6)))
