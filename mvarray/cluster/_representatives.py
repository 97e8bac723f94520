"""The rows that stand for each cluster of a k-means fit."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from mvarray._options import check_count
from mvarray._types import Data
from mvarray.cluster._kmeans.assignment import Assignment
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.result import KMeansResult, assignment_of
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.block import Block
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    item_bytes,
    namespace,
    on_accelerator,
    to_host,
)
from mvarray_backends.portable.matrix_tiles import working_bytes
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.tiles import spans

_SORTING_BYTES = 64  # for each row


class KMeansEstimator(Protocol):
    """A fitted ``KMeans`` or ``MiniBatchKMeans``."""

    cluster_centers_: Array


class _Members(NamedTuple):
    """Rows on the host. Clusters are numbered on through the problems of a batch."""

    clusters: np.ndarray
    squares: np.ndarray
    indices: np.ndarray


def representatives(X: Data, fit: KMeansResult | KMeansEstimator, n: int = 1) -> Array:
    """The rows nearest each centre, among the rows of that centre's own cluster.

    Parameters
    ----------
    X : array (..., m, p), file or source of blocks
        The rows to choose from, which need not be those of the fit. Each belongs to the cluster
        that ``fit.predict`` gives it. Under the cosine metric a row of zeros is never chosen,
        nor is a row with label −1. Other rows with gaps are ranked by their mean squared
        difference over the observed coordinates.
    fit : KMeansResult, KMeans or MiniBatchKMeans
        The centres, and the metric that they were fitted under.
    n : int, default 1
        How many rows to give for each cluster.

    Returns
    -------
    integer array (..., k, n)
        Indices into ``X``, the nearest first. Of equal distances the lower index comes first. A
        cluster with fewer than ``n`` rows is filled up with −1.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [3.0], [2.0], [10.0]]
    >>> fit = mvarray.kmeans(X, 2, init=[[0.0], [10.0]])
    >>> mvarray.representatives(X, fit, n=2).tolist()
    [[2, 1], [3, -1]]
    """
    n = check_count("n", n)
    assignment = _assignment(X, fit)
    rows, geometry, centers = assignment.rows, assignment.geometry, assignment.centers
    n_bytes, has_gaps = 8 * n * centers.shape[0] * centers.shape[1], rows.has_gaps
    check_memory(f"A table of n={n} rows a cluster", n_bytes, np.empty(0), "Ask for fewer.")

    def merge(a: _Members, b: _Members) -> _Members:
        return _nearest(_Members(*map(np.concatenate, zip(a, b, strict=True))), n)

    def summarize(block: Block) -> _Members:
        parts = _members(block, geometry, centers, has_gaps)
        return functools.reduce(merge, parts, _nearest(next(parts), n))

    best = rows.reduce(summarize, merge)
    table = np.full((*centers.shape[:2], n), -1)
    table.reshape(-1, n)[best.clusters, _ranks(best.clusters)] = best.indices
    return rows.restore(from_host(table, rows.home))


def _assignment(X: Data, fit: Any) -> Assignment:
    if isinstance(fit, KMeansResult):
        return assignment_of(fit, X, sparse=False)
    if not hasattr(fit, "_assign"):  # by name, as functions do not import estimators
        kind = type(fit)
        raise TypeError(
            "fit must be the result of mvarray.kmeans, or mvarray's KMeans or MiniBatchKMeans, "
            f"but its type is {kind.__module__}.{kind.__name__}."
        )
    return fit._assign(fit._rows_to_apply("predict", "cluster_centers_", X))


def _members(
    block: Block, geometry: Geometry, centers: Array, has_gaps: bool
) -> Iterator[_Members]:
    n_problems, n_clusters, n_columns = centers.shape
    row_bytes = n_problems * (n_columns * item_bytes(centers) + _SORTING_BYTES)
    for span in spans(block.values.shape[1], working_bytes(centers) // (4 * row_bytes)):
        values = block.values[:, span, :]
        if has_gaps:
            counts, xp = to_host(observed_counts(values)), namespace(values)
            values = values if geometry.has_gaps else xp.where(xp.isnan(values), 0.0, values)
        # A GPU's search is faster on narrow rows as they are stored.
        as_stored = on_accelerator(values) and compute_dtype(values) == centers.dtype
        part = Block(values if as_stored else cast(values, centers.dtype))
        labels, squares = map(to_host, geometry.nearest(part, centers))
        weights = geometry.weights(part)
        is_member = np.ones(labels.shape, bool) if weights is None else to_host(weights) > 0
        if has_gaps:
            is_member &= counts >= (1 if geometry.has_gaps else n_columns)
            squares = squares / np.maximum(counts, 1)
        problems, places = np.nonzero(is_member)
        yield _Members(
            problems * n_clusters + labels[problems, places],
            squares[problems, places],
            block.start + span.start + places,
        )


def _nearest(members: _Members, count: int) -> _Members:
    """The first ``count`` of each cluster, in order of cluster, distance and index."""
    order = np.lexsort(members[::-1])
    chosen = order[_ranks(members.clusters[order]) < count]
    return _Members(*(column[chosen] for column in members))


def _ranks(clusters: np.ndarray) -> np.ndarray:
    """How many entries of the same cluster precede each of the sorted ``clusters``."""
    return np.arange(len(clusters)) - np.searchsorted(clusters, clusters)
