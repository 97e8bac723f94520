"""The ``kmeans`` function: from the options to a method and its starts, and on to the result."""

from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mvarray._fitting.driver import best_run, warn_if_unconverged
from mvarray._fitting.progress import Progress
from mvarray._options import check_choice, check_count, check_number
from mvarray._reporting import name_problems, warn_convergence
from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.cluster._kmeans.algorithms.base import KMeansMethod, KMeansRun
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.algorithms.relocation import Relocation
from mvarray.cluster._kmeans.algorithms.two_level import TwoLevel
from mvarray.cluster._kmeans.geometry import METRICS, Geometry, KMeansMetric
from mvarray.cluster._kmeans.result import KMeansResult
from mvarray.cluster._kmeans.starts.options import Init, check_starts
from mvarray.cluster._kmeans.training import assign_every_row, training_rows
from mvarray.data._checks.convert import move_options
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray_backends.arrays import Array, join, to_host

Algorithm: TypeAlias = Literal["lloyd", "elkan", "macqueen", "hartigan", "two-level"]


def kmeans(
    X: Data,
    n_clusters: int,
    *,
    init: Init = "k-means++",
    init_labels: ArrayLike | None = None,
    min_distance: float | None = None,
    n_init: int | Literal["auto"] = "auto",
    algorithm: Algorithm = "lloyd",
    metric: KMeansMetric = "euclidean",
    max_iter: int = 300,
    tol: float = 1e-4,
    sample_weight: Weights | None = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    train_size: int | None = None,
    checkpoint: Path | None = None,
    device: Device | None = None,
) -> KMeansResult:
    """Split rows into clusters that have the least sum of squared distances to their centres.

    Parameters
    ----------
    X : array (..., n, p)
        Leading axes hold independent problems. One problem may also be a ``.npy`` path, a list
        of shards, a source of blocks or a Dask array.
    n_clusters : int
        k, from 1 to n.
    init : str, array or callable, default "k-means++"
        ``"k-means++"``, ``"random"`` rows, the means of a ``"random-partition"``, ``"spaced"``
        rows, centres (..., k, p), or ``init(X, n_clusters, random_state)`` that returns centres.
    init_labels : integer array (..., n), optional
        Start from the means of this partition instead.
    min_distance : float, optional
        How far apart the rows of ``"spaced"`` lie. By default it is chosen from the data.
    n_init : int or "auto", default "auto"
        How many runs to keep the best of. ``"auto"`` is 1 for k-means++ or a given start, else 10.
    algorithm : {"lloyd", "elkan", "macqueen", "hartigan", "two-level"}, default "lloyd"
        ``"elkan"`` means ``"lloyd"``, which prunes by itself. ``"two-level"`` is far faster for
        thousands of clusters, at a little more inertia; it makes its own start.
    metric : {"euclidean", "cosine"}, default "euclidean"
        Under ``"cosine"``, rows and centres are scaled to unit length. A row of zeros gets label 0
        and counts for nothing.
    max_iter : int, default 300
        The most iterations of one run.
    tol : float, default 1e-4
        Lloyd's algorithm also stops when the centres' squared shifts sum to at most ``tol`` times
        the mean variance of the columns. The other algorithms ignore it.
    sample_weight : array (n,) or (..., n), optional
        How many times each row counts.
    random_state : int, Generator or RandomState, optional
        The source of the starts. A seed gives the same ones on every backend.
    verbose : bool, default False
        Show a progress bar.
    train_size : int, optional
        Find the centres from a random sample of this many rows. The labels and the inertia still
        cover every row, while the history is the sample's.
    checkpoint : path, optional
        Keep the progress in this file. After a kill, the same call resumes from it.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    KMeansResult
        The run of least inertia, for each problem.

    References
    ----------
    Lloyd, S. P. (1982). Least squares quantization in PCM. IEEE Transactions on Information Theory
    28.

    Arthur, D. and Vassilvitskii, S. (2007). k-means++: the advantages of careful seeding. SODA.

    MacQueen, J. (1967). Some methods for classification and analysis of multivariate observations.
    Fifth Berkeley Symposium.

    Hartigan, J. A. (1975). Clustering Algorithms. Wiley.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0, 0], [0, 2], [9, 0], [9, 2]]
    >>> result = mvarray.kmeans(X, 2, random_state=0)
    >>> sorted(result.centers.tolist()), float(result.inertia)
    ([[0.0, 1.0], [9.0, 1.0]], 4.0)
    """
    check_choice("algorithm", algorithm, get_args(Algorithm))
    check_choice("metric", metric, METRICS)
    max_iter, tol = check_count("max_iter", max_iter), check_number("tol", tol)
    rows = as_rows(X, sample_weight, device=device)
    if device is not None:
        init, init_labels = move_options(rows.like, init=init, init_labels=init_labels)
    starts = check_starts(
        rows, n_clusters, init, n_init, init_labels=init_labels, min_distance=min_distance
    )
    geometry = Geometry.of(rows, metric, starts.centers)
    options = starts.as_options()
    options.update(
        algorithm=algorithm, metric=metric, max_iter=max_iter, tol=tol, train_size=train_size
    )
    progress = Progress.open(checkpoint, rows, random_state, options)
    try:
        training = training_rows(rows, starts, algorithm, train_size, progress.seed)
        method = _method(algorithm, training, geometry, starts.n_clusters, tol, progress.rng)
        draw = partial(starts.draw, training, geometry, progress.rng)
        run = best_run(
            method,
            (lambda: None) if algorithm == "two-level" else draw,
            max_iter=max_iter,
            n_init=starts.count,
            progress=progress,
            verbose=verbose,
        )
        inertia = run.history[:, -1]
        if training is not rows or algorithm == "two-level":
            run, inertia = assign_every_row(rows, geometry, run, same_rows=training is rows)
        if not np.isfinite(to_host(run.centers)).all():
            raise ValueError("The weighted sums overflow. Divide sample_weight by a constant.")
        warn_if_unconverged(method, run, max_iter)
        _warn_of_unused_centers(run, rows.batch_shape)
        return rows.to_home(_result(rows, geometry, run, inertia, metric))
    finally:
        rows.forget()


