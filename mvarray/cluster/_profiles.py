"""What the clusters of any method look like: their sizes, and their profiles over the columns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

from mvarray._batches import flatten_batch, restore_batch
from mvarray._options import check_choice, check_count, check_flag
from mvarray._public import result_class
from mvarray.cluster._profile_tables import Profile, profile_frame, profile_text
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.stats._columns import Columns, group_moments
from mvarray.stats._moments import Moments, merge_moments
from mvarray_backends.arrays import (
    Array,
    cast,
    full,
    index_dtype,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.segments import segment_sums

Figures: TypeAlias = Literal["means", "deviations", "standardized_means"]


@result_class
@dataclass(frozen=True, eq=False, repr=False)
class ClusterSummary:
    """The sizes and profiles of clusters, in the data's own units. It prints as a table.

    Its arrays have the fit's batch axes in front. What a model does not keep is None, and its
    ``summary(X)`` measures everything. Standard deviations divide by the count, with no correction.

    Attributes
    ----------
    sizes : float array (..., k) or None
        Each cluster's number of rows, or the sum of their weights.
    shares : array (..., k) or None
        The sizes over their sum.
    means : array (..., k, p)
        Each cluster's mean of each column. It is NaN if measured over no values.
    deviations : array (..., k, p) or None
        The standard deviations within each cluster.
    overall_means, overall_deviations : array (..., p) or None
        The same for all rows that are in a cluster.
    standardized_means : array (..., k, p)
        The means on a common scale: less the overall mean, over the overall deviation. Where those
        are None, the mean and the deviation of the clusters' means stand in.
    n_unassigned : integer array (...) or None
        How many rows have label −1.
    feature_names : tuple of str or None
        The column names, if the data had any.
    noise_share : array (...) or None
        The weight of a mixture's noise component, if it has one.

    Examples
    --------
    >>> import mvarray
    >>> X = [[20, 1000], [22, 3000], [60, 2000], [62, 6000]]
    >>> summary = mvarray.kmeans(X, 2, init_labels=[0, 0, 1, 1], standardize=True).summary()
    >>> summary.sizes.tolist(), summary.means.round().tolist()
    ([2.0, 2.0], [[21.0, 2000.0], [61.0, 4000.0]])
    """

    sizes: Array
    means: Array
    deviations: Array = None
    overall_means: Array = None
    overall_deviations: Array = None
    n_unassigned: Array = None
    feature_names: tuple[str, ...] | None = None
    noise_share: Array = None

    @property
    def shares(self) -> Array:
        """(..., k): the sizes over their sum."""
        if self.sizes is None:
            return None
        return cast(_shares(self.sizes, axis=-1), self.means.dtype)

    @property
    def standardized_means(self) -> Array:
        """(..., k, p): the means on a common scale."""
        xp, center, spread = namespace(self.means), self.overall_means, self.overall_deviations
        if center is None or spread is None:
            known = ~xp.isnan(self.means)
            counts = cast(known, self.means.dtype)
            counts = counts if self.sizes is None else counts * self.shares[..., None]
            between = pooled(Columns(counts, xp.where(known, self.means, 0.0), 0 * counts))
            center, spread = between.means if center is None else center, between.deviations
        return (self.means - center[..., None, :]) / xp.where(spread > 0, spread, 1.0)[..., None, :]

    def to_string(self, digits: int = 3, *, full: bool = False) -> str:
        """The table that ``print`` shows.

        Parameters
        ----------
        digits : int, default 3
            Decimal places.
        full : bool, default False
            Leave nothing out. Otherwise it has the 50 largest clusters, the 40 columns that
            differ most between them, and the first 3 problems of a batch.

        Returns
        -------
        str
            Plain text.
        """
        return profile_text(
            self._on_host(), check_count("digits", digits), check_flag("full", full)
        )

    def to_frame(self, values: Figures = "means") -> Any:
        """The profiles as a table of pandas, which must be installed.

        Parameters
        ----------
        values : {"means", "deviations", "standardized_means"}, default "means"
            What to give for each of the data's columns.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster, with its ``size`` and ``share`` and then the data's columns.
            In a batch, the index also has the problem.
        """
        if (chosen := getattr(self, check_choice("values", values, get_args(Figures)))) is None:
            raise ValueError("The model does not keep the deviations. Call summary(X) for them.")
        return profile_frame(self._on_host(), to_host(chosen))

    def __repr__(self) -> str:
        return self.to_string()

    def _on_host(self) -> Profile:
        arrays = (getattr(self, name) for name in Profile._fields[1:])
        return Profile(self.feature_names, *(None if x is None else to_host(x) for x in arrays))


def measure_clusters(
    rows: Rows, labelling: Callable[[Block], Array], n_clusters: int
) -> ClusterSummary:
    """All figures in one pass, at home. ``labelling`` gives a block's labels (b, n), or −1."""
    found, sizes, n_unassigned = rows.reduce(partial(_of_block, labelling, n_clusters), _merged)
    within = Columns.of(found, (rows.n_problems, n_clusters, rows.n_columns))

    def figures(columns: Columns) -> list[Array]:
        xp, seen = namespace(sizes), columns.counts > 0
        return [cast(xp.where(seen, x, math.nan), rows.like.dtype) for x in columns[1:]]

    arrays = (sizes, *figures(within), *figures(pooled(within)), n_unassigned)
    return rows.to_home(ClusterSummary(*map(rows.restore, arrays), rows.column_names))  # type: ignore[call-arg]


