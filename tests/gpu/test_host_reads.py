"""Trips to the host on the path that a CUDA tensor takes, with Triton and without.

``python -m tests.gpu.test_host_reads`` records the counts of every algorithm anew.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import mvarray
from mvarray._doctor.cases import CASES, make_sample
from mvarray_backends import settings
from mvarray_backends.arrays import to_host
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.nearest import nearest_center
from tests.support.backends import Backend, triton_backend
from tests.support.counting import counting
from tests.support.datasets import blobs

RECORD = Path(__file__).with_name("host_reads.json")
WITHOUT_TRITON = Backend("torch-gpu-path", "torch", "cpu", {"as_accelerator": True})
both_paths = pytest.mark.parametrize(
    "backend", [WITHOUT_TRITON, triton_backend()], indirect=True, ids=lambda backend: backend.name
)


def count(call):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*converge")
        with counting() as counts:
            call()
    return counts


def per_iteration(fit):
    """The reads and operations of the second iteration of ``fit(max_iter)``."""
    count(lambda: fit(1))  # the kernels' first-use checks read their results
    one, two = count(lambda: fit(1)), count(lambda: fit(2))
    assert two.operations > one.operations
    return two.reads - one.reads, two.operations - one.operations


@pytest.mark.parametrize(
    "read",
    [
        lambda x: float(x[0]),
        lambda x: bool(x.any()),
        lambda x: x[x > 0],
        torch.nonzero,
        torch.Tensor.tolist,
        to_host,
        lambda x: torch.linalg.eigh(x.diag()),
        lambda x: torch.linalg.cholesky(x.diag()),
    ],
)
def test_the_counter_sees_each_kind_of_read(read):
    assert count(lambda: read(torch.ones(3) + 1)).reads == 1


@both_paths
@pytest.mark.parametrize(("n", "k"), [(60, 3), (400, 9)])
def test_a_lloyd_iteration_reads_at_most_twice(backend, n, k):
    X = backend.array(np.random.default_rng(0).normal(size=(n, 4)), np.float32)
    with mvarray.config(working_memory=0.01):  # many tiles
        reads, _ = per_iteration(lambda i: mvarray.kmeans(X, k, init=X[:k], max_iter=i, tol=0))
    assert reads == (2 if backend is WITHOUT_TRITON else 1)


def test_with_triton_a_lloyd_iteration_has_a_fixed_count_of_operations(gpu):
    def operations(n, k):
        X = gpu.array(np.random.default_rng(0).normal(size=(n, 4)), np.float32)
        with mvarray.config(working_memory=0.02):
            return per_iteration(lambda i: mvarray.kmeans(X, k, init=X[:k], max_iter=i, tol=0))[1]

    assert operations(60, 3) == operations(200, 6) < 100


@both_paths
@pytest.mark.parametrize("model", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize(("n", "k"), [(30, 2), (120, 5)])
def test_an_em_iteration_reads_at_most_twice(backend, n, k, model):
    X, labels = map(backend.array, blobs(n, 3, k, spread=1))
    options = {"covariance_type": model, "init_labels": labels, "tol": 0}
    with mvarray.config(working_memory=0.02):
        reads, _ = per_iteration(lambda i: mvarray.gaussian_mixture(X, k, max_iter=i, **options))
    assert reads <= 2


@pytest.mark.parametrize(
    "model", ["EII", "VII", "EEI", "VEI", "EVI", "EEV", "VEV", "EVV", "VEE", "EVE", "VVE"]
)
def test_constrained_models_read_at_most_twice_an_iteration(model):
    X, labels = map(WITHOUT_TRITON.array, blobs(200, 3, 3, spread=1))
    options = {"covariance_type": model, "init_labels": labels, "tol": 0}
    with WITHOUT_TRITON.active():
        reads, _ = per_iteration(lambda i: mvarray.gaussian_mixture(X, 3, max_iter=i, **options))
    assert reads <= 2


def test_seeding_reads_far_fewer_times_than_there_are_centres():
    X, k = WITHOUT_TRITON.array(blobs(4000, 8, 50)[0], np.float32), 512
    with WITHOUT_TRITON.active():
        assert count(lambda: mvarray.kmeans(X, k, max_iter=1, random_state=0)).reads < k / 8


@pytest.mark.parametrize("method", ["single", "complete", "average", "ward"])
def test_linkage_reads_far_fewer_times_than_there_are_rows(method):
    X = WITHOUT_TRITON.array(blobs(1000, 8, 10)[0])
    with WITHOUT_TRITON.active():
        assert count(lambda: mvarray.linkage(X, method)).reads < 1000 / 8


def test_the_fused_kernels_read_nothing_and_hold_no_matrix_of_rows_by_centres(gpu):
    X = gpu.array(blobs(300, 40, 3)[0][None], np.float32)
    for call in (lambda: squared_distances(X, X[:, :9]), lambda: nearest_center(X, X[:, :100])):
        call()
        counts = count(call)
        assert counts.reads == 0
    assert counts.largest < 300 * 100 / 4


def measure(name):
    sample = make_sample(WITHOUT_TRITON.array, "float64")
    with settings.using(as_accelerator=True):
        counts = count(lambda: CASES[name](sample))
    return {"reads": counts.reads, "operations": counts.operations}


@pytest.mark.parametrize("name", CASES)
def test_no_algorithm_exceeds_its_record(name):
    found, recorded = measure(name), json.loads(RECORD.read_text())[name]
    # Rounding can add an iteration, and versions of PyTorch split operations differently.
    assert found["reads"] <= 1.1 * recorded["reads"] + 1
    assert found["operations"] <= 1.3 * recorded["operations"] + 10


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(measure(name))}" for name in CASES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
