"""The peers' Lloyd iterations, set to equal work: every row, and no stop by tolerance."""

from functools import partial

import numpy as np

from bench.harness import installed
from mvarray_backends.arrays import to_host

ITERATIONS = 20
SAME_START = "scikit-learn Lloyd"


def inertia(X, centers):
    """The inertia of ``centers`` over every row, in float64 NumPy."""
    centers = to_host(centers).astype(np.float64)
    total = 0.0
    for start in range(0, len(X), 2048):
        rows = X[start : start + 2048].astype(np.float64)
        scores = rows @ (-2 * centers.T)
        scores += (centers**2).sum(axis=1)
        total += scores.min(axis=1).sum() + (rows**2).sum()
    return total


def scikit_learn(X, start, algorithm):
    from sklearn.cluster import KMeans

    model = KMeans(len(start), init=start, max_iter=ITERATIONS, tol=0, algorithm=algorithm)
    return model.fit(X).cluster_centers_


def faiss_options(X):
    return {"niter": ITERATIONS, "max_points_per_centroid": len(X), "min_points_per_centroid": 1}


def faiss_kmeans(X, start):
    import faiss

    model = faiss.Kmeans(X.shape[1], len(start), **faiss_options(X))
    model.train(X, init_centroids=start)
    return model.centroids


def faiss_superkmeans(X, start):
    import faiss

    model = faiss.SuperKmeans(X.shape[1], len(start), **faiss_options(X))
    model.train(X)
    return model.centroids


def superkmeans(X, start):
    from superkmeans import SuperKMeans

    model = SuperKMeans(
        len(start),
        X.shape[1],
        hierarchical=False,
        iters=ITERATIONS,
        sampling_fraction=1.0,
        max_points_per_cluster=len(X),
        early_termination=False,
    )
    return model.train(X)


def lloyd_peers(n_columns):
    """The two SuperKMeans take no start, so they begin from random rows of their own."""
    pruned = {"FAISS SuperKmeans": faiss_superkmeans} if n_columns >= 32 else {}  # its least
    return installed(
        sklearn={
            SAME_START: partial(scikit_learn, algorithm="lloyd"),
            "scikit-learn Elkan": partial(scikit_learn, algorithm="elkan"),
        },
        faiss={"FAISS": faiss_kmeans, **pruned},
        superkmeans={"SuperKMeans": superkmeans},
    )
