"""The ``kmeans`` function: options, restarts and the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._options import check_choice, check_count, check_number
from mvarray._public import result_class
from mvarray._random import host_generator
from mvarray._reporting import name_problems, warn_convergence
from mvarray._types import Path, RandomState
from mvarray.cluster._kmeans.geometry import METRICS, Geometry
from mvarray.cluster._kmeans.restarts import ALGORITHMS, Restarts
from mvarray.cluster._kmeans.starts import check_starts
from mvarray.cluster._kmeans.summary import Fit
from mvarray.cluster._kmeans.training import assign_every_row, training_rows
from mvarray.data._checks.convert import move_options
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.data._storage.checkpoint import Checkpoint
from mvarray_backends.arrays import Array, join, to_host


@result_class
@dataclass(frozen=True, eq=False)
class KMeansResult:
    """The best run of ``kmeans``. Every field is an array with the batch axes of ``X`` in front.

    Attributes
    ----------
    centers : (..., k, p)
    labels : (..., n)
        Each row's nearest centre.
    inertia : (...)
        The weighted sum of squared distances from every row to its centre.
    n_iter : (...)
    converged : (...)
    history : (..., iterations)
        The inertia after each iteration. A problem that stops early repeats its last value.
    """

    centers: Array
    labels: Array
    inertia: Array
    n_iter: Array
    converged: Array
    history: Array


def kmeans(
    X: Any,
    n_clusters: int,
    *,
    init: Any = "k-means++",
    init_labels: Any = None,
    min_distance: float | None = None,
    n_init: int | str = "auto",
    algorithm: str = "lloyd",
    metric: str = "euclidean",
    max_iter: int = 300,
    tol: float = 1e-4,
    sample_weight: Any = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    train_size: int | None = None,
    checkpoint: Path | None = None,
    device: Any = None,
) -> KMeansResult:
    """Split rows into clusters that have the least sum of squared distances to their centres.

    Parameters
    ----------
    X : (..., n, p)
        Leading axes hold independent problems. One problem may also be a ``.npy`` path, a list
        of shards, a source of blocks or a Dask array.
    n_clusters : int
    init : str, array or callable
        ``"k-means++"``, ``"random"`` rows, ``"random-partition"``, ``"spaced"`` rows, centres
        (k, p) or (..., k, p), or ``init(X, n_clusters, random_state)`` that returns centres.
    init_labels : (n,) or (..., n)
        Start from this partition instead.
    min_distance : float
        How far apart the rows of ``"spaced"`` lie. By default it is chosen from the data.
    n_init : int or "auto"
        How many runs to keep the best of. ``"auto"`` is 1 for k-means++ or a given start, else 10.
    algorithm : "lloyd", "macqueen", "hartigan" or "two-level"
        ``"elkan"`` means ``"lloyd"``, which prunes by itself. ``"two-level"`` is far faster for
        thousands of clusters, at a little more inertia; it makes its own start.
    metric : "euclidean" or "cosine"
        Under ``"cosine"``, rows and centres are scaled to unit length. A row of zeros gets label 0
        and counts for nothing.
    max_iter : int
    tol : float
        Lloyd's algorithm also stops when the centres' squared shifts sum to at most ``tol`` times
        the mean variance of the columns. The other algorithms ignore it.
    sample_weight : (n,) or (..., n)
    random_state : int, Generator or RandomState
    verbose : bool
        Show a progress bar.
    train_size : int
        Find the centres from a random sample of this many rows. ``labels`` and ``inertia`` still
        cover every row, while ``history`` is the sample's.
    checkpoint : path
        Keep the progress in this file. The same call resumes from it.
    device : str or device
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    """
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_choice("metric", metric, METRICS)
    max_iter, tol = check_count("max_iter", max_iter), check_number("tol", tol)
    rng = host_generator(random_state)
    rows = as_rows(X, sample_weight, device=device)
    if device is not None:
        init, init_labels = move_options(rows.like, init=init, init_labels=init_labels)
    starts = check_starts(
        rows, n_clusters, init, n_init, init_labels=init_labels, min_distance=min_distance
    )
    geometry = Geometry.of(rows, metric, starts.centers)
    options = {
        "algorithm": algorithm,
        "metric": metric,
        "max_iter": max_iter,
        "tol": tol,
        "train_size": train_size,
        "random_state": random_state,
        **starts.as_options(),
    }
    progress = Checkpoint(checkpoint, rows, options, rng)
    try:
        training = training_rows(rows, starts, algorithm, train_size, progress.seed)
        fit = Restarts(training, geometry, starts, algorithm, max_iter, tol).best(
            progress, bool(verbose)
        )
        inertia = fit.history[:, -1]
        if training is not rows or algorithm == "two-level":
            fit, inertia = assign_every_row(rows, geometry, fit, same_rows=training is rows)
        _warn_of_trouble(rows, fit, max_iter)
        return rows.to_home(_result(rows, geometry, fit, inertia))
    finally:
        rows.forget()


def _result(rows: Rows, geometry: Geometry, fit: Fit, inertia: Array) -> KMeansResult:
    centers, history = fit.centers, fit.history[:, : int(to_host(fit.n_iter).max())]
    both = geometry.leave_inertia(join([history, inertia[:, None]], axis=1), rows.like)
    return KMeansResult(
        centers=rows.restore(geometry.leave(centers)),
        labels=rows.collect(lambda block: geometry.nearest(block, centers, again=True)[0]),
        inertia=rows.restore(both[:, -1]),
        n_iter=rows.restore(fit.n_iter),
        converged=rows.restore(fit.converged),
        history=rows.restore(both[:, :-1]),
    )


def _warn_of_trouble(rows: Rows, fit: Fit, max_iter: int) -> None:
    if not np.isfinite(to_host(fit.centers)).all():
        raise ValueError("The weighted sums overflow. Divide sample_weight by a constant.")
    unconverged = ~to_host(fit.converged)
    if unconverged.any():
        warn_convergence(
            f"k-means did not converge in max_iter={max_iter} iterations"
            f"{name_problems(unconverged, rows.batch_shape)}. Raise max_iter or tol."
        )
    n_used, n_clusters = to_host(fit.totals > 0).sum(axis=1), fit.centers.shape[1]
    if (short := (n_used < n_clusters) & ~unconverged).any():
        warn_convergence(
            f"Number of distinct clusters ({n_used[short][0]}) found smaller than n_clusters "
            f"({n_clusters}){name_problems(short, rows.batch_shape)}: X has too few distinct "
            "rows. Ask for fewer clusters."
        )
