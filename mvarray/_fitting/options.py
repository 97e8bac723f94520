"""Checks of the options that k-means and mixtures share."""

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._types import ArrayLike
from mvarray.data._checks.convert import as_companion
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._checks.values import check_labels
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, cast, from_host, index_dtype, join, namespace
from mvarray_backends.portable.observed import observed_counts


def check_init_labels(
    init_labels: ArrayLike, rows: Rows, n_groups: int, *, has_noise: bool = False
) -> Array:
    """A given partition, as labels (b, n) of the rows that the fit sees.

    With ``has_noise`` they may be −1. So may those of rows that count for nothing, as in a result.
    """
    labels = as_companion(init_labels, "init_labels", rows.like)
    xp, n_given = namespace(labels), rows.omitted.n_given(rows.n_rows)
    if rows.has_gaps or rows.omitted.has_any:
        labels = rows.restore(
            broadcast_to_batch(labels, "init_labels", rows.batch_shape, (n_given,))
        )
        is_unused = ~_are_used(rows) & (cast(labels, index_dtype(labels)) == -1)
        labels = xp.where(is_unused, 0, labels)
    if has_noise and xp.isdtype(labels.dtype, "signed integer"):
        is_noise = labels == -1
        others = check_labels(xp.where(is_noise, 0, labels), "init_labels", rows.like, n_groups)
        labels = xp.where(is_noise, -1, others)
    else:
        labels = check_labels(labels, "init_labels", rows.like, n_groups)
    if rows.omitted.has_any:
        return flatten_batch(rows.omitted.select(labels), 1)
    return broadcast_to_batch(labels, "init_labels", rows.batch_shape, (n_given,))


def _are_used(rows: Rows) -> Array:
    """(..., n): which of the caller's rows are not dropped, and have a value."""
    if rows.has_gaps:
        counts = rows.reduce(lambda block: observed_counts(block.values), lambda *x: join([*x], 1))
        return rows.restore(counts > 0)
    marks = rows.omitted.put_back(rows.restore(np.ones((rows.n_problems, rows.n_rows))), 0.0)
    return from_host(np.asarray(marks) > 0, rows.like)
