import ast
import re
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import mvarray
import mvarray_backends.cpu.segments
from mvarray_backends import settings
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.indexing import scatter_assign, take_rows
from mvarray_backends.portable.segments import segment_sums


@pytest.fixture
def kernel_inputs(monkeypatch):
    """The arrays that the compiled segment sums receive."""
    seen, real = [], mvarray_backends.cpu.segments.read_chunk
    monkeypatch.setattr(
        mvarray_backends.cpu.segments, "read_chunk", lambda *a: seen.append(real(*a)) or seen[-1]
    )
    return seen


def sum_tensor(X):
    return segment_sums(X, torch.zeros((1, 4), dtype=int), torch.zeros((1, 1, 2)))[0]


def test_cpu_tensors_share_the_kernels_without_a_copy(kernel_inputs):
    X = torch.ones((1, 4, 2))
    with settings.using(always_compile=True):
        assert sum_tensor(X).tolist() == [[[4, 4]]]
    assert np.shares_memory(kernel_inputs[0], X.numpy())


def test_portable_mode_skips_the_kernels(kernel_inputs):
    with settings.using(kernels="portable", always_compile=True):
        assert sum_tensor(torch.ones((1, 4, 2))).tolist() == [[[4, 4]]]
    assert not kernel_inputs


def test_a_gradient_is_never_lost_to_a_kernel():
    with settings.using(always_compile=True):
        assert sum_tensor(torch.ones((1, 4, 2), requires_grad=True)).requires_grad


def test_gather_and_scatter(backend):
    X = np.arange(24).reshape(2, 4, 3)
    taken = take_rows(backend.array(X), backend.array([[3, 0], [1, 1]]))
    assert_array_equal(backend.host(taken), [X[0, [3, 0]], X[1, [1, 1]]])
    patched = scatter_assign(backend.array(X[0]), backend.array([2, 0]), backend.array(X[1, :2]))
    assert_array_equal(backend.host(patched), [X[1, 1], X[0, 1], X[1, 0], X[0, 3]])


def test_config_is_restored_and_local_to_the_thread():
    seen = []
    with mvarray.config(working_memory=3, n_threads=7), mvarray.config(kernels="portable"):
        assert (settings.working_bytes(), settings.thread_count()) == (3 * 2**20, 7)
        other = threading.Thread(target=lambda: seen.append(settings.current()))
        other.start()
        other.join()
    assert seen == [settings.current()] == [settings.Settings()]


@pytest.mark.parametrize("option", [{"kernels": "gpu"}, {"working_memory": 0}, {"n_threads": 0}])
def test_config_refuses_bad_values(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        mvarray.config(**option)


def test_a_failing_task_stops_the_others():
    done = []

    def work(task):
        done.append(task)
        time.sleep(0.001)
        return 1 / (task - 3)

    with mvarray.config(n_threads=3), pytest.raises(ZeroDivisionError):
        run_tasks(work, range(10_000))
    assert len(done) < 10_000


def test_no_override_module_imports_a_primitive_that_it_could_override():
    """Dispatch would take the primitive for its own override, and call it without end."""
    root = Path(mvarray_backends.__file__).parent
    checked, faults = set(), []
    for portable in (root / "portable").glob("[!_]*.py"):
        names = set(re.findall(r"^@primitive\n(?:@.*\n)*def (\w+)", portable.read_text(), re.M))
        for path in set(root.glob(f"*/{portable.name}")) - {portable}:
            checked.add(f"{path.parent.name}.{path.stem}")
            faults += [
                (path, alias.name)
                for node in ast.parse(path.read_text()).body
                if isinstance(node, ast.ImportFrom) and ".portable" in (node.module or "")
                for alias in node.names
                if (alias.asname or alias.name) in names
            ]
    assert {"cpu.eigh", "cupy.eigh", "gpu.eigh", "sparse.magnitude"} <= checked
    assert not faults
