"""Bisecting k-means and the k-means++ start beside scikit-learn's."""

from functools import partial

import numpy as np
import sklearn.cluster

import mvarray
from bench import datasets
from bench.harness import Contest, Race
from mvarray._doctor.speed.answers import inertia


def partition_inertia(X, labels):
    labels = np.asarray(labels)
    clusters = (X[labels == label].astype(np.float64) for label in np.unique(labels))
    return sum(len(rows) * rows.var(axis=0).sum() for rows in clusters)


def bisecting(load, n_clusters):
    X = load()

    def labels(library, X, **options):
        return library.BisectingKMeans(n_clusters, random_state=0, **options).fit(X).labels_

    return Contest(
        inputs=(X,),
        ours=partial(labels, mvarray),
        peers={
            f"scikit-learn {name}": partial(labels, sklearn.cluster, algorithm=name)
            for name in ("lloyd", "elkan")
        },
        loss=partial(partition_inertia, X),
        loss_name="inertia",
        loss_is_fine=lambda ours, peer: ours <= 1.01 * peer,  # seeds differ by about as much
        warm_up_inputs=(X[: 2 * n_clusters],),
    )


def plusplus(load, n_clusters):
    X = load()

    def centers(library, X):
        return library.kmeans_plusplus(X, n_clusters, random_state=0)[0]

    return Contest(
        inputs=(X,),
        ours=partial(centers, mvarray),
        peers={"scikit-learn": partial(centers, sklearn.cluster)},
        loss=partial(inertia, X),
        loss_name="inertia",
        loss_is_fine=lambda ours, peer: ours <= 1.01 * peer,
        warm_up_inputs=(X[: 2 * n_clusters],),
    )


JOBS = [
    Race(f"{name}-{data}", f"{title}, {data}, k={k}", 3, partial(job, getattr(datasets, data), k))
    for name, title, job in [
        ("bisecting", "BisectingKMeans", bisecting),
        ("plusplus", "kmeans_plusplus", plusplus),
    ]
    for data, k in [("fashion", 256), ("tokens", 1024)]
]
