"""How far two partitions of the same rows agree."""

from typing import get_args

import numpy as np

from mvarray._types import ArrayLike
from mvarray.data._checks.gaps import MissingDrop, check_missing
from mvarray.metrics._labels import (
    broadcast_labels,
    has_label,
    home_of,
    host_labels,
    number_clusters,
    stack_problems,
)
from mvarray_backends.arrays import Array, full, widest_float

_MISSING = get_args(MissingDrop)


def adjusted_rand_score(
    labels_true: ArrayLike, labels_pred: ArrayLike, *, missing: MissingDrop = "raise"
) -> Array:
    """The share of pairs of rows on which two partitions agree, adjusted for chance.

    Parameters
    ----------
    labels_true : array (..., n)
        Each row's cluster, as numbers or strings.
    labels_pred : array (..., n)
        Another partition of the same rows. The batch axes of the two broadcast, and swapping
        them does not change the score.
    missing : "raise" or "drop", default "raise"
        "drop" leaves out each row whose label in either is missing or −1, as a fit marks the rows
        that it drops. Otherwise −1 is a cluster like any other.

    Returns
    -------
    array (...)
        1 for the same partition, and near 0 or below for unrelated ones, in the widest float type.

    References
    ----------
    Hubert, L. and Arabie, P. (1985). Comparing partitions. Journal of Classification 2, 193–218.

    Examples
    --------
    >>> import mvarray
    >>> float(mvarray.adjusted_rand_score([0, 0, 1, 1], ["b", "b", "a", "a"]))
    1.0
    >>> round(float(mvarray.adjusted_rand_score([0, 0, 1, 1], [0, 0, 1, 2])), 3)
    0.571
    """
    drops = not check_missing(missing, _MISSING).are_refused
    like = home_of(labels_pred if isinstance(labels_true, list | tuple | range) else labels_true)
    first = host_labels(labels_true, "labels_true", like, may_lack=drops)
    second = host_labels(labels_pred, "labels_pred", like, "labels_true", may_lack=drops)
    n = first.shape[-1]
    pairs, shape = broadcast_labels(second, "labels_pred", first.shape[:-1], n, "labels_true")
    score = _of_labelled_rows if drops else _adjusted_rand
    scores = [score(first.reshape(-1, n)[problem], labels) for problem, labels in pairs]
    return stack_problems([full((), x, like, widest_float(like)) for x in scores], shape)


def _of_labelled_rows(first: np.ndarray, second: np.ndarray) -> float:
    if not (kept := has_label(first) & has_label(second)).any():
        raise ValueError("No row has a label in both labels_true and labels_pred to compare.")
    return _adjusted_rand(first[kept], second[kept])


def _adjusted_rand(first: np.ndarray, second: np.ndarray) -> float:
    a, b = number_clusters(first), number_clusters(second)
    _, overlaps = np.unique(a.labels * len(b.sizes) + b.labels, return_counts=True)
    # Python's integers keep the products of pair counts exact.
    in_a, in_b, in_both = (int(np.sum(x * (x - 1) // 2)) for x in (a.sizes, b.sizes, overlaps))
    if in_a == in_b == in_both:
        return 1.0
    pairs = len(first) * (len(first) - 1) // 2
    return 2 * (pairs * in_both - in_a * in_b) / (pairs * (in_a + in_b) - 2 * in_a * in_b)
