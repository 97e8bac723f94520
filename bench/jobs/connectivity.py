"""Hierarchical clustering under a graph, beside scikit-learn."""

import time
from functools import partial

import numpy as np

import mvarray
from bench import machine
from bench.harness import Contest, Measurement, Race
from bench.jobs.linkage import clusters_missed

_METHODS = ("ward", "single", "average", "complete")
_MOST_MEGABYTES = 1500


def image(side):
    """A smooth colour picture with noise, and its grid."""
    from sklearn.feature_extraction.image import grid_to_graph

    rng = np.random.default_rng(0)
    places = np.indices((side, side)).reshape(2, -1).T / side
    X = np.sin(places @ rng.normal(scale=6, size=(2, 3))) + rng.normal(0, 0.1, (side**2, 3))
    return X, grid_to_graph(side, side)


def neighbors(n):
    from sklearn.neighbors import kneighbors_graph

    X = np.random.default_rng(0).normal(size=(n, 8))
    return X, kneighbors_graph(X, 10)


def star(n):
    from scipy.sparse import coo_array

    graph = coo_array((np.ones(n), (np.zeros(n, int), np.arange(n))), shape=(n, n))
    return np.random.default_rng(0).normal(size=(n, 8)), graph


def merges(estimator, method, X, graph):
    model = estimator(10, linkage=method, connectivity=graph, compute_distances=True).fit(X)
    return np.column_stack([model.children_, model.distances_])


def race(method, inputs, size):
    from sklearn.cluster import AgglomerativeClustering

    data, theirs = inputs(size), partial(merges, AgglomerativeClustering, method)
    return Contest(
        inputs=data,
        ours=partial(merges, mvarray.AgglomerativeClustering, method),
        peers={"scikit-learn": theirs},
        loss=clusters_missed(theirs(*data)),
        loss_name="clusters unlike scikit-learn's",
        loss_is_fine=lambda ours, _: ours == 0,
        warm_up_inputs=inputs(30),
    )


def million_rows(method, options):
    from scipy.cluster.hierarchy import is_valid_linkage

    X = np.random.default_rng(0).normal(size=(1_000_000, 3))
    with mvarray.config(n_threads=options.threads):
        graph = mvarray.nearest_neighbors(X, k=10)
        peak, start = machine.watch_peak_memory(), time.perf_counter()
        Z = mvarray.linkage(X, method, connectivity=graph)
        seconds, megabytes = time.perf_counter() - start, peak()
    right = is_valid_linkage(Z)
    measured = f"{megabytes:.0f} MB, {seconds:.1f} s on the CPU"
    return measured + ("" if right else ", but a WRONG TREE"), right and megabytes < _MOST_MEGABYTES


JOBS = [
    *(
        Race(f"graph-{name}-{method}", f"{method} linkage, {title}", 4, partial(race, method, *job))
        for name, title, *job in [
            ("image", "a 256×256 image", image, 256),
            ("neighbors", "10 neighbours of 20,000×8 rows", neighbors, 20_000),
        ]
        for method in _METHODS
    ),
    Race("graph-star-ward", "ward linkage, a star of 2,000", 4, partial(race, "ward", star, 2000)),
    *(
        Measurement(
            f"graph-large-{method}",
            f"{method} linkage, 10 neighbours of 1,000,000×3 rows",
            "under 1.5 GB",
            partial(million_rows, method),
        )
        for method in _METHODS
    ),
]
