"""``linkage`` and ``cut_tree`` behind scikit-learn's protocol."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, get_args

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray._options import check_choice, check_flag, check_number
from mvarray._public import public_class
from mvarray._types import Data, Weights
from mvarray.cluster._hierarchy.caching import Memory, remembered
from mvarray.cluster._hierarchy.cutting import check_cluster_count
from mvarray.cluster._hierarchy.graph import Connectivity, Graph, as_graph
from mvarray.cluster._hierarchy.leaves import choose_leaves, in_units, standard_units
from mvarray.cluster._hierarchy.linkage import Linkage, check_euclidean, grow_trees
from mvarray.cluster._hierarchy.merges import linkage_matrix
from mvarray.cluster._hierarchy.nearest_leaf import labels_by_distances, labels_of, nearest_labels
from mvarray.cluster._hierarchy.numbering import (
    children_by_side,
    labels_by_age,
    labels_by_heap,
    merged_below,
    warn_if_equal_rows_part,
)
from mvarray.cluster._hierarchy.objects import as_objects, stack_linkages
from mvarray.cluster._hierarchy.table_metrics import (
    distances_among,
    nearest_by_table,
    takes_a_table,
)
from mvarray.cluster._hierarchy.tree import Tree
from mvarray.cluster._profiles import (
    ClusterSummary,
    cluster_sizes,
    count_unassigned,
    measure_clusters,
)
from mvarray.data._checks.gaps import ALLOWED, Gaps, MissingPairwise
from mvarray.data._rows.omitted import Removed
from mvarray.data._sources import as_rows
from mvarray.distance._metrics import (
    MetricChoice,
    MetricOrPrecomputed,
    choose_metric,
    distance_gaps,
)
from mvarray.distance._precomputed import check_all_given, check_not_condensed, warn_if_distances
from mvarray_backends.arrays import Array, from_host, full, namespace, to_host

# With fewer clusters than either, scikit-learn's compute_full_tree="auto" means True.
_MANY_CLUSTERS, _MANY_CLUSTERS_A_ROW = 100, 0.02


@public_class
class AgglomerativeClustering(ClusterMixin, Estimator):
    """Hierarchical clustering by ``linkage``, cut by count or by height.

    Parameters
    ----------
    n_clusters : int or None, default 2
        How many clusters to cut the tree into. It must be None if ``distance_threshold`` is given.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed". A function takes two rows and returns
        their distance, or takes all rows alone and returns their square matrix.
    memory : path or object with ``joblib.Memory``'s ``cache``, optional
        Where to keep the tree, so that a fit which differs only in its cut does not build it again.
    connectivity : sparse matrix or array (n, n), Neighbors or callable, optional
        A graph of the rows, as for ``mvarray.linkage``: only clusters that an edge links may merge.
        A callable gets the rows that are in the tree, after ``standardize``, and returns theirs.
    compute_full_tree : "auto" or bool, default "auto"
        With ``connectivity`` and ``n_clusters``, False leaves the merges above the cut out of
        ``children_`` and ``distances_``, unless the linkage is "single", and numbers the clusters
        from the oldest. "auto" is False from 100 clusters and 2% of the rows. The clusters, the
        time and ``linkage_matrix_`` are the same either way.
    linkage : str, default "ward"
        "single", "complete", "average", "weighted", "ward", "centroid" or "median", as for
        ``mvarray.linkage``. The last three need Euclidean distances.
    distance_threshold : float, optional
        Clusters at this distance or more stay apart. Under "ward" with ``connectivity``, heights
        can fall: the last merges are then undone, as many as there are at this distance or more.
    compute_distances : bool, default False
        It has no effect, since ``distances_`` is always set.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN in observations. "drop" builds the tree of the complete rows, and gives
        the others the label −1. "pairwise" measures two rows on the coordinates that they share,
        and gives −1 to a row that is empty. Two other rows that share none are an error.
    standardize : bool, default False
        Divide each column by its standard deviation first. Heights and ``distance_threshold`` are
        then in those units.

    Attributes
    ----------
    labels_ : array (n,)
        Each row's cluster, numbered as scikit-learn does, or −1 if it is left out for its gaps.
    n_clusters_ : int
        The number of clusters after the cut.
    n_leaves_ : int
        The number of rows in the tree, m. Leaf i is the i-th row whose label is not −1.
    n_connected_components_ : int
        Those of ``connectivity`` among the rows that count, before it was completed, or else 1.
    children_ : array (m − 1, 2)
        The two clusters that each merge joins. Merge i makes cluster m + i.
    distances_ : array (m − 1,)
        The height of each merge.
    linkage_matrix_ : array (m − 1, 4)
        The whole tree, for ``cut_tree`` and dendrograms.
    scale_ : array (p,) or None
        With ``standardize``, the deviations that the columns were divided by, and 1 for a constant.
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
    >>> path = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]]  # 0, 2, 3, 1
    >>> mvarray.AgglomerativeClustering(2, connectivity=path).fit_predict(X).tolist()
    [1, 0, 0, 0]
    """

    _missing_choices = get_args(MissingPairwise)
    missing: MissingPairwise
    standardize: bool = False
    scale_: Array = None
    _origin: Array = None
    _training_weights: Array = None
    _weighted_rows: Array = None
    """If only some training rows are in the tree and have weight, their places."""

    def __init__(
        self,
        n_clusters: int | None = 2,
        *,
        metric: MetricOrPrecomputed = "euclidean",
        memory: Memory | None = None,
        connectivity: Connectivity | None = None,
        compute_full_tree: bool | Literal["auto"] = "auto",
        linkage: Linkage = "ward",
        distance_threshold: float | None = None,
        compute_distances: bool = False,
        missing: MissingPairwise = "raise",
        standardize: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.memory = memory
        self.connectivity = connectivity
        self.compute_full_tree = compute_full_tree
        self.linkage = linkage
        self.distance_threshold = distance_threshold
        self.compute_distances = compute_distances
        self.missing = missing
        self.standardize = standardize

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.metric == "precomputed"
        tags.input_tags.allow_nan &= not tags.input_tags.pairwise
        return tags

    @property
    def _gaps(self) -> Gaps:
        """All rows are read, to keep their places. Given distances have a check of their own."""
        is_given = self.metric == "precomputed"
        return ALLOWED if is_given else distance_gaps(self.missing, self.metric).in_place()

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Build the tree and cut it. The model keeps a copy of the observations.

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
        if choice.name == "precomputed":
            check_not_condensed(X, "X")
        with self._fitting(X, sample_weight) as rows:
            block = rows.whole()
            values, weights = block.values[0, ...], block.weights
            weights = None if weights is None else weights[0, :]
            xp, (leaves, kept, counted) = namespace(values), choose_leaves(rows, block, choice)
            if self.n_clusters is not None:
                check_cluster_count(self.n_clusters, leaves.shape[0])
            self.scale_ = self._origin = None
            if self.standardize or (rows.has_gaps and choice.name != "precomputed"):
                units = standard_units(leaves, weights, kept, rows.column_names, choice)
                self._origin, self.scale_ = units if self.standardize else (None, None)
            if self.standardize and not rows.has_gaps:  # scaling would hide their symmetry
                warn_if_distances(block.values)
            self._build(in_units(leaves, self._origin, self.scale_), weights, kept, choice)
            if kept is not None:
                self.labels_: Array = Removed(lambda: kept).put_back(self.labels_, -1)
            self._weighted_rows = None if counted is None else from_host(counted, values)
            self._metric_name = self.metric
            self._training_weights = None if weights is None else xp.asarray(weights, copy=True)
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
            Values of ``labels_``. Under "drop" an incomplete row gets −1, and under "pairwise" one
            that shares no coordinate with any training row.
        """
        return self._predict(self._rows_to_apply("predict", "labels_", X).whole().values[0, ...])

    def summary(
        self, X: Data | None = None, sample_weight: Weights | None = None
    ) -> ClusterSummary:
        """The clusters' sizes, and their means and deviations in the data's own units.

        Parameters
        ----------
        X : array (m, p), file or source of blocks, optional
            Rows to describe, in the clusters that ``predict`` gives them. The default is the
            training rows, with their weights. With ``metric="precomputed"`` it is a table with one
            row for each training object, and without it there are only the sizes.
        sample_weight : array (m,), optional
            The weights of the rows of ``X``.

        Returns
        -------
        ClusterSummary
            It prints as a table. Each column's figures are over its observed values.
        """
        check_is_fitted(self, "labels_")
        labels, k = self.labels_, self.n_clusters_
        if X is not None and self._training_rows is not None:
            rows = self._rows_to_apply("summary", "labels_", X, sample_weight)
            return measure_clusters(
                rows, lambda part: self._predict(part.values[0, ...])[None, :], k
            )
        weights = self._training_weights if sample_weight is None else sample_weight
        if X is None and sample_weight is not None:
            raise ValueError("sample_weight belongs to the rows of X. Pass X too, or neither.")
        if X is None and self._training_rows is None:
            sizes = cluster_sizes(labels, k, self._training_weights)
            no_columns = full((k, 0), 0, self.distances_)
            return ClusterSummary(sizes, no_columns, n_unassigned=count_unassigned(labels))
        table = self._training_rows if X is None else X
        rows = as_rows(table, weights, batched=False, move_weights=True, gaps=ALLOWED)
        self._check_same_place("summary", rows, labels)
        if rows.n_rows != self.n_leaves_ and X is not None:
            raise ValueError(
                f"X has {rows.n_rows} rows, but the model was fitted to the distances of "
                f"{self.n_leaves_} objects. Pass one row for each."
            )
        found = measure_clusters(rows, lambda part: labels[None, part.span], k)
        if X is None and hasattr(self, "feature_names_in_"):
            return replace(found, feature_names=tuple(self.feature_names_in_))
        return found

    def _predict(self, values: Array) -> Array:
        labels, metric = self._with_weight(self.labels_), self._metric_name
        if self._training_rows is None:
            check_all_given(values, "X", "Give each row its distance to every training row.")
            return labels_by_distances(self._with_weight(values, axis=1), labels)
        known = self._with_weight(self._training_rows)
        X, Y = (in_units(rows, self._origin, self.scale_) for rows in (values, known))
        if takes_a_table(metric, self.connectivity):
            return labels_of(nearest_by_table(metric, X, Y, self.missing), labels)
        return nearest_labels(X, Y, labels, choose_metric(metric, gaps=distance_gaps(self.missing)))

    def _with_weight(self, values: Array, axis: int = 0) -> Array:
        """``values`` without the entries of the training rows that counted for nothing."""
        chosen = self._weighted_rows
        return values if chosen is None else namespace(values).take(values, chosen, axis=axis)

    def _build(
        self, leaves: Array, weights: Array | None, kept: np.ndarray | None, choice: MetricChoice
    ) -> None:
        graph = None if self.connectivity is None else as_graph(self.connectivity, leaves, kept)
        grow = partial(self._grow, leaves, weights, kept, graph, choice)
        job = leaves, weights, kept, graph, self.linkage, self.metric, self.missing
        Z, children, self.n_connected_components_ = remembered(self.memory, grow, job, leaves)
        self._cut(Z, children)

    def _cut(self, Z: Array, children: Array | None = None) -> None:
        """Keep the tree ``Z``, and cut it as the parameters say."""
        tree, count, has_graph = Tree(to_host(Z)), self.n_clusters, self.connectivity is not None
        if children is not None:
            tree.children = to_host(children)
        n = self.n_leaves_ = tree.n_leaves
        if count is None:
            assert self.distance_threshold is not None
            by_count = has_graph and self.linkage == "ward"
            merged = merged_below(tree, self.distance_threshold, by_count)
        else:
            merged = np.arange(n - 1) < n - count
            warn_if_equal_rows_part(tree, count)
        stops_early = has_graph and count is not None and not self._is_full(count, n)
        self.n_clusters_ = n - int(merged.sum())
        shown = n - self.n_clusters_ if stops_early and self.linkage != "single" else n - 1
        self.linkage_matrix_ = Z
        self.children_ = from_host(tree.children[:shown], Z)
        self.distances_ = namespace(Z).asarray(Z[:shown, 2], copy=True)
        self.labels_ = from_host(
            (labels_by_age if stops_early else labels_by_heap)(tree, merged), Z
        )

    def _grow(
        self,
        leaves: Array,
        weights: Array | None,
        kept: np.ndarray | None,
        graph: Graph | None,
        choice: MetricChoice,
    ) -> tuple[Array, np.ndarray | None, int]:
        """The linkage matrix, any children in another order, and the graph's components."""
        if takes_a_table(self.metric, self.connectivity):
            check_euclidean(self.linkage, choice)
            problems, _ = as_objects(
                distances_among(self.metric, leaves), MetricChoice("precomputed")
            )
        else:
            problems, _ = as_objects(leaves, choice)
        problems[0].kept, graphs = kept, None if graph is None else [graph]
        ((merges, n_components),) = grow_trees(problems, (), self.linkage, choice, weights, graphs)
        children = children_by_side(merges) if graphs and self.linkage == "single" else None
        return stack_linkages([linkage_matrix(merges)], problems, ()), children, n_components

    def _is_full(self, n_clusters: int, n_leaves: int) -> bool:
        if self.compute_full_tree == "auto":
            return n_clusters < max(_MANY_CLUSTERS, _MANY_CLUSTERS_A_ROW * n_leaves)
        return bool(self.compute_full_tree)

    def _check_parameters(self) -> MetricChoice:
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
        choice = choose_metric(self.metric, precomputed=True, gaps=distance_gaps(self.missing))
        if check_flag("standardize", self.standardize) and choice.name == "precomputed":
            raise ValueError(
                "standardize=True needs observations, but metric is 'precomputed'. Standardize the "
                "columns before computing their distances, or pass the observations."
            )
        return choice
