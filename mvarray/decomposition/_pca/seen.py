"""What an incremental fit keeps of its rows, and the components that follow from it."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mvarray._public import public_class
from mvarray.data._checks.memory import fits_in_memory
from mvarray.data._rows.array import ArrayRows, sparse_block
from mvarray.data._rows.block import Block, join_blocks
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray.decomposition._pca.function import fit, fit_to_moments
from mvarray.decomposition._pca.plan import Plan
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._pca.sketch import (
    fit_to_sketch,
    sketch_of_fit,
    sketch_rows,
    updated_sketch,
)
from mvarray.decomposition._sample import sample_of
from mvarray.stats._moments import Moments, block_moments, merge_moments
from mvarray_backends import settings
from mvarray_backends.arrays import Array, cast, compute_dtype, full, namespace, widest_float
from mvarray_backends.sparse.values import dense
from mvarray_backends.tiles import spans

_BYTES_TO_MERGE = 64  # for each entry of the p×p matrix, with the temporaries and waiting rows
# An update has a fixed cost, which fewer rows do not repay.
_LEAST_MERGED, _LEAST_SKETCHED = 256, 32
# Beyond both, the matrix costs more than even an SVD of each batch would.
_MOST_CHEAP_COLUMNS, _MOST_COLUMNS_A_ROW = 1024, 24


@stored_as("seen rows")
@public_class
@dataclass(frozen=True)
class SeenRows:
    """The rows so far: the moments of most, and the latest few as they are."""

    empty: Array
    """(1, 0, p), of the type of the results."""
    column_names: tuple[str, ...] | None
    weight: float = 0.0
    moments: Moments | None = None
    sketch: Array | None = None
    """(1, r, p): it stands for the covariances, if the moments have only the variances."""
    waiting: tuple[tuple[Array, Array | None], ...] = ()
    """The values and weights of the rows that are not in the moments yet."""
    n_waiting: int = 0

    def rows(self, block: Block | None = None) -> Rows:
        """With no ``block`` they are none, and give results their type and names."""
        return ArrayRows(block or Block(self.empty), (), np.zeros(1), self.column_names)


def nothing_seen(rows: Rows) -> SeenRows:
    return SeenRows(full((1, 0, rows.n_columns), 0, rows.like), rows.column_names)


def rows_counted(rows: Rows) -> int:
    """As ``pca`` counts them for its rank: the weights' sum, or the rows that have any if more."""
    if (block := rows.resident()) is None or block.weights is None:
        return rows.n_rows
    return max(math.ceil(_weight(block)), int(namespace(rows.like).count_nonzero(block.weights)))


def with_rows(seen: SeenRows, rows: Rows, count: int, batch_rows: int) -> SeenRows:
    """For ``count`` components. If directions must be cut, ``batch_rows`` come between the cuts."""
    xp = namespace(rows.like)
    if seen.empty.dtype != rows.like.dtype:
        seen = replace(seen, empty=cast(seen.empty, xp.result_type(seen.empty, rows.like)))
    if is_exact := _keeps_matrix(seen, count, seen.n_waiting + batch_rows):
        room = max(2 * rows.n_columns, _LEAST_MERGED)
    else:
        if sparse_block(rows):  # the stack is dense
            batch_rows = min(batch_rows, _rows_in_working_memory(rows))
        room = max(batch_rows, sketch_rows(count), _LEAST_SKETCHED)
    for block in _blocks_in_order(rows):
        for part in [block] if is_exact else map(block.part, spans(block.values.shape[1], room)):
            weight, n_waiting = seen.weight + _weight(part), seen.n_waiting + part.values.shape[1]
            if n_waiting < room:
                waiting = (*seen.waiting, _copied(part))
                seen = replace(seen, weight=weight, waiting=waiting, n_waiting=n_waiting)
            elif weight > 0:
                size = None if is_exact else sketch_rows(count)
                seen = _merged(replace(seen, weight=weight), [part], size)
    return seen


