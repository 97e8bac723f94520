"""The ``near_duplicates`` function and its result."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._options import check_choice, check_count, check_number
from mvarray._public import result_class
from mvarray._reporting import warn
from mvarray._types import Data
from mvarray.cluster._duplicates.matching import Matcher
from mvarray.cluster._duplicates.reading import Reader
from mvarray.cluster._duplicates.sieve import sift
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.distance._metrics import MetricChoice, choose_metric
from mvarray_backends.arrays import Array, from_host

DuplicateMetric: TypeAlias = Literal[
    "cosine",
    "correlation",
    "euclidean",
    "sqeuclidean",
    "manhattan",
    "chebyshev",
    "hamming",
    "jaccard",
    "dice",
    "rogerstanimoto",
    "sokalsneath",
    "braycurtis",
    "canberra",
    "jensenshannon",
    "haversine",
    "matching",
    "cityblock",
    "l1",
    "l2",
]
_WITH_CLUSTERS = ("cosine", "euclidean", "sqeuclidean")


@result_class
class NearDuplicates(NamedTuple):
    """The rows that ``near_duplicates`` keeps, and what the others repeat. A named tuple.

    Attributes
    ----------
    keep : boolean array (..., n)
        True for the rows to keep.
    duplicate_of : integer array (..., n)
        −1 for a kept row. For a dropped row, the nearest of the kept rows before it, and the first
        of those if several are equally near.

    Examples
    --------
    >>> import mvarray
    >>> keep, duplicate_of = mvarray.near_duplicates([[1, 0], [0, 1], [0, 5]], 0.01)
    >>> keep.tolist(), duplicate_of.tolist()
    ([True, True, False], [-1, -1, 1])
    """

    keep: Array
    duplicate_of: Array


def near_duplicates(
    X: Data,
    threshold: float,
    *,
    metric: DuplicateMetric = "cosine",
    n_clusters: int | None = None,
) -> NearDuplicates:
    """Go through the rows in order, and drop each that is within ``threshold`` of a kept one.

    A dropped row causes no other to be dropped. So if b is close to a, and c to b but not to a,
    then a and c are kept.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row, with those that you prefer to keep first. Leading axes hold
        independent problems. A source is read several times.
    threshold : float
        The greatest distance at which a row is a duplicate. It is not a similarity: for a cosine
        similarity of 0.95 or more, pass 0.05. Above 0.5, a cosine or correlation distance warns.
    metric : str, default "cosine"
        "cosine", "correlation", "euclidean", "sqeuclidean", "manhattan", "chebyshev", "braycurtis",
        "canberra", "jensenshannon", "haversine", "hamming", "jaccard", "dice", "rogerstanimoto" or
        "sokalsneath", as in ``pairwise_distances``. Under "cosine" a row of zeros is at 1 from
        every row, even another of zeros, so a ``threshold`` below 1 keeps it. The same goes for a
        constant row under "correlation".
    n_clusters : int, optional
        By default the search is exact, and takes time in proportion to n². With this many k-means
        clusters, of which √n is a good number, each row searches only its five nearest. That can
        miss a duplicate, or name a kept row that is not the nearest, but every dropped row is
        within ``threshold`` of the kept row that it names. A repeated call gives the same result.
        The metric must be "cosine", "euclidean" or "sqeuclidean".

    Returns
    -------
    NearDuplicates
        The mask ``keep``, and for each row ``duplicate_of``.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [1.0], [2.0], [9.0], [2.5]]
    >>> result = mvarray.near_duplicates(X, 1, metric="euclidean")
    >>> result.keep.tolist()
    [True, False, True, True, False]
    >>> result.duplicate_of.tolist()
    [-1, 0, -1, -1, 2]
    """
    choice = choose_metric(check_choice("metric", metric, get_args(DuplicateMetric)))
    threshold = check_number("threshold", threshold)
    if n_clusters is not None:
        n_clusters = check_count("n_clusters", n_clusters)
        if choice.name not in _WITH_CLUSTERS:
            raise ValueError(
                f"n_clusters needs the cosine, euclidean or sqeuclidean metric, but metric is "
                f"{metric!r}. Leave n_clusters out for an exact search."
            )
    if choice.name in ("cosine", "correlation") and threshold > 0.5:
        warn(
            f"threshold is a {metric} distance, so {threshold:g} drops rows whose similarity is "
            f"only {1 - threshold:g}. For a similarity of at least s, pass 1 − s."
        )
    rows = as_rows(X)
    found = [_duplicate_of(problem, choice, threshold, n_clusters) for problem in _problems(rows)]
    duplicate_of = rows.restore(from_host(np.stack(found), rows.home))
    return NearDuplicates(duplicate_of < 0, duplicate_of)


def _problems(rows: Rows) -> list[Rows]:
    if not rows.batch_shape:
        return [rows]
    values = rows.whole().values
    return [
        ArrayRows(Block(values[b : b + 1, ...]), (), rows.largest[b, None])
        for b in range(rows.n_problems)
    ]


def _duplicate_of(
    rows: Rows, choice: MetricChoice, threshold: float, n_clusters: int | None
) -> np.ndarray:
    reader = Reader(rows, Matcher.of(rows, choice, threshold))
    if n_clusters is None:
        return sift(reader, [np.arange(rows.n_rows)])
    from mvarray.cluster._duplicates.candidates import candidate_groups

    return sift(reader, candidate_groups(reader, n_clusters))
