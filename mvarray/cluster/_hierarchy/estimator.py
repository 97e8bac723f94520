"""``linkage`` and ``cut_tree`` behind scikit-learn's protocol."""

import heapq
from typing import Any, Literal, Self, get_args

import numpy as np
from sklearn.base import ClusterMixin

from mvarray._estimator import Estimator
from mvarray._options import check_choice, check_number
from mvarray._public import public_class
from mvarray._reporting import warn_convergence
from mvarray._types import Data, Weights
from mvarray.cluster._hierarchy.cutting import check_cluster_count
from mvarray.cluster._hierarchy.linkage import Linkage, linkage
from mvarray.cluster._hierarchy.tree import Tree
from mvarray.data._rows.protocol import Rows
from mvarray.distance._metrics import MetricChoice, MetricOrPrecomputed, choose_metric
from mvarray.distance._neighbors import search
from mvarray.distance._points import as_points
from mvarray_backends.arrays import Array, cast, from_host, namespace, to_host


@public_class
class AgglomerativeClustering(ClusterMixin, Estimator):
    """Hierarchical clustering by ``linkage``, cut by count or by height.

    Parameters
    ----------
    n_clusters : int or None, default 2
        How many clusters to cut the tree into. It must be None if ``distance_threshold`` is given.
    metric : str, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed".
    memory : None
        Not supported: any other value is an error.
    connectivity : None
        Not supported: any other value is an error.
    compute_full_tree : "auto" or bool, default "auto"
        It has no effect, since the whole tree is always built.
    linkage : str, default "ward"
        "single", "complete", "average", "weighted", "ward", "centroid" or "median", as for
        ``mvarray.linkage``. The last three need Euclidean distances.
    distance_threshold : float, optional
        Clusters at this distance or more stay apart.
    compute_distances : bool, default False
        It has no effect, since ``distances_`` is always set.

    Attributes
    ----------
    labels_ : array (n,)
        Each row's cluster, numbered as scikit-learn does.
    n_clusters_ : int
        The number of clusters after the cut.
    n_leaves_ : int
        The number of rows, n.
    n_connected_components_ : int
        Always 1.
    children_ : array (n − 1, 2)
        The two clusters that each merge joins. Merge i makes cluster n + i.
    distances_ : array (n − 1,)
        The height of each merge.
    linkage_matrix_ : array (n − 1, 4)
        The whole tree, for ``cut_tree`` and dendrograms.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : array (p,)
        Their names, if the data were a frame whose column names are all strings.

    References
    ----------
    Ward, J. H. (1963). Hierarchical grouping to optimize an objective function. Journal of the
    American Statistical Association 58, 236–244.

    Lance, G. N. and Williams, W. T. (1967). A general theory of classificatory sorting
    strategies: 1. Hierarchical systems. The Computer Journal 9, 373–380.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [1.0], [5.0], [7.0]]
    >>> model = mvarray.AgglomerativeClustering(2).fit(X)
    >>> model.labels_.tolist()
    [1, 1, 0, 0]
    >>> model.predict([[6.5]]).tolist()
    [0]
    """

    def __init__(
        self,
        n_clusters: int | None = 2,
        *,
        metric: MetricOrPrecomputed = "euclidean",
        memory: None = None,
        connectivity: None = None,
        compute_full_tree: bool | Literal["auto"] = "auto",
        linkage: Linkage = "ward",
        distance_threshold: float | None = None,
        compute_distances: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.memory = memory
        self.connectivity = connectivity
        self.compute_full_tree = compute_full_tree
        self.linkage = linkage
        self.distance_threshold = distance_threshold
        self.compute_distances = compute_distances

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.metric == "precomputed"
        return tags

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Build the tree and cut it. The model keeps a copy of the observations, for ``predict``.

        Parameters
        ----------
        X : array (n, p) or (n, n), file or source of blocks
            Observations, or with ``metric="precomputed"`` their distances. Files and other
            sources of rows are read into memory whole.
        y : object, optional
            Ignored.
        sample_weight : array (n,), optional
            How many equal rows each row stands for, as for ``mvarray.linkage``.

        Returns
        -------
        AgglomerativeClustering
            This estimator, fitted.
        """
        choice = self._check_parameters()
        with self._fitting(X, sample_weight) as rows:
            block = rows.whole()
            values, weights = block.values[0, ...], block.weights
            weights = None if weights is None else weights[0, :]
            n, xp = values.shape[0], namespace(values)
            if self.n_clusters is not None:
                check_cluster_count(self.n_clusters, n)
            self._cut(linkage(values, self.linkage, self.metric, sample_weight=weights))
            self.__dict__.pop("_weighted_rows", None)
            if weights is not None and not xp.all(weights > 0):
                self._weighted_rows = xp.nonzero(weights)[0]
            self._metric_name = choice.name
            self._training_rows = (
                None if choice.name == "precomputed" else xp.asarray(values, copy=True)
            )
        return self

    def predict(self, X: Data) -> Array:
        """Give each row the label of the nearest training row that has weight.

        Parameters
        ----------
        X : array (m, p) or (m, n), file or source of blocks
            New observations, or with ``metric="precomputed"`` their distances to the training
            rows. "seuclidean" and "mahalanobis" use the covariance of the training rows alone.

        Returns
        -------
        array (m,)
            Values of ``labels_``.
        """
        rows = self._rows_to_apply("predict", "labels_", X)
        values, xp = _values(rows), namespace(rows.like)
        labels, training_rows = self._with_weight(self.labels_), self._training_rows
        if training_rows is None:
            distances = cast(self._with_weight(values, axis=1), rows.like.dtype)
            return xp.take(labels, xp.argmin(distances, axis=1))
        choice = MetricChoice(self._metric_name)
        new, known = as_points(
            values, self._with_weight(training_rows), choice, estimate_from_x=False
        )
        assert known is not None
        nearest = search(new, known, 1)[1][0, :, 0]
        if (
            known.metric.kind == "cosine"
            and (among_known := known.all_mapped.directionless) is not None
        ):
            # Rows with no direction are at 1 even from each other, but they do belong together.
            first = int(np.argmax(to_host(among_known)))
            if (among_new := new.all_mapped.directionless) is not None:
                nearest = xp.where(among_new[0, :], first, nearest)
        return xp.take(labels, nearest)

    def _with_weight(self, values: Array, axis: int = 0) -> Array:
        """``values`` without the entries of the training rows whose weight was 0."""
        chosen = getattr(self, "_weighted_rows", None)
        return values if chosen is None else namespace(values).take(values, chosen, axis=axis)

    def _cut(self, Z: Array) -> None:
        """Keep the tree, and cut it as the parameters say."""
        tree, count, xp = Tree(to_host(Z)), self.n_clusters, namespace(Z)
        n = tree.n_leaves
        if count is None:
            merged = tree.max_heights() < self.distance_threshold
        else:
            merged = np.arange(n - 1) < n - count
            if (n_distinct := n - int(np.sum(tree.heights == 0))) < count:
                warn_convergence(
                    f"X has only {n_distinct} distinct rows, fewer than n_clusters ({count}), "
                    "so equal rows were put in different clusters. Ask for fewer clusters."
                )
        self.linkage_matrix_ = Z
        self.children_ = from_host(tree.children, Z)
        self.distances_ = xp.asarray(Z[:, 2], copy=True)
        self.labels_ = from_host(_labels(tree, merged), Z)
        self.n_clusters_ = n - int(merged.sum())
        self.n_leaves_, self.n_connected_components_ = n, 1

    def _check_parameters(self) -> MetricChoice:
        if self.connectivity is not None:
            raise ValueError(
                "connectivity is not supported: any two clusters may merge. Leave it None, "
                "or use scikit-learn's AgglomerativeClustering for constrained merges."
            )
        if self.memory is not None:
            raise ValueError(
                "memory is not supported. Leave it None: to cut one tree several times, "
                "pass linkage_matrix_ to cut_tree."
            )
        if (self.n_clusters is None) == (self.distance_threshold is None):
            raise ValueError(
                "Exactly one of n_clusters and distance_threshold has to be set. "
                "To cut by height, pass n_clusters=None."
            )
        if self.distance_threshold is not None and self.distance_threshold != np.inf:
            check_number("distance_threshold", self.distance_threshold)
        check_choice("compute_full_tree", self.compute_full_tree, ("auto", True, False))
        check_choice("compute_distances", self.compute_distances, (True, False))
        check_choice("linkage", self.linkage, get_args(Linkage))
        return choose_metric(self.metric, precomputed=True)


def _values(rows: Rows) -> Array:
    return rows.whole().values[0, ...]


def _labels(tree: Tree, merged: np.ndarray) -> np.ndarray:
    """Labels with scikit-learn's numbers: places in a heap from which undone merges are taken."""
    n = tree.n_leaves
    kept: list[int] = []
    heap, n_clusters = [-(2 * n - 2)], n - int(merged.sum())
    while len(heap) + len(kept) < n_clusters:
        if merged[-heap[0] - n]:  # only inversions leave a kept cluster above an undone merge
            kept.append(heapq.heappop(heap))
            continue
        first, second = tree.children[-heap[0] - n].tolist()
        heapq.heappush(heap, -first)
        heapq.heappushpop(heap, -second)
    numbers = np.zeros(2 * n - 1, np.intp)
    numbers[-np.array(heap + kept)] = np.arange(n_clusters)
    return numbers[tree.cluster_nodes(merged)]
