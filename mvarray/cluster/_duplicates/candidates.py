"""Small groups of rows that hold nearly all close pairs, found by searching near clusters only.

Each row is linked to a close row, if there is one, in each of its few nearest clusters. Linked rows
form a group. Links only propose: the exact rule is then applied within each group, so a link that
is missed can leave a duplicate in, but never drop a row that has no kept row close to it.
"""

import functools
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mvarray.cluster._duplicates.matching import Piece
from mvarray.cluster._duplicates.reading import Reader
from mvarray.cluster._duplicates.sieve import sift
from mvarray.cluster._kmeans.function import kmeans
from mvarray_backends.arrays import Array, full, index_dtype, to_host
from mvarray_backends.portable.neighbors import keep_nearest

_CLUSTERS_SEARCHED = 5
_TRAINING_ROWS_PER_CLUSTER, _LEAST_TRAINING_ROWS = 32, 4096
_SETTLED_SHIFT = 0.002  # a centre's squared shift, as a share of the total variance
_LEAST_GROUP_ROWS = 256  # smaller groups are joined, as each has a fixed cost
# Many equal rows or a huge unit harm k-means' own results, but not the search.
_HARMLESS_WARNINGS = "Number of distinct clusters|The inertia overflows"


def candidate_groups(reader: Reader, n_clusters: int) -> list[np.ndarray]:
    """Groups of ascending indices. A row is in none if no close row was found for it."""
    reader = Reader(reader.rows, reader.matcher.rough(reader.rows.like))
    lists = _nearest_clusters(reader, n_clusters)
    members = _rows_listing(lists[:, :1], n_clusters)
    # Sifting each cluster first leaves no crowd of equal rows to be searched.
    duplicate_of = sift(reader, members)
    dropped = np.flatnonzero(duplicate_of >= 0)
    links = [(dropped, duplicate_of[dropped])]
    visitors = _rows_listing(lists[:, 1:], n_clusters)

    def pairs() -> Iterator[np.ndarray]:
        for own, others in zip(members, visitors, strict=True):
            for points in reader.split(own[duplicate_of[own] < 0]):
                for queries in reader.split(others):
                    yield from (queries, points)

    pieces = reader.pieces(pairs())
    links += [reader.matcher.nearest(queries, next(pieces))[:2] for queries in pieces]
    left, right = map(np.concatenate, zip(*links, strict=True))
    return _linked_groups(left, right, len(lists))


def _nearest_clusters(reader: Reader, n_clusters: int) -> np.ndarray:
    """The few nearest clusters (n, count) of each row, its own first, or −1 if it cannot match."""
    rows, matcher = reader.rows, reader.matcher
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _HARMLESS_WARNINGS)
        fit = kmeans(
            rows,
            n_clusters,
            metric="cosine" if matcher.metric.kind == "cosine" else "euclidean",
            algorithm="auto",
            effort="low",
            tol=_SETTLED_SHIFT * n_clusters * rows.n_columns,
            train_size=max(_LEAST_TRAINING_ROWS, _TRAINING_ROWS_PER_CLUSTER * n_clusters),
            compute_labels=False,
            random_state=0,
        )
    centers = matcher.piece(np.arange(n_clusters), rows.from_home(fit.centers)[None, ...])
    lists = np.full(
        (rows.n_rows, min(_CLUSTERS_SEARCHED, max(1, len(centers.indices)))), -1, np.int32
    )
    search = functools.partial(_list_centers, centers.mapped.values, lists.shape[1])
    for indices, found in reader.sweep(np.arange(rows.n_rows), search):
        lists[indices] = found
    return lists


def _list_centers(centers: Array, count: int, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    if not len(piece.indices):
        return piece.indices, np.empty((0, count), np.int32)
    shape = (1, len(piece.indices), count)
    best = full(shape, np.inf, centers), full(shape, 0, centers, index_dtype(centers))
    _, found = keep_nearest(piece.mapped.values, centers, "sqeuclidean", *best)
    return piece.indices, to_host(found)[0].astype(np.int32)


def _rows_listing(lists: np.ndarray, n_clusters: int) -> list[np.ndarray]:
    """For each cluster, the ascending rows that have it in their ``lists`` (n, count)."""
    flat = lists.reshape(-1)
    rows = np.argsort(flat, kind="stable")
    rows //= max(1, lists.shape[1])
    return np.split(rows, np.cumsum(np.bincount(flat + 1, minlength=n_clusters + 1))[:-1])[1:]


def _linked_groups(left: np.ndarray, right: np.ndarray, n_rows: int) -> list[np.ndarray]:
    graph = coo_array((np.ones(len(left), bool), (left, right)), shape=(n_rows, n_rows))
    _, labels = connected_components(graph, directed=False)
    linked = np.flatnonzero(np.bincount(labels)[labels] > 1)
    linked = linked[np.argsort(labels[linked], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[linked], prepend=-1))
    cuts = starts[np.flatnonzero(np.diff(starts // _LEAST_GROUP_ROWS)) + 1]
    return [np.sort(group) for group in np.split(linked, cuts)]
