"""Near-duplicates among a million passages: the search by clusters against the exact one."""

import time

import numpy as np

import mvarray
from bench import datasets
from bench.harness import Measurement

_THRESHOLD, _N_CLUSTERS = 0.1, 1000
_COPIED_SHARE = 0.05
_EXACT_ROWS = 60_000
_LEAST_RECALL, _LEAST_RATIO = 0.99, 20


def with_copies(X):
    """``X`` with some rows replaced by copies, and the pairs (m, 2) of original and copy.

    A copy is turned towards another passage, as an edit would turn it, until its cosine distance
    is an evenly drawn share of the threshold. That changes its cluster more often than noise does.
    """
    rng, X = np.random.default_rng(0), np.array(X)
    originals, copies, others = rng.permutation(len(X))[: 3 * int(_COPIED_SHARE * len(X))].reshape(
        3, -1
    )
    aside = X[others] - X[originals] * np.vecdot(X[others], X[originals])[:, None]
    aside /= np.linalg.norm(aside, axis=1, keepdims=True)
    cosines = 1 - rng.uniform(0, 0.9999 * _THRESHOLD, (len(copies), 1))
    X[copies] = cosines * X[originals] + np.sqrt(1 - cosines**2) * aside
    return X, np.column_stack([originals, copies])


def count_wrong(X, result):
    """The dropped rows that do not name an earlier kept row within the threshold."""
    dropped = np.flatnonzero(~result.keep)
    named = result.duplicate_of[dropped]
    a, b = X[dropped].astype(float), X[named].astype(float)
    distances = 1 - np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))
    close = distances <= _THRESHOLD * (1 + 1e-5)  # float32's rounding
    return int(np.sum(~(close & result.keep[named] & (named < dropped))))


def timed(X, **options):
    start = time.perf_counter()
    result = mvarray.near_duplicates(X, _THRESHOLD, **options)
    return time.perf_counter() - start, result


def by_clusters(options):
    X, pairs = with_copies(datasets.passages())
    with mvarray.config(n_threads=options.threads):
        timed(X[:40_000], n_clusters=_N_CLUSTERS)  # loads the kernels
        seconds, result = timed(X, n_clusters=_N_CLUSTERS)
        subset_seconds, subset = timed(X[:_EXACT_ROWS])
    # The exact search compares each kept row with all later ones.
    whole, part = (np.cumsum(found.keep).sum() for found in (result, subset))
    exact_seconds = subset_seconds * whole / part
    recall, wrong = 1 - result.keep[pairs].all(axis=1).mean(), count_wrong(X, result)
    print(
        f"  {seconds:.1f} s to drop {np.sum(~result.keep):,} rows, with {len(pairs):,} planted\n"
        f"  exact: {exact_seconds:.0f} s, extrapolated by the number of pairs from "
        f"{subset_seconds:.1f} s on {_EXACT_ROWS:,} rows"
    )
    ratio = exact_seconds / seconds
    measured = f"{recall:.2%} found, {wrong} wrong, {ratio:.0f}× the extrapolated exact search"
    return measured, bool(recall >= _LEAST_RECALL and ratio >= _LEAST_RATIO and not wrong)


JOBS = [
    Measurement(
        "duplicates-passages",
        f"1,000,000 passages with copies at cosine distances up to {_THRESHOLD}",
        f"{_LEAST_RECALL:.0%} found, none wrong, {_LEAST_RATIO}×",
        by_clusters,
    )
]