def pooled(within: Columns) -> Columns:
    """The figures (..., p) of all rows, from those (..., k, p) of their clusters."""
    xp, shares = namespace(within.means), _shares(within.counts, axis=-2)
    heaviest = xp.argmax(shares, axis=-2, keepdims=True)
    origin = xp.take_along_axis(within.means, heaviest, axis=-2)
    offsets = xp.where(shares > 0, within.means - origin, 0.0)
    shift = xp.sum(shares * offsets, axis=-2, keepdims=True)
    # Squares are taken in a unit near the spread, where they neither overflow nor vanish.
    unit = xp.max(xp.maximum(xp.abs(offsets), within.deviations), axis=-2, keepdims=True)
    unit = xp.where(unit > 0, unit, 1.0)
    squares = ((offsets - shift) / unit) ** 2 + (within.deviations / unit) ** 2
    deviations = xp.sqrt(xp.sum(shares * squares, axis=-2)) * unit[..., 0, :]
    return Columns(xp.sum(within.counts, axis=-2), (origin + shift)[..., 0, :], deviations)


def cluster_sizes(labels: Array, n_clusters: int, weights: Array | None = None) -> Array:
    """The weight (..., k) of the rows with each of the ``labels`` (..., n), in the widest float."""
    xp, own = namespace(labels), flatten_batch(labels, 1)
    counted = cast(own >= 0, widest_float(own) if weights is None else weights.dtype)
    terms = counted if weights is None else counted * flatten_batch(weights, 1)
    zeros = full((own.shape[0], n_clusters, 1), 0, terms)
    sizes = segment_sums(terms[..., None], xp.where(own >= 0, own, 0), zeros)[0][..., 0]
    return restore_batch(sizes, tuple(labels.shape[:-1]))


def count_unassigned(labels: Array) -> Array:
    """How many (...) of the ``labels`` (..., n) are −1."""
    xp = namespace(labels)
    return xp.asarray(xp.sum(cast(labels < 0, index_dtype(labels)), axis=-1))


def _shares(weights: Array, axis: int) -> Array:
    xp = namespace(weights)
    total = xp.sum(weights, axis=axis, keepdims=True)
    return weights / xp.where(total > 0, total, 1.0)


_Tally: TypeAlias = tuple[Moments, Array, Array]


def _of_block(labelling: Callable[[Block], Array], n_clusters: int, block: Block) -> _Tally:
    labels = labelling(block)
    sizes = cluster_sizes(labels, n_clusters, block.weights)
    return group_moments(block, labels, n_clusters), sizes, count_unassigned(labels)


def _merged(a: _Tally, b: _Tally) -> _Tally:
    return merge_moments(a[0], b[0]), a[1] + b[1], a[2] + b[2]
