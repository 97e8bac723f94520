"""Expectations over the tables of counts that have given margins.

If the rows are shuffled, the count that clusters of a and b rows share is hypergeometric.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mvarray_backends.tiles import spans, tile_bytes

Term: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TAIL_EXPONENT = 40  # a tail of e⁻⁴⁰ / n is lost in rounding, even beside a mean of 1 / n
_NEWTON_STEPS = 2
_BYTES_EACH, _MOST_AT_ONCE = 128, 2**14  # of pairs or terms, whose arrays then stay in the cache


def sum_of_expectations(term: Term, row_sizes: np.ndarray, column_sizes: np.ndarray) -> float:
    """The expected sum of ``term(count, column size)`` over all cells. No cluster has every row.

    Clusters of one size are taken together, and n rows allow fewer than √(2n) sizes.
    """
    n, at_once = int(row_sizes.sum()), min(_MOST_AT_ONCE, tile_bytes(row_sizes) // _BYTES_EACH)
    a, a_repeats = np.unique(row_sizes.astype(np.float64), return_counts=True)
    b, b_repeats = np.unique(column_sizes.astype(np.float64), return_counts=True)
    sums = []
    for span in spans(len(a) * len(b), at_once):
        i, j = np.divmod(np.arange(span.start, span.stop), len(b))
        means = _expectations(term, a[i], b[j], n, at_once)
        sums.append((means * (a_repeats[i] * b_repeats[j])).sum())
    return math.fsum(sums)


def _expectations(term: Term, a: np.ndarray, b: np.ndarray, n: int, at_once: int) -> np.ndarray:
    """For each pair of sizes (m,). Pairs with about as many likely counts share an array."""
    lowest, lengths = _likely_counts(a, b, n)
    order, means, start = np.argsort(-lengths), np.empty(len(a)), 0
    while start < len(order):
        length = int(lengths[order[start]])
        some = order[start : (start := start + max(1, at_once // length))]
        counts = lowest[some, None] + np.arange(length)
        odds = _odds(counts, a[some, None], b[some, None], n)
        means[some] = np.vecdot(odds, term(counts, b[some, None])) / odds.sum(axis=1)
    return means


def _odds(counts: np.ndarray, a: np.ndarray, b: np.ndarray, n: int) -> np.ndarray:
    """The probabilities of consecutive ``counts`` (m, length), over that of the first.

    Each is a ratio of small products times the last. Logarithms of factorials would be off by
    n log n roundings.
    """
    ratios = (a + 1 - counts) * (b + 1 - counts) / np.maximum(counts * (n - a - b + counts), 1)
    ratios[:, 0] = 1
    return np.cumprod(ratios, axis=1, out=ratios)


def _likely_counts(a: np.ndarray, b: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest count (m,) that matters, and how many do.

    Bennett's inequality bounds the tails of a binomial, and by Hoeffding's comparison those of
    draws without replacement. Either cluster, or its complement, can be taken as the draws.
    """
    exponent, other_a, other_b = _TAIL_EXPONENT + math.log(n), n - a, n - b
    draws_a, draws_b = np.minimum(a, other_a), np.minimum(b, other_b)
    variance = np.minimum(draws_a * b * other_b, draws_b * a * other_a) / n**2
    # From Bernstein's wider bound, Newton's steps approach Bennett's and never pass it.
    reach = exponent / 3 + np.sqrt(exponent**2 / 9 + 2 * exponent * variance)
    for _ in range(_NEWTON_STEPS):
        reach = (reach + exponent) / np.log1p(reach / variance) - variance
    mean = a * b / n
    lowest = np.maximum(np.ceil(mean - reach), np.maximum(a - other_b, 0))
    highest = np.minimum(np.floor(mean + reach), np.minimum(a, b))
    return lowest, highest - lowest + 1
