"""k-means: fits, and the use of a fitted model."""

from functools import partial
from types import SimpleNamespace

import faiss
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.metrics import euclidean_distances

import mvarray
from bench.grid.cells import ROWS, Contender, Exact, Job, has_rows_for_k, is_float32
from bench.grid.inputs import SPARSE, dense, documents, other_rows, relative_error, sample, spread
from bench.kmeans_peers import faiss_superkmeans
from mvarray._doctor.speed.answers import Judge
from mvarray._doctor.speed.host_peers import faiss_distances, faiss_lloyd, faiss_options
from mvarray._doctor.speed.inputs import random_rows
from mvarray_backends.doctor import ITERATIONS

_KS = (5, 200)
_MINI_BATCH_ROWS = 200_000
_CHECKED_ROWS = 64


def within_over_between(inputs, centers):
    """Inertia alone would hide a poor fit in many columns, where even a good one removes little."""
    X = sample(inputs[0])
    within, total = (
        euclidean_distances(X, np.asarray(points, np.float64), squared=True).min(axis=1).mean()
        for points in (centers, X.mean(axis=0).reshape(1, -1))
    )
    return within / (total - within) if within < total else np.nan


def with_start(cell):
    return dense(cell), random_rows(dense(cell), cell.k)


def documents_with_start(cell):
    """Means of a few rows. Single rows would tie for every row that shares no word with them."""
    X = documents(cell)
    groups = np.random.default_rng(0).choice(cell.n, (5, cell.k), replace=False)
    return X, sum(X[group] for group in groups).toarray() / len(groups)


def lloyd(estimator, X, start, **options):
    model = estimator(len(start), init=start, max_iter=ITERATIONS, tol=0, **options)
    return model.fit(X).cluster_centers_


def restarted(estimator, n_init, X, k, **options):
    model = estimator(k, n_init=n_init, max_iter=ITERATIONS, tol=0, random_state=0, **options)
    return model.fit(X).cluster_centers_


def faiss_restarted(n_init, X, k):
    plus_plus = faiss.ClusteringInitMethod_KMEANS_PLUS_PLUS
    model = faiss.Kmeans(X.shape[1], k, nredo=n_init, init_method=plus_plus, **faiss_options(X))
    model.train(X)
    return model.centroids


def mini_batches(estimator, X, start):
    """With no early stop, which would make the number of steps a matter of luck."""
    passes = min(ITERATIONS, max(1, _MINI_BATCH_ROWS // len(X)))
    options = {"max_iter": passes, "max_no_improvement": None, "random_state": 0}
    return estimator(len(start), init=start, n_init=1, **options).fit(X).cluster_centers_


def sklearn_peers(fit, *given):
    return {
        "scikit-learn": Contender(partial(fit, KMeans, *given)),
        "scikit-learn Elkan": Contender(
            partial(fit, KMeans, *given, algorithm="elkan"),
            n_bytes=lambda cell: 8 * cell.n * cell.k,
        ),
    }


def fit_job(name, title, inputs, ours, peers, tolerance, **options):
    check = Judge(within_over_between, tolerance, "inertia over what it removes")
    options = {"ks": _KS, "takes": has_rows_for_k, "work": lambda n, p: n * (p + 16), **options}
    return Job(f"kmeans-{name}", title, inputs, Contender(ours), peers, check, **options)


def own_starts(name, n_init, tolerance):
    """The libraries draw different starts, so the tolerance is that of luck."""
    return fit_job(
        name,
        f"k-means++ and up to {ITERATIONS} iterations, n_init={n_init}",
        lambda cell: (dense(cell), cell.k),
        partial(restarted, mvarray.KMeans, n_init),
        {
            **sklearn_peers(restarted, n_init),
            "FAISS": Contender(partial(faiss_restarted, n_init), takes=is_float32),
        },
        tolerance,
    )


def fitted(estimator, X, training, k):
    return estimator(k, init=training[:k], max_iter=1).fit(training), X


def faiss_index(X, training, k):
    centers = fitted(KMeans, X, training, k)[0].cluster_centers_
    index = faiss.IndexFlatL2(X.shape[1])
    index.add(centers)
    return SimpleNamespace(cluster_centers_=centers, index=index), X


def exact_distances(model, X):
    return cdist(sample(X, _CHECKED_ROWS), model.cluster_centers_)


def label_error(inputs, labels):
    exact, named = exact_distances(*inputs), labels[spread(len(labels), _CHECKED_ROWS)]
    return relative_error(exact[np.arange(len(exact)), named], exact.min(axis=1))


def distance_error(inputs, distances):
    return relative_error(sample(distances, _CHECKED_ROWS), exact_distances(*inputs))


def model_job(method, faiss_call, error):
    def use(estimator):
        return Contender(lambda model, X: getattr(model, method)(X), partial(fitted, estimator))

    return Job(
        f"kmeans-{method}",
        f"KMeans.{method} of one row or many",
        lambda cell: (dense(cell), other_rows(cell, 2 * cell.k + 100), cell.k),
        use(mvarray.KMeans),
        {"scikit-learn": use(KMeans), "FAISS": Contender(faiss_call, faiss_index, is_float32)},
        Exact(error),
        work=lambda n, p: n * (p + 16),
        ks=_KS,
        rows=(1, *ROWS),
    )


_SAME_START = f"up to {ITERATIONS} Lloyd iterations from the same start"
JOBS = [
    fit_job(
        "lloyd",
        _SAME_START,
        with_start,
        partial(lloyd, mvarray.KMeans),
        {
            **sklearn_peers(lloyd),
            "FAISS": Contender(faiss_lloyd, takes=is_float32),
            # It needs 32 columns, and begins by factoring a p×p matrix.
            "FAISS SuperKmeans": Contender(
                faiss_superkmeans, takes=lambda cell: is_float32(cell) and 32 <= cell.p <= 1000
            ),
        },
        0.02,
    ),
    own_starts("one-start", 1, 0.3),
    own_starts("ten-starts", 10, 0.1),
    fit_job(
        "mini-batch",
        "mini-batch k-means: same start and steps (up to 1,024 rows, ours stops once settled)",
        with_start,
        partial(mini_batches, mvarray.MiniBatchKMeans),
        {"scikit-learn": Contender(partial(mini_batches, MiniBatchKMeans))},
        0.15,
    ),
    fit_job(
        "sparse",
        f"{_SAME_START}, on TF-IDF",
        documents_with_start,
        partial(lloyd, mvarray.KMeans),
        sklearn_peers(lloyd),
        0.02,
        work=lambda n, p: 20 * n + p,
        **SPARSE,
    ),
    model_job("predict", lambda model, X: model.index.search(X, 1)[1][:, 0], label_error),
    model_job(
        "transform", lambda model, X: faiss_distances(X, model.cluster_centers_), distance_error
    ),
]
