"""``linkage`` and ``cut_tree`` behind scikit-learn's protocol."""

import heapq
from dataclasses import replace
from typing import Any, Literal, Self, get_args

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from mvarray._estimator import Estimator
from mvarray._options import check_choice, check_flag, check_number
from mvarray._public import public_class
from mvarray._reporting import warn_convergence
from mvarray._types import Data, Weights
from mvarray.cluster._hierarchy.cutting import check_cluster_count
from mvarray.cluster._hierarchy.linkage import Linkage, build_trees
from mvarray.cluster._hierarchy.objects import as_objects
from mvarray.cluster._hierarchy.tree import Tree
from mvarray.cluster._profiles import (
    ClusterSummary,
    cluster_sizes,
    count_unassigned,
    measure_clusters,
)
from mvarray.data._checks.gaps import ALLOWED, Gaps, MissingPairwise
from mvarray.data._rows.complete import no_complete_row_error
from mvarray.data._rows.omitted import Removed
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.distance._metrics import (
    MetricChoice,
    MetricOrPrecomputed,
    choose_metric,
    distance_gaps,
)
from mvarray.distance._neighbors import search
from mvarray.distance._points import Points, as_points
from mvarray.distance._precomputed import check_all_given, check_not_condensed, warn_if_distances
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    full,
    join,
    namespace,
    to_host,
)
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.portable.shared_coordinates import least_shared

# These change when a column is shifted, or could by its rounding.
_NOT_CENTERED = ("cosine", "correlation", "hamming", "jaccard")


@public_class
class AgglomerativeClustering(ClusterMixin, Estimator):
    """Hierarchical clustering by ``linkage``, cut by count or by height.

    Parameters
    ----------
    n_clusters : int or None, default 2
        How many clusters to cut the tree into. It must be None if ``distance_threshold`` is given.
    metric : str or callable, default "euclidean"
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
        Always 1.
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
        memory: None = None,
        connectivity: None = None,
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
            xp, leaves = namespace(values), values
            kept = _leaves(block.values, choice) if rows.has_gaps else None
            if kept is not None:
                leaves = xp.take(values, from_host(np.flatnonzero(kept), values), axis=0)
            if self.n_clusters is not None:
                check_cluster_count(self.n_clusters, leaves.shape[0])
            counted = None if weights is None else to_host(weights > 0)
            if (
                kept is not None
                and not (counted := kept if counted is None else kept & counted).any()
            ):
                raise no_complete_row_error("X")
            self.scale_ = self._origin = None
            if self.standardize or (rows.has_gaps and choice.name != "precomputed"):
                self._measure_columns(leaves, weights, kept, rows.column_names, choice)
            if self.standardize and not rows.has_gaps:  # scaling would hide their symmetry
                warn_if_distances(block.values)
            problems, _ = as_objects(self._in_standard_units(leaves), choice)
            problems[0].kept = kept
            self._cut(build_trees(problems, (), self.linkage, choice, weights))
            if kept is not None:
                self.labels_: Array = Removed(lambda: kept).put_back(self.labels_, -1)
            self._weighted_rows = None
            if counted is not None and not counted.all():
                self._weighted_rows = from_host(np.flatnonzero(counted), values)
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
        return self._predict(_values(self._rows_to_apply("predict", "labels_", X)))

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
        xp, labels = namespace(values), self._with_weight(self.labels_)
        if self._training_rows is None:
            check_all_given(values, "X", "Give each row its distance to every training row.")
            distances = cast(self._with_weight(values, axis=1), compute_dtype(values))
            return xp.take(labels, xp.argmin(distances, axis=1))
        choice = choose_metric(self._metric_name, gaps=distance_gaps(self.missing))
        X, Y = map(self._in_standard_units, (values, self._with_weight(self._training_rows)))
        new, known = as_points(X, Y, choice, estimate_from_x=False)
        assert known is not None
        nearest = search(new, known, 1)[1][0, :, 0]
        if known.metric.is_pairwise:
            nearest = _or_same_row(nearest, new, known)
        elif (
            known.metric.kind == "cosine"
            and (among_known := known.all_mapped.directionless) is not None
        ):
            # Rows with no direction are at 1 even from each other, but they do belong together.
            first = int(np.argmax(to_host(among_known)))
            if (among_new := new.all_mapped.directionless) is not None:
                nearest = xp.where(among_new[0, :] & (nearest >= 0), first, nearest)
        if not known.metric.needs_tiles:
            return xp.take(labels, nearest)
        return xp.where(nearest >= 0, xp.take(labels, xp.where(nearest >= 0, nearest, 0)), -1)

    def _measure_columns(
        self,
        leaves: Array,
        weights: Array | None,
        kept: np.ndarray | None,
        names: tuple[str, ...] | None,
        choice: MetricChoice,
    ) -> None:
        """Refuse a column that is never observed, and keep the standard units if wanted."""
        if weights is not None and kept is not None:
            weights = Removed(lambda: kept).select(weights)
        rows = as_rows(leaves, weights, gaps=ALLOWED)
        rows.column_names = names
        standard = Standard.of(rows, center=choice.name not in _NOT_CENTERED)
        if self.standardize:
            self._origin, self.scale_ = (x[0, :] for x in standard)

    def _in_standard_units(self, values: Array) -> Array:
        if self.scale_ is None:
            return values
        return Standard(self._origin[None, :], self.scale_[None, :]).apply(values[None, ...])[
            0, ...
        ]

    def _with_weight(self, values: Array, axis: int = 0) -> Array:
        """``values`` without the entries of the training rows that counted for nothing."""
        chosen = self._weighted_rows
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
        choice = choose_metric(self.metric, precomputed=True, gaps=distance_gaps(self.missing))
        if check_flag("standardize", self.standardize) and choice.name == "precomputed":
            raise ValueError(
                "standardize=True needs observations, but metric is 'precomputed'. Standardize the "
                "columns before computing their distances, or pass the observations."
            )
        return choice


def _leaves(values: Array, choice: MetricChoice) -> np.ndarray | None:
    """The mask of the rows of ``values`` (1, n, p) that can be in the tree, unless all can."""
    if choice.name == "precomputed":
        return None
    least = values.shape[2] if choice.gaps.missing == "drop" else least_shared(choice.name)
    kept = to_host(observed_counts(values))[0] >= least
    if not kept.any():
        raise no_complete_row_error("X")
    return None if kept.all() else kept


def _or_same_row(nearest: Array, new: Points, known: Points) -> Array:
    """Rows that agree wherever both are observed are all at 0, but a row's own copy must win."""
    xp = namespace(nearest)

    def with_gaps_as_values(rows: Array) -> Array:
        is_gap = xp.isnan(rows := cast(rows, new.result_dtype))
        return join([xp.where(is_gap, 0.0, rows), cast(is_gap, rows.dtype)], axis=2)

    X, Y = with_gaps_as_values(new.raw), with_gaps_as_values(known.raw)
    distances, indices = search(*as_points(X, Y, MetricChoice("hamming")), 1)
    return xp.where(distances[0, :, 0] == 0, indices[0, :, 0], nearest)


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
