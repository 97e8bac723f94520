"""The cells' data, and the parts of them on which answers are checked."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

from mvarray._doctor.speed.inputs import rows

_WORDS_A_DOCUMENT, _N_TOPICS = 50, 20
SPARSE = {"columns": (256, 5000, 50_000), "input_entries": lambda n, p: n * _WORDS_A_DOCUMENT}
"""The axes of a job on ``documents``."""


def dense(cell):
    return _dense(cell.n, cell.p, cell.dtype)


def documents(cell):
    """A CSR matrix of TF-IDF weights. Words follow Zipf's law, half in their topic's own order."""
    return _documents(cell.n, cell.p, cell.dtype)


def other_rows(cell, count):
    """Dense rows that are not the cell's own, to search for or to fit a model to."""
    return _with_all_digits(rows(count, cell.p, seed=1), cell.dtype)


@lru_cache(maxsize=1)
def _dense(n, p, dtype):
    return _with_all_digits(rows(n, p), dtype)


def _with_all_digits(X, dtype):
    """A float64 cell must show it if a contender narrows its input."""
    return X if dtype == "float32" else X * np.float64(1 + 2**-20 / 3)


@lru_cache(maxsize=1)
def _documents(n, p, dtype):
    rng, shape = np.random.default_rng(0), (n, _WORDS_A_DOCUMENT)
    ranks = ((p + 1) ** rng.random(shape, np.float32)).astype(np.int32) - 1
    shifts = rng.integers(p, size=_N_TOPICS, dtype=np.int32)[rng.integers(_N_TOPICS, size=n)]
    ranks[:, ::2] += shifts[:, None]
    starts = np.arange(n + 1, dtype=np.int32) * _WORDS_A_DOCUMENT
    counts = sparse.csr_matrix((np.ones(ranks.size, dtype), ranks.ravel() % p, starts), (n, p))
    counts.sum_duplicates()
    return TfidfTransformer().fit_transform(counts).astype(dtype, copy=False)


def spread(count, most):
    """At most so many indices from all over, so that a fault in late tiles shows."""
    return np.arange(count - 1, -1, -math.ceil(count / most))


def sample(X, most=2000):
    return X[spread(X.shape[0], most)].astype(np.float64)


def relative_error(found, exact):
    """As a share of the largest entry."""
    if found.shape != exact.shape:
        return math.inf
    return np.abs(found - exact).max() / np.abs(exact).max()
