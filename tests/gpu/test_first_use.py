"""What keeps a GPU run safe: kernel checks, retries, devices and full precision."""

import contextlib
import pickle
import threading
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.utils._python_dispatch import TorchDispatchMode

import mvarray
from mvarray._doctor.cases import CASES, make_sample
from mvarray_backends import scope, settings
from mvarray_backends.gpu import first_use, toolchain
from mvarray_backends.gpu.launch import launch
from mvarray_backends.memory import is_out_of_memory
from mvarray_backends.portable import clusters
from mvarray_backends.portable.distances import coordinate_distances
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.search_state import SearchState
from mvarray_backends.torch import driver, routes
from tests.support.backends import Backend
from tests.support.datasets import blobs

TORCH = Backend("torch", "torch", "cpu")


@pytest.fixture
def launches(gpu, monkeypatch):
    """The distance kernel's launches, none of them checked yet. ``after`` runs after each."""
    from mvarray_backends.gpu import distances

    monkeypatch.setattr(first_use, "_passed", set())
    monkeypatch.setattr(first_use, "_failed", set())
    seen, launch = SimpleNamespace(count=0, after=lambda out: None), distances.launch

    def watched(kernel, n_programs, *args, **constants):
        seen.count += 1
        launch(kernel, n_programs, *args, **constants)
        seen.after(args[2])

    monkeypatch.setattr(distances, "launch", watched)
    return seen


def manhattan(gpu):
    X = gpu.array([[[0.0, 1], [2, 5]]])
    assert coordinate_distances(X, X, "manhattan").tolist() == [[[0, 6], [6, 0]]]


def test_a_kernel_is_checked_once_on_each_device(gpu, launches):
    for _ in range(3):
        manhattan(gpu)
    assert launches.count == 1 + 3
    assert [key[1] for key in first_use._passed] == [f"torch on {gpu.device}"]


def refuse(out):
    raise RuntimeError("ptxas failed")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (refuse, "ptxas failed"),
        (lambda out: out[-1, -1, -1].add_(1e-3), "disagrees"),
        (lambda out: out.fill_(torch.nan), "disagrees"),
    ],
)
def test_a_bad_kernel_warns_once_and_gives_way(gpu, launches, served, fault, words):
    launches.after = fault
    with pytest.warns(RuntimeWarning, match=f"coordinate_distances failed.*{words}"):
        manhattan(gpu)
    manhattan(gpu)
    assert launches.count == 1
    assert served == {("coordinate_distances", "portable")}


def test_a_kernel_that_fails_later_gives_way_too(gpu, launches):
    manhattan(gpu)
    launches.after = refuse
    with pytest.warns(RuntimeWarning, match="ptxas failed"):
        manhattan(gpu)


def test_a_failure_leaves_other_types_and_variants_to_their_kernels(gpu, launches, served):
    launches.after = refuse
    with pytest.warns(RuntimeWarning, match="failed for float64"):
        manhattan(gpu)
    launches.after, X = lambda out: None, gpu.array([[[0.0, 1], [2, 5]]])
    for rows, kind, distance in [(X.float(), "manhattan", 6), (X, "chebyshev", 4)]:
        served.clear()
        assert coordinate_distances(rows, rows, kind)[0, 0, 1] == distance
        assert served == {("coordinate_distances", "triton")}


@pytest.mark.parametrize("words", ["Triton Error [CUDA]: out of memory", "ERROR_OUT_OF_MEMORY"])
def test_a_driver_that_is_short_of_memory_costs_the_kernel_one_call(gpu, launches, served, words):
    launches.after = mock.Mock(side_effect=[RuntimeError(words), None, None])
    for backend in ("portable", "triton"):
        served.clear()
        manhattan(gpu)
        assert served == {("coordinate_distances", backend)}


def copied(x, *_):
    return x + 0


def checked_copy(monkeypatch, launcher):
    monkeypatch.setattr(first_use, "_passed", set())
    monkeypatch.setattr(first_use, "_failed", set())
    return first_use.checked(
        copied, lambda *_: 0, lambda _, draw: ((draw.labels(np.array([1, 10**6])),), {})
    )(launcher)


