"""The way from a primitive to its kernel stays short enough to read in a traceback."""

import importlib
import inspect
import threading

import numpy as np
import pytest

from mvarray_backends import settings
from mvarray_backends.portable.clusters import cluster_statistics
from mvarray_backends.search_state import SearchState


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(("search", "n_columns"), [("hamerly", 2), ("yinyang", 80)])
def test_four_frames_lead_to_the_search_kernel(monkeypatch, search, n_columns, n_threads):
    kernels = importlib.import_module(f"mvarray_backends.cpu.compiled.{search}")
    real, caller, here = kernels.assign_rows, threading.current_thread(), inspect.currentframe()
    paths, reached = set(), threading.Event()

    def watched(*args):
        if threading.current_thread() is caller:
            frames = inspect.stack(0)
            depth = [found.frame for found in frames].index(here)
            paths.add(tuple(found.function for found in reversed(frames[1:depth])))
            reached.set()
        reached.wait(60)  # or another thread might take every task
        real(*args)

    X, state = np.random.default_rng(0).normal(size=(1, 9000, n_columns)), SearchState()
    with settings.using(always_compile=True, n_threads=n_threads):
        cluster_statistics(X, X[:, :12].copy(), state=state)  # a first pass may go to BLAS
        monkeypatch.setattr(kernels, "assign_rows", watched)
        cluster_statistics(X, X[:, :12] + 1e-6, state=state)
    assert paths == {("dispatch", "cluster_statistics", "run_tasks", "assign")}
