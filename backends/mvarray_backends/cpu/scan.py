"""Nearest points from the direct differences of all pairs, with no matrix and no copy of them.

A pair's distance does not depend on where the work is cut, so the cut may follow the threads.
"""

from itertools import product
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.buffers import lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.ranks import (
    MOST_KEPT,
    MOST_POINTS,
    RULES,
    Finish,
    finish_of,
    vector_arrays,
)
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.distances import PRODUCT_KINDS
from mvarray_backends.portable.neighbors import Search
from mvarray_backends.portable.selection import merge_smallest
from mvarray_backends.tiles import spans

_PANEL_BYTES = 2**18  # a task's rows and tables stay in the second-level cache
_VECTOR_BYTES, _MOST_PANELS = 64, 16
_LEAST_PRODUCT_ROWS, _LEAST_PRODUCT_BYTES, _LEAST_PRODUCT_WORK = 96, 1024, 2**24
_LEAST_TASK_CYCLES, _MOST_TASK_CYCLES, _TASKS_A_THREAD = 2**19, 2**27, 4
_NO_MASK = read_only(np.empty((0, 0), bool))


class Job(NamedTuple):
    """The arguments of ``keep_nearest`` that all tasks share."""

    X: np.ndarray
    Y: np.ndarray
    rows_at_one: np.ndarray  # (b, n), or empty if all have a direction
    points_at_one: np.ndarray
    first_index: int
    own_point: int  # the point that the first row is, if that is within reach
    rule: int
    finish: Finish


def merge(search: Search, values: np.ndarray, indices: np.ndarray) -> bool:
    """Merge the points into the contiguous ``values`` and ``indices``, or decline."""
    (n_problems, n_rows, n_columns), n_points = search.X.shape, search.Y.shape[1]
    dtype, count = values.dtype, values.shape[2]
    if search.kind not in RULES or search.X.dtype != dtype or not 0 < count <= MOST_KEPT:
        return False
    if search.kind in PRODUCT_KINDS and _products_pay(n_rows, n_points, n_columns, dtype):
        return False
    # The work is that of the portable search, in which a column costs far less than a rank.
    work = n_problems * n_points * (n_rows * (n_columns // 8 + 4 + min(count, 32)) + 4 * n_columns)
    if (kernels := compiled("scan", dtype, work, least_work=0)) is None:
        return False
    # Rows that are not contiguous are copied, so many at a time.
    most = settings.working_bytes() // (8 * n_problems * n_columns * dtype.itemsize)
    height = n_rows if search.X.flags.c_contiguous else most
    if n_rows <= height and n_points <= min(most, MOST_POINTS):
        _merge_part(kernels, search, values, indices)
        return True
    for rows in spans(n_rows, height):
        kept = np.ascontiguousarray(values[:, rows]), np.ascontiguousarray(indices[:, rows])
        for points in spans(n_points, min(most, MOST_POINTS)):
            _merge_part(kernels, search.part(rows, points), *kept)
        values[:, rows], indices[:, rows] = kept
    return True


def _products_pay(n_rows: int, n_points: int, n_columns: int, dtype: np.dtype) -> bool:
    """They halve the arithmetic, but must pack the points and write a matrix."""
    is_wide = n_columns * dtype.itemsize >= _LEAST_PRODUCT_BYTES
    is_large = n_rows * n_points * n_columns >= _LEAST_PRODUCT_WORK
    return is_wide and is_large and n_rows >= _LEAST_PRODUCT_ROWS


def _merge_part(
    kernels: ModuleType, search: Search, values: np.ndarray, indices: np.ndarray
) -> None:
    (n_problems, n_rows, count), (_, n_points, n_columns) = values.shape, search.Y.shape
    job, width = _job(search), lane_count(values.dtype)
    problems_each, n_panels, points_each = _task_shape(
        n_problems, -(-n_rows // width), n_points, n_columns, count
    )
    height, kept = n_panels * width, {0: (values, indices)}
    # Each further run of points fills lists of its own, with those that beat the last so far.
    for left in range(points_each, n_points, points_each):
        kept[left] = values[:, :, -1:].repeat(count, 2), indices.copy()

    def run(corner: tuple[int, int, int]) -> None:
        b, top, left = corner
        problems = b, min(b + problems_each, n_problems)
        task = *problems, top, min(top + height, n_rows), left, min(left + points_each, n_points)
        scratch = _new_scratch(kernels, n_panels, n_columns, count, values.dtype)
        kernels.keep_nearest(job, *kept[left], task, scratch)

    run_tasks(run, [*product(range(0, n_problems, problems_each), range(0, n_rows, height), kept)])
    if len(kept) > 1:
        later = (np.concatenate(lists[1:], axis=2) for lists in zip(*kept.values(), strict=True))
        values[...], indices[...] = merge_smallest(values, indices, *later)


def _job(search: Search) -> Job:
    X, Y, kind, _, first_index, own_index, of_rows, of_points = search
    return Job(
        read_only(X),
        read_only(Y),
        _NO_MASK if of_rows is None or not of_rows.any() else read_only(of_rows),
        _NO_MASK if of_points is None or not of_points.any() else read_only(of_points),
        first_index,
        Y.shape[1] if own_index is None else own_index - first_index,
        RULES[kind],
        finish_of(kind, X.dtype),
    )


def _new_scratch(
    kernels: ModuleType, n_panels: int, n_columns: int, count: int, dtype: np.dtype
) -> tuple[np.ndarray, ...]:
    lengths = [n_panels * n_columns, n_panels * count, n_panels * count]
    *lists, reaches, totals = vector_arrays([*lengths, n_panels, kernels.POINTS_AT_ONCE], dtype)
    panels, tables, names = [x.reshape(n_panels, -1, x.shape[1]) for x in lists]
    listed, lanes_at_one = np.empty(totals.shape[1], np.intp), np.empty(n_panels, np.intp)
    return panels, tables, names, reaches, totals, listed, lanes_at_one


def _task_shape(
    n_problems: int, n_panels: int, n_points: int, n_columns: int, count: int
) -> tuple[int, int, int]:
    """How many problems, panels and points a task takes."""
    measuring = n_points * (n_columns + 4)
    cycles = measuring + min(n_points, 48 * count) * (40 + 4 * count)  # of a panel, with inserting
    total = n_problems * n_panels * cycles
    n_threads = settings.thread_count() if total >= 2 * _LEAST_TASK_CYCLES else 1
    n_tasks = max(1, min(_TASKS_A_THREAD * n_threads, total // _LEAST_TASK_CYCLES))
    panels_each = max(1, min(total // n_tasks, _MOST_TASK_CYCLES) // cycles)
    room = min(_PANEL_BYTES, settings.working_bytes() // (4 * n_threads))
    fitting = max(1, room // (_VECTOR_BYTES * (n_columns + 2 * count)))
    # Points are shared out only among threads that would otherwise have nothing to do.
    n_parts = max(1, min(n_threads // (n_problems * n_panels), measuring // _LEAST_TASK_CYCLES))
    return (
        max(1, panels_each // n_panels),
        min(panels_each, n_panels, fitting, _MOST_PANELS),
        -(-n_points // n_parts),
    )
