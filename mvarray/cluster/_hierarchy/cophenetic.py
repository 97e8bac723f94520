"""The distances that a tree implies, and how well they match the true ones."""

import functools

from mvarray._batches import restore_batch
from mvarray._types import ArrayLike, Data
from mvarray.cluster._hierarchy.matching import as_leaves
from mvarray.cluster._hierarchy.meetings import meeting_heights
from mvarray.cluster._hierarchy.objects import Objects
from mvarray.cluster._hierarchy.tree import Tree, as_trees
from mvarray.data._checks.convert import as_companion
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.block import Block
from mvarray.distance._metrics import MetricOrPrecomputed, choose_metric, distance_gaps
from mvarray.metrics._labels import stack_problems
from mvarray.stats._moments import Moments, block_moments, merge_moments
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    item_bytes,
    namespace,
    on_accelerator,
    widest_float,
)
from mvarray_backends.portable.matrix_tiles import empty, put, working_bytes
from mvarray_backends.portable.triangles import row_start
from mvarray_backends.tiles import spans, tiles

_LEAST_ROWS_FOR_SCIPY = 48  # below which its checks cost more than it saves


def cophenet(Z: ArrayLike, Y: ArrayLike | None = None) -> Array:
    """The height at which each pair of rows first shares a cluster.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.
    Y : array (n(n − 1)/2,), optional
        The condensed distances that the tree was built from.

    Returns
    -------
    array (..., n(n − 1)/2), or a tuple of two arrays
        The cophenetic distances, in the order of ``pdist``. With ``Y``, as in SciPy, their
        correlation (...) with it and then the distances.

    References
    ----------
    Sokal, R. R. and Rohlf, F. J. (1962). The comparison of dendrograms by objective methods.
    Taxon 11, 33–40.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [1.0], [5.0], [7.0]])
    >>> mvarray.cophenet(Z).round(6).tolist()
    [1.0, 4.0, 4.0, 4.0, 4.0, 2.0]
    """
    trees, batch_shape, like = as_trees(Z)
    n = trees[0].n_leaves
    check_memory(
        f"The cophenetic vector of {n:,} rows",
        len(trees) * row_start(n, n) * item_bytes(like),
        like,
        "cophenetic_correlation does not need it.",
    )
    correlation = (
        None if Y is None else cophenetic_correlation(like, as_companion(Y, "Y", like, "Z"))
    )
    distances = restore_batch(_all_heights(trees, like), batch_shape)
    return distances if correlation is None else (correlation, distances)


def _all_heights(trees: list[Tree], like: Array) -> Array:
    """The condensed vectors (b, m). SciPy fills one sooner, but only in float64 on the host."""
    n, is_plain = trees[0].n_leaves, item_bytes(like) == 8 and not on_accelerator(like)
    if is_plain and len(trees) == 1 and n >= _LEAST_ROWS_FOR_SCIPY:
        from scipy.cluster import hierarchy

        return from_host(hierarchy.cophenet(trees[0].with_true_sizes())[None, :], like)
    out = empty((len(trees), row_start(n, n)), like, compute_dtype(like))
    for problem, tree in enumerate(trees):
        heights, pair_bytes = meeting_heights(tree, like, out.dtype)
        for rows in tiles(n - 1, pair_bytes * n, like):
            pairs = slice(row_start(rows.start, n), row_start(rows.stop, n))
            out = put(out, (problem, pairs), heights(rows))
    return out


def cophenetic_correlation(
    Z: ArrayLike,
    X: Data,
    *,
    metric: MetricOrPrecomputed = "euclidean",
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
) -> Array:
    """The correlation of a tree's ``cophenet`` with the true distances, holding neither whole.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.
    X : array (..., n, p), (n(n − 1)/2,) or (..., n, n), file or source of blocks
        Observations, condensed distances, or with ``metric="precomputed"`` square matrices.
        They are those that the tree was built from. One ``X`` can serve a batch of trees.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed". Not used for condensed distances.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN in observations: the choice that the tree was built with.

    Returns
    -------
    array (...)
        Pearson's correlation over all pairs of rows, in the widest float type.

    Raises
    ------
    ValueError
        If all the distances or all the heights are equal.

    References
    ----------
    Sokal, R. R. and Rohlf, F. J. (1962). The comparison of dendrograms by objective methods.
    Taxon 11, 33–40.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [1.0], [5.0], [7.0]]
    >>> round(float(mvarray.cophenetic_correlation(mvarray.linkage(X), X)), 3)
    0.899
    """
    forest = as_trees(Z)
    choice = choose_metric(metric, p, V, VI, precomputed=True, gaps=distance_gaps(missing))
    pairs = zip(forest.trees, as_leaves(forest, X, "X", choice), strict=True)
    return stack_problems([_correlation(*pair) for pair in pairs], forest.batch_shape)


def _correlation(tree: Tree, objects: Objects) -> Array:
    like, n = objects.like, tree.n_leaves
    xp, wide = namespace(like), widest_float(like)
    heights, _ = meeting_heights(tree, like, wide)

    def summarize(rows: slice) -> Moments:
        both = [cast(objects.condensed(rows), wide), heights(rows)]
        return block_moments(Block(xp.stack(both, axis=1)[None, ...]))

    if n > 2:
        bands = spans(n - 1, working_bytes(like) // (96 * n))
        moments = functools.reduce(merge_moments, map(summarize, bands))
        deviations = xp.sqrt(moments.variances_in_units)
        if bool(xp.all(deviations > 0)):
            correlation = moments.spread[0, 0, 1] / deviations[0, 0] / deviations[0, 1]
            return xp.clip(correlation, -1.0, 1.0)
    raise ValueError(
        "The cophenetic correlation is not defined, because all the distances in X or all the "
        "heights in Z are equal. It needs at least two different values of each."
    )
