"""The sums of squares that ``choose_k`` judges a partition by, for rows with or without gaps."""

import numpy as np

from mvarray.cluster._gap import Box, principal_box
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._rows.block import Block
from mvarray.data._sources import as_rows
from mvarray.metrics._compactness import variance_ratio
from mvarray.metrics._partition import Partition, as_partitions
from mvarray.stats._columns import Columns, group_moments, measure_columns
from mvarray_backends.arrays import Array, cast, compute_dtype, from_host, namespace, to_host


class CompleteScores:
    """Sums are in a unit of their own, so only their ratios have meaning."""

    def __init__(self, X: Array) -> None:
        self._X, self.n_rows = X, X.shape[0]
        self._whole = self._partition(np.zeros(self.n_rows, int).tolist())
        self.total = float(self._whole.within_sum())

    def within(self, labels: Array) -> float:
        return float(self._partition(labels).within_sum())

    def variance_ratio(self, labels: Array) -> float:
        partition = self._partition(labels)
        # scikit-learn's 1 for clusters with no spread would lose to every worse partition.
        return float(variance_ratio(partition)) if float(partition.within_sum()) > 0 else np.inf

    def box(self) -> Box:
        return principal_box(self._whole, self.total)

    def _partition(self, labels: Array) -> Partition:
        return next(as_partitions(self._X, labels)[0])


class GappedScores:
    """The same over the observed values. Rows with none have label −1, and do not count."""

    def __init__(self, X: Array, largest: float) -> None:
        self._X, self._unit, self._is_gap = X, largest or 1.0, to_host(namespace(X).isnan(X))
        self.n_rows = int(np.count_nonzero(~self._is_gap.all(axis=1)))
        self.total = self.within(from_host(np.zeros(X.shape[0], int), X))

    def within(self, labels: Array) -> float:
        k = int(to_host(labels).max()) + 1
        found = group_moments(Block(self._X[None, ...]), labels[None, :], k)
        counts, _, deviations = (to_host(x).astype(float) for x in Columns.of(found, (-1,)))
        return float(counts @ (deviations / self._unit) ** 2)

    def variance_ratio(self, labels: Array) -> float:
        k, within = len(np.setdiff1d(to_host(labels), -1)), self.within(labels)
        if within == 0:
            return np.inf
        return (self.total - within) / max(1, k - 1) / (within / (self.n_rows - k))

    def box(self) -> Box:
        """That of the rows with the columns' means in their gaps, which adds no inertia."""
        X, xp = self._X, namespace(self._X)
        means = cast(measure_columns(as_rows(X, gaps=ALLOWED)).means, compute_dtype(X))
        filled = xp.where(xp.isnan(X), means, cast(X, means.dtype))
        return CompleteScores(filled).box()._replace(is_gap=self._is_gap)
