"""What runs on Dask's workers."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mvarray.data._checks.convert import as_array, move_argument
from mvarray.data._checks.gaps import Gaps
from mvarray.data._checks.values import check_weight_values, survey_values
from mvarray.data._rows.block import Block, BlockCache
from mvarray_backends import scope, settings
from mvarray_backends.arrays import Array, cast, compute_dtype, full, namespace

# The caches of this worker's chunks: {fit: {first row: (pass, cache)}}. A fit that is killed never
# clears its own, so only the latest few fits are kept.
_caches: dict[str, dict[int, tuple[int, BlockCache]]] = {}
_caches_lock = threading.Lock()
_MOST_FITS = 4

Survey = tuple[Block, np.ndarray, bool, bool]


class Job:
    """A plain class, because Dask would search a tuple or dataclass for collections."""

    def __init__(
        self,
        work: Callable[[Block], Any],
        chosen: settings.Settings,
        n_rows: int,
        visit: tuple[str, int] | None,
    ) -> None:
        self.work, self.settings, self.n_rows, self.visit = work, chosen, n_rows, visit


def run(
    job: Job, start: int, shape: tuple[int, int], values: Array, weights: Array | None = None
) -> Any:
    values = as_array(values)
    if values.shape != shape:
        raise ValueError(
            f"The chunk at row {start} has shape {values.shape}, but the Dask array declares "
            f"{shape}. Call compute_chunk_sizes() after a step that changes the chunks."
        )
    # A worker's thread starts on device 0, and in none of the caller's state.
    with settings.using(job.settings), scope.around(values):
        if weights is not None:
            weights = move_argument(weights, "sample_weight", values)
            weights = cast(weights, compute_dtype(values))[None]
        block = Block(values[None, ...], weights, start, share=values.shape[0] / job.n_rows)
        if job.visit is None:
            return job.work(block)
        token, number = job.visit
        own = _caches_of(token)
        last_number, cache = own.pop(start, (0, BlockCache()))
        # A task that is retried, or comes back from another worker, must not trust its cache.
        cache = cache if last_number == number - 1 else BlockCache()
        result = job.work(replace(block, cache=cache))
        if any(part is not None for part in vars(cache).values()):
            own[start] = (number, cache)
        return result


def _caches_of(token: str) -> dict[int, tuple[int, BlockCache]]:
    with _caches_lock:
        _caches[token] = own = _caches.pop(token, {})
        for stale in list(_caches)[:-_MOST_FITS]:
            del _caches[stale]
        return own


def forget(token: str) -> None:
    with _caches_lock:
        _caches.pop(token, None)


def merge_all(merge: Callable[[Any, Any], Any], like: Array | None, *summaries: Any) -> Any:
    with scope.around(like):
        return functools.reduce(merge, summaries)


def first_problem(compute: Callable[[Block], Array], block: Block) -> Array:
    return compute(block)[0, ...]


def spread(mask: Array, values: Array, fill: float) -> Array:
    """``values`` in the places of ``mask``, and ``fill`` in the others."""
    result = full(mask.shape, fill, values, values.dtype)
    result[mask] = values
    return result


def survey(block: Block, name: str, gaps: Gaps) -> Survey:
    """Check a chunk. Give its first row, its largest magnitude, and if it has weight and gaps."""
    largest, has_gaps = survey_values(block.values[0, ...], name, first_row=block.start, gaps=gaps)
    first_row = block.take(np.zeros((1, 1), int))
    if block.weights is None:
        return first_row, largest, True, has_gaps
    check_weight_values(block.weights, first_row=block.start)
    return first_row, largest, bool(namespace(block.weights).any(block.weights > 0)), has_gaps


def merge_surveys(a: Survey, b: Survey) -> Survey:
    return a[0], np.maximum(a[1], b[1]), a[2] or b[2], a[3] or b[3]
