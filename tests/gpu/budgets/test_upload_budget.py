"""What ``device=`` sends to a GPU, and what it leaves there."""

import gc
import importlib
import types
import weakref
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import mvarray
from mvarray.cluster._kmeans import geometry
from mvarray.data._rows import device
from mvarray.data._sources import as_rows
from mvarray_backends import memory, scope
from mvarray_backends.arrays import to_host
from mvarray_backends.portable import clusters
from tests.support.fits import assert_same
from tests.support.nogpu import cupy_stand_in, simulated_cuda

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X = np.random.default_rng(0).normal(size=(6000, 32)).astype(np.float32)
FITS = {
    "k-means": lambda X, **more: (
        mvarray.kmeans(X, 4, max_iter=10, tol=0, random_state=0, **more).labels
    ),
    "mini-batches": lambda X, **more: (
        mvarray.MiniBatchKMeans(4, max_iter=1, random_state=0, **more).fit(X).labels_
    ),
    "EM": lambda X, **more: (
        mvarray.gaussian_mixture(X, 2, init="k-means++", max_iter=2, random_state=0, **more).means
    ),
    "PCA": lambda X, **more: (
        mvarray.pca(X, 2, svd_solver="randomized", random_state=0, **more).explained_variance
    ),
}


@pytest.fixture
def three_blocks():
    with simulated_cuda.simulated_cuda(free_bytes=2**23):
        yield


@pytest.fixture
def sent():
    """Weak references to the blocks that have reached the device."""
    references, stage = [], device._stage

    def noting(*args):
        ready = stage(*args)

        def noted():
            references.append(weakref.ref((block := ready()).values))
            return block

        return noted

    with mock.patch.object(device, "_stage", noting):
        yield references


def on_host(fit, *args, **options):
    with mvarray.config(kernels="portable"):  # which waits for no compilation
        return fit(*args, **options)


def alive(references):
    return sum(reference() is not None for reference in references)


def lloyd_steps(data, count, **options):
    return mvarray.kmeans(data, 4, init=X[:4], max_iter=count, tol=0, **options)


@pytest.mark.usefixtures("three_blocks")
@pytest.mark.parametrize("fit", FITS)
def test_data_that_fit_are_sent_once(fit):
    with simulated_cuda.counted() as counts:
        found = FITS[fit](X, device="cuda:1")
    assert X.nbytes <= counts.uploaded_bytes <= 1.2 * X.nbytes
    assert counts.blocking_uploads == 0
    assert_same([found], [on_host(FITS[fit], X)])


@pytest.mark.usefixtures("cuda")
@pytest.mark.parametrize("kind", ["array", "map", "files", "stream"])
def test_every_source_is_sent_once(kind, tmp_path):
    paths = [tmp_path / f"{name}.npy" for name in "abc"]
    for path, part in zip(paths, [X, X[:3500], X[3500:]], strict=True):
        np.save(path, part)
    sources = {"array": X, "map": np.load(paths[0], mmap_mode="r"), "files": paths[1:]}
    source = sources.get(kind, lambda: np.split(X, 2))
    with simulated_cuda.counted() as counts:  # seeding takes all rows, before any pass
        mvarray.kmeans(source, 4, max_iter=2, tol=0, random_state=0, device="cuda:1")
    assert counts.uploaded_bytes <= 1.01 * X.nbytes


@pytest.mark.usefixtures("cuda")
def test_a_sample_for_seeding_is_taken_from_the_kept_blocks():
    data = np.random.default_rng(0).normal(size=(100_000, 8)).astype(np.float32)
    with simulated_cuda.counted() as counts:
        found = mvarray.kmeans(data, 3, max_iter=1, random_state=0, device="cuda:1")
    assert counts.uploaded_bytes <= 1.2 * data.nbytes
    assert_same(
        [found.centers], [on_host(mvarray.kmeans, data, 3, max_iter=1, random_state=0).centers]
    )


def test_what_does_not_fit_is_sent_in_each_pass():
    data = np.tile(X, (3, 1))

    @scope.public_call
    def second_pass(rows):
        rows.reduce(lambda block: 0)
        with simulated_cuda.counted() as counts:
            return rows.collect(lambda block: block.values), counts

    with simulated_cuda.simulated_cuda(free_bytes=2**21):
        found, counts = second_pass(as_rows(data, device="cuda:1"))
    assert 0.4 < counts.uploaded_bytes / data.nbytes < 0.6
    assert_array_equal(found, data)


@pytest.mark.usefixtures("three_blocks")
def test_a_stream_that_changes_is_still_refused():
    rng = np.random.default_rng(0)
    passes = iter([X, X, X])
    with pytest.raises(ValueError, match="gave other rows"):
        lloyd_steps(lambda: [next(passes, rng.permutation(X))], 5, device="cuda:1")


