"""The summary of clusters, against pandas."""

import pickle

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mvarray
from mvarray.cluster._profiles import measure_clusters
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._sources import as_rows
from mvarray_backends.arrays import from_host


def summary_of(X, labels, k, weights=None):
    rows = as_rows(X, weights, gaps=ALLOWED, sparse=True)
    own = from_host(np.reshape(labels, (-1, rows.n_rows)), rows.like)
    return measure_clusters(rows, lambda block: own[:, block.span], k)


def test_tight_clusters_far_apart_with_gaps_and_weights(backend):
    rng = np.random.default_rng(0)
    labels, weights = rng.integers(-1, 3, 300), np.arange(300) % 3
    X = ((rng.normal(size=(300, 3)) + 1e5 * labels[:, None]) * [1, 1e-25, 1e25]).astype(np.float32)
    X[rng.random(X.shape) < 0.2] = np.nan
    X[labels == 1, 2] = np.nan
    with mvarray.config(working_memory=0.02):
        found = summary_of(backend.array(X), labels, 4, backend.array(weights))
    frame = pd.DataFrame(X.astype(float), labels).iloc[np.repeat(np.arange(300), weights)].drop(-1)
    groups = frame.groupby(level=0)
    assert backend.host(found.sizes).tolist() == [*groups.size(), 0]
    assert backend.host(found.n_unassigned) == (labels == -1).sum()
    standardized = (groups.mean() - frame.mean()) / frame.std(ddof=0)
    assert_allclose(backend.host(found.standardized_means)[:3], standardized, atol=1e-5)
    for ours, theirs in [
        (backend.host(found.means), groups.mean().reindex(range(4))),
        (backend.host(found.deviations), groups.std(ddof=0).reindex(range(4))),
        (backend.host(found.overall_means), frame.mean()),
        (backend.host(found.overall_deviations), frame.std(ddof=0)),
    ]:
        assert ours.dtype == np.float32
        assert_allclose(ours, theirs, rtol=1e-4)
    assert "leaving out" in str(found)


def test_sparse_rows():
    X = sparse.random_array((60, 5), density=0.4, format="csr", rng=0)
    labels = np.arange(60) % 3 - 1
    found, groups = summary_of(X, labels, 2), pd.DataFrame(X.toarray()).groupby(labels)
    assert_allclose(found.means, groups.mean()[1:])
    assert_allclose(found.deviations, groups.std(ddof=0)[1:])


def test_the_table_and_the_frame():
    frame = pd.DataFrame({"size": [1.0, 3, 10, 20, 0], "income": [100.0, 300, 500, 700, 0]})
    found = summary_of(frame, [0, 0, 1, 1, -1], 2)
    assert found.to_string(1).splitlines() == [
        "Profiles of 2 clusters, leaving out 1 row with label -1",
        "",
        "            0      1     All",
        "Size        2      2       4",
        "Share   50.0%  50.0%  100.0%",
        "size      2.0   15.0     8.5",
        "income  200.0  600.0   400.0",
        "",
        "Standard deviations",
        "",
        "            0      1    All",
        "size      1.0    5.0    7.4",
        "income  100.0  100.0  223.6",
    ]
    assert found.to_frame().to_dict("list") == {
        "cluster_size": [2, 2],
        "share": [0.5, 0.5],
        "size": [2, 15],
        "income": [200, 600],
    }
    assert_array_equal(found.to_frame("deviations")["size"], [1, 5])
    assert pickle.loads(pickle.dumps(found)) == found


def test_a_large_summary_prints_what_matters_most():
    labels = np.arange(600) % 60
    X = np.random.default_rng(0).normal(size=(4, 600, 200))
    X[..., 177] += labels
    found = summary_of(X, [labels] * 4, 60)
    text = str(found)
    assert max(map(len, text.splitlines())) <= 100
    for words in ("x177", "10 smaller clusters and 160 columns", "Problem [2]", "1 more problem"):
        assert words in text
    assert_allclose(found.to_frame().loc[(3, 7), "x5"], X[3, labels == 7, 5].mean())
