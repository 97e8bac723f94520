"""The gap statistic (Tibshirani, Walther and Hastie 2001)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvarray.metrics._partition import Partition
from mvarray_backends import settings
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigh
from mvarray_backends.tiles import spans


def gap_statistic(
    whole: Partition,
    counts: np.ndarray,
    log_shares: np.ndarray,
    fit: Callable[..., Any],
    n_references: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The gap (m,) and its standard error (m,) at each of ``counts``.

    ``whole`` is the data as one cluster, and ``log_shares`` the log of each fit's inertia over
    that of ``whole``. The references fill the box of the data along their principal axes.
    """
    rows, rng = whole.rows, np.random.default_rng(seed)
    sides = _box_sides(whole) / np.sqrt(float(whole.within_sum()))
    inertias = np.empty((len(counts), n_references))
    for span in spans(n_references, settings.working_bytes() // (32 * rows.n_rows * len(sides))):
        draws = rng.random((span.stop - span.start, rows.n_rows, len(sides)))
        references = from_host(draws * sides, rows.like)
        inertias[:, span] = [to_host(fit(references, k).inertia) for k in counts.tolist()]
    logs = np.log(np.maximum(inertias, epsilon(rows.like) ** 2))
    return logs.mean(axis=1) - log_shares, logs.std(axis=1) * np.sqrt(1 + 1 / n_references)


def first_plateau(gaps: np.ndarray, errors: np.ndarray) -> int:
    """The index of the first gap that the next does not pass by more than its standard error.

    Several clusters that lie far apart often give such a plateau early, so a gap more than log 2
    below the highest does not count: there the inertia falls twice as far as by chance.
    """
    levels_off = np.append(gaps[:-1] >= gaps[1:] - errors[1:], True)
    return int(np.argmax(levels_off & (gaps >= gaps.max() - np.log(2))))


def _box_sides(whole: Partition) -> np.ndarray:
    xp = namespace(whole.sizes)
    scatter = whole.over_residuals(lambda residuals, _: xp.matrix_transpose(residuals) @ residuals)
    axes = symmetric_eigh(scatter[None, ...])[1][0, ...]

    def extents(residuals: Array, _: Array) -> Array:
        scores = residuals @ axes
        return xp.stack([xp.max(scores, axis=0), xp.max(-scores, axis=0)])

    return to_host(xp.sum(whole.over_residuals(extents, xp.maximum), axis=0))
