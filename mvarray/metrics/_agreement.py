"""How far two partitions of the same rows agree."""

from typing import Any

import numpy as np

from mvarray.metrics._labels import home_of, host_labels, number_clusters, pair_up, stack_problems
from mvarray_backends.arrays import Array, full, widest_float


def adjusted_rand_score(labels_true: Any, labels_pred: Any) -> Array:
    """The share of pairs of rows on which two partitions agree, adjusted for chance.

    Parameters
    ----------
    labels_true, labels_pred : arrays (..., n)
        Numbers or strings. Their batch axes broadcast, and their order does not matter.

    Returns
    -------
    array (...)
        1 for the same partition, and near 0 for unrelated ones. It has the widest float type.
    """
    like = home_of(labels_pred if isinstance(labels_true, list | tuple | range) else labels_true)
    first = host_labels(labels_true, "labels_true", like)
    second = host_labels(labels_pred, "labels_pred", like, "labels_true")
    n = first.shape[-1]
    pairs, shape = pair_up(second, "labels_pred", first.shape[:-1], n, "labels_true")
    scores = [_adjusted_rand(first.reshape(-1, n)[problem], labels) for problem, labels in pairs]
    return stack_problems([full((), score, like, widest_float(like)) for score in scores], shape)


def _adjusted_rand(first: np.ndarray, second: np.ndarray) -> float:
    a, b = number_clusters(first), number_clusters(second)
    _, overlaps = np.unique(a.labels * len(b.sizes) + b.labels, return_counts=True)
    # Python's integers keep the products of pair counts exact.
    in_a, in_b, in_both = (int(np.sum(x * (x - 1) // 2)) for x in (a.sizes, b.sizes, overlaps))
    if in_a == in_b == in_both:
        return 1.0
    pairs = len(first) * (len(first) - 1) // 2
    return 2 * (pairs * in_both - in_a * in_b) / (pairs * (in_a + in_b) - 2 * in_a * in_b)
