import tracemalloc

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import mvarray
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray_backends import settings
from tests.mixture.mixture_helpers import assert_close, assert_same_fit, steps, unconverged_allowed
from tests.mixture.r_mixtures import CODES
from tests.support.datasets import blobs, iris
from tests.support.programs import run_python


class HostReads(TorchDispatchMode):
    """Counts what would wait for a GPU, the status checks of its solvers included."""

    WAITS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "_linalg_eigh")
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.__name__.partition(".")[0] in self.WAITS
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("model", [*CODES, "directions"])
def test_an_iteration_makes_at_most_two_host_reads(model, monkeypatch):
    X, classes = map(torch.from_numpy, iris())
    reads, to_numpy = HostReads(), torch.Tensor.numpy

    def counted(tensor, **options):
        reads.count += 1
        return to_numpy(tensor, **options)

    def count(max_iter):
        reads.count, options = 0, {"init_labels": classes, "max_iter": max_iter, "tol": 0}
        with settings.using(as_accelerator=True, working_memory=0.05), unconverged_allowed(), reads:
            if model == "directions":
                mvarray.fit_mixture(X, 3, family=mvarray.VonMisesFisher(), **options)
            else:
                mvarray.gaussian_mixture(X, 3, covariance_type=model, **options)
        return reads.count

    monkeypatch.setattr(torch.Tensor, "numpy", counted)
    assert 2 <= count(3) - count(1) <= 4


@pytest.mark.parametrize("kernels", ["tuned", "portable"])
@pytest.mark.parametrize("covariance_type", ["diag", "full"])
def test_no_array_of_rows_by_components_is_made(kernels, covariance_type):
    X, labels = blobs(20_000, 2, 128, spread=100)
    options = {"covariance_type": covariance_type, "init_labels": labels, "max_iter": 1}
    with mvarray.config(kernels=kernels, working_memory=4), unconverged_allowed():
        mvarray.gaussian_mixture(X, 128, **options | {"max_iter": 0})  # loads the kernels
        tracemalloc.start()
        mvarray.gaussian_mixture(X, 128, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 4 * 2**20 + 3 * labels.nbytes


@pytest.mark.parametrize("model", ["full", "tied", "VVI"])
def test_matrices_that_cannot_fit_are_refused(model):
    X = np.zeros((4, 10**6), np.float32)
    with pytest.raises(MemoryError, match=r"1,000,000×1,000,000 needs .* 'diag'"):
        mvarray.gaussian_mixture(X, 2, covariance_type=model)
    with pytest.raises(MemoryError, match="'diag'"):
        mvarray.select_mixture(X, 2, covariance_types=["diag", model])


def test_a_sample_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="Draw fewer"):
        mvarray.gaussian_mixture(iris()[0], 1).sample(10**13)


def test_the_bits_do_not_depend_on_the_threads():
    X = blobs(30_000, 8, 5, spread=1)[0].astype(np.float32)
    found = set()
    for n_threads in (1, 2, 5):
        with mvarray.config(n_threads=n_threads), unconverged_allowed():
            result = mvarray.gaussian_mixture(X, 5, max_iter=3, random_state=0)
        found.add(result.covariances.tobytes() + result.history.tobytes())
    assert len(found) == 1


class SeveralBlocks(ArrayRows):
    def blocks(self):
        values, weights = self._block.values, self._block.weights
        for start, stop in ((0, 7), (7, 110), (110, 150)):
            yield Block(values[:, start:stop, :], weights[:, start:stop], start)


def test_any_source_of_blocks_gives_the_same_fit(backend):
    X, classes = iris()
    weights = np.arange(150.0) // 7
    block = Block(backend.array(X[None]), backend.array(weights[None]))
    rows, labels = SeveralBlocks(block, (), np.array([X.max()])), backend.array(classes)
    options = {"init_labels": labels, "max_iter": 3, "tol": 0}
    with unconverged_allowed():
        pieced = mvarray.gaussian_mixture(rows, 3, **options)
        directions = [
            mvarray.fit_mixture(
                data, 3, family=mvarray.VonMisesFisher(), sample_weight=w, **options
            )
            for data, w in ((rows, None), (backend.array(X), backend.array(weights)))
        ]
    whole = steps(backend, X, 3, 3, init_labels=classes, sample_weight=weights)
    assert_same_fit(backend, pieced, whole)
    assert_close(backend, directions[0].weights, directions[1].weights, float32=1e-2)


def test_a_first_small_fit_loads_no_heavy_library(tmp_path):
    program = (
        "import sys, numpy, mvarray\n"
        "X = numpy.random.default_rng(0).normal(size=(200, 2))\n"
        "mvarray.gaussian_mixture(X, 2, random_state=0)\n"
        "print({'numba', 'torch', 'sklearn', 'scipy'} & set(sys.modules))"
    )
    assert run_python(program, NUMBA_CACHE_DIR=str(tmp_path)) == "set()"