@pytest.mark.parametrize("launcher", [lambda x: x + 1, torch.Tensor.zero_])
def test_a_check_sees_an_index_off_by_one_and_an_overwritten_input(monkeypatch, launcher):
    with pytest.warns(RuntimeWarning, match="disagrees"):
        assert checked_copy(monkeypatch, launcher)(torch.ones(1)) is NotImplemented


def test_a_gradient_inside_a_tuple_is_left_to_the_portable_version(monkeypatch):
    override, x = checked_copy(monkeypatch, copied), torch.ones(1)
    assert override(x, (None, x)) == 1
    assert override(x, (None, torch.ones(1, requires_grad=True))) is NotImplemented


def test_a_launch_skips_an_empty_grid_and_passes_plain_numbers(monkeypatch):
    monkeypatch.setattr(driver, "run", run := mock.Mock())
    for n_programs in (0, 2):
        launch("kernel", n_programs, torch.ones(1), np.int64(3), np.float32(0.5))
    ((_, n_programs, args, _),) = (call.args for call in run.call_args_list)
    assert (n_programs, repr(args[1:])) == (2, "[3, 0.5]")


def test_a_launch_makes_the_device_of_its_input_current(monkeypatch):
    current, seen = [], []

    @contextlib.contextmanager
    def device(chosen):
        current.append(chosen)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", device)
    kernel = {(5,): lambda *args, **options: seen.append((list(current), "stream" in options))}
    driver.run(kernel, 5, [SimpleNamespace(is_cuda=True, device="cuda:1")], {})
    # Given no stream, Triton takes the current one of the current device.
    assert (seen, current) == ([(["cuda:1"], False)], [])


@pytest.mark.parametrize(
    ("capability", "version", "first"),
    [
        ((7, 5), (3, 9), "torch"),
        ((8, 0), (3, 3), "triton"),
        ((8, 0), (3, 2), "torch"),
        ((12, 0), (3, 3), "torch"),
        ((12, 0), (3, 4), "triton"),
        ((13, 0), (3, 9), "torch"),
    ],
)
def test_cuda_tensors_reach_a_recent_triton_from_sm_80(monkeypatch, capability, version, first):
    monkeypatch.setattr(toolchain, "triton_version", lambda: version)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(routes, "_triton_serves", routes._triton_serves.__wrapped__)
    members = {"__module__": "torch", "is_cuda": True, "device": torch.device("cuda:1")}
    assert routes.overrides(type("Tensor", (), members)())[0].name == first


class SmallMemory(TorchDispatchMode):
    """Refuses any new tensor of more than ``most`` bytes, as a nearly full GPU would."""

    def __init__(self, most):
        super().__init__()
        self.most, self.refusals = most, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if torch.is_tensor(result) and not operation.is_view and result.nbytes > self.most:
            self.refusals += 1
            raise torch.OutOfMemoryError("CUDA out of memory")
        return result


@pytest.mark.parametrize(
    "call",
    [
        lambda X: mvarray.kmeans(X, 200, init=X[:200], tol=10).centers,
        lambda X: mvarray.KMeans(200, init=X[:200], tol=10).fit(X).labels_,
        lambda X: mvarray.nearest_neighbors(X, k=2, metric="manhattan").distances,
        lambda X: mvarray.silhouette_samples(X, X[:, 0] > 0),
    ],
)
def test_running_out_of_memory_shrinks_the_tiles(call):
    X = blobs(1000, 4, 5)[0]
    with settings.using(as_accelerator=True), SmallMemory(2**20) as memory:
        found = call(TORCH.array(X))
    assert 1 <= memory.refusals <= 8  # the smaller size holds for the rest of the call
    assert_allclose(found, call(X), rtol=1e-9, atol=1e-12)


def test_memory_that_no_tile_would_fit_is_reported():
    X = TORCH.array(blobs(1000, 4, 5)[0])
    with (
        settings.using(as_accelerator=True),
        SmallMemory(100),
        pytest.raises(torch.OutOfMemoryError),
    ):
        mvarray.kmeans(X, 3)


@pytest.mark.parametrize(("module", "expected"), [("cupy.cuda.thrust", True), ("numpy", False)])
def test_a_bare_memory_error_is_the_devices_only_if_cupy_raised_it(module, expected):
    with pytest.raises(MemoryError) as caught:
        exec("raise MemoryError", {"__name__": module})
    assert is_out_of_memory(caught.value) == expected


