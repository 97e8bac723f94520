"""Agglomerative clustering: the public call, and which loop and store each linkage uses."""

from typing import Any

import numpy as np

from mvarray._options import check_choice
from mvarray.cluster._hierarchy import spanning
from mvarray.cluster._hierarchy.centers import CenterClusters
from mvarray.cluster._hierarchy.clusters import Clusters
from mvarray.cluster._hierarchy.greedy import merge_closest_pairs
from mvarray.cluster._hierarchy.matrix import MatrixClusters, spare_slots
from mvarray.cluster._hierarchy.merges import Merges, linkage_matrix, no_merges
from mvarray.cluster._hierarchy.objects import Objects, as_objects, deliver
from mvarray.cluster._hierarchy.reciprocal import merge_reciprocal_pairs
from mvarray.distance._metrics import choose_metric
from mvarray.distance._room import check_room, has_room
from mvarray_backends import settings
from mvarray_backends.arrays import Array
from mvarray_backends.portable.distances import PRODUCT_KINDS

METHODS = ("single", "complete", "average", "weighted", "ward", "centroid", "median")
_ON_SQUARES = ("ward", "centroid", "median")
_IRREDUCIBLE = ("centroid", "median")
# With fewer rows than this for each column, the matrix is not much larger than the data.
_ROWS_PER_COLUMN = 8
WITHOUT_MATRIX = (
    "From observations, single, ward, centroid and median linkage, average linkage under "
    "cosine, correlation or sqeuclidean, and bisecting_kmeans need no matrix and would fit."
)


def linkage(
    X: Any,
    method: str = "single",
    metric: str = "euclidean",
    *,
    p: float | None = None,
    V: Any = None,
    VI: Any = None,
) -> Array:
    """Build a tree from below, by merging the two closest clusters until one is left.

    Parameters
    ----------
    X : array (..., n, p), (n(n − 1)/2,) or (..., n, n)
        Observations, condensed distances, or with ``metric="precomputed"`` a square matrix.
    method : str
        "single", "complete", "average", "weighted", "ward", "centroid" or "median". The last
        three need Euclidean distances.
    metric, p, V, VI
        As for ``pairwise_distances``, or "precomputed". Not used for condensed distances.

    Returns
    -------
    array (..., n − 1, 4)
        SciPy's linkage matrix, in float64 where the device has it. Row i joins two clusters into
        cluster n + i, and holds their numbers, their distance and the size of the union.

    Notes
    -----
    Of pairs at equal distance, the one with the lowest row merges first, then the one whose
    other cluster has the lowest row. Single linkage applies this to the two closest rows.
    """
    method = check_choice("method", method, METHODS)
    choice = choose_metric(metric, p, V, VI, precomputed=True)
    problems, batch_shape = as_objects(X, choice)
    if method in _ON_SQUARES and problems[0].points is not None and choice.name != "euclidean":
        raise ValueError(
            f"{method} linkage needs Euclidean distances, but metric is {metric!r}. Use "
            "metric='euclidean', on rows scaled to length one if you meant cosine."
        )
    return deliver([agglomerate(objects, method) for objects in problems], problems, batch_shape)


def agglomerate(objects: Objects, method: str) -> np.ndarray:
    """The linkage matrix of one problem, on the host and in safe units."""
    if objects.count == 1:
        return linkage_matrix(no_merges())
    if method == "single":
        return linkage_matrix(_single(objects))
    loop = merge_closest_pairs if method in _IRREDUCIBLE else merge_reciprocal_pairs
    # Given distances need not be a metric, so two objects at 0 may still differ.
    merges = loop(_clusters(objects, method), zero_means_equal=objects.points is not None)
    return linkage_matrix(_rooted(merges) if method in _ON_SQUARES else merges)


def _single(objects: Objects) -> Merges:
    points = objects.points
    if points is not None and points.metric.kind in PRODUCT_KINDS:
        search = spanning.search_centers(points)
    elif points is not None and objects.matrix_bytes() > settings.working_bytes():
        search = spanning.search_points(points.problem(0, objects.matrix_dtype))
    else:
        _check_matrix_fits(objects, "single", 0)
        search = spanning.search_matrix(objects.matrix())
    merges = spanning.spanning_tree(objects.count, search, zero_means_equal=points is not None)
    return _rooted(merges) if points is not None and points.metric.kind == "euclidean" else merges


def _clusters(objects: Objects, method: str) -> Clusters:
    n, points, margin = objects.count, objects.points, spare_slots(objects.count)
    if points is not None:
        mean_of_squares = method == "average" and points.metric.kind in ("cosine", "sqeuclidean")
        n_bytes = objects.matrix_bytes(margin)
        modest = n_bytes <= settings.working_bytes() or n <= _ROWS_PER_COLUMN * points.n_columns
        if (method in _ON_SQUARES or mean_of_squares) and not (
            modest and has_room(n_bytes, objects.like)
        ):
            return CenterClusters(points, method)
    _check_matrix_fits(objects, method, margin)
    return MatrixClusters(objects.matrix(margin=margin, squared=method in _ON_SQUARES), n, method)


def _check_matrix_fits(objects: Objects, method: str, margin: int) -> None:
    what = f"The distance matrix for {method} linkage of {objects.count:,} rows"
    check_room(what, objects.matrix_bytes(margin), objects.like, WITHOUT_MATRIX)


def _rooted(merges: Merges) -> Merges:
    return merges._replace(costs=np.sqrt(np.maximum(merges.costs, 0)))
