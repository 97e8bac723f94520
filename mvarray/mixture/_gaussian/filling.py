"""The first M-step on rows with gaps, which has no Gaussians yet to say what the gaps hold.

Each gap gets the mean and variance that the observed values of its column have in its cluster.
"""

from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import Labelling
from mvarray.mixture._gaussian.factors import plus_diagonals
from mvarray.mixture._gaussian.observed import observed_weights
from mvarray.mixture._gaussian.units import Units
from mvarray.stats._columns import Columns, group_moments
from mvarray.stats._moments import merge_moments
from mvarray_backends.arrays import Array, arange, cast, join, namespace
from mvarray_backends.portable.gaussian import WhitenedMoments, add_up, labelled_moments
from mvarray_backends.portable.indexing import take_rows


def observed_clusters(rows: Rows, labels: Labelling, k: int, units: Units) -> tuple[Array, Array]:
    """Means (b, k, p), and variances in working units. Those of all rows stand in for none."""
    xp = namespace(rows.like)
    found = rows.reduce(lambda block: group_moments(block, labels(block), k), merge_moments)
    counts, means, deviations = Columns.of(found, (rows.n_problems, k, rows.n_columns))
    means = xp.where(counts > 0, means, units.mean[:, None, :])
    variances = (deviations * units.scale[:, None, None]) ** 2
    return cast(means, rows.like.dtype), xp.where(
        counts > 0, variances, units.variances[:, None, :]
    )


def filled_moments(
    variances: Array, X: Array, means: Array, whiteners: Array, labels: Array, weights: Array | None
) -> WhitenedMoments:
    """``labelled_moments``, for ``whiteners`` that bring rows to the units of ``variances``."""
    xp, k = namespace(X), means.shape[1]
    if variances.shape[1] < k:  # the noise has none
        variances = join([variances, xp.zeros_like(variances[:, :1, :])], axis=1)

    def of_tile(tile: Block) -> WhitenedMoments:
        # A row with no value has no weight, and may have label −1. The kernels index by label.
        own, counted = xp.clip(labels[:, tile.span], min=0), observed_weights(tile)
        gaps = xp.isnan(tile.values)
        filled = xp.where(gaps, take_rows(means, own), tile.values)
        found = labelled_moments(filled, means, whiteners, own, weights=counted)
        shares = cast(own[:, None, :] == arange(k, X)[:, None], counted.dtype) * counted[:, None, :]
        unseen = variances * cast(shares @ cast(gaps, shares.dtype), variances.dtype)
        if found.second.shape[1] < k:
            unseen = xp.sum(unseen, axis=1, keepdims=True)
        return found._replace(second=plus_diagonals(found.second, unseen))

    return add_up(map(of_tile, Block(X, weights).tiles(32 * (X.shape[2] + k))))
