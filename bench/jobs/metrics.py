"""Ratios, angles, truth values and weighted columns, beside SciPy and scikit-learn."""

from functools import partial

import numpy as np

import mvarray
from bench import datasets
from bench.harness import Contest, Race
from mvarray_backends.arrays import to_host

_MOST_ERROR = 1e-5


def places(count):
    return np.random.default_rng(0).uniform(-1, 1, (count, 2)) * [np.pi / 2, np.pi]


def contest(X, ours, peers):
    """The first peer gives the right answer, as none of these rows are close."""
    exact = next(iter(peers.values()))(X)
    return Contest(
        inputs=(X,),
        ours=ours,
        peers=peers,
        loss=lambda found: float(np.abs(to_host(found) - exact).max() / exact.max()),
        loss_name="worst error, as a share of the largest distance",
        loss_is_fine=lambda ours, _: ours <= _MOST_ERROR,
        warm_up_inputs=(X[:500],),
    )


def condensed(metric, prepare):
    from scipy.spatial.distance import pdist

    X = prepare(datasets.tokens()[:2000].astype(np.float64))
    return contest(
        X, partial(mvarray.pdist, metric=metric), {"SciPy": partial(pdist, metric=metric)}
    )


def haversine_neighbors():
    from sklearn.neighbors import NearestNeighbors

    def peer(X):
        return NearestNeighbors(n_neighbors=5, metric="haversine", n_jobs=-1).fit(X).kneighbors()[0]

    def ours(X):
        return mvarray.nearest_neighbors(X, k=5, metric="haversine").distances

    return contest(places(100_000), ours, {"scikit-learn": peer})


def haversine_matrix():
    from sklearn.metrics.pairwise import haversine_distances

    ours = partial(mvarray.pairwise_distances, metric="haversine")
    return contest(places(4000), ours, {"scikit-learn": haversine_distances})


_PREPARED = {"braycurtis": abs, "canberra": abs, "jensenshannon": abs, "dice": lambda X: X > 0}
JOBS = [
    *(
        Race(
            f"distances-{name}", f"{name} pairs, 2,000 tokens", 1, partial(condensed, name, prepare)
        )
        for name, prepare in _PREPARED.items()
    ),
    Race("distances-haversine", "Haversine matrix, 4,000 places", 1, haversine_matrix),
    Race("neighbors-haversine", "5 nearest of 100,000 places", 1, haversine_neighbors),
]
