"""Moments by groups of rows. The shape alone decides the groups, so threads affect no bit."""

import itertools
import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from mvarray_backends import settings
from mvarray_backends.arrays import compute_dtype
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk, read_only
from mvarray_backends.cpu.loader import LEAST_COMPILED_WORK, compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.tiles import spans

_LEAST_COMPILED_SIZE = 2**12  # of one problem
_RUN = 256  # rows whose products are summed in their own type
_CHUNK_BYTES = 2**22
_MOST_GROUPS = 32
# In the units of ``_row_work``, about a third of a millisecond and of a second.
_LEAST_TASK, _LONGEST_TASK = 2**25, 2**34
_LEAST_THREADED_ENTRIES = 2**19
_EQUAL = {kind: read_only(np.empty((0, 0), kind)) for kind in (np.float32, np.float64)}


def column_origins(X: np.ndarray, shares: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    kernels = _kernels_for(X)
    if kernels is None:
        return NotImplemented
    n_problems, n_rows, n_columns = X.shape
    dtype, row_work = np.dtype(compute_dtype(X)), _row_work(n_columns, diagonal=True)
    groups = _groups(n_rows, max(_RUN, 2 * _LEAST_TASK // row_work), 16 * n_columns)
    half_mean = np.zeros((len(groups), n_problems, n_columns))
    low, high = np.empty(half_mean.shape, dtype), np.empty(half_mean.shape, dtype)
    low[...], high[...] = np.inf, -np.inf

    def measure(group: int, _: slice, row_chunks: list[Chunk]) -> None:
        tile = np.empty(lane_count(dtype), dtype)
        for chunk in row_chunks:
            own = _EQUAL[np.float64] if shares is None else read_only(shares[chunk], np.float64)
            at = group, chunk.problems
            outs = low[at], half_mean[at], high[at]
            kernels.extend(read_chunk(X, chunk, dtype), own, 1 / n_rows, tile, *outs)

    _pass_over(measure, X.shape, groups, row_work // 2, [slice(0, n_columns)])
    origin, largest = np.empty(low.shape[1:], dtype), np.empty(low.shape[1:], dtype)
    kernels.settle(low, half_mean, high, origin, largest)
    return origin, largest


def centered_moments(
    X: np.ndarray,
    shares: np.ndarray | None,
    origin: np.ndarray,
    scale: np.ndarray,
    *,
    precise: bool,
    diagonal: bool,
) -> tuple[np.ndarray, np.ndarray]:
    kernels = _kernels_for(X)
    if kernels is None:
        return NotImplemented
    n_problems, n_rows, n_columns = X.shape
    scale = read_only(scale, np.float64 if precise else compute_dtype(X))
    origin = read_only(origin * scale, scale.dtype)
    means = np.empty((n_problems, n_columns))
    spread = np.zeros((n_problems, 1 if diagonal else n_columns, n_columns))
    # Each group has sums of its own to clear and add up, which only many rows repay.
    least_rows = max(min(32 * spread.shape[1], 4096), _RUN)
    least_rows = max(least_rows, _LEAST_TASK // _row_work(n_columns, diagonal=diagonal))
    groups = _groups(n_rows, least_rows, spread[0].nbytes)
    at_once = settings.working_bytes() // (4 * (len(groups) - 1) * spread[0].nbytes + 1)
    for span in spans(n_problems, at_once):
        given = X[span], None if shares is None else shares[span], origin[span], scale[span]
        _fill(kernels, groups, *given, means[span], spread[span])
    return means, spread[:, 0] if diagonal else spread


def covariances(
    spread: np.ndarray, multiplier: np.ndarray, unit: np.ndarray, *, narrow: bool
) -> np.ndarray:
    return _scaled(spread, multiplier, unit, np.inf, narrow)


def scaled_covariances(
    spread: np.ndarray, factor: np.ndarray, *, narrow: bool, correlations: bool
) -> np.ndarray:
    out = _scaled(spread, np.empty(0), factor, 1.0 if correlations else np.inf, narrow)
    if correlations and out is not NotImplemented:
        out.reshape(len(out), -1)[:, :: out.shape[1] + 1] = 1
    return out


def _scaled(
    spread: np.ndarray, multiplier: np.ndarray, factor: np.ndarray, bound: float, narrow: bool
) -> np.ndarray:
    dtype = np.float32 if narrow else np.float64
    kernels = compiled("moments", dtype, work=spread.size, least_work=_LEAST_COMPILED_SIZE)
    if kernels is None or spread.dtype != np.float64:
        return NotImplemented
    out = np.empty(spread.shape, dtype)
    spread, multiplier, factor = (read_only(x, np.float64) for x in (spread, multiplier, factor))

    def fill(strip: Chunk) -> None:
        own, rows = strip
        kernels.rescale(
            spread[own], multiplier[own], factor[own], bound, rows.start, rows.stop, out[own]
        )

    run_tasks(fill, _strips(spread))
    return out


def _kernels_for(X: np.ndarray) -> ModuleType | None:
    least_work = 0 if X.shape[1] * X.shape[2] >= _LEAST_COMPILED_SIZE else LEAST_COMPILED_WORK
    return compiled("moments", compute_dtype(X), work=X.size, least_work=least_work)


def _row_work(n_columns: int, *, diagonal: bool) -> int:
    return 64 * (n_columns + 16) if diagonal else (n_columns + 32) ** 2


def _groups(n_rows: int, least_rows: int, bytes_each: int) -> list[slice]:
    """A power of two of them, which shares out best."""
    if n_rows < 2 * least_rows:
        return [slice(0, n_rows)]
    most = min(_MOST_GROUPS, n_rows // least_rows, settings.working_bytes() // (4 * bytes_each))
    return list(spans(n_rows, -(-n_rows >> (max(1, most).bit_length() - 1))))


def _pass_over(
    work: Callable[[int, slice, list[Chunk]], None],
    shape: tuple[int, ...],
    groups: list[slice],
    row_work: int,
    bands: list[slice],
) -> None:
    """Call ``work`` with each group's index and band of columns, on all the chunks in order."""
    n_problems, n_rows, n_columns = shape
    size = max(1, min(_CHUNK_BYTES, settings.working_bytes() // 32) // (8 * n_columns))
    size = size - size % _RUN or _run(n_columns)
    if n_problems == len(groups) == len(bands) == 1 and n_rows <= size:
        work(0, bands[0], [Chunk(slice(0, 1), groups[0])])
        return
    problem_spans = list(spans(n_problems, min(size, _LEAST_TASK // row_work) // n_rows))
    for wave in spans(groups[0].stop, size * max(1, _LONGEST_TASK // (size * row_work))):
        tasks = []
        for band, problems, (index, rows) in itertools.product(
            bands, problem_spans, enumerate(groups)
        ):
            stop = min(rows.start + wave.stop, rows.stop)
            starts = range(rows.start + wave.start, stop, size)
            own = [Chunk(problems, slice(start, min(start + size, stop))) for start in starts]
            tasks.append((index, band, own))
        run_tasks(lambda task: work(*task), tasks)


def _run(n_columns: int) -> int:
    return max(8, min(_RUN, settings.working_bytes() // (128 * n_columns)))


def _bands(shape: tuple[int, ...], n_groups: int) -> list[slice]:
    """Spans of columns with equal parts of the upper triangle, if threads would otherwise idle."""
    n_problems, n_rows, n_columns = shape
    most = min(n_columns // 64, n_rows // n_groups * n_columns**2 // _LEAST_TASK)
    if most <= 1:
        return [slice(0, n_columns)]
    count = min(most, -(-settings.thread_count() // (n_problems * n_groups)))
    cuts = [16 * round(n_columns * math.sqrt(i / count) / 16) for i in range(count)]
    return [slice(*ends) for ends in itertools.pairwise([*cuts, n_columns])]


def _fill(
    kernels: ModuleType,
    groups: list[slice],
    X: np.ndarray,
    shares: np.ndarray | None,
    origin: np.ndarray,
    scale: np.ndarray,
    means: np.ndarray,
    spread: np.ndarray,
) -> None:
    n_problems, n_rows, n_columns = X.shape
    stored, dtype, diagonal = np.dtype(compute_dtype(X)), scale.dtype, spread.shape[1] == 1
    width, run = lane_count(dtype), min(_run(n_columns), n_rows)
    sums = np.zeros((len(groups), n_problems, n_columns))
    others = np.zeros((n_problems, len(groups) - 1, *spread.shape[1:]))

    def add(group: int, band: slice, row_chunks: list[Chunk]) -> None:
        # An odd height keeps the panels out of each other's places in the cache.
        panels = aligned_empty((0 if diagonal else -(-band.stop // width), run | 1, width), dtype)
        scratch = band.start, band.stop, run, panels, np.empty(kernels.TILE_VECTORS * width, dtype)
        for chunk in row_chunks:
            own = chunk.problems  # a single one if there are several groups
            roots = _EQUAL[dtype.type] if shares is None else read_only(shares[chunk] ** 0.5, dtype)
            outs = sums[group, own], others[own, group - 1] if group else spread[own]
            rows = read_chunk(X, chunk, stored)
            kernels.accumulate(rows, roots, origin[own], scale[own], *scratch, *outs)

    bands = [slice(0, n_columns)] if diagonal else _bands(X.shape, len(groups))
    _pass_over(add, X.shape, groups, _row_work(n_columns, diagonal=diagonal), bands)
    total = float(n_rows if shares is None else 1)
    np.divide(np.add.reduce(sums) if others.size else sums[0], total, out=means)
    if diagonal:
        spread[:, 0] = (spread[:, 0] + np.add.reduce(others[:, :, 0], axis=1)) / total - means**2
        return

    def finish(strip: Chunk) -> None:
        own, rows = strip
        kernels.finish(spread[own], others[own], total, means[own], rows.start, rows.stop)

    run_tasks(finish, _strips(spread, kernels.FINISHED_ROWS))


def _strips(matrices: np.ndarray, multiple: int = 1) -> list[Chunk]:
    n_problems, size, _ = matrices.shape
    if matrices.size < _LEAST_THREADED_ENTRIES:
        return [Chunk(slice(0, n_problems), slice(0, size))]
    return chunks(matrices.shape, 8 * size, multiple=multiple)