def solve(seen: SeenRows, plan: Plan, count: int) -> tuple[PCAResult, Moments]:
    """``seen`` stays as it is, so that a look at the components has no effect on later ones."""
    if seen.moments is None:
        result, sample = fit(seen.rows(*_waiting_rows(seen)), None, False, None, plan)
        return result, sample.moments
    if seen.waiting:
        seen = _merged(seen, [], None if seen.sketch is None else count)
    assert seen.moments is not None
    sample = sample_of(seen.rows(), seen.moments)
    if seen.sketch is None:
        return fit_to_moments(sample, plan, is_last=False), seen.moments
    return fit_to_sketch(sample, seen.sketch, plan, count), seen.moments


def suits_one_fit(rows: Rows, batch_rows: int) -> bool:
    """Whether ``fit_at_once`` is as exact later, or needs no more memory than a batch does."""
    n, p = rows.n_rows, rows.n_columns
    if _matrix_is_cheap(p, min(n, batch_rows)):
        return n >= p
    return batch_rows >= min(n, p // 2) or sparse_block(rows) is not None


def fit_at_once(rows: Rows, plan: Plan, batch_rows: int) -> tuple[SeenRows, PCAResult, Moments]:
    """By the solvers of ``pca``, which may read the rows several times."""
    is_cheap = _matrix_is_cheap(rows.n_columns, min(rows.n_rows, batch_rows))
    first = "covariance_eigh" if is_cheap else None
    result, sample = fit(rows, None, False, None, plan, first)
    assert sample.sizes is not None
    seen = replace(
        nothing_seen(rows),
        weight=float(sample.sizes[0]),
        moments=sample.moments,
        sketch=sketch_of_fit(result, sample) if sample.moments.is_diagonal else None,
    )
    return seen, result, sample.moments


def _matrix_is_cheap(p: int, batch_rows: int) -> bool:
    is_quick = p <= max(_MOST_CHEAP_COLUMNS, _MOST_COLUMNS_A_ROW * batch_rows)
    return is_quick and _BYTES_TO_MERGE * p * p <= settings.working_bytes()


def _keeps_matrix(seen: SeenRows, count: int, batch_rows: int) -> bool:
    """The first update decides. A stack of p / 2 rows is about as large as the matrix."""
    if seen.moments is not None:
        return seen.sketch is None
    p = seen.empty.shape[2]
    return _matrix_is_cheap(p, batch_rows) or (
        2 * (count + batch_rows) >= p and fits_in_memory(_BYTES_TO_MERGE * p * p, seen.empty)
    )


def _blocks_in_order(rows: Rows) -> Iterator[Block]:
    """Rows on other machines are fetched."""
    if not rows.is_distributed:
        return rows.blocks()
    size = _rows_in_working_memory(rows)
    return (rows.take(np.arange(s.start, s.stop)[None]) for s in spans(rows.n_rows, size))


def _rows_in_working_memory(rows: Rows) -> int:
    return settings.working_bytes() // (32 * rows.n_columns)


def _merged(seen: SeenRows, blocks: list[Block], sketch_size: int | None) -> SeenRows:
    blocks = [*_waiting_rows(seen), *blocks]
    parts = [block_moments(x, diagonal=sketch_size is not None, precise=True) for x in blocks]
    merged = functools.reduce(merge_moments, [seen.moments, *parts] if seen.moments else parts)
    sketch = None
    if sketch_size is not None:
        sketch = updated_sketch(seen.sketch, seen.moments, blocks, merged, sketch_size)
    return replace(seen, moments=merged, sketch=sketch, waiting=(), n_waiting=0)


def _waiting_rows(seen: SeenRows) -> list[Block]:
    """As one block, or none."""
    is_weighted = any(weights is not None for _, weights in seen.waiting)
    blocks = [
        Block(x, full(x.shape[:2], 1, x) if is_weighted and weights is None else weights)
        for x, weights in seen.waiting
    ]
    return [join_blocks(blocks)] if blocks else []


def _copied(block: Block) -> tuple[Array, Array | None]:
    """The caller may fill the same array with the next batch."""
    values, weights = dense(block.values), block.weights
    xp, dtype = namespace(values), compute_dtype(values)
    return xp.astype(values, dtype), None if weights is None else xp.astype(weights, dtype)


def _weight(block: Block) -> float:
    if (weights := block.weights) is None:
        return block.values.shape[1]
    return float(namespace(weights).sum(cast(weights, widest_float(weights))))
