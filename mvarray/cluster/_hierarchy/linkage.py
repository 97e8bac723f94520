"""Agglomerative clustering: the public call, and which loop and store each linkage uses."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._options import check_choice, check_flag
from mvarray._types import ArrayLike, Data, Weights
from mvarray.cluster._hierarchy import spanning
from mvarray.cluster._hierarchy.centers import CenterClusters, product_dtype
from mvarray.cluster._hierarchy.closest_pair import merge_closest_pairs
from mvarray.cluster._hierarchy.clusters import Clusters
from mvarray.cluster._hierarchy.constrained import merge_on_graph
from mvarray.cluster._hierarchy.duplicates import merge_duplicates
from mvarray.cluster._hierarchy.graph import Connectivity, Graph, as_graphs
from mvarray.cluster._hierarchy.matrix import MatrixClusters, spare_slots
from mvarray.cluster._hierarchy.merges import Merges, linkage_matrix
from mvarray.cluster._hierarchy.objects import Objects, as_objects, check_pairs, stack_linkages
from mvarray.cluster._hierarchy.ordering import check_ordering_fits, order_leaves
from mvarray.cluster._hierarchy.reciprocal import merge_reciprocal_pairs
from mvarray.cluster._hierarchy.tree import as_trees
from mvarray.cluster._hierarchy.weights import checked_weights, with_weightless_rows
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.memory import check_memory, fits_in_memory
from mvarray.distance._metrics import (
    MetricChoice,
    MetricOrPrecomputed,
    choose_metric,
    distance_gaps,
)
from mvarray.distance._points import Points
from mvarray.distance._slips import is_metric_name
from mvarray_backends import settings
from mvarray_backends.arrays import Array, item_bytes, on_accelerator, widest_float
from mvarray_backends.portable.distance_search import search_distances
from mvarray_backends.portable.distances import PRODUCT_KINDS
from mvarray_backends.portable.matrix_tiles import working_bytes
from mvarray_backends.portable.merging import NeighborGraph, searches_centers_quickly

Linkage: TypeAlias = Literal[
    "single", "complete", "average", "weighted", "ward", "centroid", "median"
]

_METHODS = get_args(Linkage)
_ON_SQUARED_DISTANCES = ("ward", "centroid", "median")
_DEPENDING_ON_SIZES = ("average", "ward", "centroid")
_NOT_REDUCIBLE = ("centroid", "median")
# With fewer rows than this for each column, the matrix is not much larger than the data.
_ROWS_PER_COLUMN = 8
_FEW_ROWS = 64  # too few to tell whether they are tied, or for float64 to cost anything
# Costs this close are equal but for rounding. Data are tied if more than this share of them are.
_TIED_WITHIN, _TIED_SHARE = 1e-12, 1 / 512
_WITHOUT_MATRIX = (
    "From observations, single, ward, centroid and median linkage, average linkage under "
    "cosine, correlation or sqeuclidean, and bisecting_kmeans need no matrix and would fit. "
    "So would any linkage of observations with connectivity=nearest_neighbors(X, k=10)."
)
_WITH_GAPS = 'With missing="pairwise" only single linkage needs none. Use a sample, or "drop".'


def linkage(
    X: Data,
    method: Linkage = "single",
    metric: MetricOrPrecomputed = "euclidean",
    optimal_ordering: bool = False,
    *,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    sample_weight: Weights | None = None,
    missing: MissingPairwise = "raise",
    connectivity: Connectivity | None = None,
) -> Array:
    """Build a tree from below, by merging the two closest clusters until one is left.

    Parameters
    ----------
    X : array (..., n, p), (n(n − 1)/2,) or (..., n, n), file or source of blocks
        Observations, condensed distances, or with ``metric="precomputed"`` square matrices.
    method : str, default "single"
        The distance between two clusters: the least ("single"), greatest ("complete") or mean
        ("average") over their pairs of rows; the mean of the distances of a cluster's two parts
        ("weighted"); √(2 × the rise in the sum of squares) ("ward"); that between their means
        ("centroid"); or that between centres, each midway between those of its parts ("median").
        The last three need the Euclidean metric, and take given distances to be Euclidean.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed". Not used for condensed distances.
    optimal_ordering : bool, default False
        Whether to apply ``optimal_leaf_ordering``, which holds all distances whatever the method.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    sample_weight : array (n,) or (..., n), optional
        How many equal rows each row stands for, which need not be a whole number. The tree is the
        top of the repeated rows' tree. Positive weights matter to "ward", "centroid" and "average"
        alone. A row of weight 0 affects no other, and joins the nearest row that has weight at
        height 0. With weights, "seuclidean" needs ``V`` and "mahalanobis" needs ``VI``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN in observations. With "drop" the leaves are the m complete rows,
        numbered from 0 to m − 1 in their order, and the tree has m − 1 merges. With "pairwise"
        every row is a leaf, and the tree is that of the distances which ``pdist`` then gives: two
        rows that share no coordinate are an error.
    connectivity : sparse matrix or array (n, n), Neighbors or callable, optional
        A graph of the rows: only clusters that an edge links may merge. An edge is an entry that is
        not 0, either way round, or a neighbour from ``nearest_neighbors``. A callable takes one
        problem's leaves and returns their graph. A batch shares the graph, unless that has the same
        leading axes. "single", "complete", "average" and "weighted" then know only the distances
        along edges. Under the other three a merge can be lower than the one before. If the graph
        has several components, every two get an edge between their closest rows, with a warning.
        More than 4,096 components are refused.

    Returns
    -------
    array (..., n − 1, 4)
        SciPy's linkage matrix, in float64 where the device has it. Row i joins two clusters into
        cluster n + i, and holds their numbers, their distance and the size of the union. That
        size counts rows of ``X``, whatever their weights, as SciPy requires.

    Notes
    -----
    Single linkage is the minimum spanning tree, found by Borůvka's algorithm. Complete, average,
    weighted and Ward linkage merge reciprocal nearest neighbours (Murtagh). Centroid and median
    linkage take the closest pair from a priority queue (Müllner). A distance matrix, where one is
    used, is updated by Lance and Williams's formula.

    Of pairs at equal distance, the one with the lowest row merges first, then the one whose
    other cluster has the lowest row. Single linkage applies this to the two closest rows.

    With ``connectivity``, a union takes over either part's distance to a third cluster. Where both
    parts have one, it is the lesser ("single"), the greater ("complete"), their mean weighted by
    the parts' sizes ("average"), or their plain mean ("weighted"). Time and memory follow the
    number of edges.

    References
    ----------
    Borůvka, O. (1926). O jistém problému minimálním. Práce Moravské přírodovědecké společnosti 3,
    37–58.

    Lance, G. N. and Williams, W. T. (1967). A general theory of classificatory sorting
    strategies: 1. Hierarchical systems. The Computer Journal 9, 373–380.

    Müllner, D. (2011). Modern hierarchical, agglomerative clustering algorithms. arXiv:1109.2378.

    Murtagh, F. (1983). A survey of recent advances in hierarchical clustering algorithms. The
    Computer Journal 26, 354–359.

    Ward, J. H. (1963). Hierarchical grouping to optimize an objective function. Journal of the
    American Statistical Association 58, 236–244.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [1.0], [5.0], [7.0]]
    >>> mvarray.linkage(X, "average").round(6).tolist()
    [[0.0, 1.0, 1.0, 2.0], [2.0, 3.0, 2.0, 2.0], [4.0, 5.0, 5.5, 4.0]]
    >>> graph = mvarray.nearest_neighbors(X, k=2)  # no edge joins rows 0 and 3
    >>> mvarray.linkage(X, "complete", connectivity=graph)[:, 2].round(6).tolist()
    [1.0, 2.0, 6.0]
    """
    if not (isinstance(method, str) and method in _METHODS) and is_metric_name(method):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _METHODS))}, but got {method!r}, which is "
            f"a metric. Pass metric={method!r}."
        )
    method = check_choice("method", method, _METHODS)
    choice = choose_metric(metric, p, V, VI, precomputed=True, gaps=distance_gaps(missing))
    problems, batch_shape = as_objects(X, choice)
    if check_flag("optimal_ordering", optimal_ordering):
        check_ordering_fits(problems[0])
        check_pairs(problems, batch_shape)  # rows of weight 0 have neighbours too
    graphs = None if connectivity is None else as_graphs(connectivity, problems, batch_shape)
    Z = build_trees(problems, batch_shape, method, choice, sample_weight, graphs)
    return order_leaves(as_trees(Z), problems) if optimal_ordering else Z


def build_trees(
    problems: list[Objects],
    batch_shape: tuple[int, ...],
    method: Linkage,
    choice: MetricChoice,
    sample_weight: Weights | None,
    graphs: list[Graph] | None = None,
) -> Array:
    grown = grow_trees(problems, batch_shape, method, choice, sample_weight, graphs)
    return stack_linkages([linkage_matrix(tree.merges) for tree in grown], problems, batch_shape)


class Grown(NamedTuple):
    merges: Merges
    """With their heights in safe units."""
    n_components: int = 1
    """Of the graph, before it was completed."""


def grow_trees(
    problems: list[Objects],
    batch_shape: tuple[int, ...],
    method: Linkage,
    choice: MetricChoice,
    sample_weight: Weights | None,
    graphs: list[Graph] | None,
) -> list[Grown]:
    if problems[0].points is not None:
        check_euclidean(method, choice)
    weights = checked_weights(sample_weight, problems, batch_shape, choice)
    if graphs is None or method in _ON_SQUARED_DISTANCES:
        check_pairs(problems, batch_shape, weights)
    if graphs is None:
        return [Grown(_agglomerate(x, method, w)) for x, w in zip(problems, weights, strict=True)]
    return [_on_graph(*job, method) for job in zip(problems, graphs, weights, strict=True)]


def check_euclidean(method: str, choice: MetricChoice) -> None:
    if method in _ON_SQUARED_DISTANCES and choice.name != "euclidean":
        raise ValueError(
            f"{method} linkage needs Euclidean distances, but metric is {choice.name!r}. Use "
            "metric='euclidean', on rows scaled to length one if you meant cosine."
        )


def _on_graph(objects: Objects, graph: Graph, weights: np.ndarray | None, method: str) -> Grown:
    weights, exponent = _safe_weights(weights, method)
    merges, n_components = merge_on_graph(objects, graph, method, weights)
    return Grown(_with_heights(merges, method, exponent), n_components)


def _agglomerate(objects: Objects, method: str, weights: np.ndarray | None) -> Merges:
    """The merges of one problem, with their heights in safe units."""
    if objects.count == 1:
        return Merges.zeros(0)
    if weights is not None and (weightless := weights == 0).any():
        others, nearest = objects.without(weightless)
        merges = _agglomerate(others, method, weights[~weightless])
        return with_weightless_rows(merges, weightless, nearest)
    if method == "single":
        return _single(objects)
    weights, exponent = _safe_weights(weights if method in _DEPENDING_ON_SIZES else None, method)
    return _with_heights(_merge(objects, method, weights), method, exponent)


def _safe_weights(weights: np.ndarray | None, method: str) -> tuple[np.ndarray | None, int]:
    """Weights of at most 1, which make no cost overflow, and the power of 2 that heights lose."""
    if weights is None:
        return None, 0
    exponent = (int(np.frexp(weights.max())[1]) + 1) // 2  # a power of four has an exact root
    return np.ldexp(weights, -2 * exponent), exponent if method == "ward" else 0


def _with_heights(merges: Merges, method: str, exponent: int) -> Merges:
    merges = _sqrt_costs(merges) if method in _ON_SQUARED_DISTANCES else merges
    return merges._replace(costs=np.ldexp(merges.costs, exponent)) if exponent else merges


def _merge(objects: Objects, method: str, weights: np.ndarray | None) -> Merges:
    graph = _first_neighbors(objects, method, weights)
    # Given distances need not be a metric, so two objects at 0 may still differ.
    if objects.whole_rows is not None:
        merge_duplicates(graph)
    return (merge_closest_pairs if method in _NOT_REDUCIBLE else merge_reciprocal_pairs)(graph)


def _single(objects: Objects) -> Merges:
    points, whole = objects.points, objects.whole_rows
    if whole is not None and whole.metric.kind in PRODUCT_KINDS:
        search = spanning.search_centers(whole)
    elif points is not None and objects.matrix_bytes() > working_bytes(objects.like):
        search = spanning.search_points(points.problem(0, objects.matrix_dtype))
    else:
        _check_matrix_fits(objects, "single", 0)
        search = search_distances(objects.distances(), objects.count)
    merges = spanning.spanning_tree(objects.count, search, zero_means_equal=whole is not None)
    return _sqrt_costs(merges) if whole is not None and whole.metric.kind == "euclidean" else merges


def _first_neighbors(objects: Objects, method: str, weights: np.ndarray | None) -> NeighborGraph:
    """Each row as a cluster in the store that suits the job, with its nearest neighbour."""

    def searched(clusters: Clusters) -> NeighborGraph:
        graph = NeighborGraph(clusters)
        graph.search(slice(None), older_only=method in _NOT_REDUCIBLE)
        return graph

    n, points, margin = objects.count, objects.whole_rows, spare_slots(objects.count)
    if points is not None and _has_centers(points, method):
        n_bytes = objects.matrix_bytes(margin)
        # A GPU's free memory has no say, as ties would then fall by what else is running.
        matrix_is_small = (
            n_bytes <= settings.working_bytes() or n <= _ROWS_PER_COLUMN * points.n_columns
        )
        if not (matrix_is_small and fits_in_memory(n_bytes, objects.like)):
            return searched(CenterClusters(points, method, weights))
        # Centres round equal costs differently from a matrix, so tied data keep to one store.
        if _gains_from_centers(points, method):
            if not _is_tied(graph := searched(CenterClusters(points, method, weights))):
                return graph
            del graph
    _check_matrix_fits(objects, method, margin)
    costs = objects.matrix(margin=margin, squared=method in _ON_SQUARED_DISTANCES)
    return searched(MatrixClusters(costs, n, method, weights))


def _has_centers(points: Points, method: str) -> bool:
    mean_of_squares = method == "average" and points.metric.kind in ("cosine", "sqeuclidean")
    return method in _ON_SQUARED_DISTANCES or mean_of_squares


def _gains_from_centers(points: Points, method: str) -> bool:
    """Whether they spare a CPU a matrix that is far larger than they, or a GPU float64 products."""
    if not on_accelerator(points.raw):
        return method in _ON_SQUARED_DISTANCES and searches_centers_quickly(
            points.raw[0, ...], item_bytes(points.raw, points.dtype)
        )
    # Single merges wait for the host regardless.
    return (
        product_dtype(points) != widest_float(points.raw)
        and method not in _NOT_REDUCIBLE
        and points.n_rows > _FEW_ROWS
    )


def _is_tied(graph: NeighborGraph) -> bool:
    """Before any merge: whether different pairs of rows are often at the same least cost."""
    rows, partners = np.arange(graph.n_leaves), graph.partner
    is_listed = (rows < partners) | (partners[partners] != rows)
    costs = np.sort(graph.cost[is_listed & (graph.cost < np.inf)])
    n_tied = np.count_nonzero(costs[1:] - costs[:-1] <= _TIED_WITHIN * costs[1:])
    return bool(n_tied > _TIED_SHARE * graph.n_leaves)


def _check_matrix_fits(objects: Objects, method: str, margin: int) -> None:
    what = f"The distance matrix for {method} linkage of {objects.count:,} rows"
    remedy = _WITH_GAPS if objects.points and objects.points.metric.has_gaps else _WITHOUT_MATRIX
    check_memory(what, objects.matrix_bytes(margin), objects.like, remedy)


def _sqrt_costs(merges: Merges) -> Merges:
    return merges._replace(costs=np.sqrt(np.maximum(merges.costs, 0)))
