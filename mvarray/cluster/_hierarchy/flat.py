"""Flat clusters by SciPy's criteria, and with its numbers."""

import math
import numbers
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._errors import ValueAndTypeError
from mvarray._options import check_choice
from mvarray._types import ArrayLike, Data, Weights
from mvarray.cluster._hierarchy.inconsistency import check_depth, height_statistics
from mvarray.cluster._hierarchy.linkage import Linkage, build_trees
from mvarray.cluster._hierarchy.objects import as_objects
from mvarray.cluster._hierarchy.tree import Forest, Tree, as_trees
from mvarray.data._checks.convert import as_array, as_companion
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.distance._metrics import MetricOrPrecomputed, choose_metric, distance_gaps
from mvarray_backends.arrays import Array, detach, namespace, to_host

HeightCriterion: TypeAlias = Literal["inconsistent", "distance", "maxclust"]
Criterion: TypeAlias = Literal[
    "inconsistent", "distance", "maxclust", "monocrit", "maxclust_monocrit"
]


def fcluster(
    Z: ArrayLike,
    t: float | ArrayLike,
    criterion: Criterion = "inconsistent",
    depth: int = 2,
    R: ArrayLike | None = None,
    monocrit: ArrayLike | None = None,
) -> Array:
    """Cut a tree into the largest clusters that meet a criterion, numbered as SciPy does.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.
    t : float
        The threshold, or for "maxclust" and "maxclust_monocrit" the most clusters allowed.
    criterion : str, default "inconsistent"
        What must be at most ``t`` for every merge in a cluster: its coefficient from
        ``inconsistent`` ("inconsistent"), its height ("distance") or its entry of ``monocrit``
        ("monocrit"). "maxclust" and "maxclust_monocrit" are the last two, with the least threshold
        that leaves at most ``t`` clusters. Ties can leave fewer, which ``cut_tree`` never does.
    depth : int, default 2
        The ``d`` of ``inconsistent``, for that criterion.
    R : array (n − 1, 4) or (..., n − 1, 4), optional
        The result of ``inconsistent``, to use in place of ``depth``.
    monocrit : array (n − 1,) or (..., n − 1), optional
        A score for each merge, which is at least those of the merges below it.

    Returns
    -------
    array (..., n)
        Labels from 1, as int32.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [1.0], [5.0], [7.0]])
    >>> mvarray.fcluster(Z, 2, "maxclust").tolist()
    [1, 1, 2, 2]
    >>> mvarray.fcluster(Z, 1.0, "distance").tolist()
    [1, 1, 2, 3]
    """
    rule = _as_rule(t, check_choice("criterion", criterion, get_args(Criterion)), depth)
    forest = as_trees(Z)
    return forest.stack(_cut_each(forest, rule, R, monocrit), namespace(forest.like).int32)


def fclusterdata(
    X: Data,
    t: float | ArrayLike,
    criterion: HeightCriterion = "inconsistent",
    metric: MetricOrPrecomputed = "euclidean",
    depth: int = 2,
    method: Linkage = "single",
    R: ArrayLike | None = None,
    *,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    sample_weight: Weights | None = None,
    missing: MissingPairwise = "raise",
) -> Array:
    """``linkage`` and then ``fcluster``. It holds a distance matrix only if ``linkage`` does.

    Parameters
    ----------
    X : array (..., n, p) or (..., n, n), file or source of blocks
        Observations, or with ``metric="precomputed"`` square matrices of distances.
    t : float
        The threshold, or for "maxclust" the most clusters allowed.
    criterion : "inconsistent", "distance" or "maxclust", default "inconsistent"
        As for ``fcluster``.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed".
    depth : int, default 2
        The ``d`` of ``inconsistent``, for that criterion.
    method : str, default "single"
        As for ``linkage``.
    R : array (n − 1, 4) or (..., n − 1, 4), optional
        The result of ``inconsistent`` for the tree, to use in place of ``depth``.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    sample_weight : array (n,) or (..., n), optional
        As for ``linkage``.
    missing : "raise", "drop" or "pairwise", default "raise"
        As for ``linkage``. A row that is dropped gets the label −1.

    Returns
    -------
    array (..., n)
        Labels from 1, as int32.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.fclusterdata([[0.0], [1.0], [5.0], [7.0]], 3.0, "distance").tolist()
    [1, 1, 2, 2]
    """
    rule = _as_rule(t, check_choice("criterion", criterion, get_args(HeightCriterion)), depth)
    method = check_choice("method", method, get_args(Linkage))
    choice = choose_metric(metric, p, V, VI, precomputed=True, gaps=distance_gaps(missing))
    if _is_vector(X):
        raise ValueAndTypeError(
            "X must be a matrix, but has one axis. For observations of one variable, pass "
            "X.reshape(-1, 1). For condensed distances, call linkage and then fcluster."
        )
    problems, batch_shape = as_objects(X, choice)
    forest = as_trees(build_trees(problems, batch_shape, method, choice, sample_weight))
    labels = _cut_each(forest, rule, R, None)
    for problem, objects in enumerate(problems):
        if objects.kept is not None:
            placed = np.full(len(objects.kept), -1, np.int32)
            placed[objects.kept] = labels[problem]
            labels[problem] = placed
    return forest.stack(labels, namespace(forest.like).int32)


