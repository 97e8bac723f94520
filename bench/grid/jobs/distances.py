"""Distance matrices and nearest neighbours. The time of a search includes building its index."""

from functools import partial

import faiss
import numpy as np
import quitefastmst
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import NearestNeighbors

import mvarray
from bench.grid.cells import Contender, Exact, Job, all_pairs, has_few_columns, is_float32
from bench.grid.inputs import SPARSE, dense, documents, other_rows, relative_error, sample, spread
from bench.jobs.distances import faiss_manhattan
from bench.threads import thread_count
from mvarray._doctor.speed.host_peers import faiss_distances

_CHECKED_ROWS = 10
_KS = (5, 50)
_QUERIES_FOR_THREADS = 1000  # fewer do not repay starting them


def exact_distances(queries, X, metric):
    """From a sample of the queries."""
    measure = pairwise_distances if sparse.issparse(X) else cdist
    return measure(sample(queries, _CHECKED_ROWS), X.astype(np.float64, copy=False), metric=metric)


def of_pairs(call, **options):
    return Contender(call, n_bytes=lambda cell: 16 * cell.n**2, **options)


def matrix(name, metric, faiss_call=None):
    def error(inputs, found):
        return relative_error(sample(found, _CHECKED_ROWS), exact_distances(*inputs * 2, metric))

    peers = {
        "scikit-learn": of_pairs(partial(pairwise_distances, metric=metric)),
        "SciPy": of_pairs(lambda X: squareform(pdist(X, metric))),
        "SciPy cdist": of_pairs(lambda X: cdist(X, X, metric), takes=has_few_columns),
    }
    if metric == "cityblock":  # the others are products, which BLAS threads
        peers["scikit-learn threads"] = of_pairs(
            lambda X: pairwise_distances(X, metric=metric, n_jobs=thread_count()),
            takes=lambda cell: cell.n >= _QUERIES_FOR_THREADS,
        )
    if faiss_call:
        peers["FAISS"] = of_pairs(faiss_call, takes=is_float32)
    return Job(
        f"distances-{name}",
        f"the matrix of {metric} distances",
        lambda cell: (dense(cell),),
        Contender(partial(mvarray.pairwise_distances, metric=metric)),
        peers,
        Exact(error),
        work=all_pairs,
    )


def condensed_error(inputs, found):
    (X,), n = inputs, len(inputs[0])
    ends = [(i, i * n - i * (i + 1) // 2) for i in spread(n - 1, _CHECKED_ROWS)]
    return relative_error(
        np.concatenate([found[first : first + n - 1 - i] for i, first in ends]),
        np.concatenate([cdist(X[i : i + 1], X[i + 1 :])[0] for i, _ in ends]),
    )


def neighbor_error(metric, inputs, indices):
    """By the distances of the rows that are named, as rounding may choose either of two."""
    queries, X, k = inputs
    exact = exact_distances(X if queries is None else queries, X, metric)
    if queries is None:
        exact[np.arange(len(exact)), spread(X.shape[0], _CHECKED_ROWS)] = np.inf
    named = indices[spread(len(indices), _CHECKED_ROWS)]
    least = np.sort(np.partition(exact, k)[:, :k])
    return relative_error(np.take_along_axis(exact, named, axis=1), least)


def our_search(queries, X, k, metric):
    sets = (X,) if queries is None else (queries, X)
    return mvarray.nearest_neighbors(*sets, k=k, metric=metric).indices


def sklearn_search(queries, X, k, **options):
    return NearestNeighbors(n_neighbors=k, **options).fit(X).kneighbors(queries)[1]


def tree_search(queries, X, k):
    workers = thread_count() if len(queries) >= _QUERIES_FOR_THREADS else 1
    found = KDTree(X, balanced_tree=False).query(queries, k, workers=workers)[1]
    return found.reshape(len(queries), k)


def without_self(search):
    """For a peer that finds each row as its own first neighbour."""
    return lambda Q, X, k: search(X, X, k + 1)[:, 1:] if Q is None else search(Q, X, k)


def neighbors(name, title, inputs, peers, metric="euclidean", **options):
    return Job(
        f"neighbors-{name}",
        f"the k nearest neighbours of {title}",
        inputs,
        Contender(partial(our_search, metric=metric)),
        {
            "scikit-learn": Contender(partial(sklearn_search, algorithm="brute", metric=metric)),
            **peers,
        },
        Exact(partial(neighbor_error, metric)),
        ks=_KS,
        takes=lambda cell: cell.k < cell.n,
        **options,
    )


_DENSE_SEARCHES = {
    "scikit-learn tree": Contender(
        partial(sklearn_search, algorithm="kd_tree"), takes=lambda cell: cell.p < 16
    ),
    "SciPy tree": Contender(without_self(tree_search), takes=has_few_columns),
    "FAISS": Contender(without_self(lambda *given: faiss.knn(*given)[1]), takes=is_float32),
    "quitefastmst": Contender(
        lambda queries, X, k: quitefastmst.knn_euclid(X, k, queries)[1], takes=has_few_columns
    ),
}
JOBS = [
    matrix("euclidean", "euclidean", lambda X: faiss_distances(X, X)),
    matrix("manhattan", "cityblock", faiss_manhattan),
    matrix("cosine", "cosine"),
    Job(
        "pdist",
        "condensed Euclidean distances",
        lambda cell: (dense(cell),),
        Contender(mvarray.pdist),
        {"SciPy": of_pairs(pdist)},
        Exact(condensed_error),
        work=all_pairs,
    ),
    neighbors(
        "all",
        "every row",
        lambda cell: (None, dense(cell), cell.k),
        _DENSE_SEARCHES,
        work=all_pairs,
    ),
    neighbors(
        "ten",
        "ten queries",
        lambda cell: (other_rows(cell, 10), dense(cell), cell.k),
        _DENSE_SEARCHES,
    ),
    neighbors(
        "sparse",
        "every row of TF-IDF, by cosine distance",
        lambda cell: (None, documents(cell), cell.k),
        {},
        "cosine",
        work=lambda n, p: n * n + p,
        **SPARSE,
    ),
]