@pytest.mark.usefixtures("three_blocks")
def test_nothing_stays_after_the_call_and_one_pass_keeps_nothing(sent):
    rows, model = as_rows(X, device="cuda:1"), mvarray.KMeans(4, init=X[:4], max_iter=1, tol=0)
    gc.disable()
    try:
        model.fit(rows)
        assert (len(sent), alive(sent)) == (3, 0)
        held = []

        def first_column(block):
            held.append(alive(sent))
            return block.values[:, :, 0] + 0

        scope.public_call(lambda rows: rows.collect(first_column))(rows)
        assert held == [1, 1, 1]
    finally:
        gc.enable()


@pytest.mark.usefixtures("three_blocks")
@pytest.mark.parametrize(
    ("module", "name"),
    [(clusters, "nearest_center"), (geometry, "move_centers"), (device, "_stage")],
    ids=["in a primitive", "between primitives", "in an upload"],
)
def test_blocks_are_given_up_when_memory_runs_out(sent, module, name):
    work, refusals = getattr(module, name), []

    def in_little_memory(*args, **kwargs):
        if alive(sent) > (1 if name == "_stage" else 2) and len(refusals) < 2:
            refusals.append(name)
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return work(*args, **kwargs)

    with mock.patch.object(module, name, in_little_memory):
        found = lloyd_steps(X, 2, device="cuda:1")
    assert refusals
    assert len(sent) > 3
    assert_array_equal(found.labels, on_host(lloyd_steps, X, 2).labels)


@pytest.mark.usefixtures("three_blocks")
def test_an_iterator_keeps_no_block(sent):
    count = scope.public_call(lambda rows: rows.reduce(lambda block: alive(sent), max))
    assert count(as_rows(iter([X]), device="cuda:1")) == 1
    assert len(sent) == 3


@pytest.mark.usefixtures("three_blocks")
def test_blocks_that_are_given_up_during_a_pass_take_one_more_reading():
    source = as_rows(lambda: [X])
    source.may_change = False  # as for an HDF5 array

    @scope.public_call
    def second_pass(rows, device):
        rows = as_rows(rows, device=device)
        rows.reduce(lambda block: 0)

        def values(block):
            memory.stock_of(rows, rows.like).shrink_to(0)
            return block.values

        with mock.patch.object(source, "blocks", wraps=source.blocks) as passes:
            return rows.collect(values), passes.call_count

    found, n_passes = second_pass(source, device="cuda:1")
    assert_array_equal(found, X)
    assert n_passes == 1


@pytest.mark.usefixtures("three_blocks")
def test_rows_of_a_batch_are_taken_from_the_kept_blocks():
    batch, rng = X.reshape(2, 3000, 32), np.random.default_rng(0)
    weights, indices = rng.random((2, 3000), np.float32), rng.integers(3000, size=(2, 50))

    @scope.public_call
    def take(rows):
        rows.reduce(lambda block: 0)
        with simulated_cuda.counted() as counts:
            return rows.take(indices), counts

    block, counts = take(as_rows(batch, weights, device="cuda:1"))
    assert counts.uploaded_bytes == 2 * indices.nbytes
    assert_array_equal(to_host(block.values), np.take_along_axis(batch, indices[..., None], 1))
    assert_array_equal(to_host(block.weights), np.take_along_axis(weights, indices, 1))


@pytest.mark.usefixtures("cuda")
def test_pytorch_has_one_copy_stream_for_each_device():
    with mock.patch.object(torch.cuda, "Stream", wraps=torch.cuda.Stream) as made:
        for target in ["cuda:1", "cuda:0", "cuda:1"]:
            lloyd_steps(X[:99], 2, device=target)
    assert [call.args[0].index for call in made.call_args_list] == [1, 0]


@contextmanager
def cupy_with_streams():
    """The stand-in, and the device of each stream that is made."""
    devices, stream = [], mock.MagicMock()
    stream.__exit__.return_value = False

    def new_stream(*, non_blocking):
        devices.append(cupy_stand_in.state.device)
        return stream

    with cupy_stand_in.installed():
        cupy, adapter = map(importlib.import_module, ["cupy", "mvarray_backends.cupy.adapter"])
        streams = {"Stream": new_stream, "get_current_stream": lambda: stream}
        adapter._copy_stream_of.cache_clear()
        with (
            mock.patch.multiple(cupy.cuda, create=True, **streams),
            mock.patch.object(adapter, "cupyx", types.SimpleNamespace(empty_pinned=np.empty)),
            mock.patch.object(
                cupy.ndarray, "set", lambda x, host, _: np.copyto(x._host, host), create=True
            ),
        ):
            yield cupy, devices
        adapter._copy_stream_of.cache_clear()


def test_cupy_keeps_its_blocks_and_its_copy_stream(sent):
    expected = on_host(lloyd_steps, X, 2).labels
    with cupy_with_streams() as (cupy, devices), mvarray.config(working_memory=1):
        target = type("Device", (cupy.cuda.Device,), {"__module__": "cupy"})(1)
        for _ in range(2):
            assert_array_equal(lloyd_steps(X, 2, device=target).labels, expected)
    assert (devices, len(sent), alive(sent)) == ([1], 2 * 3, 0)
