"""The steps on a matrix of costs, with threads where a step covers many rows."""

from types import ModuleType

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.agglomeration import METHODS
from mvarray_backends.tiles import spans

_LEAST_TASK_ENTRIES, _TASK_ENTRIES = 2**17, 2**19
_PAIRS_AT_ONCE = 32


def _kernels(costs: np.ndarray) -> ModuleType | None:
    # One step is small, but it stands for a whole tree's worth of them.
    if not costs.flags.c_contiguous:
        return None
    return compiled("agglomeration", costs.dtype, 16 * costs.size, least_work=0)


def _even_spans(count: int, entries_each: int) -> list[slice]:
    """As many for each thread, since most rounds have work for only a task or two."""
    entries, threads = count * entries_each, settings.thread_count()
    n_tasks = min(
        threads * -(-entries // (threads * _TASK_ENTRIES)), entries // _LEAST_TASK_ENTRIES
    )
    return list(spans(count, -(-count // max(1, n_tasks))))


def least_costs(
    costs: np.ndarray, rows: np.ndarray, keys: np.ndarray, older_only: bool
) -> tuple[np.ndarray, np.ndarray]:
    if (kernels := _kernels(costs)) is None:
        return NotImplemented
    least, partners = np.empty(len(rows), costs.dtype), np.empty(len(rows), costs.dtype)

    def scan(span: slice) -> None:
        kernels.least_costs(costs, rows[span], keys, older_only, least[span], partners[span])

    if len(rows) * len(keys) < 2 * _LEAST_TASK_ENTRIES:
        kernels.least_costs(costs, rows, keys, older_only, least, partners)
    else:
        run_tasks(scan, _even_spans(len(rows), len(keys)))
    return least, partners


def append_merged(
    costs: np.ndarray, first: np.ndarray, second: np.ndarray, sizes: np.ndarray, method: str
) -> np.ndarray:
    if (kernels := _kernels(costs)) is None:
        return NotImplemented
    n_used, merges = len(sizes) - len(first), (costs, first, second, sizes, METHODS.index(method))

    def fill(span: slice) -> None:
        kernels.fill_against_old(*merges, span.start, span.stop, _PAIRS_AT_ONCE)

    if len(first) == 1:
        kernels.fill_against_old(*merges, 0, n_used, 1)
    else:
        run_tasks(fill, _even_spans(n_used, min(8 * len(first), _TASK_ENTRIES // 1024)))
    kernels.fill_among_new(*merges)
    return costs


def compact_costs(costs: np.ndarray, kept: np.ndarray, width: int) -> np.ndarray:
    if (kernels := _kernels(costs)) is None:
        return NotImplemented
    out = costs.reshape(-1)[: width * width].reshape(width, width)

    def move(rows: slice) -> None:
        kernels.gather(costs, kept, rows.start, rows.stop, out)

    done, rows_each = 0, max(1, _TASK_ENTRIES // (2 * len(kept)))
    while done < len(kept):
        # Rows that land before the first unread one can move in any order.
        safe = min(int(kept[done]) * costs.shape[1] // width, len(kept))
        stop = safe if safe - done >= 2 * rows_each else min(done + rows_each, len(kept))
        run_tasks(
            move, [slice(at, min(at + rows_each, stop)) for at in range(done, stop, rows_each)]
        )
        done = stop
    return out
