"""The ``kmeans`` function: from the caller's options to a plan, a fit and its result."""

from typing import Literal, get_args

from mvarray._fitting.driver import best_run
from mvarray._fitting.progress import Progress
from mvarray._options import check_choice, check_count, check_flag, check_number
from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.cluster._kmeans.algorithms.approximate.stages import Effort
from mvarray.cluster._kmeans.algorithms.bounded.sizes import check_sizes
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.assembly import assemble
from mvarray.cluster._kmeans.fitting import LLOYD, Algorithm, Job, Plan
from mvarray.cluster._kmeans.geometry import METRICS, KMeansMetric
from mvarray.cluster._kmeans.narration import Narrator, wants_lines
from mvarray.cluster._kmeans.result import KMeansResult
from mvarray.cluster._kmeans.space import Space
from mvarray.cluster._kmeans.starts.options import Init, check_starts
from mvarray.data._checks.convert import is_scipy_sparse, move_options
from mvarray.data._checks.gaps import MissingPairwise, check_missing
from mvarray.data._rows.array import sparse_block
from mvarray.data._rows.compact import compacted
from mvarray.data._sources import as_rows, dense_rows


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
    missing: MissingPairwise = "raise",
    standardize: bool = False,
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
        How many runs to keep the best of, up to 100,000. ``"auto"`` is 1 for k-means++ or a given
        start, else 10.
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
    verbose : bool or int, default False
        True shows a progress bar. A positive integer also prints each of Lloyd's iterations.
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
    missing : {"raise", "drop", "pairwise"}, default "raise"
        What to do about NaN. ``"drop"`` fits the complete rows, and labels the others −1. Under
        ``"pairwise"`` a row's cost sums over its observed coordinates, and a centre's coordinate
        is the mean of those observed. That needs the Euclidean metric, Lloyd's algorithm
        and no bounds on the sizes.
    standardize : bool, default False
        Divide each column by its standard deviation. Centres and given starts stay in the
        data's own units, while the inertia and distances are in standard units.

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
    gaps = check_missing(missing, get_args(MissingPairwise))
    if missing == "drop" and not is_scipy_sparse(X):
        X, sample_weight = compacted(as_rows(X, sample_weight, gaps=gaps)), None
    rows = as_rows(X, sample_weight, device=device, sparse=True, gaps=gaps)
    if sparse_block(rows):
        is_plain = size_min is None and size_max is None and not callable(init)
        # A checkpoint of "auto" may hold the approximate method's state.
        if is_plain and algorithm == "auto" and checkpoint is None:
            algorithm = "lloyd"
        if not is_plain or algorithm not in LLOYD:
            rows = dense_rows(rows)
    if device is not None:
        init, init_labels = move_options(rows.like, init=init, init_labels=init_labels)
    starts = check_starts(
        rows, n_clusters, init, n_init, init_labels=init_labels, min_distance=min_distance
    )
    sizes = check_sizes(
        rows, starts.n_clusters, size_min, size_max, algorithm, train_size, compute_labels
    )
    if train_size is not None:
        check_count("train_size", train_size, least=starts.n_clusters)
    space = Space.of(rows, metric, missing, standardize)
    plan = Plan(
        space.starts(starts), algorithm, max_iter, tol, train_size, effort, compute_labels, sizes
    ).suited_to(rows)
    geometry, options = space.geometry(plan.starts), plan.as_options()
    options.update(metric=metric, size_min=size_min, size_max=size_max)
    # A checkpoint that lacks an option has None for it.
    options.update(missing=None if gaps.are_refused else missing, standardize=standardize or None)
    progress = Progress.open(checkpoint, rows, random_state, options)
    try:
        job = Job(space.rows, geometry, plan, progress)
        if wants_lines(verbose) and isinstance(job.method, Lloyd):
            progress.observer = Narrator(job.method)
        best = best_run(
            job.method,
            job.draw_start,
            max_iter=max_iter,
            n_init=starts.count,
            progress=progress,
            verbose=verbose,
            draw_starts=job.draw_starts,
        )
        return assemble(space, geometry, job.conclude(best), missing, compute_labels)
    finally:
        space.rows.forget()
