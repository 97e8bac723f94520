"""The ``BisectingKMeans`` estimator."""

from collections.abc import Callable
from functools import partial
from typing import Literal, Self, get_args

import numpy as np

from mvarray._options import MOST_REPEATS, check_choice, check_count, check_number
from mvarray._public import public_class
from mvarray._random import host_generator
from mvarray._reporting import progress_bar
from mvarray._types import ArrayLike, Data, Device, RandomState, Weights
from mvarray.cluster._kmeans.algorithms.bisecting.descent import Cut, TreeGeometry
from mvarray.cluster._kmeans.algorithms.bisecting.halves import PairInit, Splitting
from mvarray.cluster._kmeans.algorithms.bisecting.tree import Strategy, Tree
from mvarray.cluster._kmeans.assignment import Assignment
from mvarray.cluster._kmeans.estimators.base import CentersModel
from mvarray.cluster._kmeans.fitting import LLOYD, warn_of_unused_centers
from mvarray.cluster._kmeans.geometry import Geometry, KMeansMetric
from mvarray.cluster._kmeans.starts.options import call_user_start, check_n_clusters
from mvarray.data._checks.gaps import MissingDrop
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.compact import compacted
from mvarray.data._rows.gathering import all_rows
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import draw_seed, host_weights
from mvarray_backends.arrays import Array, DType, cast, from_host, join, to_host, widest_float


