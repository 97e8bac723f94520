"""The ``kmeans`` function: from the options to a method and its starts, and on to the result."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mvarray._fitting.driver import best_run, warn_if_unconverged
from mvarray._fitting.progress import Progress
from mvarray._options import check_choice, check_count, check_flag, check_number
from mvarray._reporting import name_problems, warn_convergence
from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.cluster._kmeans.algorithms.approximate.stages import Effort, Stages, exact_is_cheap
from mvarray.cluster._kmeans.algorithms.base import KMeansMethod, KMeansRun
from mvarray.cluster._kmeans.algorithms.bounded.sizes import check_sizes
from mvarray.cluster._kmeans.algorithms.relocation import Relocation
from mvarray.cluster._kmeans.algorithms.two_level import TwoLevel
from mvarray.cluster._kmeans.algorithms.used_columns import lloyd_on_used_columns
from mvarray.cluster._kmeans.geometry import METRICS, Geometry, KMeansMetric
from mvarray.cluster._kmeans.result import KMeansResult
from mvarray.cluster._kmeans.starts.options import Init, Start, Starts, check_starts
from mvarray.cluster._kmeans.training import assign_every_row, estimated_inertia, training_rows
from mvarray.data._checks.convert import move_options
from mvarray.data._rows.array import sparse_block
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows, dense_rows
from mvarray_backends.arrays import Array, join, to_host

Algorithm: TypeAlias = Literal["lloyd", "elkan", "macqueen", "hartigan", "two-level", "auto"]
_LLOYD = ("lloyd", "elkan")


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
    effort: Effort = "medium",
    compute_labels: bool = True,
    size_min: int | None = None,
    size_max: int | None = None,
) -> KMeansResult:
    """Split rows into clusters that have the least sum of squared distances to their centres.

    Parameters
    ----------
    X : array (..., n, p)
        Leading axes hold independent problems. One problem may also be a ``.npy`` path, a list
        of shards, a source of blocks, a Dask array or a SciPy sparse matrix.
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
    algorithm : {"lloyd", "auto", "elkan", "macqueen", "hartigan", "two-level"}, default "lloyd"
        ``"auto"`` is Lloyd's while n × p × k is at most 2³³, and beyond that an approximate method
        that is many times faster. ``"elkan"`` means ``"lloyd"``, which prunes by itself.
        ``"two-level"`` runs Lloyd's within groups of clusters, from a start of its own.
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
    effort : {"low", "medium", "high"}, default "medium"
        How much time the approximate method of ``"auto"`` spends to lower the inertia.
    compute_labels : bool, default True
        If False, there are no labels. A fit that is approximate or has a ``train_size`` then skips
        its last, exact pass over all rows, and estimates the inertia from 8,192 of them.
    size_min, size_max : int, optional
        The least and the most rows of a cluster, met exactly. A row's label then need not be its
        nearest centre, and the inertia is that of the labels. ``predict`` still gives the nearest
        centre. They need ``"lloyd"`` or ``"auto"``, and refuse weights, batches, Dask,
        ``train_size`` and ``compute_labels=False``.

    Returns
    -------
    KMeansResult
        The run of least inertia, for each problem.

    References
    ----------
    Lloyd, S. P. (1982). Least squares quantization in PCM. IEEE Transactions on Information Theory
    28.

    Arthur, D. and Vassilvitskii, S. (2007). k-means++: the advantages of careful seeding. SODA.

    Bradley, P. S., Bennett, K. P. and Demiriz, A. (2000). Constrained k-means clustering. Microsoft
    Research, MSR-TR-2000-65.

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
    >>> mvarray.kmeans([[0], [1], [2], [9]], 2, init=[[0], [9]], size_max=2).labels.tolist()
    [0, 0, 1, 1]
    """
    check_choice("algorithm", algorithm, get_args(Algorithm))
    check_choice("effort", effort, get_args(Effort))
    compute_labels = check_flag("compute_labels", compute_labels)
    check_choice("metric", metric, METRICS)
    max_iter, tol = check_count("max_iter", max_iter), check_number("tol", tol)
    rows = as_rows(X, sample_weight, device=device, sparse=True)
    if sparse_block(rows):
        is_plain = size_min is None and size_max is None and not callable(init)
        # A checkpoint of "auto" may hold the approximate method's state.
        if is_plain and algorithm == "auto" and checkpoint is None:
            algorithm = "lloyd"
        if not is_plain or algorithm not in _LLOYD:
            rows = dense_rows(rows)
    if device is not None:
        init, init_labels = move_options(rows.like, init=init, init_labels=init_labels)
    starts = check_starts(
        rows, n_clusters, init, n_init, init_labels=init_labels, min_distance=min_distance
    )
    sizes = check_sizes(
        rows, starts.n_clusters, size_min, size_max, algorithm, train_size, compute_labels
    )
    geometry = Geometry.of(rows, metric, starts.centers)
    if train_size is not None:
        check_count("train_size", train_size, least=starts.n_clusters)
    if algorithm == "auto" and (
        rows.batch_shape or exact_is_cheap(rows, starts.n_clusters, train_size)
    ):
        algorithm = "lloyd"
    options = starts.as_options()
    options.update(
        algorithm=algorithm, metric=metric, max_iter=max_iter, tol=tol, train_size=train_size
    )
    if algorithm == "auto":
        options.update(effort=effort, compute_labels=compute_labels)
    options.update(size_min=size_min, size_max=size_max)
    progress = Progress.open(checkpoint, rows, random_state, options)
    try:
        training = training_rows(rows, starts, algorithm, train_size, progress)
        exactly = compute_labels and training is rows and sizes is None
        method, draw = _method(
            algorithm, training, geometry, starts, tol, effort, exactly, progress
        )
        best = partial(
            best_run, max_iter=max_iter, n_init=starts.count, progress=progress, verbose=verbose
        )
        if sizes is None:
            several = partial(starts.draw, training, geometry, progress.rng)
            run, labels = (
                best(method, draw, draw_starts=several if algorithm in _LLOYD else None),
                None,
            )
        else:
            # It needs SciPy, whose import takes longer than a small fit.
            from mvarray.cluster._kmeans.algorithms.bounded.method import Bounded

            run, labels = best(
                Bounded.of(method, sizes, starts, effort, max_iter, progress.seed), draw
            )
        inertia = run.history[:, -1]
        if training is not rows or algorithm == "two-level":
            if compute_labels:
                centers, summary = assign_every_row(rows, geometry, run.centers)
                run, inertia = run._replace(centers=centers, totals=summary.totals), summary.inertia
            else:
                inertia = estimated_inertia(rows, geometry, run.centers, progress.seed)
            if training is rows:
                run = run.with_history(join([run.history[:, :-1], inertia[:, None]], axis=1))
        if not np.isfinite(to_host(run.centers)).all():
            raise ValueError("The weighted sums overflow. Divide sample_weight by a constant.")
        warn_if_unconverged(method, run, max_iter)
        _warn_of_unused_centers(run, rows.batch_shape)
        if labels is not None:
            labels = rows.restore(labels)
        elif compute_labels:
            labels = _nearest_labels(rows, geometry, run.centers)
        return rows.to_home(_result(rows, geometry, run, inertia, metric, labels))
    finally:
        rows.forget()


def _method(
    algorithm: Algorithm,
    rows: Rows,
    geometry: Geometry,
    starts: Starts,
    tol: float,
    effort: Effort,
    exactly: bool,
    progress: Progress,
) -> tuple[KMeansMethod[Any], Callable[[], Start | None]]:
    """The method, and what draws its starts."""
    k, rng = starts.n_clusters, progress.rng
    if algorithm == "auto":
        stages = Stages.of(rows, geometry, starts, effort, exactly, progress.seed, rng)
        return stages, stages.draw_start
    if algorithm == "two-level":
        return TwoLevel(rows, geometry, k, rng), lambda: None
    draw = partial(starts.draw, rows, geometry, rng)
    if algorithm in ("macqueen", "hartigan"):
        return Relocation(rows, geometry, count_shift=algorithm == "hartigan"), draw
    return lloyd_on_used_columns(rows, geometry, starts, tol, progress.is_stored), draw


def _nearest_labels(rows: Rows, geometry: Geometry, centers: Array) -> Array:
    def labels(block: Block) -> Array:
        # A block that the fit has left no state gets none, as no other pass follows.
        return geometry.nearest(block, centers, remember=block.cache.search is not None)[0]

    return rows.collect(labels)


def _result(
    rows: Rows,
    geometry: Geometry,
    run: KMeansRun,
    inertia: Array,
    metric: KMeansMetric,
    labels: Array | None,
) -> KMeansResult:
    both = geometry.reported_inertia(join([run.history, inertia[:, None]], axis=1), rows.like)
    return KMeansResult(
        centers=rows.restore(geometry.to_data_units(run.centers)),
        labels=labels,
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
