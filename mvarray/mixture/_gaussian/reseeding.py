"""Give each empty component half the rows of a wide one."""

from dataclasses import replace

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import Labelling, Run
from mvarray.mixture._gaussian.axes import principal_axes
from mvarray.mixture._gaussian.components import GaussianComponents
from mvarray.mixture._gaussian.models import Model
from mvarray_backends.arrays import Array, cast, from_host, item_bytes, join, namespace, to_host
from mvarray_backends.portable.indexing import take_rows


def split_widest(rows: Rows, components: GaussianComponents, run: Run) -> Labelling:
    """The partition of ``run``, with the widest clusters cut across their longest axes.

    A cluster is as wide as its sum of squares along that axis. Those far narrower than the widest
    stay whole, even if components stay empty: its halves may well be the next to cut.
    """
    xp, k = namespace(rows.like), run.empty.shape[1]
    fitted = components.density(run.state.weights, run.state.parameters).block_labels
    model = Model("V", "V", "I" if components.model.is_diagonal else "V")
    counts, clusters = replace(components, model=model, prior=None).from_labels(rows, fitted, k)
    axes, variances = _longest_axes(clusters.factors.covariances)
    heirs = np.tile(np.arange(k), (rows.n_problems, 1))
    for own, empty, widths in zip(
        heirs, run.empty, to_host(counts[:, :k] * variances), strict=True
    ):
        n_wide = np.count_nonzero(widths > widths.max() / 2)
        donors = np.argsort(-widths, kind="stable")[: min(empty.sum(), n_wide)]
        own[donors] = np.flatnonzero(empty)[: len(donors)]
    means, axes = clusters.means, cast(axes, rows.like.dtype)
    heir_of = from_host(heirs[..., None], rows.like)

    def of_tile(tile: Block) -> Array:
        labels = fitted(tile)
        own = xp.clip(labels, min=0)
        terms = (tile.values - take_rows(means, own)) * take_rows(axes, own)
        sides = xp.sum(xp.where(xp.isnan(terms), 0.0, terms), axis=2)
        return xp.where((sides > 0) & (labels == own), take_rows(heir_of, own)[..., 0], labels)

    row_bytes = 5 * rows.n_columns * item_bytes(rows.like)
    return lambda block: join([of_tile(tile) for tile in block.tiles(row_bytes)], axis=1)


def _longest_axes(covariances: Array) -> tuple[Array, Array]:
    """A direction (b, k, p) of each covariance's greatest variance, and that variance."""
    xp = namespace(covariances)
    if covariances.ndim == 3:
        greatest = xp.max(covariances, axis=2)
        return cast(covariances == greatest[..., None], covariances.dtype), greatest
    axes = principal_axes(covariances)[..., -1:]
    return axes[..., 0], xp.sum(axes * (covariances @ axes), axis=(2, 3))
