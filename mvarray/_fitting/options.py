"""Checks of the options that k-means and mixtures share."""

from mvarray._types import ArrayLike
from mvarray.data._checks.convert import as_companion
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._checks.values import check_labels
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, namespace


def check_init_labels(
    init_labels: ArrayLike, rows: Rows, n_groups: int, *, has_noise: bool = False
) -> Array:
    """A given partition, as labels (b, n). With ``has_noise``, they may be −1."""
    labels = as_companion(init_labels, "init_labels", rows.like)
    xp = namespace(labels)
    if has_noise and xp.isdtype(labels.dtype, "signed integer"):
        is_noise = labels == -1
        others = check_labels(xp.where(is_noise, 0, labels), "init_labels", rows.like, n_groups)
        labels = xp.where(is_noise, -1, others)
    else:
        labels = check_labels(labels, "init_labels", rows.like, n_groups)
    return broadcast_to_batch(labels, "init_labels", rows.batch_shape, (rows.n_rows,))
