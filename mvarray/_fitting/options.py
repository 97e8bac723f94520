"""Checks of the options that k-means and mixtures share."""

from mvarray._types import ArrayLike
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._checks.values import check_labels
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array


def check_init_labels(init_labels: ArrayLike, rows: Rows, n_groups: int) -> Array:
    """A given partition, as labels (b, n)."""
    labels = check_labels(init_labels, "init_labels", rows.like, n_groups)
    return broadcast_to_batch(labels, "init_labels", rows.batch_shape, (rows.n_rows,))