def test_a_retry_does_not_take_changed_labels_for_settled(monkeypatch):
    X, state, real = TORCH.array([[[0.0], [1.0]]]), SearchState(), clusters.weighted_sum

    def fail_once(*args):
        monkeypatch.setattr(clusters, "weighted_sum", real)
        raise torch.OutOfMemoryError

    with settings.using(as_accelerator=True):
        clusters.cluster_statistics(X, X, state=state)
        monkeypatch.setattr(clusters, "weighted_sum", fail_once)
        assert clusters.cluster_statistics(X, X.flip(1), state=state)[3].item() > 0


def precisions():
    return [getattr(torch.backends, name).matmul.fp32_precision for name in ("cuda", "mkldnn")]


class Products(TorchDispatchMode):
    """Notes the settings and the type of every matrix product."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("mm", "bmm", "mv", "addmm", "baddbmm"):
            self.seen |= {*precisions(), str(args[0].dtype)}
        return operation(*args, **(kwargs or {}))


@pytest.fixture(params=["overall", "by backend", "inherited"])
def reduced_precision(request):
    """TF32 turned on for the process, in each way that PyTorch offers."""
    if request.param == "overall":
        torch.set_float32_matmul_precision("medium")
    else:
        owner = torch.backends if request.param == "inherited" else torch.backends.cuda.matmul
        owner.fp32_precision = "tf32"
    yield precisions()
    torch.set_float32_matmul_precision("highest")
    for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        owner.fp32_precision = "none"


FULL_PRECISION = {"ieee", "torch.float32", "torch.float64"}


@pytest.mark.parametrize("reduced_precision", ["overall"], indirect=True)
def test_no_product_of_any_algorithm_is_reduced(reduced_precision):
    sample = make_sample(TORCH.array, "float32")
    with settings.using(as_accelerator=True), torch.autocast("cpu"), Products() as products:
        for case in CASES.values():
            case(sample)
        for model in (mvarray.PCA(2), mvarray.FactorAnalysis(2), mvarray.KMeans(2)):
            pickle.loads(pickle.dumps(model.fit(sample.scores))).transform(sample.scores)
        mvarray.GaussianMixture(2).fit(sample.X).sample(3)
        mvarray.PCA(2, device=torch.device("cpu")).fit_transform(sample.X.numpy())
        assert torch.is_autocast_enabled("cpu")
    assert products.seen == FULL_PRECISION


def test_the_setting_of_the_caller_comes_back(reduced_precision):
    X = torch.ones((4, 2))
    with settings.using(as_accelerator=True), Products() as products:
        for _ in mvarray.distance_blocks(X, block_rows=2):
            assert precisions() == reduced_precision
    with pytest.raises(ValueError, match="NaN"):
        mvarray.covariance(X * torch.nan)
    assert products.seen <= FULL_PRECISION
    assert precisions() == reduced_precision


def test_tf32_is_left_on_for_a_caller_who_opts_in(reduced_precision):
    with mvarray.config(tf32=True, kernels="portable"), Products() as products:
        mvarray.pairwise_distances(torch.eye(8))  # fewer columns take no product
    assert "tf32" in products.seen


@pytest.mark.parametrize("reduced_precision", ["overall"], indirect=True)
def test_a_kernel_is_never_judged_against_tf32(gpu, launches, reduced_precision):
    X = gpu.array(np.eye(40)[None, :2], np.float32)
    with mvarray.config(tf32=True), Products() as products:
        squared_distances(X, X)
    assert {"ieee", "tf32"} <= products.seen  # the portable check, and the kernel's own product


def test_a_thread_that_ends_leaves_full_precision_to_the_others(reduced_precision):
    with scope.around(torch.ones(1)):
        other = threading.Thread(target=mvarray.mean, args=[torch.ones((2, 2))])
        other.start()
        other.join()
        assert precisions() == ["ieee", "ieee"]
    assert precisions() == reduced_precision


def test_autocast_changes_no_bit():
    X = TORCH.array(blobs(100, 20, 3)[0], np.float32)
    with torch.autocast("cpu"):
        found = mvarray.pca(X, 2).transform(X)
    assert_array_equal(found, mvarray.pca(X, 2).transform(X))


def test_public_functions_can_be_pickled():
    assert pickle.loads(pickle.dumps(mvarray.kmeans)) is mvarray.cluster.kmeans
