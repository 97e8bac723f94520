"""Paths through the leaves of a tree: small merges in runs, and large ones on threads."""

from types import ModuleType

import numpy as np

from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.tiles import spans

_WORK_PER_MERGE, _WORK_PER_PAIR = 2**15, 8
_TASK_WORK = 2**25
_ROWS_AT_ONCE = 16


def _work(merges: np.ndarray) -> np.ndarray:
    a, b, c, d = (merges[:, 1:] - merges[:, :-1]).T
    return 2 * (a * b * (c + d) + c * d * (a + b)) + _WORK_PER_PAIR * (a + b) * (c + d)


def _kernels(n_merges: int, work: int) -> ModuleType | None:
    return compiled("leaf_paths", np.float64, _WORK_PER_MERGE * n_merges + work, least_work=0)


def join_paths(paths: np.ndarray, merges: np.ndarray) -> None:
    work = _work(merges)
    if (kernels := _kernels(len(merges), int(work.sum()))) is None:
        return NotImplemented
    tasks_done, first = np.cumsum(work) // _TASK_WORK, 0
    for last in np.flatnonzero(np.diff(tasks_done, prepend=0)).tolist():
        kernels.join_all(paths, merges[first:last], *_scratch(paths))
        _join_on_threads(kernels, paths, merges[last], int(work[last]))
        first = last + 1
    kernels.join_all(paths, merges[first:], *_scratch(paths))
    return None


def _scratch(paths: np.ndarray) -> np.ndarray:
    return np.empty((2, _ROWS_AT_ONCE, len(paths)))


def _join_on_threads(kernels: ModuleType, paths: np.ndarray, places: np.ndarray, work: int) -> None:
    start, _, middle, _, stop = places.tolist()

    def join(rows: slice) -> None:
        kernels.join_rows(paths, places, start + rows.start, start + rows.stop, *_scratch(paths))

    rows_each = max(_ROWS_AT_ONCE, (middle - start) * _TASK_WORK // (4 * work))
    run_tasks(join, list(spans(middle - start, rows_each)))
    paths[start:middle, middle:stop] = paths[middle:stop, start:middle].T


def trace_path(
    paths: np.ndarray, distances: np.ndarray, merges: np.ndarray, ends: np.ndarray
) -> None:
    if (kernels := _kernels(len(merges), 0)) is None:
        return NotImplemented
    kernels.trace(paths, distances, merges, ends)
    return None
