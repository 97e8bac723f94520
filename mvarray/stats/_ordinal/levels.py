"""The distinct values of each column, as a host array (b, p, k): rising, and then infinity."""

import math

import numpy as np

from mvarray.data._rows.block import Block
from mvarray_backends.arrays import Array, cast, detach, index_dtype, namespace, to_host
from mvarray_backends.tiles import read_rows, tiles

MOST_LEVELS = 25


def counted_values(block: Block, span: slice) -> Array:
    """Some rows in the compute type. One with no weight is all gaps, so it adds no level."""
    values = detach(read_rows(block.values, span))
    if block.weights is None:
        return values
    return namespace(values).where(block.weights[:, span, None] > 0, values, math.nan)


def find_levels(block: Block) -> np.ndarray:
    """The search ends as soon as a column has more than ``MOST_LEVELS``."""
    n_problems, n_rows, n_columns = block.values.shape
    levels = np.empty((n_problems, n_columns, 0))
    for span in tiles(n_rows, 32 * n_problems * n_columns, block.values, least=2 * MOST_LEVELS):
        levels = unite(levels, _distinct(counted_values(block, span)))
        if levels.shape[2] > MOST_LEVELS:
            break
    return levels


def unite(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.sort(np.concatenate([first, second], axis=2), axis=2)
    both[..., 1:][both[..., 1:] == both[..., :-1]] = np.inf
    return np.sort(both, axis=2)[..., : max(2, np.isfinite(both).sum(axis=2).max())]


def _distinct(values: Array) -> np.ndarray:
    xp = namespace(values)
    ordered = xp.sort(xp.where(xp.isnan(values), math.inf, values).mT, axis=2, stable=False)
    is_last = xp.concat(
        [ordered[..., :-1] < ordered[..., 1:], ordered[..., -1:] < math.inf], axis=2
    )
    counts = to_host(xp.sum(cast(is_last, index_dtype(values)), axis=2))
    levels = np.full((*counts.shape, max(2, counts.max())), np.inf)
    levels[np.arange(levels.shape[2]) < counts[..., None]] = to_host(ordered[is_last])
    return levels[..., : MOST_LEVELS + 1]