def _method(
    algorithm: Algorithm,
    rows: Rows,
    geometry: Geometry,
    k: int,
    tol: float,
    rng: np.random.Generator,
) -> KMeansMethod[Any]:
    if algorithm == "two-level":
        return TwoLevel(rows, geometry, k, rng)
    if algorithm in ("macqueen", "hartigan"):
        return Relocation(rows, geometry, count_shift=algorithm == "hartigan")
    return Lloyd.of(rows, geometry, k, tol)


def _result(
    rows: Rows, geometry: Geometry, run: KMeansRun, inertia: Array, metric: KMeansMetric
) -> KMeansResult:
    centers = run.centers
    both = geometry.reported_inertia(join([run.history, inertia[:, None]], axis=1), rows.like)
    return KMeansResult(
        centers=rows.restore(geometry.to_data_units(centers)),
        labels=rows.collect(lambda block: geometry.nearest(block, centers, remember=True)[0]),
        inertia=rows.restore(both[:, -1]),
        n_iter=rows.restore(run.n_iter),
        converged=rows.restore(run.converged),
        history=rows.restore(both[:, :-1]),
        _metric=metric,
        _feature_names=rows.column_names,
    )


def _warn_of_unused_centers(run: KMeansRun, batch_shape: tuple[int, ...]) -> None:
    n_used, n_clusters = to_host(run.totals > 0).sum(axis=1), run.centers.shape[1]
    if (short := n_used < n_clusters).any() and (short := short & to_host(run.converged)).any():
        warn_convergence(
            f"Number of distinct clusters ({n_used[short][0]}) found smaller than n_clusters "
            f"({n_clusters}){name_problems(short, batch_shape)}: X has too few distinct "
            "rows. Ask for fewer clusters."
        )
