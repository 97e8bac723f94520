"""Distance matrices beside PyTorch, FAISS, scikit-learn and SciPy."""

import numpy as np

import mvarray
from bench import datasets
from bench.harness import Contest, Race, installed
from mvarray._doctor.speed.host_peers import faiss_distances
from mvarray_backends.arrays import to_host

_CHECKED_ROWS = 64
_MOST_ERROR = 1e-5


def worst_error(X, metric):
    """The largest relative error against float64 differences, over a sample of the rows.

    The sample includes each row's distance to itself, which counts against the typical distance,
    and the rows that are closest to another, where cancellation does most harm.
    """
    from scipy.spatial.distance import cdist

    closest = np.argsort(mvarray.nearest_neighbors(X).distances[:, 0])[:_CHECKED_ROWS]
    rows = np.union1d(closest, np.arange(0, len(X), len(X) // _CHECKED_ROWS))
    exact = cdist(X[rows], X, metric)
    unit = np.where(exact > 0, exact, np.median(exact))
    return lambda matrix: float(np.max(np.abs(to_host(matrix[rows.tolist()]) - exact) / unit))


def torch_cdist(power):
    import torch

    return lambda X: torch.cdist(torch.as_tensor(X), torch.as_tensor(X), p=power)


def faiss_manhattan(X):
    import faiss

    return faiss.pairwise_distances(X, X, faiss.METRIC_L1)


def matrix(n_rows, metric, power, faiss_peer):
    from scipy.spatial.distance import pdist, squareform
    from sklearn.metrics import pairwise_distances

    X = datasets.tokens()[:n_rows]
    peers = {
        "PyTorch": torch_cdist(power),
        "scikit-learn": lambda X: pairwise_distances(X, metric=metric),
        **installed(faiss={"FAISS": faiss_peer}),
    }
    if metric == "cityblock":  # SciPy's Euclidean loop is ten times slower than these
        peers["SciPy"] = lambda X: squareform(pdist(X, metric))
    return Contest(
        inputs=(X,),
        ours=lambda X: mvarray.pairwise_distances(X, metric=metric),
        peers=peers,
        loss=worst_error(X, metric),
        loss_name="worst relative error",
        loss_is_fine=lambda ours, _: ours <= _MOST_ERROR,
        flops=2 * X.size * n_rows,
        warm_up_inputs=(X[:500],),
        cuda_peers={"PyTorch CUDA": torch_cdist(power)},
    )


def across(n_rows, n_others):
    from scipy.spatial.distance import cdist

    X = datasets.tokens()[:n_rows]
    exact = cdist(X[:_CHECKED_ROWS], X[-n_others:])
    return Contest(
        inputs=(X,),
        ours=lambda X: mvarray.cdist(X, X[-n_others:]),
        peers={"SciPy": lambda X: cdist(X, X[-n_others:])},
        loss=lambda D: float(np.max(np.abs(to_host(D[:_CHECKED_ROWS]) - exact)) / exact.max()),
        loss_name="worst error, over the largest distance",
        loss_is_fine=lambda ours, _: ours <= _MOST_ERROR,
        flops=2 * X.size * n_others,
        warm_up_inputs=(X[:500],),
    )


JOBS = [
    Race("distances-cdist", "cdist, 10,000 tokens to 1,000", 3, lambda: across(10_000, 1_000)),
    Race(
        "distances-euclidean",
        "Euclidean matrix, 10,000 tokens",
        1.5,
        lambda: matrix(10_000, "euclidean", 2, lambda X: faiss_distances(X, X)),
    ),
    Race(
        "distances-manhattan",
        "Manhattan matrix, 4,000 tokens",
        1,
        lambda: matrix(4_000, "cityblock", 1, faiss_manhattan),
    ),
]
