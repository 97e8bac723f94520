"""How far two partitions of the same rows agree."""

import math
from collections.abc import Callable
from functools import partial
from typing import get_args

import numpy as np

from mvarray._options import check_choice
from mvarray._reporting import warn
from mvarray._types import ArrayLike
from mvarray.data._checks.gaps import MissingDrop, check_missing
from mvarray.metrics._contingency import Contingency, cross_tabulate
from mvarray.metrics._information import (
    AverageMethod,
    adjusted_information,
    normalized_information,
)
from mvarray.metrics._labels import (
    broadcast_labels,
    has_label,
    home_of,
    host_labels,
    stack_problems,
)
from mvarray_backends.arrays import Array, full, widest_float

_MISSING, _AVERAGES = get_args(MissingDrop), get_args(AverageMethod)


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
    return _compare(labels_true, labels_pred, missing, _adjusted_rand)


def normalized_mutual_info_score(
    labels_true: ArrayLike,
    labels_pred: ArrayLike,
    *,
    average_method: AverageMethod = "arithmetic",
    missing: MissingDrop = "raise",
) -> Array:
    """The information that two partitions share, over the mean of their entropies.

    Chance alone raises it as clusters get smaller, which ``adjusted_mutual_info_score`` corrects.

    Parameters
    ----------
    labels_true : array (..., n)
        Each row's cluster, as numbers or strings.
    labels_pred : array (..., n)
        Another partition of the same rows. The batch axes of the two broadcast, and swapping
        them does not change the score.
    average_method : "min", "geometric", "arithmetic" or "max", default "arithmetic"
        Which mean of the two entropies to divide by.
    missing : "raise" or "drop", default "raise"
        "drop" leaves out each row whose label in either is missing or −1, as a fit marks the rows
        that it drops. Otherwise −1 is a cluster like any other.

    Returns
    -------
    array (...)
        From 0 for independent partitions to 1 for the same one, in the widest float type. A single
        cluster scores 0 against any other partition.

    References
    ----------
    Strehl, A. and Ghosh, J. (2002). Cluster ensembles: a knowledge reuse framework for combining
    multiple partitions. Journal of Machine Learning Research 3, 583–617.

    Examples
    --------
    >>> import mvarray
    >>> float(mvarray.normalized_mutual_info_score([0, 0, 1, 1], ["b", "b", "a", "a"]))
    1.0
    >>> round(float(mvarray.normalized_mutual_info_score([0, 0, 1, 1], [0, 0, 1, 2])), 3)
    0.8
    """
    average = check_choice("average_method", average_method, _AVERAGES)
    score = partial(normalized_information, average=average)
    return _compare(labels_true, labels_pred, missing, score)


def adjusted_mutual_info_score(
    labels_true: ArrayLike,
    labels_pred: ArrayLike,
    *,
    average_method: AverageMethod = "arithmetic",
    missing: MissingDrop = "raise",
) -> Array:
    """The information that two partitions share, adjusted for chance.

    It is (I − E) / (H − E), where I is the mutual information, E its expectation over all orders
    of the rows, and H the mean of the two entropies. E is exact to rounding at any size.

    Parameters
    ----------
    labels_true : array (..., n)
        Each row's cluster, as numbers or strings.
    labels_pred : array (..., n)
        Another partition of the same rows. The batch axes of the two broadcast, and swapping
        them does not change the score.
    average_method : "min", "geometric", "arithmetic" or "max", default "arithmetic"
        Which mean of the two entropies H is.
    missing : "raise" or "drop", default "raise"
        "drop" leaves out each row whose label in either is missing or −1, as a fit marks the rows
        that it drops. Otherwise −1 is a cluster like any other.

    Returns
    -------
    array (...)
        1 for the same partition, and near 0 or below for unrelated ones, in the widest float type.
        A single cluster, or one for each row, scores 0 against any other partition.

    References
    ----------
    Vinh, N. X., Epps, J. and Bailey, J. (2010). Information theoretic measures for clusterings
    comparison: variants, properties, normalization and correction for chance. Journal of Machine
    Learning Research 11, 2837–2854.

    Examples
    --------
    >>> import mvarray
    >>> float(mvarray.adjusted_mutual_info_score([0, 0, 1, 1], ["b", "b", "a", "a"]))
    1.0
    >>> round(float(mvarray.adjusted_mutual_info_score([0, 0, 1, 1], [0, 0, 1, 2])), 3)
    0.571
    """
    average = check_choice("average_method", average_method, _AVERAGES)
    score = partial(adjusted_information, average=average)
    return _compare(labels_true, labels_pred, missing, score)


def _compare(
    labels_true: ArrayLike,
    labels_pred: ArrayLike,
    missing: MissingDrop,
    score: Callable[[Contingency], float],
) -> Array:
    """Equal partitions get 1, even those of no rows, and the others their ``score``."""
    drops = not check_missing(missing, _MISSING).are_refused
    like = home_of(labels_pred if isinstance(labels_true, list | tuple | range) else labels_true)
    first = host_labels(labels_true, "labels_true", like, may_lack=drops)
    second = host_labels(labels_pred, "labels_pred", like, "labels_true", may_lack=drops)
    _check_batch_is_meant(first, second)
    batch_shape, n = first.shape[:-1], first.shape[-1]
    pairs, shape = broadcast_labels(second, "labels_pred", batch_shape, n, "labels_true")
    problems = first.reshape(math.prod(batch_shape), n)

    def of_pair(a: np.ndarray, b: np.ndarray) -> float:
        table = cross_tabulate(*(_labelled_rows(a, b) if drops else (a, b)))
        return 1.0 if table.is_match else score(table)

    scores = [of_pair(problems[problem], labels) if n else 1.0 for problem, labels in pairs]
    return stack_problems([full((), x, like, widest_float(like)) for x in scores], shape)


def _check_batch_is_meant(first: np.ndarray, second: np.ndarray) -> None:
    """As a batch, a column or a table of labels has the wrong length, or says nothing."""
    if first.shape == second.shape and first.shape[1:] == (1,) and len(first) > 1:
        warn(
            f"labels_true and labels_pred have shape {first.shape}, which is a batch of labelings "
            "of one row each, so every score is 1. To compare two columns, flatten them."
        )
    if first.shape[-1] != second.shape[-1] and first.ndim != second.ndim:
        names = ("labels_true", "labels_pred")
        (name, other), deep, flat = (
            (names, first, second) if first.ndim > second.ndim else (names[::-1], second, first)
        )
        raise ValueError(
            f"{name} must be 1D: shape is {deep.shape}. Or, as a batch of labelings, it needs the "
            f"{flat.shape[-1]} rows of {other} along its last axis. Give one label for each row."
        )


def _labelled_rows(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not (kept := has_label(first) & has_label(second)).any():
        raise ValueError("No row has a label in both labels_true and labels_pred to compare.")
    return first[kept], second[kept]


def _adjusted_rand(table: Contingency) -> float:
    # Python's integers keep the products of pair counts exact.
    in_a, in_b, in_both = (
        int(np.sum(x * (x - 1) // 2)) for x in (table.row_sizes, table.column_sizes, table.counts)
    )
    pairs = math.comb(table.total, 2)
    return 2 * (pairs * in_both - in_a * in_b) / (pairs * (in_a + in_b) - 2 * in_a * in_b)
