"""A tree needs a distance for every pair, which rows with gaps may not have."""

import numpy as np

from mvarray._reporting import name_problems
from mvarray.data._rows.complete import no_complete_row_error
from mvarray.distance._points import Points
from mvarray_backends.arrays import Array, cast, from_host, item_bytes, namespace, to_host
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.matrix_tiles import tile_shape
from mvarray_backends.tiles import spans


def complete_rows_of_each(points: Points) -> np.ndarray:
    """Which rows (b, m) have no gap. The trees of a batch are one array, so m must not vary."""
    complete = to_host(points.usable)
    counts = complete.sum(axis=1)
    if not counts.all():
        raise no_complete_row_error("X" + name_problems(counts == 0, points.batch_shape))
    if counts.min() < counts.max():
        raise ValueError(
            f"The problems of X have from {counts.min()} to {counts.max()} complete rows, but the "
            "trees of a batch must be of one size. Pass them one at a time, or use "
            'missing="pairwise", which keeps every row.'
        )
    return np.nonzero(complete)[1].reshape(len(complete), -1)


def unmeasured_pair(points: Points, counted: np.ndarray) -> tuple[int, int] | None:
    """Two of one problem's rows that share too little for a distance, the emptier first.

    Both are in the mask ``counted``, or else the first has no distance to any row in it.
    """
    xp, least, p = namespace(points.raw), points.metric.least_shared, points.n_columns
    counts = to_host(points.n_observed)[0]
    # Rows that both have more than half of the columns overlap.
    doubtful, others = np.flatnonzero(2 * counts < p + least), np.flatnonzero(counted)
    doubtful = doubtful[np.argsort(counts[doubtful], kind="stable")]
    doubtful = np.concatenate([doubtful[counted[doubtful]], np.flatnonzero(~counted)])
    if not len(doubtful):
        return None

    def masks(rows: np.ndarray) -> Array:
        values = take_rows(points.raw, from_host(rows[None, :], points.raw))[0, ...]
        return cast(~xp.isnan(values), xp.float32)

    size = tile_shape(len(doubtful), len(others), 2 * item_bytes(points.raw), points.raw)
    height, width = (min(side, points.rows_at_once) for side in size)
    for left in spans(len(doubtful), height):
        rows, own = doubtful[left], masks(doubtful[left])
        is_alone = ~counted[rows]
        for right in spans(len(others), width):
            lacking = to_host(own @ masks(others[right]).mT < least)
            is_alone &= lacking.all(axis=1)
            if lacking.any():
                lacking = lacking & counted[rows, None] & (rows[:, None] != others[right])
                for row, other in np.argwhere(lacking)[:1]:
                    return int(rows[row]), int(others[right][other])
        if is_alone.any():
            return int(rows[is_alone][0]), int(others[0])
    return None


def unmeasured_error(points: Points, pair: tuple[int, int], where: str) -> ValueError:
    shared = "no observed column" if points.metric.least_shared == 1 else "fewer than two columns"
    return ValueError(
        f"Rows {min(pair)} and {max(pair)} of X{where} have {shared} in common, so they have no "
        f"distance, and a tree needs one for every pair. Leave out row {pair[0]} and others with "
        'many gaps, or pass missing="drop" to use the complete rows.'
    )
