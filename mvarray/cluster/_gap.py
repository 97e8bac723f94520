"""The gap statistic (Tibshirani, Walther and Hastie 2001)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvarray.metrics._partition import Partition
from mvarray_backends import settings
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigh
from mvarray_backends.tiles import spans


class Box(NamedTuple):
    """Around the rows, along their principal axes. All on the host."""

    sides: np.ndarray  # (p,), in the unit that makes the inertia of one cluster 1
    axes: np.ndarray  # (p, p), as columns
    is_gap: np.ndarray | None = None  # (n, p), of the rows


def gap_statistic(
    box: Box,
    like: Array,
    counts: np.ndarray,
    log_shares: np.ndarray,
    fit: Callable[..., Any],
    n_references: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The gap (m,) and its standard error (m,) at each of ``counts``.

    ``log_shares`` is the log of each fit's inertia over that of one cluster. The references are
    uniform in the ``box``. They have the shape and place of ``like`` (n, p), and the data's gaps.
    """
    (sides, axes, is_gap), n_rows, rng = box, like.shape[0], np.random.default_rng(seed)
    inertias = np.empty((len(counts), n_references))
    for span in spans(n_references, settings.working_bytes() // (32 * n_rows * len(sides))):
        draws = rng.random((span.stop - span.start, n_rows, len(sides))) * sides
        if is_gap is not None:  # gaps are in columns, so here the box's direction matters
            draws = draws @ axes.T
            draws[:, is_gap] = np.nan
        references = from_host(draws, like)
        inertias[:, span] = [to_host(fit(references, k).inertia) for k in counts.tolist()]
    logs = np.log(np.maximum(inertias, epsilon(like) ** 2))
    return logs.mean(axis=1) - log_shares, logs.std(axis=1) * np.sqrt(1 + 1 / n_references)


def first_plateau(gaps: np.ndarray, errors: np.ndarray) -> int:
    """The index of the first gap that the next does not pass by more than its standard error.

    Several clusters that lie far apart often give such a plateau early, so a gap more than log 2
    below the highest does not count: there the inertia falls twice as far as by chance.
    """
    levels_off = np.append(gaps[:-1] >= gaps[1:] - errors[1:], True)
    return int(np.argmax(levels_off & (gaps >= gaps.max() - np.log(2))))


def principal_box(whole: Partition, inertia: float) -> Box:
    """That of the rows of one cluster, whose ``inertia`` is in the partition's units."""
    xp = namespace(whole.sizes)
    scatter = whole.over_residuals(lambda residuals, _: xp.matrix_transpose(residuals) @ residuals)
    axes = symmetric_eigh(scatter[None, ...])[1][0, ...]

    def extents(residuals: Array, _: Array) -> Array:
        scores = residuals @ axes
        return xp.stack([xp.max(scores, axis=0), xp.max(-scores, axis=0)])

    sides = to_host(xp.sum(whole.over_residuals(extents, xp.maximum), axis=0))
    return Box(sides / np.sqrt(inertia), to_host(axes))
