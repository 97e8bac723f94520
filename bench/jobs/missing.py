"""Moments of a table with gaps: maximum likelihood against lavaan, and pairwise against pandas."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import mvarray
from bench.harness import Contest, Measurement, Race
from mvarray_backends.arrays import to_host

_ROWS, _COLUMNS, _MISSING = 100_000, 30, 0.1
_TARGET = 5
_AGREEMENT = 1e-3  # lavaan's EM stops at steps of 1e-5

# R times the fit alone, without its own start or the reading of the data.
_LAVAAN = """
arguments <- commandArgs(TRUE)
shape <- as.integer(arguments[3:4])
X <- as.data.frame(matrix(readBin(arguments[1], "double", prod(shape)), shape[1], byrow = TRUE))
X[is.na(X)] <- NA
invisible(loadNamespace("lavaan"))
seconds <- system.time(found <- lavaan::lavCor(X, missing = "ml", output = "sampstat"))[["elapsed"]]
writeBin(c(seconds, as.vector(found$cov)), arguments[2])
"""


def table(n_rows=_ROWS, n_columns=_COLUMNS, missing=_MISSING):
    """Five factors and noise, with values missing completely at random."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 5)) @ rng.normal(size=(5, n_columns)) / 2
    X += rng.normal(size=X.shape)
    X[rng.random(X.shape) < missing] = np.nan
    return X


def by_lavaan(X):
    """Its seconds and its covariances, or None if it is not installed."""
    probe = ["Rscript", "-e", 'loadNamespace("lavaan")']
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data, result = (Path(folder, name) for name in ("fit.R", "data", "result"))
        script.write_text(_LAVAAN)
        X.tofile(data)
        subprocess.run(["Rscript", script, data, result, *map(str, X.shape)], check=True)
        seconds, *entries = np.fromfile(result)
    return seconds, np.reshape(entries, (X.shape[1], -1))


def _maximum_likelihood(options):
    X, readings = table(), []
    device = None if options.device == "cpu" else options.device
    with mvarray.config(n_threads=options.threads):
        for _ in range(options.repeats + 1):
            start = time.perf_counter()
            S = mvarray.covariance(X, correction=0, missing="ml", device=device)
            readings.append(time.perf_counter() - start)
    ours = np.median(readings[1:])
    print(f"  {'mvarray':24}{ours:9.3f}", flush=True)
    if (peer := by_lavaan(X)) is None:
        print("  not installed, so left out: lavaan")
        return f"{ours:.2f} s", None
    seconds, difference = peer[0], np.abs(S - peer[1]).max()
    print(f"  {'lavaan':24}{seconds:9.3f}  largest difference {difference:.2g}")
    agrees = difference <= _AGREEMENT
    measured = f"{seconds / ours:.1f}× lavaan" + ("" if agrees else ", but ANOTHER ANSWER")
    return measured, bool(agrees and seconds >= _TARGET * ours)


def _pairwise():
    import pandas as pd

    X = table()
    exact = pd.DataFrame(X).corr().to_numpy()
    return Contest(
        inputs=(X,),
        ours=lambda X: mvarray.correlation(X, missing="pairwise"),
        peers={"pandas": lambda X: pd.DataFrame(X).corr().to_numpy()},
        loss=lambda R: np.abs(to_host(R) - exact).max(),
        loss_name="largest difference from pandas",
        loss_is_fine=lambda ours, peer: ours <= 1e-12,
    )


_DATA = f"{_ROWS:,}×{_COLUMNS} with {_MISSING:.0%} missing"
JOBS = [
    Measurement(
        "missing-ml", f"maximum-likelihood moments of {_DATA}", f"{_TARGET}×", _maximum_likelihood
    ),
    Race("missing-pairwise", f"pairwise correlations of {_DATA}", 1, _pairwise),
]