@public_class
class BisectingKMeans(CentersModel):
    """Clusters from repeated splits by 2-means, with scikit-learn's interface.

    For many clusters it is far faster than ``KMeans``, at a somewhat higher inertia. The fit holds
    all rows in memory.

    Parameters
    ----------
    n_clusters : int, default 8
        k, from 1 to n.
    init : "random", "k-means++" or callable, default "random"
        The start of each split. ``init(X, 2, random_state)`` gets the cluster's rows and returns
        two centres. It may also be called for splits that are not kept.
    n_init : int, default 1
        How many runs to keep the best of, for each split. At most 100,000.
    random_state : int, Generator or RandomState, optional
        The source of the starts. With one seed, more clusters only split those of fewer.
    max_iter : int, default 300
        The most iterations of each run.
    verbose : bool, default False
        Show a progress bar.
    tol : float, default 1e-4
        A run also stops when its centres' squared shifts sum to at most ``tol`` times the mean
        variance of the cluster's columns.
    copy_x : bool, default True
        No effect, as the input is never written to.
    algorithm : {"lloyd", "elkan"}, default "lloyd"
        Both mean Lloyd's algorithm, which prunes by itself.
    bisecting_strategy : {"biggest_inertia", "largest_cluster"}, default "biggest_inertia"
        Which cluster is split next: that of the greatest inertia, or of the greatest weight.
    device : str or device, optional
        Send the rows to this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop"}, default "raise"
        What to do about NaN. ``"drop"`` fits the complete rows, and labels the others −1.

    Attributes
    ----------
    cluster_centers_ : array (k, p)
        The centres of the tree's leaves, from left to right.
    labels_ : array (n,)
        Each row's leaf, as from ``predict``, which follows the splits down to the nearer centre of
        each. That need not be the nearest of all, which ``score`` goes by.
    inertia_ : float
        The weighted sum of squared distances from every row to the centre of its leaf.
    n_iter_ : int
        The most iterations that a split took.
    converged_ : bool
        False if ``max_iter`` ended a split.
    n_features_in_ : int
        p.
    feature_names_in_ : array (p,)
        The column names, if the data had any.

    References
    ----------
    Steinbach, M., Karypis, G. and Kumar, V. (2000). A comparison of document clustering
    techniques. KDD Workshop on Text Mining.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [20.0], [22.0], [100.0]]
    >>> model = mvarray.BisectingKMeans(3, init="k-means++", random_state=0).fit(X)
    >>> sorted(model.cluster_centers_.tolist()), model.inertia_
    ([[1.0], [21.0], [100.0]], 4.0)
    >>> model.cluster_centers_[model.predict([[18.0]])].tolist()
    [[21.0]]
    """

    metric: KMeansMetric = "euclidean"
    _missing_choices = get_args(MissingDrop)

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: PairInit | Callable[..., ArrayLike] = "random",
        n_init: int = 1,
        random_state: RandomState = None,
        max_iter: int = 300,
        verbose: bool | int = 0,
        tol: float = 1e-4,
        copy_x: bool = True,
        algorithm: Literal["lloyd", "elkan"] = "lloyd",
        bisecting_strategy: Strategy = "biggest_inertia",
        device: Device | None = None,
        missing: MissingDrop = "raise",
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.random_state = random_state
        self.max_iter = max_iter
        self.verbose = verbose
        self.tol = tol
        self.copy_x = copy_x
        self.algorithm = algorithm
        self.bisecting_strategy = bisecting_strategy
        self.device = device
        self.missing = missing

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
        BisectingKMeans
            This estimator.
        """
        check_choice("algorithm", self.algorithm, LLOYD)
        strategy = check_choice("bisecting_strategy", self.bisecting_strategy, get_args(Strategy))
        with self._fitting(X, sample_weight) as given:
            rows = compacted(given)
            k = check_n_clusters(rows, self.n_clusters)
            geometry, block = Geometry.of(rows, "euclidean"), all_rows(rows, type(self).__name__)
            splitting = self._splitting(partial(self._call_init, rows, geometry, block))
            weights, unit = None, 1.0
            if block.weights is not None:  # as shares, so that no sum overflows
                weights = host_weights(block)[0]
                unit = float(np.ldexp(1.0, min(np.frexp(weights.max())[1], 1023)))
                weights = weights / unit
            values = geometry.read(block) if geometry.is_scaled else block.values
            tree = Tree(values, weights, splitting, draw_seed(host_generator(self.random_state)))
            with progress_bar(bool(self.verbose), "bisecting k-means", k - 1) as advance:
                split_nodes = tree.grow(k - 1, strategy, advance if self.verbose else None)
            tree.warn_if_unconverged(split_nodes)
            self.n_iter_ = int(tree.nodes.n_iter[split_nodes].max(initial=0))
            self.converged_ = bool(tree.nodes.converged[split_nodes].all())
            self._keep(rows, geometry, tree, Cut.of(tree, split_nodes), unit)
        return self

    def _splitting(self, call_init: Callable[..., Array]) -> Splitting:
        return Splitting(
            call_init
            if callable(self.init)
            else check_choice("init", self.init, get_args(PairInit)),
            check_count("n_init", self.n_init, most=MOST_REPEATS),
            check_count("max_iter", self.max_iter),
            check_number("tol", self.tol),
        )

    def _call_init(
        self, rows: Rows, geometry: Geometry, block: Block, members: np.ndarray, seed: int
    ) -> Array:
        own = ArrayRows(block.take(members[None]), (), rows.largest)
        random_state = np.random.RandomState(np.random.PCG64(seed))  # the quickest to seed
        return geometry.to_working_units(call_user_start(self.init, own, 2, random_state))

    def _keep(self, rows: Rows, geometry: Geometry, tree: Tree, cut: Cut, unit: float) -> None:
        nodes, like, n_spare = tree.nodes, rows.like, self.n_clusters - len(cut.leaves)
        centers = join([cut.centers, *[cut.centers[-1:, :]] * n_spare], axis=0)
        sizes = np.concatenate([nodes.total[cut.leaves], np.zeros(n_spare)])
        warn_of_unused_centers(sizes[None], np.ones(1, bool), ())
        self.cluster_centers_, self._pairs = (
            rows.to_home(geometry.to_data_units(x)) for x in (centers, cut.pairs)
        )
        self._children = from_host(cut.children, rows.home)
        if rows.is_distributed:  # they stay lazy
            labels = self._assign(rows).labels()
        else:
            labels = np.empty(rows.n_rows, np.intp)
            labels[tree.order] = np.arange(len(cut.leaves)).repeat(nodes.size[cut.leaves])
            labels = from_host(labels, rows.home)
        self.labels_ = rows.omitted.put_back(labels, -1)
        with np.errstate(over="ignore"):
            inertia, sizes = unit * nodes.inertia[cut.leaves].sum(keepdims=True), unit * sizes
            inertia = from_host(inertia, like, widest_float(like))
            self._sizes = from_host(sizes, rows.home, widest_float(rows.home))
        self.inertia_ = float(geometry.reported_inertia(inertia, like)[0])

    def _assign(self, rows: Rows, dtype: DType | None = None) -> Assignment:
        assignment = self._to_nearest(rows, dtype)
        if self._children.shape[0]:
            plain, pairs = assignment.geometry, rows.from_home(self._pairs)
            pairs = plain.to_working_units(cast(pairs, assignment.centers.dtype))
            assignment.geometry = TreeGeometry(False, plain.scale, pairs, to_host(self._children))
        return assignment
