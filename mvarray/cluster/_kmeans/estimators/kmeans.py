"""The ``KMeans`` estimator."""

from typing import Any, Literal, Self

from mvarray._public import public_class
from mvarray._reporting import warn
from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.cluster._kmeans.algorithms.approximate.stages import Effort
from mvarray.cluster._kmeans.estimators.base import CentersModel
from mvarray.cluster._kmeans.fitting import Algorithm
from mvarray.cluster._kmeans.function import kmeans
from mvarray.cluster._kmeans.geometry import KMeansMetric
from mvarray.cluster._kmeans.starts.options import Init
from mvarray.data._checks.convert import move_options
from mvarray.data._checks.gaps import MissingPairwise


@public_class
class KMeans(CentersModel):
    """k-means clustering with scikit-learn's interface, on any array library.

    Parameters
    ----------
    n_clusters : int, default 8
        k, from 1 to n.
    init : str, array or callable, default "k-means++"
        ``"k-means++"``, ``"random"`` rows, the means of a ``"random-partition"``, ``"spaced"``
        rows, centres (k, p), or ``init(X, n_clusters, random_state)`` that returns centres.
    init_labels : integer array (n,), optional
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
        centre. They need ``"lloyd"`` or ``"auto"``, and refuse weights, Dask,
        ``train_size`` and ``compute_labels=False``.
    copy_x : bool, default True
        No effect, as the input is never written to.
    missing : {"raise", "drop", "pairwise"}, default "raise"
        What to do about NaN. ``"drop"`` fits the complete rows, and labels the others −1. Under
        ``"pairwise"`` a row's cost sums over its observed coordinates, and a centre's coordinate
        is the mean of those observed. That needs the Euclidean metric, Lloyd's algorithm
        and no bounds on the sizes.
    standardize : bool, default False
        Divide each column by its standard deviation. Centres and given starts stay in the
        data's own units, while the inertia and distances are in standard units.

    Attributes
    ----------
    cluster_centers_ : array (k, p)
        The centres of the run of least inertia.
    labels_ : array (n,)
        Each row's nearest centre, unless the sizes are bounded. It is absent with
        ``compute_labels=False``. A row that was dropped, or has nothing observed, has −1.
    scale_ : array (p,) or None
        With ``standardize=True``, what each column is divided by.
    inertia_ : float
        The weighted sum of squared distances from every row to its centre.
    n_iter_ : int
        The iterations of that run.
    converged_ : bool
        False if ``max_iter`` ended it.
    history_ : array (n_iter_,)
        The inertia after each iteration.
    n_features_in_ : int
        p.
    feature_names_in_ : array (p,)
        The column names, if the data had any.

    References
    ----------
    Lloyd, S. P. (1982). Least squares quantization in PCM. IEEE Transactions on Information Theory
    28.

    Arthur, D. and Vassilvitskii, S. (2007). k-means++: the advantages of careful seeding. SODA.

    Bradley, P. S., Bennett, K. P. and Demiriz, A. (2000). Constrained k-means clustering. Microsoft
    Research, MSR-TR-2000-65.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0, 0], [0, 2], [9, 0], [9, 2]]
    >>> model = mvarray.KMeans(2, init_labels=[0, 0, 1, 1]).fit(X)
    >>> model.cluster_centers_.tolist()
    [[0.0, 1.0], [9.0, 1.0]]
    >>> model.predict([[8, 5], [1, 1]]).tolist()
    [1, 0]
    """

    # For older pickles and subclasses, which do not set these.
    init_labels: ArrayLike | None = None
    effort: Effort = "medium"
    compute_labels: bool = True
    size_min: int | None = None
    size_max: int | None = None

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Init = "k-means++",
        init_labels: ArrayLike | None = None,
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: bool | int = 0,
        random_state: RandomState = None,
        copy_x: bool = True,
        algorithm: Algorithm = "lloyd",
        metric: KMeansMetric = "euclidean",
        min_distance: float | None = None,
        train_size: int | None = None,
        checkpoint: Path | None = None,
        device: Device | None = None,
        effort: Effort = "medium",
        compute_labels: bool = True,
        size_min: int | None = None,
        size_max: int | None = None,
        missing: MissingPairwise = "raise",
        standardize: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.init_labels = init_labels
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.algorithm = algorithm
        self.metric = metric
        self.min_distance = min_distance
        self.train_size = train_size
        self.checkpoint = checkpoint
        self.device = device
        self.effort = effort
        self.compute_labels = compute_labels
        self.size_min = size_min
        self.size_max = size_max
        self.missing = missing
        self.standardize = standardize

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Find the clusters.

        Parameters
        ----------
        X : array or sparse matrix (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        KMeans
            This estimator.
        """
        if self.algorithm == "elkan" and self.n_clusters == 1:
            warn(
                "algorithm='elkan' doesn't make sense for a single cluster, where there is nothing "
                "to prune. Leave it out.",
                RuntimeWarning,
            )
        with self._fitting(X, sample_weight) as rows:
            init, labels = move_options(rows.like, init=self.init, init_labels=self.init_labels)
            result: Any = kmeans(
                rows,
                self.n_clusters,
                init=init,
                init_labels=labels,
                min_distance=self.min_distance,
                n_init=self.n_init,
                algorithm=self.algorithm,
                metric=self.metric,
                max_iter=self.max_iter,
                tol=self.tol,
                random_state=self.random_state,
                verbose=self.verbose,
                train_size=self.train_size,
                checkpoint=self.checkpoint,
                effort=self.effort,
                compute_labels=self.compute_labels,
                size_min=self.size_min,
                size_max=self.size_max,
                missing=self.missing,
                standardize=self.standardize,
            )
            self.cluster_centers_ = result.centers
            self.labels_ = result.labels
            if result.labels is None:
                del self.labels_
            self.inertia_ = float(result.inertia)
            self.n_iter_ = int(result.n_iter)
            self.converged_ = bool(result.converged)
            self.history_ = result.history
            self.scale_, self._origin = result.scale, result._origin
            self._sizes, self._overall = result._sizes, result._overall
        return self