class _Rule(NamedTuple):
    t: float
    criterion: str
    depth: int


def _as_rule(t: Any, criterion: str, depth: Any) -> _Rule:
    values = np.array(float(t)) if isinstance(t, numbers.Real) else to_host(as_array(t, "t"))
    if values.size != 1 or np.isnan(values).any():
        raise ValueAndTypeError(f"t must be one number, but got {t!r}.")
    if criterion.startswith("maxclust") and values.item() < 1:
        raise ValueError(f"With {criterion!r}, t counts clusters and must be at least 1, not {t}.")
    depth = check_depth("depth", depth) if criterion == "inconsistent" else 0
    return _Rule(float(values.item()), criterion, depth)


def _is_vector(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return bool(X) and isinstance(X[0], numbers.Real)
    return getattr(X, "ndim", None) == 1 and as_array(X).ndim == 1


def _cut_each(forest: Forest, rule: _Rule, R: Any, monocrit: Any) -> list[np.ndarray]:
    trees = forest.trees
    if rule.criterion.endswith("monocrit"):
        if monocrit is None:
            raise ValueAndTypeError(f"{rule.criterion!r} needs monocrit, a score for each merge.")
        scores = list(_for_each_merge(monocrit, "monocrit", (), forest))
    elif rule.criterion != "inconsistent":
        scores = [tree.heights for tree in trees]
    elif R is None:
        scores = [height_statistics(tree, rule.depth)[:, 3] for tree in trees]
    else:
        scores = list(_for_each_merge(R, "R", (4,), forest)[:, :, 3])
    return [_cut(tree, own, rule) for tree, own in zip(trees, scores, strict=True)]


def _for_each_merge(value: Any, name: str, entry: tuple[int, ...], forest: Forest) -> np.ndarray:
    """A caller's values (b, n − 1, ...) on the host. SciPy would read beyond too short an array."""
    if not isinstance(value, list | tuple):  # which would be rounded to the type of Z
        as_companion(value, name, forest.like, "Z")
    values = to_host(detach(as_array(value, name))).astype(np.float64)
    shape = (forest.trees[0].n_leaves - 1, *entry)
    if values.shape not in (shape, (*forest.batch_shape, *shape)):
        raise ValueError(f"{name} must have the shape {shape}, to match Z, but has {values.shape}.")
    if np.isnan(values).any():
        raise ValueError(f"{name} contains NaN. Give every merge a number.")
    batched = np.broadcast_to(values, (*forest.batch_shape, *shape))
    return batched.reshape(len(forest.trees), *shape)


def _cut(tree: Tree, scores: np.ndarray, rule: _Rule) -> np.ndarray:
    from scipy.cluster import hierarchy

    n, threshold, counts = tree.n_leaves, rule.t, rule.criterion.startswith("maxclust")
    if n == 1 or (counts and rule.t >= n):
        return np.arange(1, n + 1, dtype=np.int32)
    if rule.criterion != "monocrit":
        scores = tree.maxima(scores)
    if counts:  # SciPy's own search misses the least threshold unless the scores are sorted
        last_merge = n - math.floor(rule.t) - 1
        threshold = np.partition(scores, last_merge)[last_merge]
    return hierarchy.fcluster(tree.for_scipy(), threshold, "monocrit", monocrit=scores.copy())
