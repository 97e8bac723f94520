"""Linear scores on several threads, in panels that stay in a core's own cache."""

from contextlib import nullcontext

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.chunks import Chunk, chunks, deal, read_chunk
from mvarray_backends.cpu.threads import run_tasks, single_threaded_blas
from mvarray_backends.tiles import spans

_PANEL_BYTES = 2**19
# BLAS repacks the weights for each panel, which so many rows for each score repay.
_ROWS_PER_SCORE = 4
_PANELS_IN_A_SUM = 8
_UNPACKED_WORK = 10**6  # OpenBLAS multiplies smaller matrices where they lie, at twice the speed
_LEAST_THREADED_BYTES = 2**22
_SHORTEST_LOOP = 1024


def project_rows(
    X: np.ndarray, origin: np.ndarray | None, weights: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    (n_problems, n_rows, n_columns), count, dtype = X.shape, weights.shape[2], weights.dtype
    row_bytes = dtype.itemsize * (n_columns + count)
    height = max(_PANEL_BYTES // row_bytes, _ROWS_PER_SCORE * count)
    height = max(1, min(height, settings.working_bytes() // (32 * row_bytes)))
    if n_rows <= min(height, _SHORTEST_LOOP) or not X.flags.c_contiguous:
        return NotImplemented
    scores = np.empty((n_problems, n_rows, count), dtype)
    if n_columns < _SHORTEST_LOOP:
        weights = np.ascontiguousarray(weights)
    origins = None if origin is None else _repeated(origin)
    shifts = _repeated(shift)

    def project(chunk: Chunk) -> None:
        room = None if origins is None else np.empty((height, n_columns), dtype)
        for b in range(n_problems)[chunk.problems]:
            rows, own = (
                read_chunk(X, Chunk(slice(b, b + 1), chunk.rows), dtype)[0],
                scores[b, chunk.rows],
            )
            for span in spans(len(rows), height):
                panel = rows[span]
                if origins is not None and room is not None:
                    panel = _subtract(panel, origins[b], room[: len(panel)])
                _subtract(np.matmul(panel, weights[b], out=own[span]), shifts[b], own[span])

    if n_problems * n_rows * row_bytes < _LEAST_THREADED_BYTES:
        project(Chunk(slice(None), slice(None)))
        return scores
    row_chunks = chunks(X.shape, row_bytes)
    with single_threaded_blas() if len(row_chunks) >= settings.thread_count() else nullcontext():
        run_tasks(project, row_chunks)
    return scores


def score_weighted_sums(
    X: np.ndarray, origin: np.ndarray | None, vectors: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    n_problems, count, n_columns = vectors.shape
    row_bytes = n_columns * vectors.itemsize
    height = min(_PANEL_BYTES // row_bytes, _UNPACKED_WORK // (count * n_columns))
    if height < 2 * count or X.strides[2] != X.itemsize:
        return NotImplemented

    def add_up(task: tuple[int, list[Chunk]]) -> np.ndarray:
        b = task[1][0].problems.start
        sums, room = np.zeros((count, n_columns)), np.empty((height, n_columns), vectors.dtype)
        for chunk in task[1]:
            rows, partial = X[b, chunk.rows], np.zeros_like(vectors[b], order="C")
            for span in spans(len(rows), height):
                y = rows[span].astype(vectors.dtype, copy=False)
                y = y if origin is None else np.subtract(y, origin[b], out=room[: len(y)])
                partial += (vectors[b] @ y.T - shift[b]) @ y
            sums += partial
        return sums

    vectors = np.ascontiguousarray(vectors)
    cuts = list(spans(X.shape[1], _PANELS_IN_A_SUM * height))
    row_chunks = [Chunk(slice(b, b + 1), span) for b in range(n_problems) for span in cuts]
    each, tasks = deal(row_chunks, n_problems, settings.working_bytes() // (32 * vectors.size))
    with single_threaded_blas():
        found = run_tasks(add_up, tasks)
    return np.stack([sum(found[span]) for span in spans(len(found), each)])


def _repeated(row: np.ndarray) -> np.ndarray:
    """Copies of a short ``row`` (b, 1, m) end to end, as NumPy is slow over a short last axis."""
    return np.tile(row[:, 0], -(-_SHORTEST_LOOP // row.shape[2]))


def _subtract(rows: np.ndarray, repeated: np.ndarray, out: np.ndarray) -> np.ndarray:
    size, left, flat = len(repeated), rows.reshape(-1), out.reshape(-1)
    whole = len(flat) // size * size
    np.subtract(left[:whole].reshape(-1, size), repeated, out=flat[:whole].reshape(-1, size))
    np.subtract(left[whole:], repeated[: len(flat) - whole], out=flat[whole:])
    return out
