"""With an empty cache, a job waits for the compiler only if that repays it."""

import importlib
import io
import pkgutil
import sys
import textwrap
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from mvarray.cli._main import main
from mvarray_backends import notices, scope
from mvarray_backends.cpu import compiled, kernel_files, patience
from mvarray_backends.cpu.compiled.cache import KernelCache
from tests.support.programs import run_python

PRICE = patience.PRICES["hamerly"]
SMALL = PRICE.large_work - 1
# Modules, and single kernels, that serve both float types with one signature.
FOR_ONE_TYPE = {
    "forests",
    "halves",
    "leaf_paths",
    "linked_centers",
    "linked_lengths",
    "merging",
    "relocation",
    "residuals",
    "sparse_pairs",
    "sparse_squares",
}
FOR_ONE_TYPE |= {"add_pieces", "count_columns", "finish", "group_cells"}


@pytest.fixture
def process(tmp_path, monkeypatch):
    """A process with an empty cache. ``fit`` tells which of its steps the kernels served."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    clock = SimpleNamespace(now=0.0, thread_time=lambda: clock.now)
    monkeypatch.setattr(patience, "time", clock)
    monkeypatch.setattr(patience, "_wants_all", False)

    def fit(work, n_steps, seconds_each, float_type="f", X=None):
        served = []
        for _ in range(n_steps):
            served.append(patience.is_repaid("hamerly", float_type, work))
            clock.now += 0 if served[-1] else seconds_each
        return served

    def restart():
        monkeypatch.setattr(patience, "_known", {})

    restart()
    return SimpleNamespace(fit=scope.public_call(fit), restart=restart, clock=clock)


def test_one_compilation_does_not_start_the_next(process):
    @patience.uncounted
    def compile_others():
        process.clock.now += 10 * PRICE.seconds

    def fit():
        first = patience.is_repaid("hamerly", "f", SMALL)
        compile_others()
        return first, patience.is_repaid("hamerly", "f", SMALL)

    assert scope.public_call(fit)() == (False, False)


def test_a_short_job_never_waits_and_a_large_one_waits_at_once(process):
    assert process.fit(SMALL, 3, PRICE.seconds / 100) == [False] * 3
    process.restart()
    assert process.fit(SMALL, 1, 0) == [False]
    assert process.fit(PRICE.large_work, 2, 0) == [True, True]
    assert process.fit(SMALL - 1, 1, 0) == [True]
    assert process.fit(SMALL - 1, 1, 0, "d") == [False]


def test_a_long_job_of_small_steps_changes_over_and_repeats_that(process):
    steps = [False] * 3 + [True] * 2
    assert process.fit(SMALL, 5, PRICE.seconds / 5) == steps
    assert process.fit(SMALL, 5, 0) == steps
    process.restart()
    assert process.fit(SMALL, 5, 0) == [True] * 5


def test_a_repeated_call_keeps_its_code_until_the_next_process(process):
    for _ in range(5):
        assert process.fit(SMALL, 2, PRICE.seconds / 10) == [False, False]
    process.restart()
    assert process.fit(SMALL, 2, 0) == [True, True]


def test_other_data_get_the_kernels_and_a_call_inside_another_is_repeated_too(process):
    def fit(value):
        return process.fit(SMALL, 1, PRICE.seconds, "f", np.full((9, 9), value))

    assert [fit(0), fit(1), fit(0)] == [[False], [True], [False]]
    assert scope.public_call(lambda: [fit(0), fit(0)])() == [[False], [False]]


def test_first_fits_of_digits_load_no_compiler_and_no_file_reader(tmp_path):
    program = """
        import sys, mvarray
        from sklearn.datasets import load_digits
        X = load_digits().data
        mvarray.KMeans(10, random_state=0).fit(X)
        mvarray.GaussianMixture(10, random_state=0, tol=10).fit(X)
        mvarray.AgglomerativeClustering(10).fit(X)
        print(sorted({"numba", "mvarray.data._formats._registry"} & set(sys.modules)))
    """
    # On a slow machine, the portable code could take long enough to make a compilation worth it.
    frozen = "from mvarray_backends.cpu import patience; patience.time = type('', (), "
    frozen += "{'thread_time': lambda: 0.0})\n"
    assert run_python(frozen + textwrap.dedent(program), NUMBA_CACHE_DIR=str(tmp_path)) == "[]"


def is_inner(name):
    """Only other kernels call it, and their machine code holds its own."""
    return name.startswith("_") or name == "mirror"


def test_warmup_compiles_every_kernel_for_both_types(capsys):
    assert main(["warmup"]) == 0
    assert str(kernel_files.writable_folder()) in capsys.readouterr().out
    missed = []
    for found in pkgutil.iter_modules(compiled.__path__):
        module = importlib.import_module(f"{kernel_files.PACKAGE}.{found.name}")
        if getattr(module, "IS_SUPPORTED", True):
            for name, member in vars(module).items():
                if isinstance(getattr(member, "_cache", None), KernelCache) and not is_inner(name):
                    n_types = 1 if {found.name, name} & FOR_ONE_TYPE else 2
                    if len(member.overloads) < n_types:
                        missed.append(f"{found.name}.{name}: {len(member.overloads)}")
    assert missed == []


class Terminal(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def flush(self):
        self.written.set()


def test_a_long_wait_is_announced_once_and_only_to_a_person(monkeypatch):
    terminal = Terminal(True)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(notices, "_PATIENCE_SECONDS", 3600)
    wait = notices.LongWait("compiling.")
    assert wait.announced(lambda: 3)() == 3
    assert terminal.getvalue() == ""
    monkeypatch.setattr(notices, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(notices, "_FORGOTTEN_AFTER_SECONDS", 3600)
    for _ in range(2):
        assert wait.announced(terminal.written.wait)(60)
    assert terminal.getvalue() == "mvarray: compiling.\n"
    monkeypatch.setattr(sys, "stderr", log := Terminal(False))
    notices.tell("compiling.")
    assert log.getvalue() == ""
