"""k-means with clusters of equal size, beside k-means-constrained and the fit with no bounds."""

import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

import numpy as np

import mvarray
from bench import datasets, machine
from bench.harness import Measurement

_PEER_PACKAGE = "k-means-constrained==0.9.1"
_PEER_PROGRAM = """
import sys, time, numpy as np
from k_means_constrained import KMeansConstrained
X, (k, least, most, seed) = np.load(sys.argv[1]), map(int, sys.argv[3:])
began = time.perf_counter()
model = KMeansConstrained(k, size_min=least, size_max=most, n_init=1, random_state=seed).fit(X)
print(time.perf_counter() - began)
np.save(sys.argv[2], model.labels_)
"""
_SEEDS = range(3)


def peer_python():
    """The peer pins its own dependencies, so it gets an environment in the cache folder."""
    folder = datasets.CACHE / _PEER_PACKAGE.replace("==", "-")
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not (folder / "ready").exists():
        venv.create(folder, clear=True, with_pip=True)
        subprocess.run([python, "-Im", "pip", "install", "-q", _PEER_PACKAGE], check=True)
        (folder / "ready").touch()
    return python


def equal_sizes(X, k):
    return {"size_min": len(X) // k, "size_max": -(-len(X) // k)}


def ours(X, k, **options):
    began = time.perf_counter()
    result = mvarray.kmeans(X, k, **options)
    return time.perf_counter() - began, result


def peer(X, k, seed):
    with tempfile.TemporaryDirectory() as folder:
        rows, labels = Path(folder, "rows.npy"), Path(folder, "labels.npy")
        np.save(rows, X)
        numbers = map(str, (k, *equal_sizes(X, k).values(), seed))
        command = [peer_python(), "-Ic", _PEER_PROGRAM, rows, labels, *numbers]
        return float(subprocess.check_output(command)), np.load(labels)


def partition_inertia(X, labels):
    """Around the clusters' own means, in float64. The sizes must be equal to within one."""
    assert np.ptp(np.bincount(labels)) <= 1
    parts = (X[labels == j].astype(np.float64) for j in range(labels.max() + 1))
    return sum(((part - part.mean(axis=0)) ** 2).sum() for part in parts)


def small(options):
    from sklearn.datasets import load_digits

    digits, tokens = load_digits().data, datasets.tokens()[::8].astype(np.float64)
    excesses, ratios = [], []
    for name, X, k in [("digits", digits, 10), ("digits", digits, 50), ("tokens", tokens, 64)]:
        with mvarray.config(n_threads=options.threads):
            fits = [ours(X, k, random_state=seed, **equal_sizes(X, k)) for seed in (0, *_SEEDS)]
        runs = {
            "mvarray": [(seconds, fit.labels) for seconds, fit in fits[1:]],
            "k-means-constrained": [peer(X, k, seed) for seed in _SEEDS],
        }
        means = []
        for who, found in runs.items():
            means.append(np.mean([(s, partition_inertia(X, labels)) for s, labels in found], 0))
            print(f"  {name}, k={k:<4}{who:22}{means[-1][0]:7.2f} s  inertia {means[-1][1]:.7g}")
        ratios.append(means[1][0] / means[0][0])
        excesses.append(means[0][1] / means[1][1] - 1)
    measured = f"inertia {min(excesses):+.1%} to {max(excesses):+.1%}"
    return f"{measured}, at {min(ratios):.1f}× to {max(ratios):.1f}×", max(excesses) <= 0.01


def at_scale(options):
    X, k, common = datasets.passages(), 4096, {"algorithm": "auto", "random_state": 0}
    seconds = []
    with mvarray.config(n_threads=options.threads):
        ours(X[:40_000], 1024, effort="low", **common, **equal_sizes(X[:40_000], 1024))
        for name, bounds in [("no bounds", {}), ("equal sizes", equal_sizes(X, k))]:
            peak = machine.watch_peak_memory()
            elapsed, fit = ours(X, k, **common, **bounds)
            seconds.append(elapsed)
            counts = np.bincount(fit.labels, minlength=k)
            print(
                f"  {name:14}{elapsed:7.1f} s{peak():6.0f} MB  inertia {fit.inertia / len(X):.4f} "
                f"a row, sizes {counts.min()} to {counts.max()}"
            )
    ratio = seconds[1] / seconds[0]
    return f"{ratio:.1f}× the time with no bounds", bool(ratio <= 3 and np.ptp(counts) <= 1)


JOBS = [
    Measurement(
        "kmeans-sizes-small",
        "equal sizes, digits and 4,000 tokens, means of three seeds",
        "within 1% of k-means-constrained's inertia",
        small,
    ),
    Measurement("kmeans-sizes-passages", "equal sizes, passages, k=4096", "at most 3×", at_scale),
]
