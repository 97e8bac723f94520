"""Imports, threads, forks and signals."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mvarray
from tests.support.datasets import blobs
from tests.support.programs import run_python

HEAVY = (
    "sorted({'numba', 'sklearn', 'scipy', 'torch', 'cupy', 'dask', 'pandas'} & set(sys.modules))"
)


def test_importing_loads_nothing_heavy():
    assert run_python(f"import sys, mvarray; print({HEAVY})") == "[]"


def test_a_first_small_fit_loads_no_compiler_and_no_framework(tmp_path):
    program = f"""
        import sys, numpy as np, mvarray
        mvarray.kmeans(np.random.default_rng(0).normal(size=(1000, 10)), 8, random_state=0)
        print({HEAVY})
    """
    assert run_python(program, NUMBA_CACHE_DIR=str(tmp_path)) == "[]"


def test_the_portable_path_serves_without_numba():
    program = """
        import sys, warnings, numpy as np, mvarray
        sys.modules["numba"] = None
        from mvarray_backends.cpu import patience; patience.want_all()
        X = np.repeat(np.eye(32), 1000, axis=0)
        with warnings.catch_warnings(record=True) as caught:
            print(mvarray.kmeans(X, 32, random_state=0).inertia, len(caught), caught[0].message)
    """
    assert run_python(program).startswith("0.0 1 Numba could not be loaded")


def test_concurrent_calls_give_the_bits_of_a_lone_call():
    problems = [blobs(6000, p, 20)[0].astype(np.float32) for p in (12, 80)] * 3

    def fit(X):
        return mvarray.kmeans(X, 20, random_state=0).centers

    with ThreadPoolExecutor(4) as pool:
        for together, X in zip(pool.map(fit, problems), problems, strict=True):
            assert_array_equal(together, fit(X))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_forked_child_can_fit():
    program = """
        import multiprocessing, numpy as np, mvarray
        from mvarray_backends.cpu import patience; patience.want_all()
        X = np.random.default_rng(0).standard_normal((6000, 80), np.float32)
        def fit():
            with mvarray.config(n_threads=2):
                return mvarray.kmeans(X, 20, random_state=0).inertia
        in_parent = fit()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(fit).get(timeout=120) == in_parent)
    """
    assert run_python(program) == "True"


def test_ctrl_c_stops_a_long_fit_and_leaves_the_library_usable():
    program = """
        import signal, threading, numpy as np, mvarray
        from mvarray_backends.cpu import patience; patience.want_all()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        X = np.random.default_rng(0).standard_normal((6000, 80), np.float32)
        before = mvarray.kmeans(X, 20, random_state=0).inertia
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        try:
            mvarray.kmeans(X, 20, n_init=10**5)
        except KeyboardInterrupt:
            print(mvarray.kmeans(X, 20, random_state=0).inertia == before)
    """
    assert run_python(program) == "True"
