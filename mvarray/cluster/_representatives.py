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
    """A fitted ``KMeans``, ``MiniBatchKMeans`` or ``BisectingKMeans``."""

    cluster_centers_: Array


class _Members(NamedTuple):
    """Rows on the host. Clusters are numbered on through the problems of a batch."""

    clusters: np.ndarray
    n_gaps: np.ndarray
    squares: np.ndarray
    indices: np.ndarray


class _Tally(NamedTuple):
    """What a gap costs is known only at the end, so each count of gaps has its own candidates."""

    candidates: _Members
    totals: np.ndarray
    """(2, clusters): the squares of all the members, and how many values they have."""


def representatives(X: Data, fit: KMeansResult | KMeansEstimator, n: int = 1) -> Array:
    """The rows nearest each centre, among the rows of that centre's own cluster.

    Parameters
    ----------
    X : array (..., m, p), file or source of blocks
        The rows to choose from, which need not be those of the fit. Each belongs to the cluster
        that ``fit.predict`` gives it. Under the cosine metric a row of zeros is never chosen,
        nor is a row with label −1. In other rows, each gap adds to the squared distance twice
        the cluster's mean squared difference in a coordinate, so that fuller rows come first
        unless they are untypical.
    fit : KMeansResult, KMeans, MiniBatchKMeans or BisectingKMeans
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

    n_clusters, n_columns = centers.shape[0] * centers.shape[1], centers.shape[2]

    def tally(members: _Members) -> _Tally:
        amounts = (members.squares, n_columns - members.n_gaps)
        totals = np.array([np.bincount(members.clusters, x, n_clusters) for x in amounts])
        return _Tally(_nearest(members, n), totals)

    def merge(a: _Tally, b: _Tally) -> _Tally:
        both = _Members(*map(np.concatenate, zip(a.candidates, b.candidates, strict=True)))
        return _Tally(_nearest(both, n), a.totals + b.totals)

    def summarize(block: Block) -> _Tally:
        return functools.reduce(merge, map(tally, _members(block, geometry, centers, has_gaps)))

    best, totals = rows.reduce(summarize, merge)
    if best.n_gaps.any():
        best = _nearest(_charged_for_gaps(best, totals), n)
    table = np.full((*centers.shape[:2], n), -1)
    table.reshape(-1, n)[best.clusters, _ranks(best.clusters)] = best.indices
    return rows.restore(from_host(table, rows.home))


def _assignment(X: Data, fit: Any) -> Assignment:
    if isinstance(fit, KMeansResult):
        return assignment_of(fit, X, sparse=False)
    if not hasattr(fit, "_assign"):  # by name, as functions do not import estimators
        kind = type(fit)
        raise TypeError(
            "fit must be the result of mvarray.kmeans, or mvarray's KMeans or MiniBatchKMeans "
            f"or BisectingKMeans, but its type is {kind.__module__}.{kind.__name__}."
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
        problems, places = np.nonzero(is_member)
        yield _Members(
            problems * n_clusters + labels[problems, places],
            n_columns - counts[problems, places].astype(int) if has_gaps else np.zeros_like(places),
            squares[problems, places],
            block.start + span.start + places,
        )


def _charged_for_gaps(members: _Members, totals: np.ndarray) -> _Members:
    """A gap costs as much as two members differ in a coordinate, and always breaks a tie."""
    squares, n_values = totals[:, members.clusters]
    costs = np.clip(2 * squares / n_values, np.finfo(float).tiny, np.finfo(float).max)
    return members._replace(
        n_gaps=np.zeros_like(members.n_gaps), squares=members.squares + members.n_gaps * costs
    )


def _nearest(members: _Members, count: int) -> _Members:
    """The first ``count`` for each cluster and count of gaps, in order of distance and index."""
    groups = members.clusters * (members.n_gaps.max(initial=0) + 1) + members.n_gaps
    order = np.lexsort((members.indices, members.squares, groups))
    chosen = order[_ranks(groups[order]) < count]
    return _Members(*(column[chosen] for column in members))


def _ranks(groups: np.ndarray) -> np.ndarray:
    """How many entries of the same group precede each of the sorted ``groups``."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)
