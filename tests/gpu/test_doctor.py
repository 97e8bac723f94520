import inspect
import json
import re
import runpy
import sys

import numpy as np
import pytest

import mvarray
from mvarray._doctor import cases, machine, run
from mvarray._doctor.privacy import anonymous
from mvarray._doctor.run import run_doctor
from mvarray_backends import settings
from mvarray_backends.adapters import Target, adapter_named
from mvarray_backends.gpu import toolchain
from tests.gpu.mock_ups import cupy_runtime
from tests.support.nogpu import cupy_stand_in, simulated_cuda


def test_every_public_algorithm_has_a_case():
    topics = ("cluster", "stats", "linalg", "decomposition", "distance", "metrics", "mixture")
    names = [name for topic in topics for name in getattr(mvarray, topic).__all__]
    functions = {name for name in names if inspect.isfunction(getattr(mvarray, name))}
    assert functions <= {case.split()[0] for case in cases.CASES}


def test_every_algorithm_passes_on_every_pytorch_device():
    report = run_doctor(libraries=["torch"])
    assert report.ok, report.as_text()
    assert len(report.checks) >= 2 * len(cases.CASES)


def last_gpu():
    return list(adapter_named("torch").targets())[-1]


def test_a_simulated_gpu_passes_every_round(cuda, monkeypatch):
    target = last_gpu()._replace(dtypes=("bfloat16",))  # the CPU's test covers the full types
    monkeypatch.setattr(run, "discover", lambda _: ({}, [target]))
    report = run_doctor(algorithms=sorted({*cases.BYTE_CASES, *cases.HOST_DATA_CASES}))
    assert report.ok, report.as_text()
    rounds = {"bfloat16", "int8", "uint8", "float32, device=", "float32, tf32=True"}
    assert {check.heading() for check in report.checks} == {f"torch cuda:1, {r}" for r in rounds}
    assert "torch cuda:1: The GPU kernels cannot serve it" in report.as_text()
    assert "It is sm_75" in report.as_dict()["devices"]["torch cuda:1"]


def test_the_options_reach_the_call(cuda, monkeypatch):
    def case(sample, device=None):
        seen.add((str(sample.X.device), str(device), settings.current().tf32))
        return sample.X

    monkeypatch.setattr(run, "CASES", {"case": case})
    by_option = {"tf32=True": ("cuda:1", "None", True), "device=": ("cpu", "cuda:1", False)}
    for option, expected in by_option.items():
        seen = set()
        assert run.run_check(last_gpu(), "float32", "case", option).problem is None
        assert seen == {expected, ("cpu", "None", False)}  # the second is the reference


@pytest.mark.parametrize(
    ("name", "primitives"),
    [
        ("nearest_neighbors aligned", {"keep_nearest"}),
        ("nearest_neighbors cosine", {"keep_nearest"}),
        ("kmeans shortlists projected", {"shortlist_centers", "nearest_listed"}),
        ("gaussian_mixture full aligned", {"gaussian_e_step"}),
        ("linkage ward without a matrix", {"cheapest_partners"}),
    ],
)
def test_a_case_reaches_the_steps_that_it_is_for(cuda, served, name, primitives):
    cases.CASES[name](cases.make_sample(last_gpu().array, "float32"))
    assert primitives <= {primitive for primitive, _ in served}


@pytest.mark.parametrize("dtype", ["float32", "int8", "uint8"])
@pytest.mark.parametrize(("data", "width"), [("aligned", 64), ("ragged", 37), ("aligned", 32)])
def test_the_many_clusters_lie_too_far_apart_for_rounding_to_matter(dtype, data, width):
    X = getattr(cases.make_sample(np.array, dtype), data)[:, :width].astype(float)
    distances, owners = np.linalg.norm(X[:, None] - X, axis=2), np.arange(len(X)) % cases.MANY
    together = owners[:, None] == owners
    assert distances[~together].min() > 3 * distances[together].max()


