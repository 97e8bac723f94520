"""The distances that a tree implies, and how well they match the true ones."""

import functools
from typing import Any

import numpy as np

from mvarray._batches import restore_batch
from mvarray.cluster._hierarchy.objects import Objects, as_objects
from mvarray.cluster._hierarchy.tree import Layout, Tree, as_trees
from mvarray.data._checks.convert import as_companion
from mvarray.data._rows.block import Block
from mvarray.distance._metrics import choose_metric
from mvarray.distance._room import check_room
from mvarray.metrics._labels import stack_problems
from mvarray.stats._moments import Moments, block_moments, merge_moments
from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    item_bytes,
    namespace,
    widest_float,
)
from mvarray_backends.portable.matrix_tiles import empty, put
from mvarray_backends.portable.triangles import row_start
from mvarray_backends.tiles import spans, tiles


def cophenet(Z: Any, Y: Any = None) -> Any:
    """The height at which each pair of rows first shares a cluster.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
    Y : array (n(n − 1)/2,), optional
        The condensed distances that the tree was built from.

    Returns
    -------
    array (..., n(n − 1)/2)
        Condensed distances. With ``Y``, as in SciPy, their correlation with it and then them.
    """
    trees, batch_shape, like = as_trees(Z)
    n = trees[0].n_leaves
    shape = (len(trees), row_start(n, n))
    check_room(
        f"The cophenetic vector of {n:,} rows",
        shape[0] * shape[1] * item_bytes(like),
        like,
        "cophenetic_correlation does not need it.",
    )
    correlation = (
        None if Y is None else cophenetic_correlation(like, as_companion(Y, "Y", like, "Z"))
    )
    out = empty(shape, like, compute_dtype(like))
    for problem, tree in enumerate(trees):
        layout = tree.layout()
        for rows in tiles(n - 1, 16 * n, like):
            pairs = slice(row_start(rows.start, n), row_start(rows.stop, n))
            out = put(out, (problem, pairs), from_host(_heights(tree, layout, rows), like))
    distances = restore_batch(out, batch_shape)
    return distances if correlation is None else (correlation, distances)


def cophenetic_correlation(
    Z: Any,
    X: Any,
    *,
    metric: str = "euclidean",
    p: float | None = None,
    V: Any = None,
    VI: Any = None,
) -> Array:
    """The correlation of a tree's ``cophenet`` with the true distances, holding neither whole.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
    X, metric, p, V, VI
        As they were for ``linkage``: observations (..., n, p), or distances. One ``X`` can serve
        a batch of trees.

    Returns
    -------
    array (...)
    """
    trees, batch_shape, like = as_trees(Z)
    problems, data_batch = as_objects(X, choose_metric(metric, p, V, VI, precomputed=True))
    as_companion(problems[0].like, "X", like, "Z")
    if problems[0].count != trees[0].n_leaves or data_batch not in ((), batch_shape):
        raise ValueError(
            f"Z has {trees[0].n_leaves} leaves and the batch shape {batch_shape}, but the data "
            f"have {problems[0].count} objects and {data_batch}. Pass the data that Z came from."
        )
    pairs = zip(trees, problems if data_batch else problems * len(trees), strict=True)
    return stack_problems([_correlation(*pair) for pair in pairs], batch_shape)


def _correlation(tree: Tree, objects: Objects) -> Array:
    like, n, layout = objects.like, tree.n_leaves, tree.layout()
    xp, wide = namespace(like), widest_float(like)

    def summarize(rows: slice) -> Moments:
        both = [
            cast(objects.condensed(rows), wide),
            from_host(_heights(tree, layout, rows), like, wide),
        ]
        return block_moments(Block(xp.stack(both, axis=1)[None, ...]))

    if n > 2:
        strips = spans(n - 1, settings.working_bytes() // (96 * n))
        moments = functools.reduce(merge_moments, map(summarize, strips))
        deviations = xp.sqrt(moments.variances_in_units)
        if bool(xp.all(deviations > 0)):
            correlation = moments.spread[0, 0, 1] / deviations[0, 0] / deviations[0, 1]
            return xp.clip(correlation, -1.0, 1.0)
    raise ValueError(
        "The cophenetic correlation is not defined, because all the distances in X or all the "
        "heights in Z are equal. It needs at least two different values of each."
    )


def _heights(tree: Tree, layout: Layout, rows: slice) -> np.ndarray:
    """The cophenetic distances from each of ``rows`` to all later rows."""
    # Two leaves meet at the latest of the merges that lie between them.
    meetings, parts = np.zeros(tree.n_leaves, np.intp), []
    for row in range(rows.start, rows.stop):
        at = layout.positions[row]
        np.maximum.accumulate(layout.joins[at:], out=meetings[at + 1 :])
        np.maximum.accumulate(layout.joins[:at][::-1], out=meetings[:at][::-1])
        parts.append(meetings[layout.positions[row + 1 :]])
    return np.ascontiguousarray(tree.heights)[np.concatenate(parts)]
