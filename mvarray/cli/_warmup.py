"""The command warmup: compile every CPU kernel now, so that no later call waits."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from subprocess import DEVNULL, Popen
from typing import Any

import numpy as np

import mvarray as mv
from mvarray.cli._messages import print_line
from mvarray_backends import settings
from mvarray_backends.cpu import kernel_files, loader
from mvarray_backends.portable.agglomeration import append_merged, compact_costs, least_costs
from mvarray_backends.portable.shortlists import nearest_listed, shortlist_centers


def _moments(X: np.ndarray) -> None:
    # Few columns are multiplied in float64, and float16 is read as it is stored.
    for rows in (X, X.astype(np.float16 if X.itemsize == 4 else X.dtype)):
        mv.covariance(rows)
        mv.covariance(rows[:, :4])


def _kmeans(X: np.ndarray) -> None:
    for rows in (X[:, :4], X, X.astype(np.float16 if X.itemsize == 4 else X.dtype)):
        mv.kmeans(rows, 40, max_iter=3, random_state=0)
    mv.kmeans(np.tile(X, 2), 40, max_iter=3, random_state=0)
    mv.kmeans(X[:100], 3, algorithm="hartigan", random_state=0)
    mv.BisectingKMeans(3, init="k-means++", random_state=0).fit(np.tile(X, (6, 1))).predict(X)


def _searches(X: np.ndarray) -> None:
    mv.nearest_neighbors(X, k=1)
    mv.nearest_neighbors(X[:, :2], k=1)
    for metric in ("manhattan", "hamming"):
        mv.nearest_neighbors(X[:50], k=2, metric=metric)
    nearest_listed(X[None], X[None, :64], shortlist_centers(X[None], X[None, :64], 4))


def _distances(X: np.ndarray) -> None:
    for rows in (X[:50], X[:50, :4]):
        for metric in ("euclidean", "manhattan", "cosine"):
            mv.pairwise_distances(rows, metric=metric)
        mv.pairwise_distances(rows, rows[:3])
    mv.pdist(abs(X[:50]), "jensenshannon")
    mv.davies_bouldin_score(X[:50], np.arange(50) % 3)


def _sparse_rows(X: np.ndarray) -> None:
    from scipy.sparse import csr_array

    rows = csr_array(np.tile(X * (X > 2), 6)[:450])
    mv.kmeans(rows, 3, max_iter=2, random_state=0)
    mv.BisectingKMeans(2, max_iter=2, random_state=0).fit(rows).predict(rows)
    mv.pairwise_distances(rows[:50], metric="cosine")
    mv.pca(rows, 2)


def _trees(X: np.ndarray) -> None:
    for method in ("ward", "single", "average", "centroid"):
        mv.linkage(X[:200], method)
        mv.linkage(X[:20], method, connectivity=np.eye(20, k=1))
    mv.linkage(X.reshape(-1, 2)[:4000], "single")
    mv.linkage(np.tile(X, 12), "single")
    condensed = np.abs(X[:190, 0])
    mv.squareform(condensed)
    mv.linkage(condensed, "single")
    mv.linkage(condensed, "average")
    if X.itemsize == 8:  # paths are float64 whatever the data are
        mv.linkage(X.reshape(-1, 2)[:1200], "ward", optimal_ordering=True)
    # Only a large tree keeps its matrix in float32.
    costs, slots = np.ones((4, 4), X.dtype), np.arange(4)
    least_costs(costs, slots, np.arange(4, dtype=X.dtype), False)
    append_merged(costs, slots[:1], slots[1:2], np.ones(4, X.dtype), "average")
    compact_costs(costs, slots[2:], 2)


def _mixtures(X: np.ndarray) -> None:
    mv.gaussian_mixture(X[:, :4], 2, max_iter=2, random_state=0).predict(X[:, :4])


def _eigenproblems(X: np.ndarray) -> None:
    squares = X[:64, :4].reshape(16, 4, 4)
    mv.eigh(squares + squares.mT)


JOBS: dict[str, Callable[[np.ndarray], Any]] = {
    "moments": _moments,
    "distances": _distances,
    "k-means": _kmeans,
    "searches": _searches,
    "trees": _trees,
    "mixtures": _mixtures,
    "eigenproblems": _eigenproblems,
    "sparse rows": _sparse_rows,
}


def warmup() -> None:
    if not loader.numba_loads():
        raise RuntimeError("Numba cannot compile here, so the portable code serves every call.")
    if (folder := kernel_files.writable_folder()) is None:
        raise OSError("No folder can take the kernels. Set NUMBA_CACHE_DIR to a writable one.")
    with _compiling_alongside("float64"):
        _compile("float32")
    _compile("float64")  # which only loads what the other process has compiled
    print_line(f"The kernels are in {folder}.", sys.stdout)


def _compile(dtype: str) -> None:
    X = np.random.default_rng(0).normal(size=(1100, 80)).astype(dtype)
    for name, job in JOBS.items():
        began = time.monotonic()
        with settings.using(always_compile=True), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*converge")
            job(X)
        print_line(f"{name:14} {dtype} {time.monotonic() - began:5.1f} s", sys.stdout)


@contextmanager
def _compiling_alongside(dtype: str) -> Iterator[None]:
    """Numba compiles on one thread, so a second core takes a second process."""
    if settings.thread_count() < 2:
        yield
        return
    program = f"from {__name__} import _compile; _compile({dtype!r})"
    with Popen([sys.executable, "-c", program], stdout=DEVNULL, stderr=DEVNULL) as other:
        try:
            yield
            other.wait()
        finally:
            other.kill()