@pytest.mark.parametrize(
    ("capability", "triton", "words"),
    [
        ((8, 9), (3, 3), "sm_89, 16 GiB, served by Triton 3.3"),
        ((7, 5), (3, 3), "It is sm_75, and they need an NVIDIA GPU of sm_80 or later"),
        ((8, 0), (3, 2), "Triton 3.2 is older than 3.3. With PyTorch, upgrade"),
        ((12, 0), (3, 3), "Triton 3.3 is older than 3.4"),
        ((9, 0), (), "Triton is missing or broken. With PyTorch, upgrade"),
    ],
)
def test_it_says_whether_the_kernels_serve_a_gpu(monkeypatch, capability, triton, words):
    monkeypatch.setattr(toolchain, "triton_version", lambda: triton)
    monkeypatch.setattr("torch.version.cuda", None)
    with simulated_cuda.simulated_cuda(capability=capability):
        device = machine.describe(last_gpu())
    assert words in str(device)
    assert (device.obstacle is None) == ("served by" in words)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("no file '/home/a b/x.so'\n  in ~/y", "no file '<path>' in <path>"),
        (r"C:\Users\bob\x.dll failed", "<path> failed"),
        ("gcc (/tmp/x/main.c) for bob on lab7", "gcc (<path>) for <user> on <host>"),
        ("['gcc', '-I/srv/my plan/include'] -L/srv/plan -O3", "['gcc', '<path>'] <path> -O3"),
        ("torchinductor_bob at lab7.example.org", "torchinductor_<user> at <host>"),
        ("3 GB/s and/or a bobbin, 1 / 2", "3 GB/s and/or a bobbin, 1 / 2"),
    ],
)
def test_messages_name_no_path_user_or_host(monkeypatch, message, expected):
    monkeypatch.setattr("getpass.getuser", lambda: "bob")
    monkeypatch.setattr("platform.node", lambda: "lab7.example.org")
    assert anonymous(message) == expected


def test_the_report_gives_libraries_errors_timings_and_kernels():
    report = run_doctor(libraries=["numpy", "cupy"], algorithms=["kmeans"])
    data = json.loads(json.dumps(report.as_dict(), allow_nan=False))
    assert data["ok"]
    assert {"mvarray", "numpy", "numba", "cupy"} == set(data["libraries"])
    first = data["checks"][0]
    assert (first["device"], first["dtype"]) == ("numpy cpu", "float32")
    assert 0 < first["error"] < 1e-5
    assert first["seconds"] > 0
    assert "cpu:cluster_statistics" in first["kernels"]
    assert re.search(r"cpu: (\w+, )*cluster_statistics", report.as_text())


def test_it_names_the_triton_kernels_that_served(gpu):
    target = Target("torch", gpu.device, "", ("float16",), gpu.array)
    check = run.run_check(target, "float16", "kmeans")
    assert check.problem is None
    assert "triton:nearest_center" in check.kernels


def test_cupy_devices_are_found_and_checked(monkeypatch):
    with cupy_stand_in.installed():
        import cupy

        monkeypatch.setattr(cupy.cuda, "runtime", cupy_runtime(n_devices=2))
        report = run_doctor(libraries=["cupy"], algorithms=["kmeans", "linkage ward"])
    assert report.ok, report.as_text()
    assert list(report.devices) == ["cupy cuda:0", "cupy cuda:1"]
    about = "sm_75, Stand-in, 16 GiB, CUDA 12.8, driver for CUDA 13.0"
    assert report.devices["cupy cuda:1"].description == about
    assert "cupy:segment_sums" in report.checks[0].kernels


def test_a_kernel_that_gave_way_is_a_failure(gpu, monkeypatch):
    from mvarray_backends.gpu import distances, first_use

    monkeypatch.setattr(first_use, "_failed", set())
    monkeypatch.setattr(distances, "launch", None)
    target = Target("torch", gpu.device, "", ("float32",), gpu.array)
    for metric in ("manhattan", "chebyshev", "manhattan"):  # a user is warned of the first alone
        check = run.run_check(target, "float32", f"pairwise_distances {metric}")
        assert check.error < 1e-5
        assert check.problem.count("coordinate_distances failed") == 1


@pytest.mark.parametrize(("factor", "status"), [(1, 0), (1.01, 1), (float("nan"), 1), (None, 1)])
def test_the_command_exits_with_the_verdict(monkeypatch, capsys, factor, status):
    def case(sample):
        return mvarray.mean(sample.X) * (factor if sample.X.itemsize == 4 else 1)

    monkeypatch.setattr(run, "CASES", {"mean": case})
    monkeypatch.setattr(run, "ARRAY_LIBRARIES", ("numpy",))
    monkeypatch.setattr(sys, "argv", ["mvarray", "doctor"])
    with pytest.raises(SystemExit) as ending:
        runpy.run_module("mvarray", run_name="__main__")
    assert ending.value.code == status
    assert ("1 of 2 checks FAILED" if status else "All 2 checks passed") in capsys.readouterr().out
