"""Mutual information, and how far it falls short of the mean of two entropies.

The shortfall comes from conditional entropies, which are sums of terms of one sign. So a score
keeps its digits where the information and its expectation both lie close to the entropies.
All amounts are in nats, times the number of rows.
"""

import math
from typing import Literal, TypeAlias

import numpy as np

from mvarray.metrics._contingency import Contingency
from mvarray.metrics._hypergeometric import sum_of_expectations

AverageMethod: TypeAlias = Literal["min", "geometric", "arithmetic", "max"]


def normalized_information(table: Contingency, average: AverageMethod) -> float:
    """For partitions that differ."""
    a, b = table.margins()
    shared = _mutual_information(table, a, b)
    if shared == 0:
        return 0.0
    left = sorted(float(_surprise(table.counts, sizes).sum()) for sizes in (a, b))
    return shared / (shared + _shortfall(shared, left[0], left[1], average))


def adjusted_information(table: Contingency, average: AverageMethod) -> float:
    """For partitions that differ."""
    n, sides = table.total, [table.row_sizes, table.column_sizes]
    if any(len(sizes) in (1, n) for sizes in sides):
        return 0.0  # every order of the rows gives the same information
    a, b = table.margins()
    shared = _mutual_information(table, a, b)
    less, more = (float(_surprise(table.counts, sizes).sum()) for sizes in (b, a))
    if less > more:
        less, more, sides = more, less, sides[::-1]
    # The entropies are fixed, so chance adds to both conditional ones what it takes from the rest.
    expected = sum_of_expectations(_surprise, sides[0], sides[1])
    by_chance = _shortfall(shared + (less - expected), expected, expected + (more - less), average)
    return 1 - _shortfall(shared, less, more, average) / by_chance


def _mutual_information(table: Contingency, a: np.ndarray, b: np.ndarray) -> float:
    independent = a * b
    excess = (table.total * table.counts - independent) / independent
    return max(0.0, float((table.counts * np.log1p(excess)).sum()))


def _surprise(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A cell's part of the entropy that is left within its cluster: count × log(size / count)."""
    return counts * np.log1p((sizes - counts) / np.maximum(counts, 1))


def _shortfall(shared: float, less: float, more: float, average: AverageMethod) -> float:
    """The mean of the entropies ``shared + less`` and ``shared + more``, minus ``shared``."""
    if average == "geometric":
        mean = math.sqrt((shared + less) * (shared + more))
        return (shared * (less + more) + less * more) / (mean + shared)
    return {"min": less, "arithmetic": (less + more) / 2, "max": more}[average]
